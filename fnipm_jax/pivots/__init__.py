"""Vertices: the simplex method, crossover from an interior answer, and the ranges of a basis."""
