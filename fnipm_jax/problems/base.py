"""What all problem classes share: being a pytree, checking shapes, and the way to the model and back."""

import abc
import dataclasses
import functools
import math
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fnipm_jax.ipm.model import Guess, Model
from fnipm_jax.ipm.prepare import Outcome
from fnipm_jax.kkt.operators.base import Operator
from fnipm_jax.kkt.operators.dense import Dense
from fnipm_jax.kkt.operators.sparse import Sparse
from fnipm_jax.problems import hessian
from fnipm_jax.problems.precision import namespace, native, refuse_masked
from fnipm_jax.problems.solution import Basis, Certificate, Record, Residuals, Solution
from fnipm_jax.problems.sparse import SparseMatrix, as_sparse, dense_tile, is_sparse, with_all_entries
from fnipm_jax.problems.status import RUNNING, Status
from fnipm_jax.problems.structure import INFINITY, dense_if_mostly_filled, sparse_if_mostly_zeros
from fnipm_jax.runtime import lanes
from fnipm_jax.runtime.lanes import Tree

OPTIONAL_FIELDS = ("P", "row_penalty", "penalty")
_USUAL_TYPES: frozenset[np.dtype] = frozenset(map(np.dtype, (np.float64, np.float32, bool)))


class Problem(abc.ABC):
    """A problem in the user's terms.

    `model`, `screen`, `is_valid` and `guess` run on a tile, where each array ends in the lane axis. All other
    methods see the arrays as the user gave them.
    """

    axes: ClassVar[dict[str, str]]
    """The array fields, each with one letter an axis. Equal letters must have equal lengths."""
    was_float64: bool = False
    """Whether the data were float64 before a transform took them."""
    kinds: Any = None
    """What `analyzed` has found, and is part of the compiled program."""
    vetted: bool = False
    """Whether the host has checked P, so that the program need not."""
    maximize: bool = False

    def __post_init__(self) -> None:
        for name, letters in self.axes.items():
            object.__setattr__(self, name, as_array(name, getattr(self, name), sparse=len(letters) == 2))
        # Placeholders, such as the in_axes of `jax.vmap`, have no shape to check.
        if all(_shape(getattr(self, name)) or not letters for name, letters in self.axes.items()):
            self.sizes()

    @property
    def quadratic(self) -> Any:
        """P; None if the objective is linear."""
        return getattr(self, "P", None)

    @property
    def penalties(self) -> Any:
        """The prices of the soft rows, as the user gave them; None if all rows are hard."""
        return None

    def sizes(self) -> dict[str, int]:
        """The length of each axis. Leading batch axes are allowed; any other mismatch raises."""
        return dict(
            _sizes(tuple((name, letters, _shape(getattr(self, name))) for name, letters in self.axes.items()))
        )

    def batch_shapes(self) -> dict[str, tuple[int, ...]]:
        """The leading axes of each array field, beyond those of one problem."""
        self.sizes()
        return {
            name: _shape(getattr(self, name))[: -len(letters) or None] for name, letters in self.axes.items()
        }

    def replace(self, **fields: Any) -> Self:
        """A copy with some fields changed, unchecked."""
        copy = object.__new__(type(self))
        copy.__dict__.update(self.__dict__, **fields)
        return copy

    def without_names(self) -> Self:
        """This problem without the names and marks that came from its file, on which no program depends."""
        blanks = {"name": "", "row_names": (), "column_names": (), "integer_columns": (), "rank_one_blocks": ()}
        return self.replace(**{field: blank for field, blank in blanks.items() if hasattr(self, field)})

    @property
    def matrices(self) -> list[str]:
        """The fields that make up A and P."""
        return [name for name in self.axes if name.startswith(("A", "P"))]

    def analyzed(self, keep_sparse: bool = False) -> Self:
        """This problem with the structure that its known values show, and its matrices stored to suit."""
        fields = {name: getattr(self, name) for name in self.matrices if len(self.axes[name]) == 2}
        found: dict[str, Any] = {}
        if self.quadratic is not None:
            fields["P"], found["vetted"] = (
                hessian.diagonal_if_possible(self.quadratic),
                hessian.is_known_matrix(self.quadratic),
            )
            if hessian.is_diagonal(fields["P"]):
                found["P"] = fields.pop("P")
        matrices = sparse_if_mostly_zeros(list(fields.values()))
        if not (keep_sparse or self.has_matrices):
            matrices = dense_if_mostly_filled(matrices)
        fields = dict(zip(fields, matrices, strict=True))
        if isinstance(fields.get("P"), SparseMatrix):  # it is solved as one with A
            fields = {name: with_all_entries(matrix) for name, matrix in fields.items()}
        return self.replace(**fields, **found)

    def with_dense_matrices(self) -> Self:
        """This tile with A and P as arrays."""
        return self.replace(**{name: dense_tile(getattr(self, name)) for name in self.matrices})

    def check_values(self) -> None:
        """Raise on a fault in values that are already known, where that is better than a status."""
        if self.quadratic is not None and hessian.is_known_matrix(self.quadratic):
            hessian.refuse_faults(self.quadratic, self.maximize)

    @property
    def polyhedral(self) -> bool:
        """Whether every cone is linear."""
        return True

    @property
    def has_vertices(self) -> bool:
        """Whether a basis can be stated in the problem's own rows and columns."""
        return self.polyhedral

    @property
    def has_matrices(self) -> bool:
        """Whether some variables form a semidefinite block."""
        return False

    @property
    def nonsymmetric(self) -> tuple[str, ...]:
        """The names of its kinds of cone that have no Jordan algebra."""
        return ()

    def precision_data(self) -> Tree:
        """The arrays whose types decide the precision."""
        return self

    def rank(self) -> int:
        """A bound on the rank of the cone, the n of the iteration bounds."""
        return self.sizes()["n"]

    def solution_shapes(self) -> tuple[tuple[int, ...], ...]:
        """The shapes of x, y and s."""
        sizes = self.sizes()
        return (sizes["n"],), (sizes["m"],), (sizes["n"],)

    @abc.abstractmethod
    def model(self) -> Model:
        """The solver's form. It is linear in the data."""

    def screen(self, model: Model) -> Array:
        """The status that the data alone decide, or RUNNING, (L,)."""
        return jnp.where(self.is_valid(model), RUNNING, jnp.int32(Status.INVALID_INPUT))

    def is_valid(self, model: Model) -> Array:
        """Whether the data can be solved for, (L,)."""
        sides = jax.tree.map(
            lambda side: jnp.where(jnp.abs(side) < INFINITY, side, jnp.inf), self.equations(model)
        )
        valid = lanes.finite(([getattr(self, name) for name in self.matrices], model.b, model.c, sides))
        return (
            valid if model.P is None or self.vetted else valid & hessian.is_convex(self.minimised_quadratic())
        )

    def minimised_quadratic(self) -> Any:
        """The P of the minimisation."""
        return jax.tree.map(lambda values: -values, self.quadratic) if self.maximize else self.quadratic

    def general_fields(self) -> dict[str, Any]:
        """The dense arrays of a `GeneralLP` or a `QP` that states the same problem as a minimisation."""
        raise NotImplementedError

    def equations(self, model: Model) -> Tree:
        """The right-hand sides that must be finite."""
        return model.b

    def guess(self, model: Model, x: Array, y: Array, s: Array) -> Guess:
        """An earlier solution in terms of the model."""
        return Guess(x, y, s)

    def model_basis(self, basis: Basis, y: Array) -> Basis:
        """The basis of an earlier solution with the multipliers y, in terms of the model."""
        return basis

    def present(self, v: Tree, y: Array, s: Tree) -> tuple[Array, Array, Array]:
        """The user's (x, y, s), from the model's."""
        return v, y, s

    def report(self, outcome: Outcome) -> Any:
        """The result of one problem."""
        trace = None
        if outcome.trace is not None:
            trace = Record(outcome.trace)
            trace["x"], trace["y"], trace["s"] = jax.vmap(self.present)(*trace.pop("iterate"))
        return Solution(
            *self.present(outcome.v, outcome.y, outcome.s),
            objective=outcome.objective,
            status=outcome.status,
            iterations=outcome.iterations,
            outer_iterations=outcome.outer,
            residuals=Residuals(outcome.errors.primal, outcome.errors.dual),
            gap=outcome.errors.gap,
            certificate=Certificate(*self.present(*outcome.ray, outcome.s)[:2]),
            trace=trace,
            basis=outcome.basis,
        )


def _shape(data: Any) -> tuple[int, ...]:
    return data.shape if hasattr(data, "shape") else np.shape(data)


@functools.lru_cache(maxsize=256)
def _sizes(fields: tuple[tuple[str, str, tuple[int, ...]], ...]) -> dict[str, int]:
    """The length of each axis, from each field's name, letters and shape."""
    seen: dict[str, tuple[int, str]] = {}
    for name, letters, shape in fields:
        if len(shape) < len(letters):
            raise ValueError(f"{name} must have shape ({', '.join(letters)}), but its shape is {shape}")
        for letter, length in zip(letters, shape[len(shape) - len(letters) :], strict=True):
            first, source = seen.setdefault(letter, (length, f"{name} has shape {shape}"))
            if length != first:
                raise ValueError(
                    f"{name} must have shape ({', '.join(letters)}) with {letter} = {first}, "
                    f"since {source}, but its shape is {shape}"
                )
    return {letter: length for letter, (length, _) in seen.items()}


def as_bounds(given: Any, infinity: float) -> Any:
    """The bounds with this infinity in place of None, also where None is an entry of a list."""
    entries, nesting = jax.tree.flatten(given, is_leaf=lambda entry: entry is None)
    if all(entry is not None for entry in entries):
        return given
    return jax.tree.unflatten(nesting, [infinity if entry is None else entry for entry in entries])


def as_array(name: str, data: Any, sparse: bool = False) -> Any:
    """Lists become arrays and sparse matrices a `SparseMatrix`; arrays and placeholders stay as they are."""
    if type(data) is np.ndarray and data.dtype in _USUAL_TYPES:
        return data
    refuse_masked(name, data)
    if is_sparse(data):
        data = as_sparse(name, data) if sparse else data.todense()
    elif isinstance(data, list | tuple | range | str) and any(
        isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(data)
    ):
        data = jnp.asarray(data)
    elif isinstance(data, list | tuple | range | str) or (
        hasattr(data, "__array__") and not isinstance(data, jax.Array)
    ):
        try:
            data = np.asarray(data)
            data = data if data.dtype.kind in "fiubc" else data.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    data = jax.tree.map(native, data) if isinstance(data, np.ndarray | np.generic | SparseMatrix) else data
    if any(np.issubdtype(getattr(leaf, "dtype", float), np.complexfloating) for leaf in jax.tree.leaves(data)):
        raise ValueError(f"{name} must be real, but it is complex")
    return data


def as_dense(matrix: Any) -> Any:
    """A matrix as an array, however it is stored."""
    return matrix.dense() if isinstance(matrix, SparseMatrix) else matrix


def as_equation(b: Any) -> Any:
    """Right-hand sides as both bounds of their rows. An infinite one is invalid, so it becomes NaN."""
    return namespace(b).where(abs(b) < INFINITY, b, np.nan)


def as_operator(matrix: Array | SparseMatrix) -> Operator:
    """A tile's matrix, whose variables are vectors."""
    if isinstance(matrix, SparseMatrix):
        return Sparse(matrix.values, matrix.pattern, matrix.pattern.shape[1:])
    return Dense.of(matrix)


class _Origin:
    """Carries `was_float64` through a transform without making it part of the pytree's structure."""

    def __init__(self, was_float64: bool) -> None:
        self.was_float64 = was_float64

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Origin)

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        return "_"


class _Axes:
    """The `axes` of a class. Those of a problem leave out an optional field that is None."""

    def __init__(self, axes: dict[str, str]) -> None:
        self._all, self._optional = axes, [name for name in OPTIONAL_FIELDS if name in axes]

    def __get__(self, problem: Problem | None, cls: type) -> dict[str, str]:
        absent = [name for name in self._optional if problem is not None and getattr(problem, name) is None]
        return {name: axes for name, axes in self._all.items() if name not in absent} if absent else self._all


P = TypeVar("P", bound=Problem)


@dataclass_transform(frozen_default=True)
def problem(cls: type[P]) -> type[P]:
    """Make a problem class a frozen dataclass, and a pytree whose leaves are the fields in `axes`."""
    cls = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
    static = [field.name for field in dataclasses.fields(cls) if field.name not in cls.axes]  # type: ignore[arg-type]
    static += ["kinds", "vetted"]

    def flatten(self: P) -> tuple[list, tuple]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in cls.axes]
        leaves = jax.tree.leaves([child for _, child in children])
        wide = any(getattr(leaf, "dtype", None) == np.float64 for leaf in leaves) or (
            self.was_float64 and any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        )
        return children, (_Origin(wide), *(getattr(self, name) for name in static))

    def unflatten(rest: tuple, children: Any) -> P:
        self = object.__new__(cls)
        self.__dict__.update(zip([*cls.axes, *static], [*children, *rest[1:]], strict=True))
        self.__dict__["was_float64"] = rest[0].was_float64
        return self

    def describe(self: P) -> str:
        shapes = (f"{name}: {getattr(getattr(self, name), 'shape', getattr(self, name))}" for name in self.axes)
        return f"{cls.__name__}({', '.join(shapes)})"

    cls.axes = _Axes(cls.axes)  # type: ignore[assignment]
    cls.__repr__ = describe  # type: ignore[assignment, method-assign]
    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def entries(tree: Tree) -> int:
    """How many numbers a pytree holds."""
    return sum(math.prod(np.shape(leaf)) for leaf in jax.tree.leaves(tree))
