"""The solver as a function of tensors. Users import it from `fnipm_jax.torch`."""
