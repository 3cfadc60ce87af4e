"""The time to a first answer: each call in a new process without a cache, beside qpax's first call.

The processes get all cores, as a user's would. Imports are not timed, except in the runs of `fnipm solve`.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse

import fnipm_jax as fn
from benchmarks import machine, options, references, report
from benchmarks.planted import TOL, Planted
from benchmarks.solvers import drivers, linear

M, N, COUNT, OTHER_COUNT = 16, 32, 512, 377
NETLIB_ROWS = 500

Call = Callable[[], Any]
"""Returns objectives, and the ones that they should equal."""


def _planted(count: int, A: Any = None) -> Planted:
    """LPs with known optima, from NumPy alone, so that nothing has been compiled before the timed call."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(count, M, N)) if A is None else A
    m, n = A.shape[-2:]
    basic = np.argsort(rng.random((count, n))) < m
    x, s, y = basic * rng.uniform(0.1, 1, n), ~basic * rng.uniform(0.1, 1, n), rng.normal(size=(count, m))
    b, c = ((A @ x.T).T, y @ A + s) if scipy.sparse.issparse(A) else (np.matvec(A, x), np.vecmat(y, A) + s)
    return Planted(A, b, c, x, y, s, np.vecdot(c, x))


def _calls() -> dict[str, Call]:
    lps = _planted(COUNT)
    A, b, c, x, _, _, value = lps
    sparse = _planted(
        64, scipy.sparse.random_array((200, 400), density=0.01, rng=0) + scipy.sparse.eye(200, 400)
    )
    matrices = A[:6, :5, :5] + A[:6, :5, :5].mT
    matrices[0] = np.eye(5)
    sdp = fn.SDP(matrices, np.trace(matrices, axis1=1, axis2=2), np.eye(5))

    def qpax_call() -> Any:
        import qpax

        def one(*lp: Any) -> Any:
            return qpax.solve_qp(*drivers.qpax_arguments(*lp), solver_tol=TOL)[0] @ lp[2]

        return jax.jit(jax.vmap(one))(A, b, c), value

    def values(c: Any) -> Any:
        return fn.solve_batch(fn.LP(A, b, c)).objective

    return {
        "qpax": qpax_call,
        "solve": lambda: (fn.solve(fn.LP(A[0], b[0], c[0])).objective, value[0]),
        "solve_batch": lambda: (values(c), value),
        "linprog": lambda: (fn.linprog(c[0], A_eq=A[0], b_eq=b[0]).fun, value[0]),
        "linprog, bounded": lambda: (
            fn.linprog(c[0], -A[1], 1 - A[1] @ x[0], A[0], b[0], (0, 5)).fun,
            value[0],
        ),
        "solve, sparse": lambda: (
            fn.solve(fn.LP(sparse.A, sparse.b[0], sparse.c[0])).objective,
            sparse.objective[0],
        ),
        "solve_batch, sparse": lambda: (fn.solve_batch(fn.LP(*sparse[:3])).objective, sparse.objective),
        "solve, SDP": lambda: (fn.solve(sdp).objective, 5),
    }


def _seconds(call: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    answer = jax.block_until_ready(call())
    return time.perf_counter() - began, answer


def _serve(name: str) -> None:
    """Time one first call in this process."""
    machine.confine()
    if name == "qpax":
        import qpax  # noqa: F401
    jax.devices()
    seconds, (found, wanted) = _seconds(_calls()[name])
    figures = {"seconds": seconds, "correct": float(np.isclose(found, wanted, rtol=1e-5, atol=1e-5).mean())}
    if name == "solve_batch":
        figures["other_size"] = _seconds(lambda: fn.solve_batch(fn.LP(*_planted(OTHER_COUNT)[:3])))[0]
        lps = _planted(16 * COUNT)
        runs = [_seconds(lambda: fn.solve_batch(fn.LP(*lps[:3])))[0] for _ in range(5)]
        figures["each"] = min(runs) / len(lps.c)
    print(json.dumps(figures))


def _first_call(name: str) -> dict[str, float]:
    with machine.launch("first_answer", ["--serve", name], machine.cores()) as process:
        output = process.communicate()[0]
    if process.returncode:
        raise RuntimeError(f"the process for {name} ended with code {process.returncode}")
    return json.loads(output)


def _piqp_seconds() -> float:
    """The time of one problem in a loop over a reused PIQP, in its faster form."""
    lps = _planted(COUNT)
    runs = [entry.load(lps) for entry in linear.SOLVERS["piqp"](lps, None)]
    return min(_seconds(run)[0] for run in runs * 3) / COUNT


def _netlib(folder: Path) -> dict[str, float]:
    """Runs `fnipm solve` on each small Netlib file in turn, from one empty cache."""
    problems = [problem for problem in references.load(folder, "netlib") if problem.rows <= NETLIB_ROWS]
    whole, solving, right = 0.0, 0.0, 0
    with tempfile.TemporaryDirectory() as cache:
        for problem in problems:
            report.progress(problem.name)
            command = [sys.executable, "-m", "fnipm_jax", "solve", str(problem.path), "--json"]
            began = time.perf_counter()
            done = subprocess.run(
                command, capture_output=True, env=os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
            )
            whole, found = whole + time.perf_counter() - began, json.loads(done.stdout)
            solving += found["seconds"]
            error = references.relative_error(problem, found["objective"])
            right += found["status"] == "optimal" and error is not None and error <= 1e-6
    count = len(problems)
    return {"files": count, "right": right, "seconds": whole / count, "solve_seconds": solving / count}


def main() -> None:
    """Run the benchmark."""
    names = [name for name in _calls() if name != "qpax"]
    parser = options.base_parser("first_answer", __doc__, ["qpax", "piqp"])
    parser.add_argument(
        "--calls", nargs="+", choices=names, default=names, metavar="CALL", help=", ".join(names)
    )
    parser.add_argument("--rounds", type=options.positive(int), default=3, help="default: %(default)s")
    parser.add_argument(
        "--data", type=Path, default=references.DEFAULT_FOLDER, help="holds netlib/ (or FNIPM_DATA)"
    )
    parser.add_argument("--no-files", action="store_true", help="leave out the Netlib files")
    args = parser.parse_args()

    best: dict[str, dict[str, float]] = {}
    for name in (["qpax"] * ("qpax" in args.solvers) + args.calls) * args.rounds:
        report.progress(name)
        found = _first_call(name)
        best[name] = {key: min(value, best.get(name, found)[key]) for key, value in found.items()}
    peer = best.get("qpax", {}).get("seconds")
    rows = [
        [
            name,
            report.cell(own["seconds"]),
            report.cell(report.ratio(own["seconds"], peer), ".2f", "x"),
            f"{own['correct']:.0%}",
        ]
        for name, own in best.items()
    ]
    report.print_table(["First call", "Seconds", "Against qpax's", "Correct"], rows)

    figures: dict[str, Any] = {"first_calls": best}
    if "solve_batch" in best:
        print(
            f"{OTHER_COUNT} problems after {COUNT}: {best['solve_batch']['other_size']:.3f} s with the solves."
        )
    if (ours := best.get("solve_batch")) and "piqp" in args.solvers:
        each = _piqp_seconds()
        figures["break_even"] = (
            math.ceil(ours["seconds"] / (each - ours["each"])) if each > ours["each"] else None
        )
        print(
            f"We finish before a loop over PIQP from {report.cell(figures['break_even'], ',')} problems "
            f"of {M}x{N} on: {1e6 * ours['each']:.1f} µs each after compiling, against {1e6 * each:.1f}."
        )
    if not args.no_files and (args.data / "netlib").is_dir():
        figures["netlib"] = files = _netlib(args.data)
        print(
            f"fnipm solve, {files['files']} Netlib files of up to {NETLIB_ROWS} rows, {files['right']} right: "
            f"{files['seconds']:.2f} s a process, of which {files['solve_seconds']:.2f} s to compile and solve."
        )
    report.conclude(args.json, machine.describe(args.solvers, pinned=False), **figures)


if __name__ == "__main__":
    _serve(sys.argv[2]) if sys.argv[1:2] == ["--serve"] else main()
