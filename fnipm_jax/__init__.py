"""A conic solver in pure JAX."""
