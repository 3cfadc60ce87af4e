"""Writing results to disk, and reading arrays and results back."""

from fnipm_jax.storage.solutions import load_solutions

__all__ = ["load_solutions"]
