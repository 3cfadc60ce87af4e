"""CVXPY's reduction of a DPP problem, as matrices: from θ to the cone data, and from x and z to its results."""

import contextlib
import copy
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import cvxpy.settings as settings
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.error import DCPError, DGPError, DPPError
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp

from fnipm_jax.interfaces.cvxpy.affine import CONSTANT, Affine, matrix_of
from fnipm_jax.interfaces.cvxpy.forms import Canonical
from fnipm_jax.interfaces.cvxpy.parameters import part_count
from fnipm_jax.interfaces.cvxpy.solver import FNIPM, CanonicalAnswer, canonical
from fnipm_jax.ipm.method import Method


class Parametric(NamedTuple):
    """A `Canonical` program without bounds, plus `offset`, whose data are affine in θ. P is symmetric."""

    A: Affine
    b: Affine
    c: Affine
    P: Affine
    offset: Affine
    dims: Any

    def known(self) -> Canonical:
        """The program with NaN for each entry that θ decides."""
        data = {settings.A: self.A.known(), settings.P: self.P.known(), FNIPM.DIMS: self.dims}
        data |= {settings.B: self.b.known().toarray(), settings.C: self.c.known().toarray()}
        return canonical(data | {settings.LOWER_BOUNDS: None, settings.UPPER_BOUNDS: None})


class ArrayLayout(NamedTuple):
    """An array's place in a vector of results: its entries row by row, the imaginary parts after the real."""

    shape: tuple[int, ...]
    is_complex: bool

    @property
    def size(self) -> int:
        return int(np.prod(self.shape)) * (1 + self.is_complex)

    def flatten(self, value: Any) -> np.ndarray:
        """The array as (size,)."""
        value = np.reshape(value.toarray() if sp.issparse(value) else value, self.shape).ravel()
        return np.concatenate([value.real, value.imag]) if self.is_complex else value.real


class _Unevaluated(FNIPM):
    """Ends the reduction before the parameters' values are read. A variable's bounds become constraints."""

    BOUNDED_VARIABLES = False
    REQUIRES_PARAM_TENSORS = True  # Otherwise CVXPY 1.10 builds none if there is no parameter.

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        _, data, inverse_data = self._prepare_data_and_inv_data(problem)
        return data, inverse_data | {settings.OFFSET: 0.0}


class Reduction:
    """A problem, canonicalised. θ holds each parameter's parts in turn, and a part's entries row by row."""

    def __init__(
        self, problem: cp.Problem, parameters: Sequence[cp.Parameter], gp: bool, method: Method
    ) -> None:
        quadratic = method.takes_quadratic and not _has_constant_power(problem.objective.expr)
        _refuse_unless_dpp(problem, gp, quadratic)
        self._parameters, self._gp, self._constraints = parameters, gp, problem.constraints
        self.sizes = [parameter.size for parameter in parameters for _ in range(part_count(parameter, gp))]
        # A copy, because CVXPY caches the reduction in the problem.
        own = cp.Problem(problem.objective, problem.constraints)
        with _without_values(parameters):
            data, self._chain, self._inverse_data = own.get_problem_data(
                _Unevaluated(method), gp, True, solver_opts={"use_quad_obj": quadratic}
            )
        self._stuffed = data[settings.PARAM_PROB]
        self.program = self._program()

    def _program(self) -> Parametric:
        stuffed, size = self._stuffed, sum(self.sizes)
        m, n = stuffed.constr_size, stuffed.x.size
        selection = sp.block_diag([matrix_of(self._stacked_parameters, size), [[1.0]]], "csr")

        def affine(tensor: Any, shape: tuple[int, int]) -> Affine:
            """CVXPY's tensors have a row for each entry, column by column."""
            if tensor is None or 0 in shape:
                return Affine.of(sp.coo_array(shape))
            entries = sp.coo_array(tensor)
            positions, slots = np.unique(entries.row, return_inverse=True)
            terms = sp.csr_array((entries.data, (slots, entries.col)), (len(positions), selection.shape[0]))
            terms = (terms @ selection).tocoo()
            columns, rows = np.divmod(positions[terms.row], shape[0])
            return Affine(rows, columns, np.where(terms.col == size, CONSTANT, terms.col), terms.data, shape)

        # CVXPY has s = [-A b] (x, 1) and the objective ½xᵀPx + (c, offset)·(x, 1).
        rows, costs, P = (
            affine(stuffed.A, (m, n + 1)).T,
            affine(stuffed.q, (n + 1, 1)),
            affine(stuffed.P, (n, n)),
        )
        x, one = np.arange(n), np.array([n])
        A, b = rows.take(x).T * -1, rows.take(one).T
        return Parametric(A, b, costs.take(x), (P + P.T) * 0.5, costs.take(one), stuffed.cone_dims)

    def _stacked_parameters(self, theta: np.ndarray) -> np.ndarray:
        """CVXPY's vector of parameters, without its final 1."""
        parts, values, logarithms = iter(np.split(theta, np.cumsum(self.sizes, dtype=int))), {}, {}
        for parameter in self._parameters:
            value, *second = (
                next(parts).reshape(parameter.shape) for _ in range(part_count(parameter, self._gp))
            )
            values[parameter.id] = value + 1j * second[0] if parameter.is_complex() else value
            logarithms[parameter.id] = second
        # A reduction replaces a parameter only in part: an exponent or a bound may still hold the original.
        for step in self._chain.reductions:
            if isinstance(step, Dgp2Dcp):
                values |= {new: log for old, (new,) in step.param_id_map.items() for log in logarithms[old]}
            else:
                values |= step.param_forward(values)
        stacked = np.zeros(self._stuffed.total_param_size)
        for parameter in self._stuffed.parameters:
            first = self._stuffed.param_id_to_col[parameter.id]
            stacked[first : first + parameter.size] = np.ravel(values[parameter.id], "F")
        return stacked

    def variables(self, variables: Sequence[cp.Variable]) -> tuple[list[ArrayLayout], sp.csr_array]:
        """The variables' layouts, and the matrix that gives them from x; their logarithms, with `gp`."""
        layouts = [ArrayLayout(variable.shape, variable.is_complex()) for variable in variables]

        def recover(x: np.ndarray) -> np.ndarray:
            values = self._stuffed.split_solution(x)
            for step in reversed(self._chain.reductions):
                if isinstance(step, Dgp2Dcp):
                    values = {old: values[new] for old, (new,) in step.var_id_map.items()}
                else:
                    values = step.var_forward(values)
            # CVXPY drops a variable that only meets empty arrays, and gives it the value 0.
            found = [values.get(variable.id, np.zeros(variable.shape)) for variable in variables]
            return _flattened(layouts, found)

        return layouts, matrix_of(recover, self._stuffed.x.size)

    @functools.cached_property
    def duals(self) -> tuple[list[list[ArrayLayout]], sp.csr_array]:
        """The layouts of each constraint's dual variables, and the matrix that gives them from z."""
        m = self._stuffed.constr_size
        layouts = [
            [ArrayLayout(np.shape(dual), np.iscomplexobj(dual)) for dual in duals]
            for duals in self._dual_values(np.ones(m))
        ]
        flat = [layout for own in layouts for layout in own]
        return layouts, matrix_of(lambda z: _flattened(flat, sum(self._dual_values(z), [])), m)

    def _dual_values(self, z: np.ndarray) -> list[list[Any]]:
        """The values that CVXPY would give to each constraint's dual variables."""
        answer = CanonicalAnswer(settings.OPTIMAL, 0.0, np.zeros(self._stuffed.x.size), z, 0, 0.0, None)  # type: ignore[arg-type]
        found, values = self._chain.invert(answer, self._inverse_data).dual_vars, []
        for constraint in map(copy.copy, self._constraints):
            constraint.dual_variables = [cp.Variable(dual.shape) for dual in constraint.dual_variables]
            if constraint.id in found:
                constraint.save_dual_value(found[constraint.id])
            values.append([dual.value for dual in constraint.dual_variables if dual.value is not None])
        return values


def _flattened(layouts: Sequence[ArrayLayout], values: Sequence[Any]) -> np.ndarray:
    return np.concatenate([[], *(layout.flatten(value) for layout, value in zip(layouts, values, strict=True))])


@contextlib.contextmanager
def _without_values(parameters: Sequence[cp.Parameter]) -> Iterator[None]:
    """Hide the parameters' values, so that a reduction cannot silently turn one into a constant."""
    values = [parameter._value for parameter in parameters]
    try:
        for parameter in parameters:
            parameter._value = None
        yield
    finally:
        for parameter, value in zip(parameters, values, strict=True):
            parameter._value = value


def _has_constant_power(expression: Any) -> bool:
    """Whether a power of parameters alone occurs. In a quadratic objective CVXPY takes its present value."""
    if isinstance(expression, Power) and expression.parameters() and not expression.variables():
        return True
    return any(map(_has_constant_power, expression.args))


def _refuse_unless_dpp(problem: cp.Problem, gp: bool, takes_quadratic: bool) -> None:
    rules, error = ("DGP", DGPError) if gp else ("DCP", DCPError)
    for variable in problem.variables():
        if not variable.is_dpp(rules.lower()):
            raise DPPError(f"the problem is not DPP, because of the bounds of {variable}")
    parts = [("the objective", problem.objective), *(("the constraint", each) for each in problem.constraints)]
    for kind, part in parts:
        follows = part.is_dgp if gp else part.is_dcp
        if not follows():
            hint = "; it is DGP, so pass gp=True" if not gp and problem.is_dgp() else ""
            raise error(f"the problem is not {rules}, because of {kind} {part}{hint}")
        if isinstance(part, cp.PowCone3D | cp.PowConeND) and part.alpha.parameters():
            raise DPPError(f"the problem is not DPP: the exponent of {part} is a parameter")
        if follows(dpp=True):
            continue
        if part is problem.objective and takes_quadratic and not gp and _is_dpp_with_parametric_p(part):
            continue
        culprit = next((f"{each} in " for each in _not_dpp(part.args, rules.lower())), "")
        raise DPPError(
            f"the problem is not DPP, because of {culprit}{kind} {part}. Compute a product or function of "
            "parameters outside the layer, and pass it as a parameter of its own"
        )


def _is_dpp_with_parametric_p(objective: Any) -> bool:
    """Whether the objective is DPP once a `quad_form` may have parameters in its matrix.

    That holds only below affine atoms, where the matrix becomes part of P. Elsewhere CVXPY has to factor it.
    """

    def factors(expression: Any, in_cone: bool) -> bool:
        if in_cone and isinstance(expression, QuadForm) and expression.args[1].parameters():
            return True
        return any(factors(each, in_cone or not isinstance(expression, AffAtom)) for each in expression.args)

    is_dpp = cp.Problem(objective).is_dpp(quad_form_dpp="qp")  # type: ignore[call-arg]
    return is_dpp and not factors(objective.expr, False)


def _not_dpp(expressions: Sequence[Any], context: str) -> Iterator[Any]:
    """The subexpressions that are not DPP, the innermost first."""
    for expression in expressions:
        if not expression.is_dpp(context):
            yield from _not_dpp(expression.args, context)
            yield expression
