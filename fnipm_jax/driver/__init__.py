"""The one way through a solve: presolve, scaling, the loop, and the outcome in the user's units."""
