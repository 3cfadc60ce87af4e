"""The constraint matrix as an operator, and the linear systems of a Newton step."""
