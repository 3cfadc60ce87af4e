"""The interior-point loop, and what surrounds it: presolve, scaling, stopping, certificates and recovery."""
