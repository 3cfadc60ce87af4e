"""Solve a batch of planted random problems, or the arrays of an .npz file."""

import argparse
import contextlib
import json
import math
import sys
import time
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from tqdm import tqdm

from fnipm_jax.cli import runtime, solver_options
from fnipm_jax.cli.batch_chunks import Chunks, chunk_size
from fnipm_jax.cli.batch_sources import BatchSource, Planted, Stored
from fnipm_jax.cli.batch_tally import Tally
from fnipm_jax.cli.destinations import check_destination
from fnipm_jax.cli.failures import UsageError
from fnipm_jax.cli.solver_options import whole_number
from fnipm_jax.runtime import memory
from fnipm_jax.runtime.plan import LinearSolver
from fnipm_jax.storage.npz import open_npz
from fnipm_jax.storage.solutions import write_solutions

_LP_DEFAULTS = {"count": 10_000, "rows": 16, "cols": 32, "seed": 0}
_SDP_DEFAULTS = {"count": 1_000, "rows": 20, "cols": 10, "seed": 0}
_SHAPES = {
    "lp": "LPs of {rows}x{cols}",
    "qp": "QPs of {rows}x{cols}",
    "sdp": "SDPs with m = {rows} and order {cols}",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `fnipm batch` to its parser."""
    add, size = parser.add_argument, whole_number(1, 2**31 - 1)
    arrays = "the arrays A, b, c of LPs, P, A, b, c of QPs, or A, b, C of SDPs (default: random problems)"
    add("file", nargs="?", metavar="FILE.npz", help=arrays)
    add("--out", metavar="FILE.npz", help="save the solutions")
    add("--float32", action="store_true", help="solve in single precision")
    add("--chunk", type=size, metavar="N", help="problems held in memory at a time (default: by their size)")
    add("-q", "--quiet", action="store_true", help="show no progress")
    add = parser.add_argument_group("random problems with a planted optimum").add_argument
    add("--count", type=whole_number(0, 2**32), metavar="N", help="how many (default: 10000 LPs or 1000 SDPs)")
    add(
        "--rows", type=whole_number(0, 2**31 - 1), metavar="M", help="constraints (default: 16, or 20 for SDPs)"
    )
    add("--cols", type=size, metavar="N", help="variables (default: 32), or an SDP's order (default: 10)")
    add("--seed", type=whole_number(0, 2**63 - 1), help="the random seed (default: 0)")
    add("--sdp", action="store_true", help="semidefinite programs instead of linear ones")
    solver_options.add_arguments(parser)
    runtime.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Solve and report. Return 0 if every member has a definite answer that agrees with any planted one."""
    saves = args.out is not None and not args.process_id
    if saves:
        check_destination("--out", args.out, [".npz"], args.file)
    with _source(args) as source:
        options = solver_options.chosen(args, source.outline, source.dtype, args.file)
        sizes = source.outline.sizes()
        kind = "qp" if source.outline.quadratic is not None else "lp" if source.outline.polyhedral else "sdp"
        task: dict[str, Any] = {"problem": kind, "count": source.count}
        task |= {"rows": sizes["m"], "cols": sizes["n"], "seed": source.seed, "dtype": source.dtype.name}
        task |= {"method": args.method, "linear_solver": args.linear_solver, "tol": options["tol"]}
        with runtime.start(args) as place:
            size = min(args.chunk, max(source.count, 1)) if args.chunk else None
            size = size or chunk_size(source, place.device.platform)
            _check_memory(source, size, args.linear_solver, place)
            gathers = _agree(place, [task, size, args.max_iter, args.crossover], saves)
            chunks = Chunks(source, size, options, place, pin=args.device is not None)
            tally = Tally(options["tol"], planted=source.seed is not None)
            began = time.perf_counter()
            with _writer(args.out if saves else None, task) as save:
                _solve(chunks, tally, save, gathers, source.count, args.quiet or place.process_index > 0)
            spent = place.gather({name: np.float64(value) for name, value in chunks.seconds.items()})
            seconds = {f"{name}_seconds": float(max(own[name] for own in spent)) for name in chunks.seconds}
            seconds["total_seconds"] = time.perf_counter() - began

    if place.process_index == 0:
        report = task | {"device": runtime.describe(place.device), "device_count": chunks.device_count}
        report |= {"process_count": place.process_count, "chunk": size} | tally.report() | seconds
        report["solves_per_second"] = source.count / seconds["solve_seconds"] if source.count else None
        print(json.dumps(report, allow_nan=False) if args.json else _format(report))
    return 1 if tally.unanswered or tally.wrong else 0


@contextlib.contextmanager
def _source(args: argparse.Namespace) -> Iterator[BatchSource]:
    dtype = np.dtype(np.float32 if args.float32 else np.float64)
    given = {name: getattr(args, name) for name in _LP_DEFAULTS if getattr(args, name) is not None}
    if args.file is None:
        count, rows, cols, seed = ((_SDP_DEFAULTS if args.sdp else _LP_DEFAULTS) | given).values()
        yield Planted(count, rows, cols, seed, args.sdp, dtype)
    elif given or args.sdp:
        raise UsageError(f"--{next(iter(given), 'sdp')} describes random problems, and cannot go with a file")
    else:
        with open_npz(args.file) as archive:
            yield Stored(archive, dtype)


def _check_memory(source: BatchSource, size: int, linear_solver: LinearSolver, place: runtime.Runtime) -> None:
    (variables, rows, _), itemsize = map(math.prod, source.outline.solution_shapes()), source.dtype.itemsize
    needs = memory.data_needs(variables, source.member_entries(shared=True), itemsize)
    member = source.member_entries(shared=False) + 3 * variables + 2 * rows
    needs[f"a --chunk of {size:,} problems"] = 2 * size * member * itemsize
    memory.require(needs, memory.capacity(place.device))
    memory.require({"arrays stored in Fortran order": source.resident_bytes}, memory.host_capacity())
    # The structure is read from the data, so those must be known to fit first.
    needs |= memory.factor_needs(source.analyzed(), linear_solver, source.dtype, size, place.device)
    memory.require(needs, memory.capacity(place.device))


def _agree(place: runtime.Runtime, task: object, saves: bool) -> bool:
    """Check that all processes have the same task, and learn whether one of them saves the solutions."""
    digests, savers = np.transpose(place.gather(np.array([zlib.crc32(repr(task).encode()), saves])))
    if len(set(digests)) > 1:
        raise UsageError("the processes were given different problems or options")
    return bool(savers.any())


def _writer(path: str | None, task: dict[str, Any]) -> contextlib.AbstractContextManager[Any]:
    if path is None:
        return contextlib.nullcontext(lambda solution: None)
    return write_solutions(
        path, **{name: task[name] for name in ("method", "tol", "seed") if task[name] is not None}
    )


def _solve(chunks: Chunks, tally: Tally, save: Any, gathers: bool, count: int, quiet: bool) -> None:
    interval = 0.2 if sys.stderr.isatty() else 10
    with tqdm(desc="compiling", total=count, unit=" problems", disable=quiet, mininterval=interval) as progress:
        save(chunks.compile())
        progress.set_description_str("solving", refresh=False)
        progress.reset()
        for marks, solution in chunks.results(gathers):
            tally.add(marks)
            save(solution)
            progress.update(len(marks.status))


def _format(report: dict[str, Any]) -> str:
    shape = _SHAPES[report["problem"]]
    planted = report["seed"] is not None
    lines = {
        "problems": "{count:,} " + ("planted " if planted else "") + shape + ", {dtype}, {method}, tol {tol:g}",
        "device": "{device}"
        + (" x {device_count}" if report["device_count"] > 1 else "")
        + (", in each of {process_count} processes" if report["process_count"] > 1 else ""),
        "status": ", ".join(f"{count:,} {name}" for name, count in report["statuses"].items()) or "none",
    }
    if report["count"]:
        lines["iterations"] = "mean {mean_iterations:.1f}, max {max_iterations}"
    if report["worst_residual"] is not None:
        lines["worst error"] = "{worst_residual:.1e} in residuals and gap"
        if report["worst_objective_error"] is not None:
            lines["worst error"] += ", {worst_objective_error:.1e} from the planted objective"
    if report["wrong"]:
        lines["wrong"] = "{wrong:,} answers disagree with the planted optimum"
    if report["count"]:
        lines["throughput"] = "{solves_per_second:,.1f} problems/s while solving"
    lines["time"] = (
        "compile {compile_seconds:.2f} s, "
        + ("generate" if planted else "read")
        + " {input_seconds:.2f} s, solve {solve_seconds:.2f} s, total {total_seconds:.2f} s"
    )
    return "\n".join(f"{name:<13}{text.format(**report)}" for name, text in lines.items())
