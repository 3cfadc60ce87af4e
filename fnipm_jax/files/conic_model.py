"""The cone program of a CBF file, which reports in the file's own variables, rows and sense."""

import dataclasses
import math
import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from fnipm_jax.files.affine import AffineMap
from fnipm_jax.files.records import ConicRecord
from fnipm_jax.files.standard_form import StandardForm, duals_of, standard_form
from fnipm_jax.ipm.model import Guess, Model
from fnipm_jax.ipm.prepare import Outcome
from fnipm_jax.problems.base import as_operator, problem
from fnipm_jax.problems.conic import ConeProgram, DualForm
from fnipm_jax.problems.solution import Certificate, Record, Solution
from fnipm_jax.problems.status import Status

DUAL_ADVANTAGE = 2
"""The dual is solved if it has this many times fewer rows. Near a tie, the author's scaling is kept."""


class Terms(NamedTuple):
    """The maps between the file's x and y and the x̄ and ȳ that a `ConeProgram` or `DualForm` reports.

    The maps of y are for the minimisation: a maximisation has −y.
    """

    x: AffineMap
    y: AffineMap
    x_bar: AffineMap
    y_bar: AffineMap
    row_values: AffineMap
    """x ↦ Ax + b."""
    reduced_costs: AffineMap
    """y ↦ c − Aᵀy, in the file's sense."""
    constant: float
    """What the minimisation's objective has beyond the program's."""
    x_places: tuple[int, ...]
    y_places: tuple[int, ...]
    """For each entry of x̄ and of ȳ, the position in the file's (x, Ax + b) that it belongs to."""
    orders: tuple[tuple[int, ...], ...] = ((), ())
    """The orders of the matrix constraints, and of the matrix variables."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ConicSolution(Solution):
    """A solution in a file's terms. `standard` is that of the cone program, which also holds the slacks."""

    standard: Solution


@problem
class ConicModel(ConeProgram):
    """Optimise c·x + offset with x and Ax + b in cones, held as a `ConeProgram`. A pytree.

    `A`, `b`, `c` and `cones` are the cone program's. The solution has the file's variables x, the multipliers
    y of its rows, and s = c − Aᵀy.
    """

    maximize: bool = False
    terms: Terms = dataclasses.field(kw_only=True)

    has_vertices = False

    @property
    def _sign(self) -> int:
        return -1 if self.maximize else 1

    def solution_shapes(self) -> tuple[tuple[int, ...], ...]:
        m, n = self.terms.row_values.matrix.shape
        return (n,), (m,), (n,)

    def model(self) -> Model:
        constant = -self.terms.constant if isinstance(self, DualForm) else self.terms.constant
        return super().model()._replace(constant=constant)

    def guess(self, model: Model, x: Array, y: Array, s: Array) -> Guess:
        x, y = self.terms.x_bar.on_lanes(x), self.terms.y_bar.on_lanes(self._sign * y)
        slack = self.c - as_operator(self.A).adjoint(x if isinstance(self, DualForm) else y)
        return super().guess(model, x, y, slack)

    def report(self, outcome: Outcome) -> ConicSolution:
        standard, terms = super().report(outcome), self.terms
        without_point = (Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE, Status.INVALID_INPUT)
        weight = (standard.status != np.array(without_point, np.int32)).all().astype(standard.x.dtype)
        x, y, s = (part[:, 0] for part in self._mapped(standard.x[:, None], standard.y[:, None], weight))
        ray, farkas = (part[:, None] for part in standard.certificate)
        if (trace := standard.trace) is not None:
            unused = jnp.where(jnp.isnan(trace["primal_residual"]), jnp.nan, 0)[:, None]
            iterates = (part.T + unused for part in self._mapped(trace["x"].T, trace["y"].T, 1))
            trace = Record(trace, **dict(zip("xys", iterates, strict=True)))
        changed = {
            "x": x,
            "y": y,
            "s": s,
            "objective": self._sign * (standard.objective + terms.constant),
            "certificate": Certificate(terms.x.on_lanes(ray, 0)[:, 0], terms.y.on_lanes(farkas, 0)[:, 0]),
            "trace": trace,
        }
        return ConicSolution(**vars(standard) | changed, standard=dataclasses.replace(standard, trace=None))

    def _mapped(self, x: Array, y: Array, weight: Any) -> tuple[Array, Array, Array]:
        y = self._sign * self.terms.y.on_lanes(y, weight)
        return self.terms.x.on_lanes(x, weight), y, self.terms.reduced_costs.on_lanes(y, weight)

    def standard(self, solution: Solution) -> tuple[ConeProgram, Solution]:
        """The plain cone program and its solution, as `verify` takes them."""
        if not isinstance(solution, ConicSolution):
            raise TypeError("solution must come from a solve of this problem, since it must hold the slacks")
        own, terms = solution.standard, self.terms
        objective = np.asarray(own.objective)
        has_point = np.isfinite(objective)
        y = self._sign * terms.y(own.y)
        images = {"x": terms.x(own.x), "y": y, "s": terms.reduced_costs(y)}
        images["objective"] = self._sign * (objective[..., None] + terms.constant)
        rounding = np.sqrt(np.finfo(own.x.dtype).eps)
        for name, image in images.items():
            given, image = np.asarray(getattr(solution, name)).reshape(image.shape)[has_point], image[has_point]
            size = 1 + max(abs(part).max(initial=0) for part in (image, y[has_point]))
            if (abs(given - image) > rounding * size).any():
                raise ValueError(f"solution.{name} has been changed since the solve, or is another problem's")
        kind = DualForm if isinstance(self, DualForm) else ConeProgram
        return kind(self.A, self.b, self.c, self.cones), dataclasses.replace(own, status=solution.status)

    def names(self) -> tuple[tuple[str, ...], ...]:
        """The names of the rows and of the variables: an index, or X0[1,2] for an entry of a matrix."""

        def named(letter: str, count: int, orders: tuple[int, ...]) -> tuple[str, ...]:
            entries = [f"{letter}{k}[{i},{j}]" for k, p in enumerate(orders) for i, j in np.ndindex(p, p)]
            return (*map(str, range(count - len(entries))), *entries)

        return tuple(map(named, "GX", self.terms.row_values.matrix.shape, self.terms.orders))

    def renumbered(self, finding: str) -> str:
        """A sentence from `verify`, with the cone program's rows and columns renamed as the file's."""
        terms, (n,), (rows, variables) = self.terms, self.solution_shapes()[0], self.names()
        starts = np.cumsum([0, *(block.entries for block in self.cones)])
        in_cones = terms.y_places if isinstance(self, DualForm) else terms.x_places

        def place(match: re.Match[str]) -> str:
            word, number = match[1], int(match[2])
            places = {"column": terms.x_places, "row": terms.y_places, "block": in_cones}[word]
            position = places[starts[number] if word == "block" else number]
            name = f"variable {variables[position]}" if position < n else f"row {rows[position - n]}"
            return f"the block that begins at {name}" if word == "block" else name

        return re.sub(r"\b(row|column|block) (\d+)", place, finding)


@problem
class DualConicModel(ConicModel, DualForm):
    """A `ConicModel` whose cone program is the dual of the file's model."""


def conic_model(record: ConicRecord) -> ConicModel:
    """The file's model, or its dual if that has far fewer rows."""
    A, b, (m, n), sign = record.A, record.b, record.A.shape, -1 if record.maximize else 1
    c, transposed = sign * record.c, sp.csr_array(-A.T)
    primal = standard_form(A, b, c, record.variables, record.rows)
    # min b·y with y and c − Aᵀy in the dual cones has the multipliers x, and the opposite value.
    dual = standard_form(transposed, c, b, duals_of(record.rows), duals_of(record.variables))
    shared = AffineMap(A, b), AffineMap(transposed, record.c)
    kind: type[ConicModel]
    if DUAL_ADVANTAGE * _cost(dual) < _cost(primal):
        kind, form, maps = DualConicModel, dual, (dual.y_of_w, dual.x_of_v, dual.w_of_y, dual.v_of_x)
        constant, places = -dual.constant, (dual.rows, (dual.positions + n) % (m + n))
    else:
        kind, form, maps = ConicModel, primal, (primal.x_of_v, primal.y_of_w, primal.v_of_x, primal.w_of_y)
        constant, places = primal.constant, (primal.positions, primal.rows + n)
    x_places, y_places = (tuple(part.tolist()) for part in places)
    orders = tuple(
        tuple(math.isqrt(own.size) for own in domains if own.name == "PSD")
        for domains in (record.rows, record.variables)
    )
    terms = Terms(*maps, *shared, constant + sign * record.offset, x_places, y_places, orders)
    integers = tuple(sorted(record.integers))
    return kind(
        form.A, form.b, form.c, form.cones, maximize=record.maximize, terms=terms, integer_columns=integers
    )


def _cost(form: StandardForm) -> float:
    """The number of rows. A form with no variable cannot be solved."""
    return max(len(form.b), 1) if form.cones else np.inf
