"""The solver behind the interfaces of other packages: SciPy, qpsolvers, CVXPY and PyTorch."""
