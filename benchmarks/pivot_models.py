"""The batches on which pivots are timed besides the workloads, and Benders decomposition of one of them."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse
from numpy.random import Generator

from benchmarks.models import WORKLOADS, Maker, Workload
from benchmarks.planted import planted_lps

SHORTAGE_COST = 4.0
GAP = 1e-6


def dense(rng: Generator, m: int, n: int, count: int) -> Workload:
    """Random LPs in standard form, each with its own A."""
    lps = planted_lps(m, n, count, int(rng.integers(2**31)))
    return Workload(lps.A, lps.c, lps.b, lps.b, np.zeros(n), np.full(n, np.inf), count)


def tightening(rng: Generator, rows: int, variables: int) -> Workload:
    """Bound tightening: the least and the greatest value of each variable in turn, over one sparse polytope."""
    A = scipy.sparse.random_array((rows, variables), density=6 / variables, rng=rng, data_sampler=rng.normal)
    centre, width = A @ rng.uniform(-1, 1, variables), rng.uniform(0, 1, rows) * (rng.random(rows) < 0.5)
    costs, box = np.kron(np.eye(variables), [[1], [-1]]), np.full(variables, 3.0)
    return Workload(A.tocsr(), costs, centre - width, centre + width, -box, box, 2 * variables)


class Facilities(NamedTuple):
    """Which plants to open, before the customers' demands are known. What they cannot supply costs more."""

    rent: np.ndarray
    capacity: np.ndarray
    distance: np.ndarray
    demands: np.ndarray

    @staticmethod
    def drawn(rng: Generator, plants: int = 10, customers: int = 20, scenarios: int = 100) -> "Facilities":
        """Plants and customers in the unit square. Any four plants can meet the mean demand, roughly."""
        distance = np.linalg.norm(rng.random((plants, 1, 2)) - rng.random((customers, 2)), axis=-1)
        demands = rng.uniform(5, 15, customers) * rng.uniform(0.5, 1.5, (scenarios, customers))
        capacity = rng.uniform(2, 3.5, plants) * customers
        return Facilities(capacity * rng.uniform(0.2, 0.4, plants), capacity, distance, demands)

    def subproblems(self, opened: np.ndarray) -> Workload:
        """The cheapest supply in each scenario. The rows are the plants' capacities and then the demands."""
        (plants, customers), count = self.distance.shape, len(self.demands)
        supplied, received = np.kron(np.eye(plants), np.ones(customers)), np.tile(np.eye(customers), plants)
        A = scipy.sparse.block_array([[supplied, None], [received, scipy.sparse.eye_array(customers)]]).tocsr()
        lower = np.column_stack([np.full((count, plants), -np.inf), self.demands])
        upper = np.append(self.capacity * opened, np.full(customers, np.inf))
        c = np.append(self.distance, np.full(customers, SHORTAGE_COST))
        return Workload(A, c, lower, upper, np.zeros_like(c), np.full_like(c, np.inf), count)


def benders(
    problem: Facilities, solve: Callable[[Workload], tuple[np.ndarray, np.ndarray]]
) -> tuple[int, float]:
    """The rounds and the optimal cost, with one cut a round. `solve` gives the objectives and the duals."""
    plants, best, cuts = len(problem.rent), np.inf, []
    opened, costs = np.ones(plants), np.append(problem.rent, 1)
    bounds = scipy.optimize.Bounds(0, np.append(np.ones(plants), np.inf))
    while True:
        values, duals = solve(problem.subproblems(opened))
        value, slopes = np.mean(values), problem.capacity * np.mean(duals, 0)[:plants]
        best = min(best, problem.rent @ opened + value)
        cuts.append([*-slopes, 1, value - slopes @ opened])
        rows = scipy.optimize.LinearConstraint(np.array(cuts)[:, :-1], np.array(cuts)[:, -1])
        master = scipy.optimize.milp(costs, constraints=rows, integrality=bounds.ub == 1, bounds=bounds)
        if master.mip_dual_bound >= (1 - GAP) * best or (np.rint(master.x[:-1]) == opened).all():
            return len(cuts), best
        opened = np.rint(master.x[:-1])


def _subproblems(rng: Generator, count: int) -> Workload:
    return Facilities.drawn(rng, scenarios=count).subproblems(np.arange(10) % 2)


_COUNTS = {"path-5": 4096, "power-118": 2048, "flux-2000": 16, "cover-600x150": 64, "control-30": 128}
CASES: dict[str, Maker] = {
    "dense-5x10": functools.partial(dense, m=5, n=10, count=8192),
    "dense-16x32": functools.partial(dense, m=16, n=32, count=2048),
    "tightening-200x256": functools.partial(tightening, rows=200, variables=256),
    "benders-30x220": functools.partial(_subproblems, count=1024),
    **{name: functools.partial(make, count=_COUNTS.get(name, 512)) for name, make in WORKLOADS.items()},
}
