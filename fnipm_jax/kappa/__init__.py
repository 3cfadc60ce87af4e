"""The experiment of Remark 2.4.2 of the thesis on κ̄(ζ) ≤ 1, and LPs for which that bound fails."""

from fnipm_jax.kappa.curve import KappaCurve, kappa_bar, kappa_curve
from fnipm_jax.kappa.experiment import Experiment, Measurements, Run
from fnipm_jax.kappa.family import counterexample
from fnipm_jax.kappa.instances import Instance, instance
from fnipm_jax.kappa.runner import load_run, run_experiment
from fnipm_jax.kappa.search import Ascent, ascend
from fnipm_jax.kappa.summary import summarize

__all__ = [
    "Ascent",
    "Experiment",
    "Instance",
    "KappaCurve",
    "Measurements",
    "Run",
    "ascend",
    "counterexample",
    "instance",
    "kappa_bar",
    "kappa_curve",
    "load_run",
    "run_experiment",
    "summarize",
]
