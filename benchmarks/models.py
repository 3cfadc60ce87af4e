"""Batches of LPs as people pose them. Each generator takes a random generator, then its sizes."""

import dataclasses
import functools
import importlib
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.random import Generator

import fnipm_jax as fn
from benchmarks.metabolism import random_network
from fnipm_jax.problems.sparse import Pattern, SparseMatrix


class Member(NamedTuple):
    """One problem of a batch. A and P are NumPy or SciPy arrays."""

    A: Any
    c: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    P: Any = None


@dataclasses.dataclass(frozen=True, eq=False)
class Workload:
    """`count` LPs min c·x with row_lower ≤ Ax ≤ row_upper and lower ≤ x ≤ upper.

    An array has a leading batch axis only if it differs between members. A is a shared SciPy array, a dense
    batch or a batched `SparseMatrix`. With a P they are QPs, whose objective gains ½xᵀPx.
    """

    A: Any
    c: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    count: int
    P: Any = None

    @property
    def shape(self) -> tuple[int, int]:
        """A member's rows and columns."""
        return self.A.shape[-2:]

    def varies(self, *names: str) -> bool:
        """Whether any of these arrays differs between members."""
        return any(len(np.shape(getattr(self, name))) > (2 if name in ("A", "P") else 1) for name in names)

    def equalities(self) -> np.ndarray:
        """Which rows are equalities in every member, (m,)."""
        return np.atleast_2d(self.row_lower == self.row_upper).all(0)

    def member(self, index: int) -> Member:
        """One of the problems."""

        def part(name: str) -> Any:
            array = getattr(self, name)
            if isinstance(array, SparseMatrix):
                return SparseMatrix(array.values[index], array.pattern).to_scipy()
            return array[index] if self.varies(name) else array

        return Member(*map(part, Member._fields))

    def problem(self, **replaced: Any) -> fn.GeneralLP | fn.QP:
        """The batch for `fn.solve_batch`, with any of its arrays replaced."""
        *linear, P = (replaced.get(name, getattr(self, name)) for name in Member._fields)
        return fn.GeneralLP(*linear) if P is None else fn.QP(P, *linear)


def _incidence(tails: np.ndarray, heads: np.ndarray, nodes: int) -> scipy.sparse.csr_array:
    """(nodes, arcs), with 1 where an arc leaves a node and -1 where it enters."""
    identity = scipy.sparse.eye_array(nodes, format="csc")
    return scipy.sparse.csr_array(identity[:, tails] - identity[:, heads])


def _nonnegative(n: int) -> tuple[np.ndarray, np.ndarray]:
    return np.zeros(n), np.full(n, np.inf)


def path(rng: Generator, side: int, count: int) -> Workload:
    """The shortest path east and south across a square grid, at each member's costs. One row is dependent."""
    nodes = np.arange(side**2)
    east, south = nodes[nodes % side < side - 1], nodes[:-side]
    A = _incidence(np.concatenate([east, south]), np.concatenate([east + 1, south + side]), side**2)
    supply = (nodes == nodes[0]).astype(float) - (nodes == nodes[-1])
    costs = rng.uniform(0.1, 1, (count, A.shape[1]))
    return Workload(A, costs, supply, supply, *_nonnegative(A.shape[1]), count)


def transport(rng: Generator, points: int, count: int) -> Workload:
    """Optimal transport between two weighted clouds in the plane, at squared distance. One row is dependent."""
    source, target = np.divmod(np.arange(points**2), points)
    A = abs(_incidence(source, points + target, 2 * points))
    clouds = rng.standard_normal((2, count, points, 2))
    moves = clouds[0][:, source] - clouds[1][:, target]
    masses = np.hstack(rng.dirichlet([5] * points, (2, count)))
    return Workload(A, np.vecdot(moves, moves), masses, masses, *_nonnegative(points**2), count)


def ball(rng: Generator, faces: int, dimension: int, count: int) -> Workload:
    """The largest ball in each member's polytope: max r with gᵢ·x + ‖gᵢ‖r ≤ hᵢ. Tall, dense and free."""
    A = np.empty((count, faces, dimension + 1))
    A[..., :-1] = rng.standard_normal((count, faces, dimension))
    A[..., -1] = np.linalg.vector_norm(A[..., :-1], axis=-1)
    offsets, free = rng.uniform(1, 2, (count, faces)), np.full(dimension + 1, np.inf)
    return Workload(A, -np.eye(dimension + 1)[-1], np.full(faces, -np.inf), offsets, -free, free, count)


def quantile(rng: Generator, samples: int, features: int, count: int, level: float = 0.9) -> Workload:
    """Quantile regression of many responses on one design: min τ Σu + (1 - τ) Σv with Xβ + u - v = y."""
    design = rng.standard_normal((samples, features))
    responses = np.matvec(design, rng.standard_normal((count, features))) + rng.standard_t(3, (count, samples))
    identity = scipy.sparse.eye_array(samples)
    A = scipy.sparse.block_array([[scipy.sparse.coo_array(design), identity, -identity]], format="csr")
    spread = functools.partial(np.repeat, repeats=[features, samples, samples])
    bounds = spread([-np.inf, 0, 0]), spread([np.inf] * 3)
    return Workload(A, spread([0, level, 1 - level]), responses, responses, *bounds, count)


def battery(rng: Generator, hours: int, count: int) -> Workload:
    """A four-hour battery trading at each member's prices: eₜ = eₜ₋₁ + η chargeₜ - dischargeₜ / η."""
    efficiency, wear = 0.95, 1.0
    hour = scipy.sparse.eye_array(hours)
    gain = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=hour.shape)
    A = scipy.sparse.block_array([[-efficiency * hour, hour / efficiency, gain]], format="csr")
    prices = rng.normal(50 + 20 * np.sin(2 * np.pi * np.arange(hours) / 24), 10, (count, hours))
    costs = np.hstack([wear + prices, wear - prices, np.zeros_like(prices)])
    balance = np.zeros(hours)
    return Workload(A, costs, balance, balance, np.zeros(3 * hours), np.repeat([1.0, 1.0, 4.0], hours), count)


def power(rng: Generator, case: str, count: int) -> Workload:
    """DC optimal power flow on a case of `pypower`, under each member's loads.

    Columns are outputs, bus angles θ and line flows f. Rows balance each bus and set f = Δθ / reactance.
    """
    from pypower import idx_brch, idx_bus, idx_cost, idx_gen

    data = getattr(importlib.import_module(f"pypower.{case}"), case)()
    buses, plants, lines = data["bus"].T, data["gen"].T, data["branch"].T
    numbers, demand = buses[idx_bus.BUS_I], buses[idx_bus.PD]
    ends = np.searchsorted(numbers, lines[[idx_brch.F_BUS, idx_brch.T_BUS]])
    outflow = _incidence(*ends, len(numbers))
    feeds = scipy.sparse.csr_array(numbers[:, None] == plants[idx_gen.GEN_BUS], dtype=float)
    susceptance, branches = data["baseMVA"] / lines[idx_brch.BR_X], outflow.shape[1]
    A = scipy.sparse.block_array(
        [[feeds, None, -outflow], [None, (outflow * susceptance).T, -scipy.sparse.eye_array(branches)]],
        format="csr",
    )
    loads = np.pad(demand * rng.uniform(0.7, 1.1, (count, len(demand))), [(0, 0), (0, branches)])
    # The chord of each plant's quadratic cost, from no output to full output.
    quadratic, linear = data["gencost"].T[idx_cost.COST : idx_cost.COST + 2]
    costs = np.pad(linear + quadratic * plants[idx_gen.PMAX], (0, len(demand) + branches))
    # The reference bus has θ = 0. The cases' own line ratings never bind, so each gets 6% of the demand.
    angles = np.where(buses[idx_bus.BUS_TYPE] == idx_bus.REF, 0, np.inf)
    reach = np.append(angles, np.full(branches, 0.06 * demand.sum()))
    bounds = np.append(plants[idx_gen.PMIN], -reach), np.append(plants[idx_gen.PMAX], reach)
    return Workload(A, costs, loads, loads, *bounds, count)


def spring_chain(masses: int) -> list[np.ndarray]:
    """F and G of xₜ₊₁ = F xₜ + G uₜ, where x holds the positions and speeds, and u the force on each mass."""
    one, zero = np.eye(masses), np.zeros((masses, masses))
    springs = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * one
    # With the force held for a step h, [F G] is the top of exp(h [[A, B], [0, 0]]).
    motion = np.block([[zero, one, zero], [springs, -0.1 * one, one], [zero, zero, zero]])
    return np.hsplit(scipy.linalg.expm(0.25 * motion)[: 2 * masses], [2 * masses])


def control(rng: Generator, horizon: int, count: int, masses: int = 3) -> Workload:
    """Model-predictive control of a chain of masses and springs, from each member's initial state.

    A step's columns are z = (uₜ, xₜ₊₁), which is boxed, and e, which is costed. Its rows are
    xₜ₊₁ = F xₜ + G uₜ and -e ≤ z ≤ e. About one member in seven starts too fast to stay in the box, and is
    infeasible.
    """
    states, width = 2 * masses, 3 * masses
    F, G = spring_chain(masses)

    identity = np.eye(width)
    now = np.block(
        [[-G, np.eye(states), np.zeros((states, width))], [identity, -identity], [-identity, -identity]]
    )
    before = np.zeros_like(now)
    before[:states, masses:width] = -F
    A = scipy.sparse.csr_array(np.kron(np.eye(horizon), now) + np.kron(np.eye(horizon, k=-1), before))

    row_upper = np.zeros((count, A.shape[0]))
    row_upper[:, :states] = np.matvec(F, rng.uniform(-2.3, 2.3, (count, states)))
    row_lower = np.where(np.arange(A.shape[0]) % len(now) < states, row_upper, -np.inf)
    costs = np.tile(np.repeat([0, 0.5, 1], [width, masses, states]), horizon)
    box = np.tile(np.repeat([1, 3, np.inf], [masses, states, width]), horizon)
    return Workload(A, costs, row_lower, row_upper, -box, box, count)


def flux(rng: Generator, metabolites: int, count: int, knockouts: int = 3) -> Workload:
    """Flux balance: the fastest growth with Sv = 0, under each member's uptake limits and knock-outs.

    There is no interior: some rows are dependent, and dead ends force many fluxes to zero.
    """
    network = random_network(rng, metabolites)
    n = network.S.shape[1]
    lower = np.tile(np.where(network.reversible, -1000.0, 0), (count, 1))
    upper = np.full((count, n), 1000.0)
    lower[:, network.uptakes] = -rng.uniform(1, 10, (count, len(network.uptakes)))
    for member in range(count):
        lost = rng.choice(network.enzymes, knockouts, replace=False)
        lower[member, lost] = upper[member, lost] = 0
    steady = np.zeros(metabolites)
    return Workload(network.S, np.where(np.arange(n) == n - 1, -1.0, 0), steady, steady, lower, upper, count)


def cover(rng: Generator, length: int, width: int, count: int) -> Workload:
    """The least power for a grid of lamps that keeps the light within a range at four spots under each.

    Members hang the lamps at their own heights h, so A is sparse with batched values: h / (h² + d²)^1.5 at a
    distance d of less than two spacings. The ranges hold the light at half power, so every member is feasible.
    """
    lamps = np.array(list(itertools.product(range(length), range(width))), float)
    spots = (lamps[:, None] + list(itertools.product([-0.25, 0.25], repeat=2))).reshape(-1, 2)
    squares = np.square(spots[:, None] - lamps).sum(-1)
    rows, columns = np.nonzero(squares < 4)
    heights = rng.uniform(0.8, 1.2, (count, len(lamps)))[:, columns]
    values = heights / (heights**2 + squares[rows, columns]) ** 1.5
    half = np.add.reduceat(values, np.searchsorted(rows, np.arange(len(spots))), axis=1) / 2
    least = half * rng.uniform(0.6, 0.95, half.shape)
    A, full = SparseMatrix(values, Pattern(rows, columns, squares.shape)), np.ones(len(lamps))
    return Workload(A, rng.uniform(0.8, 1.2, len(lamps)), least, 1.7 * least, 0 * full, full, count)


Maker = Callable[[Generator], Workload]

CORE: dict[str, Maker] = {
    "path-5": functools.partial(path, side=5, count=1024),
    "path-20": functools.partial(path, side=20, count=64),
    "transport-20": functools.partial(transport, points=20, count=256),
    "ball-200x6": functools.partial(ball, faces=200, dimension=5, count=128),
    "quantile-300x10": functools.partial(quantile, samples=300, features=10, count=64),
    "battery-168": functools.partial(battery, hours=168, count=128),
    "power-118": functools.partial(power, case="case118", count=64),
}
"""The workloads that also have a mean of their own."""

WORKLOADS: dict[str, Maker] = CORE | {
    "control-30": functools.partial(control, horizon=30, count=64),
    "flux-2000": functools.partial(flux, metabolites=2000, count=32),
    "cover-600x150": functools.partial(cover, length=15, width=10, count=64),
}

GROWTH: dict[str, Maker] = {"path-20": CORE["path-20"], "path-64": functools.partial(path, side=64, count=64)}
"""One model at two sizes, a factor of ten apart."""
