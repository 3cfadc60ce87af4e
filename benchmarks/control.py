"""Condensed model-predictive control, with hard and with soft limits, in a batch and in a closed loop.

DAQP and PIQP keep their factors between problems, and get a slack variable for each soft limit. In the closed
loop our time includes the data and the plant. Of the peers, only "DAQP, whole loop" does that work too.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg

import fnipm_jax as fn
from benchmarks import machine, options, report
from benchmarks.models import spring_chain
from benchmarks.planted import TOL
from benchmarks.race import best_of_rounds, seconds_per_pass

MASSES, FORCE, PRICE, STEPS = 3, 0.5, 20.0, 200
SLACK_CURVATURE = 1e-7
"""DAQP needs a definite P, so its slacks get this much."""

Run = Callable[[], Any]


class Controller(NamedTuple):
    """min ½uᵀPu + (C x)·u with |u| ≤ FORCE and |A u + D x| ≤ limit, where x is the state and u the inputs."""

    P: np.ndarray
    C: np.ndarray
    A: np.ndarray
    D: np.ndarray
    limit: float
    price: float | None

    @staticmethod
    def of(horizon: int, limit: float, price: float | None) -> "Controller":
        """Masses on springs, pushed at both ends, whose positions are limited."""
        F, G = _plant()
        powers = [np.linalg.matrix_power(F, k) for k in range(horizon + 1)]
        forced = np.block(
            [[powers[i - k] @ G if k <= i else 0 * G for k in range(horizon)] for i in range(horizon)]
        )
        free, positions = np.vstack(powers[1:]), np.arange(2 * MASSES * horizon) % (2 * MASSES) < MASSES
        P = forced.T @ forced + 0.1 * np.eye(2 * horizon)
        return Controller(P, forced.T @ free, forced[positions], free[positions], limit, price)

    def data(self, states: Any) -> tuple[Any, Any, Any]:
        """The costs and the two sides of the rows, for one state or several."""
        drift = states @ self.D.T
        return states @ self.C.T, -self.limit - drift, self.limit - drift

    def problem(self, states: Any) -> fn.QP:
        """The QP of one state or several."""
        return fn.QP(self.P, self.A, *self.data(states), -FORCE, FORCE, row_penalty=self.price)

    def with_slacks(self, curvature: float) -> tuple[np.ndarray, ...]:
        """P, A, the slacks' costs and the bounds, with two slack variables for each soft row."""
        (m, n), k = self.A.shape, 0 if self.price is None else 2 * len(self.A)
        P, columns = scipy.linalg.block_diag(self.P, curvature * np.eye(k)), np.c_[np.eye(m), -np.eye(m)][:, :k]
        bounds = np.r_[np.full(n, -FORCE), np.zeros(k)], np.r_[np.full(n, FORCE), np.full(k, np.inf)]
        return P, np.c_[self.A, columns], np.full(k, self.price or 0.0), *bounds


def _plant() -> tuple[np.ndarray, np.ndarray]:
    F, G = spring_chain(MASSES)
    return F, G[:, ::2]


def _daqp(controller: Controller, states: np.ndarray, warm: bool) -> Run:
    import daqp

    (P, A, prices, lower, upper), model, n = (
        controller.with_slacks(SLACK_CURVATURE),
        daqp.Model(),
        len(controller.P),
    )
    cold = {} if warm else {"sense": np.zeros(sum(A.shape), np.intc)}
    updates = [
        {
            "f": np.r_[c, prices],
            "bupper": np.r_[np.minimum(upper, 1e30), high],
            "blower": np.r_[lower, low],
            **cold,
        }
        for c, low, high in map(controller.data, states)
    ]
    model.settings = {"primal_tol": TOL}
    model.setup(H=P, A=A, **updates[0])

    def solve(update: dict[str, Any]) -> np.ndarray:
        model.update(**update)
        return model.solve()[0][:n]

    return lambda: [solve(update) for update in updates]


def _daqp_loop(controller: Controller, gusts: np.ndarray) -> Run:
    """The closed loop in NumPy, around a DAQP model that keeps its factors and its active set."""
    import daqp

    (F, G), model, n = _plant(), daqp.Model(), len(controller.P)
    upper = np.r_[np.full(n, FORCE), np.full(len(controller.A), controller.limit)]
    drift = np.vstack([np.zeros((n, len(F))), controller.D])
    model.settings = {"primal_tol": TOL}
    model.setup(H=controller.P, f=np.zeros(n), A=controller.A, bupper=upper, blower=-upper)

    def run() -> list[np.ndarray]:
        state, plans, lower = np.zeros(len(F)), [], -upper
        for gust in gusts:
            shift = drift @ state
            model.update(f=controller.C @ state, bupper=upper - shift, blower=lower - shift)
            plans.append(model.solve()[0])
            state = F @ state + G @ plans[-1][:2] + gust
        return plans

    return run


def _piqp(controller: Controller, states: np.ndarray) -> Run:
    import piqp
    from scipy.sparse import csc_matrix

    (P, A, prices, lower, upper), n = controller.with_slacks(0), len(controller.P)
    solver, stored = (
        (piqp.SparseSolver(), csc_matrix) if len(prices) else (piqp.DenseSolver(), np.asfortranarray)
    )
    updates = [
        {"c": np.r_[c, prices], "h_l": low, "h_u": high} for c, low, high in map(controller.data, states)
    ]
    solver.settings.eps_abs = solver.settings.eps_rel = TOL
    solver.setup(P=stored(P), G=stored(A), x_l=lower, x_u=upper, **updates[0])

    def solve(update: dict[str, Any]) -> np.ndarray:
        solver.update(**update)
        solver.solve()
        return solver.result.x[:n].copy()

    return lambda: [solve(update) for update in updates]


def _ours(controller: Controller, states: np.ndarray, method: Any) -> Run:
    problem = controller.problem(states)
    return lambda: np.asarray(fn.solve_batch(problem, method).x)


def _closed_loop(controller: Controller, gusts: np.ndarray) -> tuple[Run, np.ndarray]:
    """The call that runs the loop, plant included, and returns its plans; and the states that it meets."""
    F, G = _plant()

    def step(carry: tuple[Any, fn.Start], gust: Any) -> tuple[tuple[Any, fn.Start], Any]:
        state, start = carry
        solution = fn.solve(controller.problem(state), fn.ActiveSet(), start=start, retry=False)
        return (F @ state + G @ solution.x[:2] + gust, solution.start), (solution.x, state)

    first = np.zeros(2 * MASSES), fn.Start.cold(*controller.A.shape[::-1])
    loop = jax.jit(lambda gusts: jax.lax.scan(step, first, gusts)[1])
    return lambda: np.asarray(loop(gusts)[0]), np.asarray(loop(gusts)[1])


def _feasible_states(controller: Controller, rng: np.random.Generator, count: int) -> np.ndarray:
    states = rng.uniform(-1, 1, (2 * count, 2 * MASSES))
    status = fn.solve_batch(controller.problem(states), fn.ActiveSet()).status
    return states[np.asarray(status) == fn.Status.OPTIMAL][:count]


def _raced(runs: dict[str, Run], count: int, rounds: int) -> dict[str, float]:
    """Each one's microseconds a problem. Raises unless 99% of its inputs agree with those of the first."""
    answers = {name: np.array(run()) for name, run in runs.items()}
    for name, answer in answers.items():
        if (abs(answer - next(iter(answers.values()))).max(1) < 1e-3).mean() < 0.99:
            raise ArithmeticError(f"{name} disagrees with {next(iter(runs))}")
    timers = [functools.partial(seconds_per_pass, [run], 0.2) for run in runs.values()]
    return {name: 1e6 * best / count for name, best in zip(runs, best_of_rounds(timers, rounds), strict=True)}


def main() -> None:
    """Run the benchmark."""
    parser = options.base_parser("control", __doc__, ["adaptive", "daqp", "piqp"])
    parser.add_argument("--horizons", nargs="+", type=options.positive(int), default=[10, 20])
    parser.add_argument("--count", type=options.positive(int), default=1024, help="default: %(default)s")
    parser.add_argument("--rounds", type=options.positive(int), default=3, help="default: %(default)s")
    arguments = parser.parse_args()
    machine.confine()
    rng, times = np.random.default_rng(0), {}
    for horizon in arguments.horizons:
        hard, soft = Controller.of(horizon, 1.5, None), Controller.of(horizon, 0.8, PRICE)
        states = _feasible_states(hard, rng, arguments.count)
        gusts = np.pad(0.15 * rng.normal(size=(STEPS, MASSES)), ((0, 0), (MASSES, 0)))
        loop, visited = _closed_loop(hard, gusts)
        for case, controller in (("hard limits", hard), ("soft limits", soft), ("closed loop", hard)):
            given = visited if (in_loop := case == "closed loop") else states
            runs = {"ActiveSet": loop if in_loop else _ours(controller, given, fn.ActiveSet())}
            if "adaptive" in arguments.solvers and not in_loop:
                runs["Adaptive"] = _ours(controller, given, fn.Adaptive())
            if "daqp" in arguments.solvers:
                runs |= {"DAQP": _daqp(controller, given, False), "DAQP, warm": _daqp(controller, given, True)}
                runs |= {"DAQP, whole loop": _daqp_loop(controller, gusts)} if in_loop else {}
            if "piqp" in arguments.solvers:
                runs["PIQP"] = _piqp(controller, given)
            times[name := f"{2 * horizon} inputs, {case}"] = _raced(runs, len(given), arguments.rounds)
            report.progress(f"{name}: {times[name]}")

    def lead(row: dict[str, float]) -> str:
        peers = [seconds for name, seconds in row.items() if name.startswith(("DAQP", "PIQP"))]
        return report.cell(report.ratio(min(peers, default=None), row["ActiveSet"]), ".2f", "x")

    names = ["ActiveSet", "Adaptive", "DAQP", "DAQP, warm", "DAQP, whole loop", "PIQP"]
    rows = [[case, *(report.cell(row.get(name)) for name in names), lead(row)] for case, row in times.items()]
    report.print_table(["µs a problem", *names, "Lead over the fastest peer"], rows)
    report.conclude(arguments.json, machine.describe(arguments.solvers), times=times)


if __name__ == "__main__":
    main()
