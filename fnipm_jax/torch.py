"""The solver for PyTorch: tensors in, and the usual results out, as tensors that carry gradients."""

try:
    import torch  # noqa: F401
except ImportError as error:
    raise ImportError("this interface needs PyTorch; install it with: pip install torch") from error

from fnipm_jax.interfaces.torch.interfaces import Layer, linprog, solve_qp

__all__ = ["Layer", "linprog", "solve_qp"]
