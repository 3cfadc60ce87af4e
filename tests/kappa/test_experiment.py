import dataclasses
import errno
import json
import os
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

from fnipm_jax import FileFormatError
from fnipm_jax.kappa import Experiment, Run, instance, load_run, run_experiment, runner, summarize
from fnipm_jax.kappa.experiment import chunks, counts
from tests.kappa import reference

SMALL = Experiment(count=20, sizes=((2, 4),), zeta_multiple=0.5, chunk=8)
VERSION_1 = Path(__file__).parent / "version_1"


@pytest.fixture(scope="module")
def run():
    return run_experiment(SMALL)


@pytest.fixture
def computed(monkeypatch):
    """The first index of each chunk that has been computed."""
    seen, measure = [], runner.measure

    def recording(experiment, chunk, nu):
        seen.append(chunk.first)
        return measure(experiment, chunk, nu)

    monkeypatch.setattr(runner, "measure", recording)
    return seen


def assert_same(one, other):
    assert one.experiment == other.experiment
    jax.tree.map(np.testing.assert_array_equal, one[1:], other[1:])


def test_an_instance_is_regenerated_from_seed_and_index(run):
    with jax.enable_x64(False):
        lp, optimum, zeta = instance(0, 17, 2, 4)
    assert lp.A.dtype == np.float64 and zeta == (optimum.x + optimum.s).max()
    assert run.measurements[2, 4].kappa[17, 4] == pytest.approx(reference.kappa(lp, zeta / 2, 0.1), rel=1e-7)
    assert not np.array_equal(lp.A, instance(1, 17, 2, 4).lp.A)


def test_an_instance_ignores_the_settings_of_jax_random():
    with jax.default_prng_impl("rbg"), jax.threefry_partitionable(False):
        other = instance(3, 5, 2, 4)
    np.testing.assert_array_equal(other.lp.A, instance(3, 5, 2, 4).lp.A)


@pytest.mark.slow
def test_results_do_not_depend_on_chunk_count_or_other_sizes(run):
    other = run_experiment(dataclasses.replace(SMALL, count=22, sizes=((1, 3), (2, 4)), chunk=3))
    np.testing.assert_allclose(other.measurements[2, 4].kappa, run.measurements[2, 4].kappa[:11], rtol=1e-7)
    assert summarize(other)["theta_exponent"] < 0


def test_the_count_is_shared_between_the_sizes():
    experiment = Experiment(count=11, sizes=[[1, 3], [2, 4]], chunk=5)
    assert counts(experiment) == {(1, 3): 6, (2, 4): 5}
    assert chunks(experiment) == [((1, 3), 0, 5), ((1, 3), 5, 6), ((2, 4), 0, 5)]


def test_the_summary_lists_every_violation(run):
    report, found = summarize(run), run.measurements[2, 4]
    listed = {entry["index"]: entry["kappa_bar"] for entry in report["violations"]}
    assert listed and listed == {index: peak for index, peak in enumerate(found.peak) if peak > 1}
    assert (report["confirmed"], report["violated"], report["lost"]) == (20 - len(listed), len(listed), 0)
    (size,) = report["sizes"]
    np.testing.assert_allclose(size["curve"]["median"], np.median(found.kappa, 0))
    assert size["kappa_bar"] == found.peak.max() and size["limit"]["max"] == found.kappa[:, -1].max()


@pytest.mark.parametrize("lost", [1, 20])
def test_a_lost_path_is_never_a_confirmation(run, lost):
    found = jax.tree.map(np.copy, run.measurements[2, 4])
    for field in found:
        field[:lost] = np.nan
    report = json.loads(json.dumps(summarize(Run(SMALL, run.nu, {(2, 4): found})), allow_nan=False))
    assert report["lost"] == lost and report["confirmed"] + report["violated"] == 20 - lost
    assert report["sizes"][0]["lost_indices"] == list(range(lost))


def test_a_stored_run_is_loaded_and_not_computed_again(run, tmp_path, computed):
    done = []
    assert_same(run_experiment(SMALL, tmp_path / "new" / "run", progress=done.append), run)
    assert_same(run_experiment(SMALL, tmp_path / "new" / "run"), run)
    assert_same(load_run(tmp_path / "new" / "run"), run)
    assert computed == [0, 8, 16] and done == [8, 8, 4]


def test_a_run_resumes_after_a_full_disk(run, tmp_path, computed, monkeypatch):
    sync = os.fsync

    def sync_until_full(descriptor):
        if len(computed) == 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", sync_until_full)
    with pytest.raises(OSError, match="No space"):
        run_experiment(SMALL, tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["2x4-0000000000.npz", "manifest.json"]
    with pytest.raises(ValueError, match="lacks 2 of its 3 chunks"):
        load_run(tmp_path)
    assert_same(run_experiment(SMALL, tmp_path), run)
    assert computed == [0, 8, 8, 16]


def test_a_damaged_chunk_is_computed_again(run, tmp_path):
    run_experiment(SMALL, tmp_path)
    os.truncate(tmp_path / "2x4-0000000008.npz", 100)
    with pytest.raises(FileFormatError, match="0000000008"):
        load_run(tmp_path)
    with pytest.warns(UserWarning, match="damaged chunk"):
        assert_same(run_experiment(SMALL, tmp_path), run)


@pytest.mark.parametrize(
    ("name", "value"),
    {
        "count": 21,
        "sizes": ((1, 3),),
        "distribution": "uniform",
        "seed": 1,
        "zeta_multiple": 2,
        "iterates": True,
        "chunk": 4,
    }.items(),
)
def test_other_settings_are_refused_by_name(tmp_path, name, value):
    run_experiment(SMALL, tmp_path)
    with pytest.raises(ValueError, match=f"other settings: {name} is"):
        run_experiment(dataclasses.replace(SMALL, **{name: value}), tmp_path)


def test_chunks_of_another_run_are_refused_without_their_manifest(tmp_path):
    run_experiment(SMALL, tmp_path)
    (tmp_path / "manifest.json").unlink()
    with pytest.raises(ValueError, match="seed is 0 there, not 1"):
        run_experiment(dataclasses.replace(SMALL, seed=1), tmp_path)
    assert not (tmp_path / "manifest.json").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "not the manifest"),
        ("[]", "not the manifest"),
        ('{"name": "other"}', "'format' is missing"),
        ('{"format": "fnipm-kappa", "format_version": 2}', "format version 2 is unknown"),
    ],
)
def test_a_foreign_manifest_is_refused_and_kept(tmp_path, text, message):
    (tmp_path / "manifest.json").write_text(text)
    with pytest.raises(FileFormatError, match=message):
        run_experiment(SMALL, tmp_path)
    assert (tmp_path / "manifest.json").read_text() == text


def test_a_run_of_format_version_1_opens_and_resumes(tmp_path):
    stored = load_run(VERSION_1)
    assert stored.experiment == SMALL and stored.measurements[2, 4].kappa.shape == (20, 19)
    shutil.copytree(VERSION_1, tmp_path / "run")
    (tmp_path / "run" / "2x4-0000000008.npz").unlink()
    resumed = run_experiment(SMALL, tmp_path / "run")
    for name in ("kappa", "peak"):
        np.testing.assert_allclose(
            *(getattr(run.measurements[2, 4], name) for run in (resumed, stored)), rtol=1e-7
        )


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("count", 3),
        ("count", 1e5),
        ("sizes", ()),
        ("sizes", (5, 10)),
        ("sizes", ((4, 2),)),
        ("sizes", ((0, 2),)),
        ("sizes", ((1, 2), (1, 2))),
        ("distribution", "cauchy"),
        ("seed", -1),
        ("seed", 2**32),
        ("zeta_multiple", 0),
        ("zeta_multiple", np.nan),
        ("chunk", 0),
    ],
)
def test_bad_settings_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        Experiment(**{name: value})
