"""The algebra of each cone, and products of cones."""
