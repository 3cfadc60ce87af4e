"""Whether the solver is right on this machine's GPU, and how fast. `make gpu-check` runs it.

It needs only JAX, NumPy, SciPy and tqdm. A case that needs PyTorch, qpax or MPAX is skipped without it.
"""
