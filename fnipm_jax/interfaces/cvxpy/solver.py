"""The class that CVXPY calls: options in, statuses and duals out."""

import time
from typing import Any, NamedTuple

import cvxpy.settings as settings
import jax
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import SOC, ExpCone, PowCone3D, SvecPSD
from cvxpy.error import SolverError
from cvxpy.reductions.solution import Solution as CvxpySolution
from cvxpy.reductions.solution import failure_solution
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.solver import expand_cones
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
from cvxpy.utilities.psd_utils import TriangleKind

import fnipm_jax
from fnipm_jax.api import solve
from fnipm_jax.interfaces.cvxpy.forms import Canonical, best_form
from fnipm_jax.ipm.adaptive import Adaptive
from fnipm_jax.ipm.method import Method
from fnipm_jax.problems.blocks import PSD, Exponential, Power, SecondOrder
from fnipm_jax.problems.solution import Solution
from fnipm_jax.problems.status import Status
from fnipm_jax.problems.structure import INFINITY

_OPTIONS = ("tol", "max_iter", "linear_solver", "time_limit", "crossover")
_CVXPY_OPTIONS = ("use_quad_obj",)
_STATUSES = {
    Status.OPTIMAL: settings.OPTIMAL,
    Status.INACCURATE: settings.OPTIMAL_INACCURATE,
    Status.MAX_ITER: settings.USER_LIMIT,
    Status.PRIMAL_INFEASIBLE: settings.INFEASIBLE,
    Status.DUAL_INFEASIBLE: settings.UNBOUNDED,
}


class CanonicalAnswer(NamedTuple):
    """What `FNIPM.invert` takes: CVXPY's status, and the canonical program's x and z."""

    status: str
    objective: float
    x: np.ndarray
    z: np.ndarray
    iterations: int
    seconds: float
    solution: Solution


class FNIPM(ConicSolver):
    """Solves CVXPY's continuous problems in float64: `problem.solve(solver=FNIPM(), tol=1e-8)`.

    `problem.solve` takes `tol`, `max_iter`, `linear_solver`, `time_limit` and `crossover` as
    `fnipm_jax.solve` does, and `verbose` and `warm_start`.

    Args:
        method: as for `fnipm_jax.solve`. It is given here because CVXPY keeps the keyword `method` of
            `problem.solve` for itself.
    """

    SUPPORTED_CONSTRAINTS: list[Any] = [*ConicSolver.SUPPORTED_CONSTRAINTS, SOC, SvecPSD, ExpCone, PowCone3D]
    EXP_CONE_ORDER = [0, 1, 2]  # type: ignore[assignment]
    BOUNDED_VARIABLES = True
    PSD_TRIANGLE_KIND = TriangleKind.UPPER  # type: ignore[assignment]
    PSD_SQRT2_SCALING = True  # type: ignore[assignment]

    def __init__(self, method: Method = Adaptive()) -> None:  # noqa: B008
        super().__init__()
        self.method = method
        self._met_parametric_p = False

    def __eq__(self, other: object) -> bool:
        # CVXPY drops a problem's canonical form and warm start when it is given an unequal solver.
        return isinstance(other, FNIPM) and self.method == other.method

    def __hash__(self) -> int:
        return hash(self.name())

    def name(self) -> str:
        """The name in CVXPY's messages and statistics."""
        return "FNIPM"

    def import_solver(self) -> None:
        """Nothing is left to import, since this class is part of the solver."""

    def cite(self, data: Any) -> str:
        """The BibTeX entry that `bibtex=True` prints."""
        return f"@misc{{fnipm_jax,\n  title = {{fnipm-jax}},\n  note = {{Version {fnipm_jax.__version__}}}\n}}"

    def supports_quad_obj(self) -> bool:
        """Whether the method takes P. If not, CVXPY writes a quadratic objective with second-order cones."""
        return self.method.takes_quadratic

    def can_solve(self, problem_form: Any) -> bool:
        """Whether the problem is continuous. A cone that cannot be converted raises a SolverError naming it."""
        problem = problem_form._problem
        if self.supports_quad_obj() and problem.parameters() and not problem.is_dpp():
            self._met_parametric_p |= problem.is_dpp(quad_form_dpp="qp")
        supported = frozenset(self.SUPPORTED_CONSTRAINTS)
        if not self.method.takes_nonsymmetric:
            supported -= {ExpCone, PowCone3D}
        cones = expand_cones(set(problem_form.cones(quad_obj=False)), supported)[0]
        if names := sorted(cone.__name__ for cone in cones - supported):
            raise SolverError(f"FNIPM with {type(self.method).__name__} cannot take {', '.join(names)}")
        return bool(super().can_solve(problem_form))

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """CVXPY's conic data, with the row counts `n_eq` and `n_ineq` that its QP interfaces give."""
        data, inverse_data = super().apply(problem)
        if self._met_parametric_p and data[self.DIMS].soc:
            # For a solver that takes P, CVXPY caches a quad_form with a parameter as its matrix, even where it
            # has made a cone of the present value. Without this entry it rebuilds the cone for each solve.
            del data[settings.PARAM_PROB]
        return data | {"n_eq": data[self.DIMS].zero, "n_ineq": data[self.DIMS].nonneg}, inverse_data

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any] | None,
        solver_cache: dict[str, Any] | None = None,
    ) -> CanonicalAnswer:
        """Solve the data from `apply`, for `invert`. A solve that ends without an answer raises SolverError."""
        options = {name: value for name, value in (solver_opts or {}).items() if name not in _CVXPY_OPTIONS}
        if unknown := sorted(set(options) - set(_OPTIONS)):
            raise TypeError(f"FNIPM has no option {', '.join(unknown)}; it takes {', '.join(_OPTIONS)}")
        cache = {} if solver_cache is None else solver_cache
        earlier = cache.pop(self.name(), None)
        program = canonical(data)
        answer = self._solve(program, options, verbose, earlier if warm_start else None)
        if answer.status == settings.SOLVER_ERROR:
            status = Status(int(answer.solution.status))
            raise SolverError(f"FNIPM ended with {status.name}. {status.message}")
        if answer.status == settings.OPTIMAL:
            cache[self.name()] = answer.solution
        if answer.status != settings.UNBOUNDED:
            return answer

        # An improving ray proves the problem unbounded only if it is feasible.
        check = self._solve(program._replace(c=np.zeros_like(program.c), P=None), options, verbose, None)
        spent = answer.iterations + check.iterations, answer.seconds + check.seconds
        if check.status == settings.INFEASIBLE:
            answer = check
        elif check.status != settings.OPTIMAL:
            answer = answer._replace(status=settings.INFEASIBLE_OR_UNBOUNDED)
        return answer._replace(iterations=spent[0], seconds=spent[1])

    def invert(self, solution: CanonicalAnswer, inverse_data: Any) -> CvxpySolution:
        """CVXPY's solution. The duals of an infeasible problem hold its Farkas ray."""
        statistics = {
            settings.SOLVE_TIME: solution.seconds,
            settings.NUM_ITERS: solution.iterations,
            settings.EXTRA_STATS: solution.solution,
        }
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        duals = get_dual_values(solution.z, extract_dual_value, constraints)
        if solution.status not in settings.SOLUTION_PRESENT:
            ray = duals if solution.status == settings.INFEASIBLE else None
            return failure_solution(solution.status, statistics, ray)
        value = solution.objective + inverse_data[settings.OFFSET]
        return CvxpySolution(solution.status, value, {inverse_data[self.VAR_ID]: solution.x}, duals, statistics)

    def _solve(
        self, program: Canonical, options: dict[str, Any], verbose: bool, earlier: Solution | None
    ) -> CanonicalAnswer:
        began = time.perf_counter()
        problem, recover = best_form(program)
        try:
            problem.check_values()
        except ValueError as error:
            raise SolverError(f"FNIPM cannot take the quadratic objective: {error}") from None
        fits = earlier is not None and problem.solution_shapes()[:2] == (earlier.x.shape, earlier.y.shape)
        start = earlier if fits and self.method.takes_start else None
        with jax.enable_x64(True):
            solution = jax.tree.map(np.array, solve(problem, self.method, start=start, **options))
        if verbose:
            print(f"{self.method} on {problem}, {'cold' if start is None else 'warm'} start\n{solution}")
        x, z = recover(solution)
        status = _STATUSES.get(Status(int(solution.status)), settings.SOLVER_ERROR)
        seconds = time.perf_counter() - began
        return CanonicalAnswer(status, program.objective(x), x, z, int(solution.iterations), seconds, solution)


def canonical(data: dict[str, Any]) -> Canonical:
    """The program in the data that `FNIPM.apply` gives."""
    dims, n = data[ConicSolver.DIMS], len(data[settings.C])
    lower, upper = (
        np.full(n, absent) if data[key] is None else np.asarray(data[key], float)
        for key, absent in ((settings.LOWER_BOUNDS, -np.inf), (settings.UPPER_BOUNDS, np.inf))
    )
    b, c = (np.asarray(data[key], float).ravel() for key in (settings.B, settings.C))
    triples = [block for block in (Exponential(dims.exp), Power(np.ravel(dims.p3d))) if block.size]
    if (abs(b[len(b) - sum(block.entries for block in triples) :]) >= INFINITY).any():
        raise SolverError("FNIPM cannot take a constant of 1e20 or more inside an exponential or power cone")
    curved = (*map(SecondOrder, dims.soc), *map(PSD, dims.psd), *triples)
    A = sp.csr_array(data[settings.A], dtype=float)
    return Canonical(A, b, c, lower, upper, dims.zero, dims.nonneg, curved, _quadratic(data))


def _quadratic(data: dict[str, Any]) -> sp.csr_array | None:
    """The symmetric part of P, which is all that xᵀPx depends on; None if it is absent or zero."""
    if data.get(settings.P) is None:
        return None
    P = sp.csr_array(data[settings.P], dtype=float)
    P = (P + P.T) / 2
    P.eliminate_zeros()
    return P if P.nnz else None
