"""A list of LPs of mixed sizes beside a loop over SciPy, and a PyTorch layer beside JAX and cvxpylayers."""

import argparse
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

import fnipm_jax as fn
from benchmarks import machine, options, report
from benchmarks.compile_clock import compiling
from benchmarks.layer import peer_layer
from benchmarks.layer_models import CASES
from benchmarks.planted import TOL
from benchmarks.race import best_of_rounds
from benchmarks.solvers.differentiable import loss_weights

Way = tuple[Callable[[], Any], Callable[[Any], np.ndarray]]
"""A run, and which members of its answer are right."""


def _planted(rng: np.random.Generator) -> tuple[fn.LP, float]:
    m, n = rng.integers(3, 31), rng.integers(6, 61)
    n = max(n, m + 1)
    A, x, s = rng.normal(size=(m, n)), rng.uniform(0.1, 1, n), rng.uniform(0.1, 1, n)
    x[m:] = s[:m] = 0
    c = A.T @ rng.normal(size=m) + s
    return fn.LP(A, A @ x, c), c @ x


def mixed(count: int) -> dict[str, Way]:
    """LPs of 3 to 30 rows and 6 to 60 columns."""
    rng = np.random.default_rng(0)
    lps, optima = zip(*(_planted(rng) for _ in range(count)), strict=True)

    def right(values: Any) -> np.ndarray:
        return np.isclose(np.array(values, float), optima, 1e-6, 1e-6)

    return {
        "fnipm": (lambda: [own.objective for own in fn.solve_batch(lps)], right),
        "SciPy": (lambda: [scipy.optimize.linprog(lp.c, A_eq=lp.A, b_eq=lp.b).fun for lp in lps], right),
    }


def layer(count: int) -> dict[str, Way]:
    """Value and gradient through a QP of 20 variables."""
    import torch
    from cvxpylayers.torch import CvxpyLayer

    import fnipm_jax.cvxpy
    import fnipm_jax.torch

    model = CASES["qp"](np.random.default_rng(0), 20, count)
    given, weights = (model.problem, model.parameters, model.problem.variables()), loss_weights(20)
    tensors = [torch.tensor(value, requires_grad=True) for value in model.values]

    def in_torch(module: Any) -> Way:
        def run() -> Any:
            (x,) = module(*tensors)
            gradients = torch.autograd.grad((x @ torch.tensor(weights)).sum(), tensors)
            return x.detach().numpy(), [own.numpy() for own in gradients]

        return run, lambda answer: model.correct(*answer)

    def loss(values: Any) -> Any:
        (x,) = in_jax(*values)
        return (x @ weights).sum(), x

    in_jax, values = fnipm_jax.cvxpy.Layer(*given), jax.device_put(model.values)
    gradient = jax.jit(jax.grad(loss, has_aux=True))

    def peer(solver: str, **settings: Any) -> Way:
        return in_torch(peer_layer(CvxpyLayer, model, solver, settings))

    return {
        "fnipm, PyTorch": in_torch(fnipm_jax.torch.Layer(*given)),
        "fnipm, JAX": (lambda: jax.block_until_ready(gradient(values)), lambda own: model.correct(*own[::-1])),
        "cvxpylayers, diffcp": peer("DIFFCP", n_jobs_forward=1, n_jobs_backward=1, eps=TOL, mode="dense"),
        "cvxpylayers, Moreau": peer("MOREAU"),
    }


def _timer(run: Callable[[], Any]) -> Callable[[], float]:
    def seconds() -> float:
        began = time.perf_counter()
        run()
        return time.perf_counter() - began

    return seconds


def main() -> None:
    """Run the benchmark."""
    cases = {"mixed": (mixed, 2000), "layer": (layer, 256)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.interfaces", description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=cases, default=list(cases), help="default: all")
    parser.add_argument("--count", type=options.positive(int), help="default: 2,000 LPs, 256 members")
    parser.add_argument("--rounds", type=options.positive(int), default=5, help="default: %(default)s")
    parser.add_argument("--json", type=options.output_file, metavar="FILE", help="also write the figures here")
    arguments = parser.parse_args()
    machine.confine()
    jax.config.update("jax_enable_x64", True)
    rows = []
    for case in arguments.cases:
        make, count = cases[case][0], arguments.count or cases[case][1]
        ways, firsts = make(count), []
        for run, right in ways.values():
            with compiling() as clock:
                answer = run()
            firsts.append((f"{right(answer).mean():.1%}", f"{clock.seconds:.1f}"))
        times = best_of_rounds([_timer(run) for run, _ in ways.values()], arguments.rounds)
        rows += [
            [case, name, f"{1e6 * seconds / count:,.1f}", f"{seconds / times[0]:.2f}x", *first]
            for name, seconds, first in zip(ways, times, firsts, strict=True)
        ]
    header = ["Case", "Solver", "µs a problem", "Over the first", "Right", "Compile, s"]
    report.print_table(header, rows)
    report.conclude(
        arguments.json, machine.describe(), timings=[dict(zip(header, row, strict=True)) for row in rows]
    )


if __name__ == "__main__":
    main()
