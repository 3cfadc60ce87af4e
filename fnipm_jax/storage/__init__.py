"""Writing results to disk, and reading arrays and results back."""
