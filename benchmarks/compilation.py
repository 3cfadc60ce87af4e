"""Tracing plus compiling, on one core and without a cache, over qpax's for a dense QP; and one QP's latency.

Each program is compiled in a new process. The programs take turns, and each one's best round counts.
"""

import functools
import json
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fnipm_jax as fn
from benchmarks import exponential_models, machine, models, options, report
from benchmarks.compile_clock import compiling
from benchmarks.planted import TOL
from benchmarks.race import best_of_rounds, seconds_per_pass
from benchmarks.solvers.exponential import cone_program

N, INEQUALITIES, EQUALITIES, COUNT, STEPS = 20, 40, 5, 256, 100
PEER, PEER_GRADIENT = "qpax", "qpax, gradient"


class Case(NamedTuple):
    """From a random generator to the call that compiles a program, and the program that it is compared with."""

    prepare: Callable[[np.random.Generator], Callable[[], Any]]
    peer: str = PEER


def _qps(rng: np.random.Generator, count: int, equalities: int = EQUALITIES) -> tuple[np.ndarray, ...]:
    """(P, q, G, h, A, b) with a point inside the unit box."""
    root, x = rng.normal(size=(count, N, N)), rng.uniform(-0.5, 0.5, (count, N))
    G, A = rng.normal(size=(count, INEQUALITIES, N)), rng.normal(size=(count, equalities, N))
    h = np.matvec(G, x) + rng.uniform(0.1, 1, (count, INEQUALITIES))
    return root @ root.mT / N + 0.1 * np.eye(N), rng.normal(size=(count, N)), G, h, A, np.matvec(A, x)


def _ours(*data: Any, **options: Any) -> Any:
    return fn.solve_qp(*data, lb=-1.0, ub=1.0, **options).x


_active_set = functools.partial(_ours, method=fn.ActiveSet(), retry=False)


def _simplex(_: Any, q: Any, *rows: Any) -> Any:
    return fn.linprog(q, *rows, bounds=(-1, 1), method=fn.Simplex(), retry=False).x


def _qpax(P: Any, q: Any, G: Any, h: Any, A: Any, b: Any) -> Any:
    unit = np.eye(N, dtype=q.dtype)
    rows = jnp.vstack([G, unit, -unit]), jnp.concatenate([h, jnp.ones(2 * N, q.dtype)])
    return sys.modules["qpax"].solve_qp_primal(P, q, A, b, *rows, solver_tol=TOL)


def _jitted(function: Callable[..., Any], *data: Any) -> Callable[[], Any]:
    return lambda: jax.jit(function).lower(*data).compile()


def _batch(solve: Callable[..., Any]) -> Case:
    return Case(lambda rng: _jitted(jax.vmap(solve), *_qps(rng, COUNT)))


def _gradient(solve: Callable[..., Any]) -> Case:
    gradient = jax.grad(lambda data: (jax.vmap(solve)(*data) ** 2).sum())
    return Case(lambda rng: _jitted(gradient, _qps(rng, COUNT)), PEER_GRADIENT)


def _rollout(rng: np.random.Generator) -> Callable[[], Any]:
    """The gradient of a loop in which each solution moves the next cost, in float32."""

    def loss(data: tuple[Any, ...]) -> Any:
        P, q, *rows = data
        return (jax.lax.scan(lambda x, _: (_ours(P, q + x, *rows), None), 0 * q, length=STEPS)[0] ** 2).sum()

    return _jitted(jax.grad(loss), tuple(array[0].astype(np.float32) for array in _qps(rng, 1)))


def _lps(rng: np.random.Generator) -> fn.LP:
    A = rng.normal(size=(COUNT, 16, 32))
    return fn.LP(A, A.sum(-1), rng.uniform(0.1, 1, (COUNT, 32)))


def _socps(rng: np.random.Generator) -> fn.ConeProgram:
    A, inside = rng.normal(size=(COUNT, 6, 16)), np.tile([2, 0.5, 0.5, 0.5], 4)
    return fn.ConeProgram(A, A @ inside, inside, [fn.NonNegative(4), *[fn.SecondOrder(4)] * 3])


def _sdps(rng: np.random.Generator) -> fn.SDP:
    A = rng.normal(size=(COUNT, 6, 5, 5))
    return fn.SDP(A + A.mT, 2 * np.trace(A, axis1=-2, axis2=-1), np.eye(5))


def _plain(problem_of: Callable[[np.random.Generator], Any]) -> Case:
    def prepare(rng: np.random.Generator) -> Callable[[], Any]:
        problem = problem_of(rng)
        return lambda: jax.block_until_ready(fn.solve_batch(problem))

    return Case(prepare)


def _layer(name: str) -> Case:
    def prepare(rng: np.random.Generator) -> Callable[[], Any]:
        from benchmarks.layer_models import CASES
        from fnipm_jax.cvxpy import Layer

        model = CASES[name](rng, N, COUNT)
        layer = Layer(model.problem, model.parameters, model.problem.variables())
        return _jitted(jax.grad(lambda values: (layer(*values)[0] ** 2).sum()), model.values)

    return Case(prepare, PEER_GRADIENT)


CASES = {
    PEER: _batch(_qpax),
    PEER_GRADIENT: _gradient(_qpax),
    "LP": Case(lambda rng: _jitted(fn.solve_batch, _lps(rng))),
    "LP, plain call": _plain(_lps),
    "QP": _batch(_ours),
    "QP, retry=False": _batch(functools.partial(_ours, retry=False)),
    "QP, gradient": _gradient(_ours),
    "QP, gradient, retry=False": _gradient(functools.partial(_ours, retry=False)),
    "ActiveSet": _batch(functools.partial(_ours, method=fn.ActiveSet())),
    "ActiveSet, retry=False": _batch(_active_set),
    "ActiveSet, gradient, retry=False": _gradient(_active_set),
    "Simplex, retry=False": _batch(_simplex),
    "Simplex, gradient, retry=False": _gradient(_simplex),
    "QP, gradient of a float32 scan": Case(_rollout, PEER_GRADIENT),
    **{name: _plain(lambda rng, own=own: own(rng).problem()) for name, own in models.WORKLOADS.items()},
    "SOCP": Case(lambda rng: _jitted(fn.solve_batch, _socps(rng))),
    "SDP": Case(lambda rng: _jitted(fn.solve_batch, _sdps(rng))),
    **{
        name: _plain(lambda rng, own=own: cone_program(own(rng)))
        for name, own in exponential_models.CASES.items()
    },
    **{f"Layer, {name}": _layer(name) for name in ("qp", "socp", "entropy")},
}


def _serve(name: str) -> None:
    """Time one compilation in this process, once the compiler itself has been loaded."""
    machine.confine()
    if name.startswith(PEER):
        import qpax  # noqa: F401
    jax.jit(lambda a: jnp.linalg.cholesky(a @ a.T + 1))(np.eye(3))
    call = CASES[name].prepare(np.random.default_rng(0))
    with compiling() as clock:
        call()
    print(json.dumps(clock.seconds))


def _seconds(name: str) -> float:
    report.progress(name)
    with machine.launch("compilation", ["--serve", name], machine.cores()[-1:]) as process:
        output = process.communicate()[0]
    if process.returncode:
        raise RuntimeError(f"the process for {name} ended with code {process.returncode}")
    return json.loads(output.splitlines()[-1])


def _latencies(with_peer: bool) -> dict[str, float]:
    """The seconds for one of a run of QPs whose costs drift, as a controller's do."""
    rng = np.random.default_rng(0)
    P, q, G, h = (array[0] for array in _qps(rng, 1, 0)[:4])
    costs, box = q + 0.01 * rng.normal(size=(STEPS, N)).cumsum(0), (-np.ones(N), np.ones(N))

    def solve(q: Any, start: Any = None) -> Any:
        return fn.solve_qp(P, q, G, h, None, None, *box, start=start)

    cold, one = jax.jit(lambda costs: jax.lax.map(lambda q: solve(q).x, costs)), jax.jit(lambda q: solve(q).x)
    warm = jax.jit(
        lambda first, costs: jax.lax.scan(lambda last, q: (new := solve(q, last), new.x), first, costs)
    )
    first = solve(q)
    runs = {
        "in a loop under jit": lambda: np.asarray(cold(costs)),
        "the same with start=": lambda: np.asarray(warm(first, costs)[1]),
        "a jitted call each": lambda: np.array([np.asarray(one(q)) for q in costs]),
        "a plain call each": lambda: np.array([np.asarray(solve(q).x) for q in costs]),
    }
    if with_peer:
        import piqp

        peer = piqp.DenseSolver()
        peer.settings.eps_abs = peer.settings.eps_rel = TOL
        peer.setup(np.asfortranarray(P), q, None, None, np.asfortranarray(G), None, h, *box)
        runs["piqp"] = lambda: np.array(
            [(peer.update(c=q), peer.solve(), peer.result.x.copy())[2] for q in costs]
        )
    answers = [run() for run in runs.values()]
    if not all(np.allclose(answer, answers[-1], atol=1e-3) for answer in answers):
        raise RuntimeError("the ways of solving one QP disagree")
    timers = [lambda run=run: seconds_per_pass([run], 0.1) / STEPS for run in runs.values()]
    return dict(zip(runs, best_of_rounds(timers, 7), strict=True))


def main() -> None:
    """Run the benchmark."""
    ours = [name for name in CASES if not name.startswith(PEER)]
    parser = options.base_parser("compilation", __doc__, [PEER, "piqp"])
    parser.add_argument("--cases", nargs="*", choices=ours, default=ours, metavar="CASE", help="; ".join(ours))
    parser.add_argument("--rounds", type=options.positive(int), default=2, help="default: %(default)s")
    parser.add_argument("--no-latency", action="store_true", help="do not time one QP")
    args = parser.parse_args()
    machine.confine()

    peers = list(dict.fromkeys(CASES[name].peer for name in args.cases)) if PEER in args.solvers else []
    names = [*peers, *args.cases]
    best = dict(zip(names, best_of_rounds([lambda n=n: _seconds(n) for n in names], args.rounds), strict=True))
    rows = [
        [name, report.cell(own), report.cell(report.ratio(own, best.get(CASES[name].peer)), ".1f", "x")]
        for name, own in best.items()
    ]
    report.print_table(["Program", "Seconds", "Over qpax's"], rows)
    latencies = {} if args.no_latency else _latencies("piqp" in args.solvers)
    if latencies:
        rows = [
            [name, report.cell(1e6 * own), report.cell(report.ratio(own, latencies.get("piqp")), ".2f", "x")]
            for name, own in latencies.items()
        ]
        report.print_table(["One QP", "µs", "Over PIQP's"], rows)
    report.conclude(args.json, machine.describe(args.solvers), compilation=best, latencies=latencies)


if __name__ == "__main__":
    _serve(sys.argv[2]) if sys.argv[1:2] == ["--serve"] else main()
