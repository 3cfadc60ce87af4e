import os
import sys

import numpy as np
import pytest

import fnipm_jax as fn
from fnipm_jax.kappa import instance, load_run, runner
from tests.kappa import reference

pytestmark = pytest.mark.usefixtures("unoptimized")

SMALL = ["kappa", "--sizes", "2x4", "--count", 20, "--chunk", 8]


def load(path):
    with np.load(path) as saved:
        return fn.LP(saved["A"], saved["b"], saved["c"]), saved["x"], saved["y"], saved["s"], saved["zeta"]


def test_the_table_and_progress_need_no_matplotlib(fnipm, monkeypatch):
    for name in ("matplotlib", "matplotlib.pyplot"):
        monkeypatch.setitem(sys.modules, name, None)
    result = fnipm(*SMALL)
    assert result.code == 0 and "20/20" in result.err
    assert ["2x4", "20", "0", "0", "1.0000"] in [line.split()[:5] for line in result.out.splitlines()]
    assert "pip install" in fnipm(*SMALL, "--plot", "kappa.png").refusal


def test_violations_are_listed_saved_and_drawn(fnipm):
    options = [*SMALL, "--zeta-multiple", 0.5, "--seed", 7]
    violations = fnipm(*options, "--save", "found", "--plot", "kappa.png", "--json").report["violations"]
    text = fnipm(*options).out
    assert os.path.getsize("kappa.png") > 10_000 and len(os.listdir("found")) == len(violations) > 0
    assert all(f"{entry['index']}   {entry['kappa_bar']:.6f}" in text for entry in violations)
    first = violations[0]
    lp, *_, zeta = load(f"found/2x4-normal-seed7-index{first['index']}.npz")
    np.testing.assert_array_equal(lp.A, instance(7, first["index"], 2, 4).lp.A)
    assert reference.kappa(lp, zeta, first["nu"]) == pytest.approx(first["kappa_bar"], rel=1e-6)


def test_lost_paths_are_named_and_give_exit_code_1(fnipm):
    result = fnipm(*SMALL, "--zeta-multiple", 1e200)
    assert result.code == 1 and "0 have kappa-bar = 1, 0 exceed it, and 20 could not" in result.out
    assert "Not followed at 2x4: index 0, 1, 2," in result.out


def test_the_same_command_resumes_and_another_is_refused(fnipm, monkeypatch):
    first = fnipm(*SMALL, "--out", "run", "--json").report
    monkeypatch.delattr(runner, "measure")
    assert fnipm(*SMALL, "--out", "run", "--json").report == first
    assert "seed is 0 there, not 1" in fnipm(*SMALL, "--out", "run", "--seed", 1).refusal


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--sizes 5", "such as 5x10"),
        ("--sizes 4x2", "n in sizes"),
        ("--count 0", "count must be"),
        ("--seed -1", "seed must be"),
        ("--zeta-multiple nan", "zeta_multiple must be"),
        ("--counterexample 1", "--counterexample"),
        ("--counterexample --search", "not allowed"),
        ("--steps 5", "--steps needs --search"),
        ("--search --steps 0", "--steps must be"),
        ("--search --out run", "--out cannot be used"),
        ("--search --sizes 1x3 2x4", "one size"),
        ("--plot missing/kappa.png", "cannot write here"),
        ("--plot kappa.txt", "--plot must name"),
        ("--coordinator 127.0.0.1:1", "needs --out"),
    ],
)
def test_bad_options_are_refused_before_any_work(fnipm, arguments, message):
    assert message in fnipm("kappa", *arguments.split()).refusal


@pytest.mark.slow
def test_the_protocol_of_the_thesis(fnipm):
    result = fnipm(*SMALL, "--iterates", "--out", "run")
    assert result.code == 0 and "iterates of Figure 2.2" in result.out
    found = load_run("run").measurements[2, 4]
    # The first feasibility step has Δx = -Δs, so it raises κ. Corollary 2.3.15 bounds the excess.
    assert (found.iterate_kappa > 1).all()
    assert (found.iterate_kappa < 1.3 * np.maximum(1, found.peak)).all()


@pytest.mark.slow
def test_counterexamples(fnipm):
    options = [*SMALL, "--counterexample", 8, "--count", 6000]
    result = fnipm(*options, "--out", "run", "--plot", "family.svg", "--json")
    (member,) = result.report["family"]
    assert result.code == 0 and member["agree"] and member["kappa_bar"] == pytest.approx(1.80436, abs=1e-4)
    first = result.report["violations"][0]
    lp, _, zeta = instance(0, first["index"], 2, 4)
    assert reference.kappa(lp, zeta, first["nu"]) == pytest.approx(first["kappa_bar"], rel=1e-6)
    assert ["8", "1.8044", "2.0000", "4.0000"] in [
        line.split()[:4] for line in fnipm(*options, "--out", "run").out.splitlines()
    ]


@pytest.mark.slow
def test_the_search_raises_kappa_bar_above_1_with_the_optimum_planted(fnipm):
    result = fnipm("kappa", "--search", "--save", "found", "--plot", "search.png", "--json")
    best = max(result.report["searches"], key=lambda entry: entry["kappa_bar"])
    assert result.code == 0 and best["start_kappa_bar"] == 1 and best["kappa_bar"] > 1.1
    assert len(os.listdir("found")) == result.report["violated"]
    lp, x, y, s, zeta = load(f"found/search-5x10-normal-seed0-index{best['index']}.npz")
    assert min(x.min(), s.min()) >= 0 and x @ s == 0 and zeta == (x + s).max()
    np.testing.assert_allclose(np.r_[lp.A @ x, y @ lp.A + s], np.r_[lp.b, lp.c], atol=1e-12)
    assert reference.kappa(lp, zeta, best["nu"]) == pytest.approx(best["kappa_bar"], rel=1e-6)
