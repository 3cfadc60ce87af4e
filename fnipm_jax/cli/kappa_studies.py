"""The three studies of `fnipm kappa`. Each gives a report, the panels of a picture, and the LPs to save."""

import math
import operator
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from fnipm_jax import kappa
from fnipm_jax.kappa import Experiment, Instance, KappaCurve
from fnipm_jax.kappa.curve import GRID
from fnipm_jax.kappa.family import exact_kappa
from fnipm_jax.kappa.store import Store
from fnipm_jax.plots.kappa import plot_ascent, plot_counterexamples, plot_kappa_curves, plot_safe_theta

AGREEMENT = 1e-6
"""The relative difference up to which the solver's κ confirms the closed form."""


class Study(NamedTuple):
    """What a study hands to the command."""

    report: dict[str, Any]
    definite: bool
    """Whether every question got an answer."""
    panels: list[Callable[..., object]]
    violations: Iterable[tuple[str, Instance]]
    """Each LP with κ̄ > 1, and a name for its file."""


def random_instances(experiment: Experiment, out: str | None, quiet: bool) -> Study:
    """The experiment of Remark 2.4.2."""
    if out is not None:
        Store.claim(out, experiment, GRID)  # Bad settings are refused before the progress bar appears.
    with _progress(quiet, total=experiment.count, desc="following paths", unit=" LPs") as bar:
        run = kappa.run_experiment(experiment, out, progress=bar.update)
    report = kappa.summarize(run)
    definite = not report["lost"] and not any(size.get("iterates_failed") for size in report["sizes"])
    panels: list[Callable[..., object]] = [partial(plot_kappa_curves, run), partial(plot_safe_theta, run)]
    return Study(report, definite, panels, _regenerated(experiment, report["violations"]))


def counterexamples(orders: Sequence[int], sweep: Experiment, out: str | None, quiet: bool) -> Study:
    """The family at each order n, checked against its closed form, and a sweep of random LPs."""
    study = random_instances(sweep, out, quiet)
    if quiet:
        return study
    curves = {}
    for n in _progress(quiet, iterable=sorted(set(orders)), desc="following the family", unit=" LPs"):
        lp, _, zeta = kappa.counterexample(n)
        curves[n] = jax.device_get(kappa.kappa_curve(lp, zeta))
    family = [_member(n, curve) for n, curve in curves.items()]
    definite = study.definite and all(member["agree"] for member in family)
    panels: list[Callable[..., object]] = [partial(plot_counterexamples, curves), study.panels[0]]
    return Study(study.report | {"family": family}, definite, panels, study.violations)


def search(experiment: Experiment, steps: int | None) -> Study:
    """Gradient ascent from each instance of an experiment with one size."""
    ((m, n),) = experiment.sizes
    options: dict[str, Any] = {} if steps is None else {"steps": steps}

    def from_index(index: jax.Array) -> kappa.Ascent:
        return kappa.ascend(kappa.instance(experiment.seed, index, m, n, experiment.distribution), **options)

    print(f"searching from {experiment.count} LPs of size {m}x{n}", file=sys.stderr)
    ascent = jax.device_get(jax.jit(jax.vmap(from_index))(np.arange(experiment.count)))
    searches = [
        {
            "index": index,
            "start_kappa_bar": _number(ascent.before.kappa_bar[index]),
            "start_peak": _number(ascent.before.peak[index]),
            "kappa_bar": _number(ascent.after.kappa_bar[index]),
            "peak": _number(ascent.after.peak[index]),
            "nu": _number(ascent.after.peak_nu[index]),
        }
        for index in range(experiment.count)
    ]
    found = [
        (f"search-{_name(experiment, m, n, index)}", jax.tree.map(operator.itemgetter(index), ascent.found))
        for index in np.flatnonzero(ascent.after.kappa_bar > 1).tolist()
    ]
    settings = {name: getattr(experiment, name) for name in ("count", "sizes", "distribution", "seed")}
    report = {
        "settings": settings | {"steps": ascent.history.shape[1]},
        "violated": len(found),
        "searches": searches,
    }
    return Study(report, bool(found), [partial(plot_ascent, ascent)], found)


def _progress(quiet: bool, **options: Any) -> tqdm:
    return tqdm(disable=quiet, mininterval=0.2 if sys.stderr.isatty() else 10, **options)


def _regenerated(experiment: Experiment, violations: list[dict[str, Any]]) -> Iterator[tuple[str, Instance]]:
    for entry in violations:
        m, n, index = entry["m"], entry["n"], entry["index"]
        found = kappa.instance(experiment.seed, index, m, n, experiment.distribution)
        yield _name(experiment, m, n, index), found._replace(zeta=experiment.zeta_multiple * found.zeta)


def _name(experiment: Experiment, m: int, n: int, index: int) -> str:
    return f"{m}x{n}-{experiment.distribution}-seed{experiment.seed}-index{index}"


def _member(n: int, curve: KappaCurve) -> dict[str, Any]:
    exact, residual = exact_kappa(n, float(curve.nu[-1]))
    return {
        "n": n,
        "kappa_bar": _number(curve.kappa_bar),
        "limit": _number(curve.kappa[-1]),
        "exact_limit": f"{exact:.30f}",
        "exact_residual": float(residual),
        "agree": math.isclose(curve.kappa[-1], exact, rel_tol=AGREEMENT),
        "theta": _number(curve.theta.min()),
    }


def _number(value: Any) -> float | None:
    return float(value) if np.isfinite(value) else None
