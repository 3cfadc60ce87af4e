"""PyTorch's transforms of a solve, against the same transforms of its closed form."""

import pytest

torch = pytest.importorskip("torch", reason="the `torch` extra is not installed")
ft = pytest.importorskip("fnipm_jax.torch")
functional, func = torch.autograd.functional, torch.func

pytestmark = pytest.mark.usefixtures("unoptimized")

P = torch.tensor([[2.0, 0.5, 0], [0.5, 1, 0], [0, 0, 1]], dtype=torch.float64)
Q = torch.tensor([-2.0, -2, 3], dtype=torch.float64)
FREE = torch.tensor([1.0, 1, 0], dtype=torch.float64)


def solved(q):
    result = ft.solve_qp(P, q, lb=0, retry=False)
    return result.obj + result.x.square().sum()


def closed_form(q):
    """Near Q only the last variable is at its bound."""
    x = -(q * FREE) @ torch.linalg.inv(P)
    return x @ P @ x / 2 + q @ x + x.square().sum()


def gradient_penalty(function):
    (gradient,) = torch.autograd.grad(function(q := Q.clone().requires_grad_()), q, create_graph=True)
    return torch.autograd.grad(gradient.square().sum() + q.sum(), q)[0]


def compiled_gradient(function):
    twice = torch.compile(lambda q: 2 * function(q + 0), backend="aot_eager")
    return torch.autograd.grad(twice(q := Q.clone().requires_grad_()), q)[0]


def gradient_of_a_vmap(function):
    return torch.autograd.grad(torch.vmap(function)(q := torch.stack([Q, 2 * Q]).requires_grad_()).sum(), q)[0]


TRANSFORMS = {
    "hessian": lambda function: functional.hessian(function, Q),
    "vectorized hessian": lambda function: functional.hessian(function, Q, vectorize=True),
    "jvp": lambda function: functional.jvp(function, Q, FREE)[1],
    "vectorized jacobian": lambda function: functional.jacobian(function, Q, vectorize=True),
    "gradient penalty": gradient_penalty,
    "func.grad": lambda function: func.grad(function)(Q),
    "func.jvp": lambda function: func.jvp(function, (Q,), (FREE,))[1],
    "func.hessian": lambda function: func.hessian(function)(Q),
    "forward over forward": lambda function: func.jacfwd(func.jacfwd(function))(Q),
    "vmap of grad": lambda function: torch.vmap(func.grad(function))(torch.stack([Q, 2 * Q])),
    "grad of vmap": gradient_of_a_vmap,
    "compile": compiled_gradient,
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_transform_gives_what_it_gives_for_the_closed_form(name):
    expected = TRANSFORMS[name](closed_form)
    assert expected.abs().max() > 0.1
    torch.testing.assert_close(TRANSFORMS[name](solved), expected, atol=1e-6, rtol=1e-6)
