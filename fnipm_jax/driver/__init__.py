"""Takes a checked call to the solver: plainly, watched from the host, or under a transform."""
