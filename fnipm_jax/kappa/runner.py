"""Runs an experiment chunk by chunk, taking up whatever a folder already holds."""

import os
from collections.abc import Callable

import jax
import numpy as np

from fnipm_jax.files.errors import FileFormatError
from fnipm_jax.kappa.curve import GRID
from fnipm_jax.kappa.experiment import Chunk, Experiment, Measurements, Run, chunks, joined
from fnipm_jax.kappa.measure import measure
from fnipm_jax.kappa.store import Store
from fnipm_jax.runtime.caller import warn
from fnipm_jax.runtime.modes import default_modes


@default_modes()
def run_experiment(
    experiment: Experiment,
    out: str | os.PathLike[str] | None = None,
    *,
    progress: Callable[[int], object] | None = None,
) -> Run:
    """Measure every instance of an experiment, in float64.

    Args:
        experiment: the settings.
        out: a folder in which each chunk is stored as it finishes. Chunks that are already there are not
            computed again. Under `jax.distributed`, the processes divide the work through this folder, which
            they must all see, and each returns the whole run.
        progress: called with the number of instances of each chunk that has been computed or found.
    """
    if not isinstance(experiment, Experiment):
        raise TypeError(f"experiment must be an Experiment, not {type(experiment).__name__}")
    store = None if out is None else Store.claim(out, experiment, GRID)
    nu = GRID.copy() if store is None else store.nu
    results = {}
    for chunk in _in_turn(chunks(experiment), jax.process_index(), jax.process_count()):
        result = None if store is None else _finished(store, chunk)
        if result is None:
            result = measure(experiment, chunk, nu)
            if store is not None:
                store.write(chunk, result)
        results[chunk] = result
        if progress is not None:
            progress(chunk.stop - chunk.first)
    return _assembled(experiment, nu, results)


def load_run(folder: str | os.PathLike[str]) -> Run:
    """The finished run in a folder that `run_experiment` or `fnipm kappa --out` wrote."""
    store = Store.open(folder)
    wanted = chunks(store.experiment)
    if missing := sum(not store.path(chunk).exists() for chunk in wanted):
        raise ValueError(
            f"{store.folder} lacks {missing} of its {len(wanted)} chunks; repeat the run to finish it"
        )
    return _assembled(store.experiment, store.nu, {chunk: store.read(chunk) for chunk in wanted})


def _in_turn(work: list[Chunk], process: int, processes: int) -> list[Chunk]:
    """The order of work: this process's chunks, then the others' backwards, so that it never has to wait."""
    others = [chunk for place, chunk in enumerate(work) if place % processes != process]
    return work[process::processes] + others[::-1]


def _finished(store: Store, chunk: Chunk) -> Measurements | None:
    try:
        return store.read(chunk)
    except FileNotFoundError:
        return None
    except FileFormatError as error:
        warn(f"computing a damaged chunk again: {error}")
        return None


def _assembled(experiment: Experiment, nu: np.ndarray, results: dict[Chunk, Measurements]) -> Run:
    order = sorted(results)
    by_size = {size: joined([results[c] for c in order if c.size == size]) for size in experiment.sizes}
    return Run(experiment, nu, by_size)
