"""Refusing a problem that cannot fit in memory, before anything is allocated for it."""

import contextlib
import math
import os
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from fnipm_jax.kkt.linalg.indexing import pair_count
from fnipm_jax.problems.base import Problem, entries
from fnipm_jax.runtime.plan import LinearSolver, Plan, Request, Structure
from fnipm_jax.runtime.planner import choose
from fnipm_jax.runtime.signature import Arguments, Options, signature_of

NORMAL_MATRIX_COPIES = 5
VARIABLE_COPIES = 48
"""Iterates, directions and scalings, as measured on a large block. A PSD block of order p has p² variables."""
DATA_COPIES = 3
FACTOR_COPIES = 2
TAPE_BYTES = 160
"""The peak, while a sparse factorization is recorded and compiled, for each of its multiply-adds."""
TARGET_BYTES = 60
"""The same for each entry of the supernodes' tables."""


def capacity(device: Any) -> float:
    """The bytes that a solve on `device` could have at best; infinite if that is not known."""
    return (device.memory_stats() or {}).get("bytes_limit") or host_capacity()


def host_capacity() -> float:
    """The machine's memory in bytes, or the limit on this process if that is lower."""
    return min(_host_limits(), default=math.inf)


def data_needs(variables: int, coefficients: int, itemsize: int) -> dict[str, int]:
    """An estimate of the bytes that one problem takes with any linear solver, by what holds them."""
    return {
        f"the {variables:,} entries of its variables": VARIABLE_COPIES * variables * itemsize,
        f"its {coefficients:,} coefficients": DATA_COPIES * coefficients * itemsize,
    }


def request_of(problem: Problem, linear_solver: LinearSolver, dtype: Any) -> Request:
    """The request of one problem or a batch, `analyzed` if its zeros are known. Only its shapes are read."""
    leaves, tree = jax.tree.flatten(problem)
    pairs = zip(leaves, problem.batch_shapes().values(), strict=True)
    shapes = [jax.ShapeDtypeStruct(np.shape(leaf)[len(batch) :], dtype) for leaf, batch in pairs]
    options = Options(linear_solver)
    return signature_of(options, (jax.tree.unflatten(tree, shapes), None, None), (False,) * len(shapes)).request


def factor_needs(
    problem: Problem, linear_solver: LinearSolver, dtype: Any, count: int, device: Any
) -> dict[str, int]:
    """An estimate of the bytes that the plan for `count` members takes to solve its Newton systems."""
    request = request_of(problem, linear_solver, dtype)
    shared = not any(problem.batch_shapes()[name] for name in problem.matrices)
    return _plan_needs(choose(request, count, device.platform, shared), request.structure, request.itemsize)


def require_room(arguments: Arguments, linear_solver: LinearSolver, device: Any) -> None:
    """Raise a MemoryError unless one member, of which the shapes suffice, fits on the device."""
    problem, dtype = arguments[0], arguments[1].tol.dtype
    variables = max(math.prod(problem.solution_shapes()[0]), problem.sizes()["n"])  # a dual form's x is its y
    needs = data_needs(variables, entries(problem), dtype.itemsize)
    require(needs, capacity(device))  # before the analysis, whose arrays are as large as these
    require(needs | factor_needs(problem, linear_solver, dtype, 1, device), capacity(device))


def _plan_needs(plan: Plan, structure: Structure, itemsize: int) -> dict[str, int]:
    if plan.analysis is None:
        order = structure.rows if plan.linear_solver == "by_rows" else structure.columns
        if plan.linear_solver == "by_rows" and structure.coupled:
            order = max(order, structure.variables)
        size = NORMAL_MATRIX_COPIES * order**2 * plan.width * itemsize
        return {f"the dense {order:,} x {order:,} normal matrix": size}
    tail, products, counts = plan.analysis.tail, len(plan.analysis.rows), plan.analysis.taped_counts
    entries = int(counts.sum()) + len(plan.analysis.signs)
    numbers = FACTOR_COPIES * (entries + products) * plan.width
    operations = pair_count(counts) + products + 3 * entries
    needs = {f"a sparse factor with {entries:,} non-zeros": numbers * itemsize + TAPE_BYTES * operations}
    if tail is None:
        return needs
    size = FACTOR_COPIES * tail.numbers * itemsize + TARGET_BYTES * tail.targets
    return needs | {f"the {tail.numbers:,} entries of a sparse factor's supernodes": size}


def require(needs: Mapping[str, int], available: float) -> None:
    """Raise a MemoryError, naming the largest need, if together they exceed `available` bytes."""
    if sum(needs.values()) > available:
        raise MemoryError(
            f"the problem needs about {gibibytes(sum(needs.values()))} of memory, mostly for "
            f"{max(needs, key=needs.__getitem__)}, but there is only {gibibytes(available)}"
        )


def gibibytes(size: float) -> str:
    """A number of bytes, for a message."""
    return f"{size / 2**30:,.1f} GiB"


def _host_limits() -> Iterator[int]:
    if sys.platform != "win32":
        import resource

        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            yield limit
    for file in _control_group_files():
        with contextlib.suppress(OSError, ValueError):
            yield int(file.read_text())


def _control_group_files() -> Iterator[Path]:
    """Where Linux may state a memory limit on this process's control group, or on one above it."""
    with contextlib.suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            if controller in ("", "memory"):
                folder, name = Path(group.lstrip("/")), "memory.limit_in_bytes" if controller else "memory.max"
                yield from (
                    Path("/sys/fs/cgroup", controller, level, name) for level in (folder, *folder.parents)
                )
