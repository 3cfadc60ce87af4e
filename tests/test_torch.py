"""The PyTorch interface, against the JAX one and against finite differences."""

import numpy as np
import pytest
import scipy.optimize

import fnipm_jax as fn
from benchmarks.compile_clock import compiling

torch = pytest.importorskip("torch", reason="the `torch` extra is not installed")
ft = pytest.importorskip("fnipm_jax.torch")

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
