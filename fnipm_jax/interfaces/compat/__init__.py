"""The functions of SciPy and qpsolvers, with their own arguments, result types and errors.

Changing the import is the whole port. These are for plain calls in float64; for `jit`, `vmap` and `grad` use
`fnipm_jax.linprog` and `fnipm_jax.solve_qp`.
"""
