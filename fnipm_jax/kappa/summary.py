"""The statistics of a run, as plain data."""

import dataclasses
from typing import Any

import numpy as np

from fnipm_jax.kappa.experiment import Measurements, Run, Size

QUANTILES = {"min": 0.0, "q01": 0.01, "median": 0.5, "q99": 0.99, "max": 1.0}


def summarize(run: Run) -> dict[str, Any]:
    """The report of `fnipm kappa --json`, which docs/kappa.md describes. Lost paths enter no statistic."""
    sizes = [_of_size(size, found, run.experiment.iterates) for size, found in run.measurements.items()]
    return {
        "settings": dataclasses.asdict(run.experiment),
        "nu": run.nu.tolist(),
        **{name: sum(size[name] for size in sizes) for name in ("count", "confirmed", "violated", "lost")},
        "theta_exponent": _theta_exponent(sizes),
        "sizes": sizes,
        "violations": [
            {"m": m, "n": n, "index": int(i), "kappa_bar": float(found.peak[i]), "nu": float(found.peak_nu[i])}
            for (m, n), found in run.measurements.items()
            for i in np.flatnonzero(found.peak > 1)
        ],
    }


def _of_size(size: Size, found: Measurements, iterates: bool) -> dict[str, Any]:
    followed = np.isfinite(found.peak)
    kept = Measurements(*(field[followed] for field in found))
    entry = {
        "m": size[0],
        "n": size[1],
        "count": len(followed),
        "confirmed": int((kept.peak <= 1).sum()),
        "violated": int((kept.peak > 1).sum()),
        "lost": int((~followed).sum()),
        "lost_indices": np.flatnonzero(~followed).tolist(),
        "kappa_bar": max(1.0, float(kept.peak.max())) if followed.any() else None,
        "delta": float(kept.delta.max()) if followed.any() else None,
        "peak": _quantiles(kept.peak),
        "limit": _quantiles(kept.kappa[:, -1]),
        "curve": _quantiles(kept.kappa),
        "theta": _quantiles(kept.theta),
    }
    if iterates:
        solved = np.isfinite(found.iterate_kappa)
        entry |= {
            "iterates_failed": int((~solved).sum()),
            "iterate_kappa": _quantiles(found.iterate_kappa[solved]),
        }
    return entry


def _quantiles(values: np.ndarray) -> dict[str, Any]:
    """The quantiles over the first axis; None if it is empty."""
    if not len(values):
        return dict.fromkeys(QUANTILES)
    return dict(zip(QUANTILES, np.quantile(values, list(QUANTILES.values()), axis=0).tolist(), strict=True))


def _theta_exponent(sizes: list[dict[str, Any]]) -> float | None:
    """The p of the least-squares fit θ ∝ nᵖ to the least safe θ of each size."""
    points = [(size["n"], size["theta"]["min"]) for size in sizes if size["theta"]["min"]]
    if len({n for n, _ in points}) < 2:
        return None
    log_n, log_theta = np.log(points).T
    return float(np.polyfit(log_n, log_theta, 1)[0])
