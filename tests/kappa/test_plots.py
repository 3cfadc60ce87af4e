from pathlib import Path

import numpy as np
import pytest

from fnipm_jax.kappa import Ascent, KappaCurve, load_run
from fnipm_jax.plots.kappa import plot_ascent, plot_counterexamples, plot_kappa_curves, plot_safe_theta

Figure = pytest.importorskip("matplotlib.figure").Figure
RUN = load_run(Path(__file__).parent / "version_1")
FOUND = RUN.measurements[2, 4]


def drawn(plot, data):
    ax = Figure().subplots()
    assert plot(data, ax=ax) is ax.figure
    return ax.lines, {line.get_label(): line.get_ydata() for line in ax.lines}


def curve(**fields):
    return KappaCurve(**dict.fromkeys(KappaCurve._fields) | fields)


def test_curves_show_the_median_each_violation_and_the_line_at_1():
    lines, labelled = drawn(plot_kappa_curves, RUN)
    np.testing.assert_allclose(labelled["2x4"], np.median(FOUND.kappa, 0))
    tops = [max(line.get_ydata()) for line in lines[1:]]
    assert tops == pytest.approx([*np.sort(FOUND.peak[FOUND.peak > 1])[::-1], 1])


def test_safe_theta_shows_the_least_value():
    assert drawn(plot_safe_theta, RUN)[1]["measured, least"] == [FOUND.theta.min()]


def test_counterexamples_are_drawn_in_order_of_n():
    labelled = drawn(plot_counterexamples, {8: curve(kappa_bar=1.8), 4: curve(kappa_bar=1.2)})[1]
    assert list(labelled["measured"]) == [1.2, 1.8]


@pytest.mark.parametrize(("members", "count"), [(0, 1), (slice(3), 3)])
def test_one_ascent_or_a_batch(members, count):
    before = curve(nu=np.broadcast_to(RUN.nu, FOUND.kappa.shape)[members], kappa=FOUND.kappa[members])
    lines, labelled = drawn(plot_ascent, Ascent(None, None, before, before._replace(kappa=2 * before.kappa)))
    assert len(lines) == 2 * count + 1
    np.testing.assert_array_equal(labelled["after ascent"], 2 * FOUND.kappa[0])
