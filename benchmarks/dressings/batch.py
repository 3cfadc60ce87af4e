"""Draws dressed problems of one family as one batch, so that they share a compilation."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import fnipm_jax as fn
from benchmarks.dressings import conic, general, quadratic, triples
from benchmarks.dressings.case import Case, Rng
from benchmarks.dressings.wardrobe import DRESSINGS, LARGEST_SHIFT, padded

_LINEAR = fn.Free(1), fn.NonNegative(3)
FAMILIES: dict[str, Callable[[Rng, str], Case]] = {
    "LP": functools.partial(conic.plant, m=4, cones=(fn.NonNegative(8),)),
    "GeneralLP": functools.partial(general.plant, m=5, n=6),
    "SOCP": functools.partial(
        conic.plant, m=5, cones=(fn.SecondOrder(4), fn.SecondOrder(3), fn.Free(1), fn.NonNegative(3))
    ),
    "SDP": functools.partial(conic.plant, m=5, cones=(fn.PSD(3), fn.PSD(2), fn.NonNegative(2))),
    "QP": functools.partial(quadratic.plant, m=6, n=8),
    "exponential": functools.partial(conic.plant, m=5, cones=(*[fn.Exponential(1)] * 2, *_LINEAR)),
    "power": functools.partial(conic.plant, m=5, cones=(*[fn.Power(triples.ALPHA)] * 2, *_LINEAR)),
}
SIZES = (1e5, 1e15)
KINDS = ("optimal", "infeasible", "optimal", "unbounded")
_STATUSES = {
    "optimal": fn.Status.OPTIMAL,
    "infeasible": fn.Status.PRIMAL_INFEASIBLE,
    "barely infeasible": fn.Status.PRIMAL_INFEASIBLE,
    "unbounded": fn.Status.DUAL_INFEASIBLE,
}


@dataclasses.dataclass(frozen=True)
class Batch:
    """B dressed problems of one shape. Before dressing each had m rows and n variables, which come first.

    Attributes:
        problem: an `LP`, `GeneralLP`, `QP` or `ConeProgram` whose arrays all have the batch axis.
        cases: each member's data with its planted point and rays.
        kind, dressing: (B,) strings.
        size: (B,), how large the dressing's numbers are.
        status, value: (B,), the true `Status` and optimal value, which is ±inf without an optimum.
        x: (B, n), the original variables at the optimum, in their original units and origin.
        jacobian: (B, n, m), of that x in the original right-hand sides; both sides of a row move together.
            On curved cones it is (B, n, m + n), with the costs last.
        row_units, column_units, shift: (B, m), (B, n) and (B, n), as in `Case`.
    """

    family: str
    problem: Any
    cases: tuple[Case, ...] = dataclasses.field(repr=False)
    kind: np.ndarray
    dressing: np.ndarray
    size: np.ndarray
    status: np.ndarray
    value: np.ndarray
    x: np.ndarray
    jacobian: np.ndarray
    row_units: np.ndarray
    column_units: np.ndarray
    shift: np.ndarray

    def __len__(self) -> int:
        return len(self.cases)

    def member(self, index: Any) -> Any:
        """One problem, or for a slice or an array of indices a smaller batch of them."""
        return self.problem.replace(**{name: getattr(self.problem, name)[index] for name in self.problem.axes})

    def describe(self, index: int) -> str:
        """One line on a member."""
        return f"{self.family} {index}: {self.kind[index]}, {self.dressing[index]}, size {self.size[index]:.1e}"

    def undress(self, x: Any) -> np.ndarray:
        """The original variables (B, n) of the dressed problems' points."""
        return (np.asarray(x)[:, : self.x.shape[1]] - self.shift) * self.column_units


def dressed(
    family: str,
    count: int | Sequence[int],
    seed: int = 0,
    *,
    sizes: tuple[float, float] = SIZES,
    dressings: Sequence[str] | None = None,
    kinds: Sequence[str] = KINDS,
) -> Batch:
    """Problems of one of `FAMILIES`: by default half optimal, a quarter infeasible and a quarter unbounded.

    The dressings take turns, by default all that suit the family; ["none"] gives the bare problems. Sizes are
    log-uniform between `sizes`, which should start at 1e3 or more. A member does not depend on `count`,
    which may also list the indices of the members.
    """
    movable = family == "GeneralLP" and "barely infeasible" not in kinds  # or the shift would not be exact
    suitable = [name for name in DRESSINGS if name != "shift" or movable]
    names = [name for name in suitable if name != "none"] if dressings is None else list(dressings)
    if family not in FAMILIES or not names or not set(names) <= set(suitable):
        raise ValueError(f"the families are {list(FAMILIES)}, and the dressings of this one {suitable}")
    members = []
    for index in range(count) if isinstance(count, int) else count:
        rng = np.random.default_rng([seed, list(FAMILIES).index(family), index])
        turn, place = divmod(index, len(names))
        bare, name = FAMILIES[family](rng, kinds[turn % len(kinds)]), names[place]
        size = _size(rng, np.minimum(sizes, LARGEST_SHIFT if name == "shift" else np.inf))
        case = padded(DRESSINGS[name](rng, bare, size), *bare.A.shape)
        members.append((case, _facts(bare, case) | {"dressing": name, "size": size}))
    cases, facts = zip(*members, strict=True)
    arrays = {name: np.array([fact[name] for fact in facts]) for name in facts[0]}
    return Batch(family, _problem(family, cases), cases, **arrays)


def _size(rng: Rng, limits: np.ndarray) -> float:
    """A log-uniform number, cut to eight significant bits."""
    mantissa, exponent = math.frexp(np.exp(rng.uniform(*np.log(limits))))
    return math.ldexp(math.floor(256 * mantissa), exponent - 8)


def _facts(bare: Case, case: Case) -> dict[str, Any]:
    m, n = bare.A.shape
    optimum = bare.objective(bare.x) + case.c[n:] @ case.x[n:]
    return {
        "kind": bare.kind,
        "status": _STATUSES[bare.kind],
        "value": {"optimal": optimum, "unbounded": -np.inf}.get(bare.kind, np.inf),
        "x": bare.x,
        "jacobian": bare.jacobian,
        "row_units": np.broadcast_to(case.row_units, m),
        "column_units": np.broadcast_to(case.column_units, n),
        "shift": np.broadcast_to(case.shift, n),
    }


def _problem(family: str, cases: Sequence[Case]) -> Any:
    data: Any = {
        name: np.array([getattr(case, name) for case in cases])
        for name in fn.GeneralLP.axes
        if name != "row_penalty"
    }
    if family == "GeneralLP":
        return fn.GeneralLP(**data)
    if family == "QP":
        return fn.QP(np.array([case.P for case in cases]), **data)
    A, b, c = data["A"], data["row_lower"], data["c"]
    return fn.LP(A, b, c) if family == "LP" else fn.ConeProgram(A, b, c, cases[0].cones)
