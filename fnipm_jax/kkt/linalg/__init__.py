"""Factorizations and sums across lanes. Nothing here knows of cones or problems."""
