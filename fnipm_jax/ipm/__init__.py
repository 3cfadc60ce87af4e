"""The interior-point method: its model, its Newton step, its tests, and the lean and the careful attempt."""
