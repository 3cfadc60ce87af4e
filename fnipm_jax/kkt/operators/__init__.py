"""The constraint matrix A, in each of the forms in which a tile can hold it."""
