"""Value and gradient of a loss w·x through a CVXPY problem: `Layer` beside two back ends of cvxpylayers."""

import argparse
from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import jax
import numpy as np

from benchmarks import machine, options, report
from benchmarks.layer_models import CASES, Model
from benchmarks.planted import TOL
from benchmarks.qp import print_leads
from benchmarks.race import OURS, Entry, Race, Run
from benchmarks.solvers import drivers
from benchmarks.solvers.differentiable import loss_weights
from fnipm_jax.cvxpy import Layer

_DIFFCP_CHUNK, _MOREAU_CHUNK = 32, 64


def _value_and_gradient(layer: Callable[..., Any]) -> Callable[..., Any]:
    def loss(values: Any) -> tuple[Any, Any]:
        (x,) = layer(*values)
        return (x @ loss_weights(x.shape[1])).sum(), x

    return jax.value_and_grad(loss, has_aux=True)


def _check(model: Model, answer: Any) -> np.ndarray:
    (_, x), gradients = answer
    return model.correct(x, gradients)


def _jitted(option: str, layer: Callable[..., Any], chunk: int | None = None) -> Entry:
    function = _value_and_gradient(layer)
    return drivers.compiled(option, function, data=lambda model: (model.values,), chunk=chunk, check=_check)


def _ours(model: Model) -> Iterator[Entry]:
    yield _jitted("jit", Layer(model.problem, model.parameters, model.problem.variables()))


def peer_layer(kind: Callable[..., Any], model: Model, solver: str, settings: dict[str, Any]) -> Any:
    """One of cvxpylayers' classes of layer. The back end is named, since the default differs by version."""
    # A copy: a second Moreau layer from the same problem gives wrong answers.
    problem = cp.Problem(model.problem.objective, model.problem.constraints)
    return kind(problem, model.parameters, problem.variables(), solver=solver, solver_args=settings)


def _peer(model: Model, solver: str, settings: dict[str, Any]) -> Any:
    from cvxpylayers.jax import CvxpyLayer

    return peer_layer(CvxpyLayer, model, solver, settings)


def _diffcp(model: Model) -> Iterator[Entry]:
    """It cannot be jitted, and would start a thread for each of the machine's cores."""
    serial = {"n_jobs_forward": 1, "n_jobs_backward": 1}
    for option, more in (("defaults", {}), (f"eps={TOL}, dense", {"eps": TOL, "mode": "dense"})):
        function = _value_and_gradient(_peer(model, "DIFFCP", serial | more))

        def load(part: Model, function: Callable[..., Any] = function) -> Run:
            values = jax.device_put(part.values)
            return lambda: jax.block_until_ready(function(values))

        yield Entry(option, load, _DIFFCP_CHUNK, _check)


def _moreau(model: Model) -> Iterator[Entry]:
    for option, settings in (("jit, defaults", {}), ("jit, interior point", {"solver": "ipm"})):
        yield _jitted(option, _peer(model, "MOREAU", settings), _MOREAU_CHUNK)


SOLVERS = {OURS: _ours, "diffcp": _diffcp, "moreau": _moreau}
"""By name: a function of the model that yields the solver's entries."""


def _arguments() -> argparse.Namespace:
    parser = options.base_parser("layer", __doc__, SOLVERS)
    parser.add_argument("names", nargs="*", default=[], help=f"default: {' '.join(CASES)}")
    parser.add_argument("--variables", type=options.positive(int), default=20, help="default: %(default)s")
    options.add_race_options(parser)
    parser.set_defaults(rounds=3, count=256, budget=1.0)
    arguments = parser.parse_intermixed_args()
    if unknown := [name for name in arguments.names if name not in CASES]:
        parser.error(f"there is no case {', '.join(unknown)}; choose from {', '.join(CASES)}")
    if arguments.seed < 0 or arguments.variables < 2:
        parser.error("--seed must not be negative, and --variables must be 2 or more")
    return arguments


def main() -> None:
    """Run the benchmark."""
    arguments = _arguments()
    machine.confine()
    solvers, timings = list(dict.fromkeys(arguments.solvers)), []
    for case in dict.fromkeys(arguments.names or CASES):
        model = CASES[case](np.random.default_rng(arguments.seed), arguments.variables, arguments.count)
        race = Race(case, model, arguments.budget)
        for name in solvers:
            report.progress(f"{case}: {name}")
            race.enter(name, SOLVERS[name](model))
        race.run(arguments.rounds)
        timings += race.timings
    print_leads("Value and gradient", timings)
    report.print_timings(timings)
    report.conclude(arguments.json, machine.describe([*solvers, "cvxpy", "cvxpylayers"]), timings=timings)


if __name__ == "__main__":
    main()
