import operator
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import fnipm_jax as fn
from fnipm_jax.kappa import counterexample, instance
from tests.kappa import reference

COUNT = 48
curves_of = jax.jit(jax.vmap(fn.kappa_curve))


def member(batch, index):
    return jax.tree.map(operator.itemgetter(index), batch)


@pytest.fixture(scope="module")
def batch():
    return jax.tree.map(np.array, jax.vmap(lambda index: instance(0, index, 3, 4))(jnp.arange(COUNT)))


@pytest.fixture(scope="module")
def curves(batch):
    return jax.device_get(curves_of(batch.lp, batch.zeta))


def with_members(batch, *members):
    """The curves of the batch with its first members replaced by (lp, zeta)."""
    data = jax.tree.map(np.copy, (batch.lp, batch.zeta))
    for index, given in enumerate(members):
        for whole, part in zip(jax.tree.leaves(data), jax.tree.leaves(given), strict=True):
            whole[index] = part
    return jax.device_get(curves_of(*data))


def test_centres_are_verified_down_to_1e_minus_8(curves):
    assert (curves.nu[:, 0] == 1).all() and (curves.nu[:, -1] == 1e-8).all()
    assert (curves.delta <= 1e-8).all()
    np.testing.assert_allclose(curves.kappa[:, 0], 1, rtol=1e-14)
    np.testing.assert_array_equal(curves.kappa_bar, np.maximum(1, curves.peak))


@pytest.mark.parametrize("index", range(3))
def test_curve_agrees_with_independent_centres(batch, curves, index):
    lp, _, zeta = member(batch, index)
    expected = [reference.kappa(lp, zeta, nu) for nu in curves.nu[index, ::3]]
    np.testing.assert_allclose(curves.kappa[index, ::3], expected, rtol=1e-7)


def test_curve_tends_to_the_planted_optimum(batch, curves):
    limit = np.linalg.norm(batch.optimum.x + batch.optimum.s, axis=1) / (batch.zeta * np.sqrt(8))
    np.testing.assert_allclose(curves.kappa[:, -1], limit, rtol=1e-3)


def test_peak_is_refined_between_grid_points(batch):
    zeta = batch.zeta / 3
    curves = jax.device_get(curves_of(batch.lp, zeta))
    assert (curves.kappa_bar >= curves.kappa.max(1) * (1 - 1e-8)).all()
    gain = curves.peak - curves.kappa.max(1)
    for index in np.argsort(-gain)[:3]:
        assert gain[index] > 1e-4
        at = curves.kappa[index].argmax()
        height, nu = reference.highest(
            member(batch.lp, index), zeta[index], *curves.nu[index, [at + 1, at - 1]]
        )
        assert curves.kappa_bar[index] == pytest.approx(height, rel=1e-7)
        assert curves.peak_nu[index] == pytest.approx(nu, rel=1e-2)


def test_peak_of_a_falling_curve_is_its_limit(curves):
    falling = (np.diff(curves.kappa) < 0).all(1)
    assert falling.any()
    np.testing.assert_allclose(curves.peak[falling], curves.kappa[falling, -1], rtol=1e-12)


@pytest.mark.parametrize("at", [0, 2, 5, 12])
def test_theta_takes_the_feasibility_step_to_the_edge_of_quadratic_convergence(batch, curves, at):
    lp, _, zeta = member(batch, 0)
    delta = reference.delta_after_feasibility_step(lp, zeta, curves.nu[0, at], curves.theta[0, at])
    assert 0.5**0.5 - 1e-3 < delta <= 0.5**0.5 + 1e-7


def test_the_proved_bounds_hold(curves):
    assert (curves.kappa_bar <= np.sqrt(8)).all()
    assert (curves.theta >= 1 / (4 * np.sqrt(4) * curves.kappa_bar[:, None])).all()


def test_a_lost_path_is_nan_and_spoils_no_neighbour(batch, curves):
    good, zeta = member(batch.lp, 0), batch.zeta[0]
    rows = np.eye(3, 4)
    lost = with_members(
        batch,
        (fn.LP(rows, [-1.0, 1, 1], np.ones(4)), 1.0),
        (fn.LP(rows, np.ones(3), [1.0, 1, 1, -1]), 1.0),
        (fn.LP(rows, [-1e-6, 1, 1], np.ones(4)), 1.0),
        (good.replace(b=np.array([np.nan, 1, 1])), zeta),
        (good.replace(A=np.full((3, 4), np.inf)), zeta),
        *((good, bad) for bad in (0.0, -1.0, np.nan, np.inf)),
    )
    for field in (lost.kappa_bar, lost.peak, lost.peak_nu, lost.kappa[:, -1], lost.theta[:, -1]):
        assert np.isnan(field[:9]).all()
    # x₁ = ν - (1 - ν) is positive only for ν > 1/2.
    np.testing.assert_array_equal(np.isfinite(lost.kappa[0]), lost.nu[0] > 0.5)
    np.testing.assert_array_equal(lost.kappa[9:], curves.kappa[9:])


def test_scaled_and_dependent_rows_leave_the_curve_alone(batch, curves):
    lp, _, zeta = member(batch, 0)
    scale = np.array([1e-4, 1, 1e6])
    A, b = lp.A[:2], lp.A[:2] @ batch.optimum.x[0]
    c = batch.optimum.s[0] + 0.1
    changed = with_members(
        batch,
        (fn.LP(scale[:, None] * lp.A, scale * lp.b, lp.c), zeta),
        (fn.LP(lp.A, 1e5 * lp.b, 1e5 * lp.c), 1e5 * zeta),
        (fn.LP(lp.A, 1e-5 * lp.b, 1e-5 * lp.c), 1e-5 * zeta),
        (fn.LP(np.vstack([A, A.sum(0)]), np.r_[b, b.sum()], c), zeta),
        (fn.LP(np.vstack([A, np.zeros(4)]), np.r_[b, 0], c), zeta),
    )
    np.testing.assert_allclose(changed.kappa[:3], np.tile(curves.kappa[0], (3, 1)), rtol=1e-7)
    expected = reference.kappa(fn.LP(A, b, c), zeta, 1e-8)
    np.testing.assert_allclose(changed.kappa[3:5, -1], expected, rtol=1e-6)


def test_degenerate_optima_are_followed():
    keys = jax.random.split(jax.random.key(0), COUNT)
    lp, optimum = jax.device_get(jax.vmap(lambda key: fn.random_lp(key, 3, 4, degeneracy=0.4))(keys))
    zeta = (optimum.x + optimum.s).max(1)
    curves = jax.device_get(curves_of(lp, zeta))
    expected = [reference.kappa(member(lp, index), zeta[index], 1e-8) for index in range(4)]
    assert np.isfinite(curves.kappa_bar).all()
    np.testing.assert_allclose(curves.kappa[:4, -1], expected, rtol=1e-5)


def test_export_for_cuda_has_no_host_callback(batch):
    exported = jax.export.export(jax.jit(jax.vmap(fn.kappa_bar)), platforms=["cuda"])(batch.lp, batch.zeta)
    text = exported.mlir_module()
    assert exported.out_avals[0].shape == (COUNT,)
    assert not re.search(r"custom_call @\w*(callback|lapack)|stablehlo\.(infeed|outfeed|send|recv)", text)
    assert set(re.findall(r"dot_general.*precision = \[(\w+)", text)) <= {"HIGHEST"}


@pytest.mark.slow
def test_vmap_over_zeta_with_given_nu_and_a_sparse_matrix(batch):
    lp, _, zeta = member(batch, 1)
    sparse = fn.LP(scipy.sparse.csr_array(lp.A), lp.b, lp.c)
    zetas, nu = zeta * np.array([1, 10, 1000]), [0.9, 0.9, 1e-3]
    curves = jax.vmap(lambda zeta: fn.kappa_curve(sparse, zeta, nu))(zetas)
    expected = [[reference.kappa(lp, zeta, level) for level in nu] for zeta in zetas]
    np.testing.assert_allclose(curves.kappa, expected, rtol=1e-7)


@pytest.mark.slow
def test_float32_data_are_followed_in_float32(batch, curves):
    narrow = curves_of(*jax.tree.map(np.float32, (batch.lp, batch.zeta)))
    assert narrow.kappa_bar.dtype == np.float32 and narrow.nu[0, -1] == np.float32(1e-4)
    np.testing.assert_allclose(narrow.kappa, curves.kappa[:, :15], rtol=1e-2)


def test_float64_under_a_transform_without_64_bit_mode_warns():
    lp = counterexample(8).lp
    with jax.enable_x64(False), pytest.warns(UserWarning, match="jax_enable_x64"):
        assert jax.eval_shape(lambda zeta: fn.kappa_bar(lp, zeta), 1.0).dtype == np.float32


@pytest.mark.parametrize(
    ("zeta", "nu", "message"),
    [
        (0, None, "zeta must be positive"),
        (np.inf, None, "zeta must be positive"),
        (None, None, "zeta must be one number"),
        ([1.0, 2.0], None, "zeta must be one number"),
        (1, [], "nu must have shape"),
        (1, 0.5, "nu must have shape"),
        (1, [0.1, 0.5], "nu must be decreasing"),
        (1, [2.0], "nu must be decreasing"),
        (1, [1.0, 0.0], "nu must be decreasing"),
    ],
)
def test_bad_options_are_named(zeta, nu, message):
    with pytest.raises(ValueError, match=message):
        fn.kappa_curve(counterexample(4).lp, zeta, nu)


def test_batches_and_other_problems_are_refused(batch):
    with pytest.raises(ValueError, match="jax.vmap"):
        fn.kappa_bar(batch.lp, 1.0)
    with pytest.raises(TypeError, match="must be an LP"):
        fn.kappa_bar(fn.SDP(np.eye(2)[None], np.ones(1), np.eye(2)), 1.0)
