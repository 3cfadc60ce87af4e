import jax
import numpy as np
import pytest

from fnipm_jax import kernels
from fnipm_jax.classical import FeasibleFullStep, Mehrotra
from fnipm_jax.classical.comparison import Counts, count_factorizations
from fnipm_jax.plots import methods, paths
from tests.classical.support import N, delta, solved

pytestmark = pytest.mark.usefixtures("unoptimized")

pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture
def ax():
    yield pyplot.subplots()[1]
    pyplot.close("all")


def first_trace(name):
    return jax.tree.map(lambda table: table[0], solved(name).trace)


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata()


def test_a_path_shows_the_products_and_level_curves_of_delta(ax):
    trace = first_trace("feasible-full-step")
    paths.plot_path(trace, tau=0.5, steps=4, ax=ax)
    products = (trace.x * trace.s)[:4]
    np.testing.assert_allclose(line(ax, "iterates"), products[:, :2])
    for patch, mu in zip(ax.patches, products.mean(1), strict=True):
        np.testing.assert_allclose(delta(patch.get_xy(), mu), 0.5)


@pytest.mark.parametrize(("name", "option"), [("ye", {"gamma": 0.1}), ("potra", {"radius": 0.25})])
def test_a_path_stays_in_its_band(ax, name, option):
    paths.plot_path(first_trace(name), ax=ax, **option)
    x, y = ax.collections[0].get_paths()[0].vertices.T
    first, second = line(ax, "iterates").T
    assert abs(np.log(first / second)).max() < np.log(y / x).max() < np.log(10 * N)


def test_bad_arguments_are_named(ax):
    with pytest.raises(ValueError, match="one LP"):
        paths.plot_path(solved("ye").trace, ax=ax)
    with pytest.raises(ValueError, match="gamma"):
        paths.plot_path(first_trace("ye"), gamma=2, ax=ax)
    with pytest.raises(ValueError, match="KernelBarrier"):
        methods.plot_decrements({kernels.logarithmic(): first_trace("ye")}, ax=ax)
    with pytest.raises(ValueError, match="sizes"):
        count_factorizations(sizes=(1, 4))


def test_decrements_are_drawn_against_the_lemma(ax):
    trace = first_trace("kernel-barrier")
    methods.plot_decrements({kernels.logarithmic(): trace}, ax=ax)
    np.testing.assert_allclose(line(ax, "logarithmic")[:, 1], 4 * trace.decrement, rtol=1e-6)


def test_each_method_gets_a_panel_with_its_bound(ax):
    sizes = np.array([4, 8])
    counts = {
        "first": Counts(sizes, np.array([[1.0, 3], [4, 6]]), None, "no bound"),
        "second": Counts(sizes, np.full((2, 2), 7.0), np.array([10.0, 20]), "5n/2"),
    }
    _, second = methods.plot_factorizations(counts).axes
    assert line(second, "first").tolist() == [[4, 2], [8, 5]]
    assert line(second, "5n/2").tolist() == [[4, 10], [8, 20]]


@pytest.mark.slow
def test_counts_lie_within_the_bound_and_padding_adds_none():
    counts = count_factorizations({"full": FeasibleFullStep(), "mehrotra": Mehrotra()}, (4, 16), problems=2)
    full = counts["full"]
    share = full.factorizations / full.bound[:, None]
    assert share.min() > 0.6 and share.max() <= 1
    assert counts["mehrotra"].bound is None and counts["mehrotra"].factorizations.max() < 15


@pytest.mark.slow
def test_figure_1_3(ax):
    paths.plot_full_steps(ax=ax)
    points = line(ax, "iterates")
    assert points[0].tolist() == [1, 1]
    for k, (patch, point) in enumerate(zip(ax.patches, points, strict=False)):
        np.testing.assert_allclose(delta(patch.get_xy(), (1 - 6**-0.5) ** (k + 1)), 0.5**0.5)
        assert patch.get_path().contains_point(point)


@pytest.mark.slow
def test_figure_1_4(ax):
    paths.plot_large_updates(ax=ax)
    points = line(ax, "iterates")
    assert 1 < len(ax.patches) < len(points) - 1
    for k, patch in enumerate(ax.patches):
        np.testing.assert_allclose(delta(patch.get_xy(), 0.05 ** (k + 1)), 0.5)
    assert not ax.patches[0].get_path().contains_point(points[0])


@pytest.mark.slow
def test_figure_2_1(ax):
    paths.plot_infeasible_iteration(ax=ax)
    quadratic, old, new = (patch.get_path().contains_point for patch in ax.patches)
    (first, second), last = line(ax, "feasibility step"), line(ax, "centering")[-1]
    assert old(first) and quadratic(second) and not new(second) and new(last)
