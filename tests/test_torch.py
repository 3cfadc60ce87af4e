"""The PyTorch interface, against the JAX one and against finite differences."""

import os
import warnings
from unittest import mock

import numpy as np
import pytest
import scipy.optimize

import fnipm_jax as fn
from benchmarks.compile_clock import compiling

torch = pytest.importorskip("torch", reason="the `torch` extra is not installed")
ft = pytest.importorskip("fnipm_jax.torch")
autograd, bridge = (
    pytest.importorskip(f"fnipm_jax.interfaces.torch.{name}") for name in ("autograd", "bridge")
)

pytestmark = pytest.mark.usefixtures("unoptimized")

RNG = np.random.default_rng(0)
P, G = torch.eye(3, dtype=torch.float64), torch.tensor(RNG.normal(size=(4, 3)))
Q, H = torch.tensor(3 * RNG.normal(size=(6, 3))), torch.tensor(RNG.uniform(0.5, 1, (6, 4)))


def moving(*tensors):
    return [tensor.clone().requires_grad_() for tensor in tensors]


def test_gradcheck_in_shared_and_batched_arguments():
    assert torch.autograd.gradcheck(
        lambda q, G, h: ft.solve_qp(P, q, G, h).x, moving(Q, G, H), eps=1e-4, atol=1e-3, fast_mode=True
    )


def test_a_smaller_last_minibatch_compiles_nothing_and_adds_nothing_to_a_shared_gradient():
    def gradient(members):
        q, shared, h = moving(Q[members], G, H[members])
        ft.solve_qp(P, q, shared, h).x.sum().backward()
        return shared.grad

    whole = gradient(slice(6))
    with compiling() as clock:
        parts = gradient(slice(4)) + gradient(slice(4, 6))
    assert clock.seconds == 0
    assert whole.abs().max() > 0.1 and torch.allclose(parts, whole, atol=1e-6)


def test_no_grad_and_a_larger_batch_compile_nothing():
    q, shared, h = moving(Q, G, H)
    x = ft.solve_qp(P, q, shared, h).x
    with compiling() as clock, torch.no_grad():
        larger = ft.solve_qp(P, Q.repeat(4, 1)[:20], G, H.repeat(4, 1)[:20]).x
    assert clock.seconds == 0 and not larger.requires_grad
    assert torch.allclose(larger, x.repeat(4, 1)[:20], atol=1e-6)


def test_backward_frees_the_pullback_and_can_still_be_repeated():
    q, shared, h = moving(Q, G, H)
    x = ft.solve_qp(P, q, shared, h).x
    first, second = (torch.autograd.grad(x.sum(), q, retain_graph=True)[0] for _ in range(2))
    assert x.grad_fn.pullback.function is None
    assert first.any() and torch.equal(first, second)


def test_slices_and_pinned_tensors_are_copied_for_xla(monkeypatch):
    whole = torch.arange(8.0)
    assert autograd._as_array(whole).unsafe_buffer_pointer() == whole.data_ptr()
    exported, export = [], autograd.jax.dlpack.from_dlpack
    monkeypatch.setattr(
        autograd.jax.dlpack, "from_dlpack", lambda t: exported.append(t.data_ptr()) or export(t)
    )
    assert autograd._as_array(whole[3:6]).tolist() == [3, 4, 5] and exported[-1] % 16 == 0
    monkeypatch.setattr(torch.Tensor, "is_pinned", lambda self: self is whole)
    assert autograd._as_array(whole).tolist() == whole.tolist() and exported[-1] != whole.data_ptr()


def test_a_tensor_is_exported_while_its_own_card_is_current(monkeypatch):
    tensor, events = torch.ones(4), mock.MagicMock()
    monkeypatch.setattr(torch.Tensor, "is_cuda", True)
    monkeypatch.setattr(torch.cuda, "device", events.card)
    monkeypatch.setattr(autograd.jax.dlpack, "from_dlpack", events.export)
    autograd._as_array(tensor)
    assert [call[0] for call in events.mock_calls] == ["card", "card().__enter__", "export", "card().__exit__"]


def test_a_card_that_jax_lacks_is_served_by_the_cpu_and_no_memory_is_reserved(monkeypatch):
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    monkeypatch.setattr(bridge.jax, "local_devices", lambda: [mock.Mock(platform="gpu", local_hardware_id=1)])
    places = [str(bridge._place_of_solve(torch.device(name))) for name in ("cuda:0", "cuda:1", "mps", "cpu")]
    assert places == ["cpu", "cuda:1", "cpu", "cpu"] and os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"


def test_a_member_without_a_solution_has_its_status_and_no_gradient():
    rows = torch.cat([G[:2], -G[:2]])
    q, rows, h = moving(Q, rows, torch.cat([-H[:1], H[1:]]))
    result = ft.solve_qp(P, q, rows, h)
    result.x.sum().backward()
    assert result.status_name.tolist() == ["PRIMAL_INFEASIBLE"] + 5 * ["OPTIMAL"]
    assert result.found.tolist() == [False] + 5 * [True] and result[1].x.shape == (3,)
    assert not q.grad[0].any() and q.grad[1].any() and rows.grad.isfinite().all()


def test_one_float32_problem_keeps_its_type():
    result = ft.solve_qp(P.float(), Q[0].float(), lb=torch.zeros(3))
    assert result.x.dtype == torch.float32 and torch.allclose(result.x, (-Q[0]).relu().float(), atol=1e-3)


def test_smoothing_gives_an_lp_a_gradient_in_its_costs():
    def point(c):
        return ft.linprog(c, G, H[0], bounds=(-1, 1), smoothing=0.1).x

    assert torch.autograd.gradcheck(point, moving(Q), eps=1e-4, atol=1e-3, fast_mode=True)
    assert torch.autograd.grad(point(*(c := moving(Q))).sum(), c)[0].abs().max() > 1e-3


def test_linprog_with_tensors_for_bounds():
    (upper,) = moving(torch.ones(3, dtype=torch.float64))
    result = ft.linprog(Q[0], G, H[0], bounds=(-1, upper))
    result.fun.backward()
    reference = scipy.optimize.linprog(Q[0].numpy(), G.numpy(), H[0].numpy(), bounds=(-1, 1))
    assert result.fun.item() == pytest.approx(reference.fun, abs=1e-6)
    assert upper.grad.numpy() == pytest.approx(reference.upper.marginals, abs=1e-5)


def test_a_layer_is_a_module():
    cp = pytest.importorskip("cvxpy")
    x, point = cp.Variable(3), cp.Parameter(3)
    layer = ft.Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [x >= 0]), [point], [x])
    (given,) = moving(Q)
    (projected,) = layer(given)
    projected.sum().backward()
    assert isinstance(layer, torch.nn.Module) and torch.allclose(projected, Q.relu(), atol=1e-5)
    assert torch.allclose(given.grad, (Q > 0).double(), atol=1e-4)
    assert (layer.solve(Q).status == fn.Status.OPTIMAL).all()
    with pytest.raises(TypeError, match="takes 1 values"):
        layer(Q, Q)


def test_an_argument_that_changes_before_the_backward_pass_leaves_the_gradient_alone():
    q, shared, h = moving(Q, G, H)
    (expected,) = torch.autograd.grad(ft.solve_qp(P, q, shared, h).x.sum(), q)
    x = ft.solve_qp(P, q, shared, h).x
    shared.detach().numpy()[:] = 1  # PyTorch does not see a write through NumPy.
    torch.testing.assert_close(torch.autograd.grad(x.sum(), q)[0], expected)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"h": H[:2]}, ValueError, "h has 2, q has 6"),
        ({"q": Q[None]}, ValueError, "q must have 1 axes"),
        ({"smoothing": -1}, ValueError, "smoothing must be"),
        ({"verbose": True}, TypeError, "no option verbose"),
    ],
)
def test_bad_arguments_are_named(changes, error, words):
    with pytest.raises(error, match=words):
        ft.solve_qp(**{"P": P, "q": Q, "G": G, "h": H} | changes)


def test_soft_rows_with_the_active_set_method():
    """min ½x² + w max(0, 3 - x) has x = w and the violation 3 - w, for w below 3."""
    prices = torch.tensor([[1.0], [2.0], [5.0]], dtype=torch.float64, requires_grad=True)
    data = [torch.tensor(array, dtype=torch.float64) for array in ([[1]], [0], [[-1]], [-3])]
    result = ft.solve_qp(*data, penalty=prices, method=fn.ActiveSet(), retry=False)
    result.violation.sum().backward()
    np.testing.assert_allclose(result.violation.detach().ravel(), [2, 1, 0], atol=1e-12)
    np.testing.assert_allclose(prices.grad.ravel(), [-1, -1, 0], atol=1e-12)


def test_a_zero_gradient_in_an_lps_costs_is_pointed_out_once():
    (c,) = moving(Q)
    with warnings.catch_warnings(record=True, action="always") as noted:
        ft.linprog(c, G, H[0], bounds=(-1, 1), retry=False).fun.sum().backward()
        assert not noted
        for _ in range(2):
            ft.linprog(c, G, H[0], bounds=(-1, 1), retry=False).x.sum().backward()
    assert ["pass smoothing=mu" in str(note.message) for note in noted] == [True]
