"""CVXPY's problems, as a solver and as a layer. Users import both from `fnipm_jax.cvxpy`."""
