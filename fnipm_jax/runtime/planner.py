"""The one place that chooses how a batch is solved: the KKT solver, the storage of A, the tile and the curve.

The constants are times on one core in nanoseconds, or limits found by timing. Only their ratios matter.
"""

import contextlib
import contextvars
import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax

from fnipm_jax.kkt.analysis import Analysis
from fnipm_jax.kkt.linalg.bordered import Bordered
from fnipm_jax.kkt.linalg.cholesky import Cholesky, InvertedCholesky, WholeInverse
from fnipm_jax.kkt.linalg.elimination import BLOCK
from fnipm_jax.kkt.linalg.factor import Factor
from fnipm_jax.kkt.linalg.inverse_factor import InverseFactor
from fnipm_jax.kkt.linalg.tape import Step, cpu_step, solving_steps
from fnipm_jax.runtime import calls, lanes
from fnipm_jax.runtime.plan import Attempt, LinearSolver, Pivoting, Plan, Request, Storage, Structure

CPU_LANES = 64
"""From this width on the compiler vectorises every loop across the lanes. More only wait longer."""
SPARSE_LANES = 16
"""The least width at which a tape's step is vectorised."""
CACHE_BYTES = 3 << 19
"""What a dense tile may occupy on a CPU: about one core's second-level cache."""
NARROW_BYTES = 1 << 23
"""A sparse tile that occupies less than this runs faster at twice that width."""
LIGHT_WORK = 20
"""The multiply-adds of an iteration, for each entry of its vectors, below which one lane is fastest."""
HOST_BYTES = 1 << 29
"""What a sparse tile may occupy on a CPU."""
DEVICE_SHARE = 0.25
"""The share of an accelerator's memory that a tile may occupy."""
DEFAULT_DEVICE_BYTES = 8 << 30
STEP_BYTES = 1 << 24
"""What an accelerator moves in the time that it takes to launch one step of a tape."""
DEVICE_BYTES_PER_NS = 1000
TAPE_SOLVES = 32
"""A factorization and five solves launch this many kernels for each step of one solve."""
DENSE_COPIES = 3
"""The dense normal matrices that a member holds at once."""
RETRY_SHARE = 16
"""On an accelerator, a tile of the careful attempt has room for one member in this many."""
WINDOW_SHARE, WINDOW_BYTES = 8, 1 << 28
"""The lean attempt steps one lane in this many at a time, but at least as many as hold this much memory."""
ANY_BATCH = 4096
"""The batch size that is planned for where one program is to take all sizes."""
ROWWISE_SHAPE = (80, 512)
"""Past this order or length, the libraries' products and factorizations gain more than one call saves."""
ACROSS_LANES = 32
"""The largest order at which elimination across the lanes beats LAPACK."""
INVERTED = 128
"""The largest order at which it pays to invert a LAPACK factor for its solves."""
CALL_ENTRIES = 1 << 12
"""A wide tile with longer vectors runs no faster in few calls, and compiles more slowly."""
LARGE_BLOCKS = 1 << 12
"""With more entries in an SDP's blocks, to check each direction for refinement costs a seventh of a step."""
SINGLE_PRECISION_ROWS = 24
"""From about this many rows on, half of all dense normal matrices are too ill conditioned for float32 alone."""
LARGE_SPARSE = 2000
"""One sparse problem with more rows and variables is mostly a model that needs the safeguards, as in Netlib."""
LONGEST_TAPE = (1e6, 2e7)
"""The most multiply-adds without supernodes, for one problem and for a batch."""
LARGEST_TABLEAU = 1 << 24
"""The most entries of a dense tableau."""
SPARSE_TABLEAU = 1 << 17
"""The largest tableau of a sparse LP on which pivots are tried with no basis to start from."""
SPARSE_FACTOR = 1 << 22
"""The most entries of the dense P and A with which `ActiveSet` tries a sparse QP."""
ACTIVE_SET_PIVOTS = 5
"""The pivots that it may take for each row and variable. It usually needs less than one."""
TABLEAU_COPIES = 4
WHOLE_TABLEAU = 1 << 14
"""A larger tableau takes longer to update than the vectors of a pivot, and keeps its last pivots as factors."""
MOST_FACTORS = 512
"""With more, a row of the tableau costs more than its share of multiplying them out."""
SOLVE_PIVOTS = 100
PRODUCT_NS, GATHER_NS, SCALAR_NS = 0.05, 0.25, 1.5
"""A multiply-add in a matrix product, in a gather across lanes, and in a gather for one problem."""

CAPTURE_OPTIONS = {
    "xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUBLASLT,CUSTOM_CALL,CONDITIONAL,WHILE",
    "xla_gpu_graph_min_graph_size": 1,
}
"""The `compiler_options` with which XLA runs a loop as one CUDA graph. Only a top-level `jit` takes them."""


class Accelerator(NamedTuple):
    """What the plans for an accelerator assume. The last two are choices that only a timing can settle."""

    memory: int | None = None
    """Its bytes, for a program that will run elsewhere. None stands for those of the default device."""
    own_factor: bool = False
    """Whether a small dense problem is factored across the lanes. XLA captures no loop with cuSOLVER."""
    window: bool = True
    """Whether the finished members of a wide tile are set aside."""


_accelerator = contextvars.ContextVar("accelerator", default=Accelerator())  # noqa: B039


def worth_trying(
    attempts: tuple[Attempt, ...], request: Request, alone: bool, has_basis: bool
) -> tuple[Attempt, ...]:
    """A method's attempts, without those that would mostly fail or take longer than the next.

    `alone` is true for one problem, and `has_basis` if the start or a batch's lead may give a basis.
    """
    structure = request.structure
    m, n = structure.rows, structure.columns
    dense_rows = m <= n and not (structure.sparse or structure.coupled)
    needs_safeguards = (
        (request.itemsize == 4 and dense_rows and m > SINGLE_PRECISION_ROWS)
        or (structure.semidefinite and structure.variables > LARGE_BLOCKS)
        or (alone and structure.sparse and m + structure.variables > LARGE_SPARSE)
    )
    # A pivot costs the same whatever the zeros, and an interior-point step on a sparse matrix costs far less.
    planned = request.max_pivots is None and structure.sparse
    skipped = {
        Attempt.LEAN: needs_safeguards,
        Attempt.SIMPLEX: planned and not has_basis and m * n > SPARSE_TABLEAU,
        Attempt.ACTIVE_SET: request.tableau or not n or (planned and n * (m + n) > SPARSE_FACTOR),
    }
    # `ActiveSet` leaves few problems, so a lean attempt after it is not worth a third of the compile time.
    skipped[Attempt.LEAN] |= Attempt.ACTIVE_SET in attempts and not skipped[Attempt.ACTIVE_SET]
    return tuple(attempt for attempt in attempts if not skipped.get(attempt))


def choose(request: Request, count: int, platform: str, shared: bool) -> Plan:
    """The plan for `count` members on a platform. `shared` says whether they have one A."""
    structure, solver = request.structure, request.linear_solver
    if request.attempt == Attempt.ACTIVE_SET:
        return _active_set_plan(request, count, platform, shared)
    if request.is_retry and request.attempt == Attempt.CAREFUL:
        # Few members get this far, and they take unequal numbers of steps, so a CPU solves them one by one.
        count = 1 if platform == "cpu" else min(count, max(count // RETRY_SHARE, CPU_LANES))
        request = request._replace(tile=None if platform == "cpu" else request.tile)
    if request.tableau and platform != "cpu":
        tableaux = TABLEAU_COPIES * structure.rows * (structure.columns + structure.elastics)
        request = request._replace(extra_numbers=request.extra_numbers + tableaux)
    analysis = structure.analysis() if solver in ("auto", "sparse") else None
    if analysis is not None and analysis.ordering.multiplications > LONGEST_TAPE[count >= lanes.WIDE]:
        analysis = analysis.supernodal
    elif analysis is not None and platform != "cpu":
        analysis = analysis.shallow
    if solver == "auto":
        costs = _costs(structure, analysis, count)
        if platform != "cpu" and analysis is not None and "sparse" in costs:
            costs["sparse"] = 0 if _tape_suits_device(request, analysis, count, costs) else math.inf
        solver = min(costs, key=costs.__getitem__)
    if (solver == "by_variables" and not structure.polyhedral) or (solver == "sparse" and analysis is None):
        solver = "by_rows"  # a cone program has no inequality row to eliminate, and the tape no P on a cone

    if solver == "sparse":
        assert analysis is not None
        plan = _sparse_plan(request, analysis, count, platform)
    else:
        plan = _dense_plan(request, solver, count, platform)
    equations = structure.polyhedral and structure.columns == structure.variables
    equations &= not (structure.sparse or structure.coupled)
    rough = request.itemsize == 4 and solver == "by_rows" and 1 < structure.rows <= structure.variables
    on_cpu = platform == "cpu"
    in_calls = on_cpu and (plan.width == 1 or plan.width * structure.variables <= CALL_ENTRIES)
    return dataclasses.replace(
        plan,
        orthogonalized=equations and rough,
        attempt=request.attempt,
        window=_window(plan) if request.attempt == Attempt.LEAN and not on_cpu else None,
        trials_together=structure.polyhedral and not on_cpu,
        platform=platform,
        in_calls=in_calls,
        refines=plan.refines and on_cpu,
        unrolled=request.attempt == Attempt.LEAN and (on_cpu or plan.factor is not None),
        pivoting=_pivoting(request, plan, on_cpu, shared and count > 1) if request.tableau else None,
    )


def _window(plan: Plan) -> int | None:
    """The lanes to step at a time, if a tile is so wide that its bytes count for more than its launches."""
    window = max(plan.width // WINDOW_SHARE, -(-WINDOW_BYTES // plan.lane_bytes))
    return window if _accelerator.get().window and 4 * window <= plan.width else None


def _active_set_plan(request: Request, count: int, platform: str, shared: bool) -> Plan:
    """A CPU takes one member at a time, since members differ in their pivots. No Newton system is built."""
    m, n, on_cpu = request.structure.rows, request.structure.columns, platform == "cpu"
    size = _lane_bytes(request, 4 * n**2 + 2 * m * n, platform)
    width = 1 if on_cpu else _width(request, size, count, platform)
    budget = ACTIVE_SET_PIVOTS * (m + n) + 20 if request.max_pivots is None else request.max_pivots
    plan = Plan(
        "by_variables", "rowwise" if on_cpu else "as given", Cholesky, width, 0, 0, False, lane_bytes=size
    )
    pivoting = Pivoting(0, not on_cpu, budget, shared)
    return dataclasses.replace(
        plan, in_calls=on_cpu, pivoting=pivoting, platform=platform, attempt=request.attempt
    )


def _pivoting(request: Request, plan: Plan, on_cpu: bool, shared: bool) -> Pivoting:
    structure = request.structure
    m, n = structure.rows, structure.columns + structure.elastics
    room = min(2 * m + 32, MOST_FACTORS) if on_cpu and m * n > WHOLE_TABLEAU else 0
    if request.attempt != Attempt.SIMPLEX:
        return Pivoting(room, not on_cpu)
    # About what the fallback costs: its solve as much as a hundred pivots, and a push for each basic variable.
    # A sparse batch falls back across its lanes, at far less than a dense tableau for each member's own A.
    across = plan.factor is None and plan.width > 1 and not shared
    budget = SOLVE_PIVOTS // 2 if across else SOLVE_PIVOTS + 3 * min(m, n) // 2
    budget = budget if request.max_pivots is None else request.max_pivots
    return Pivoting(room, not on_cpu, budget, shared and m * n > 0, room and min(budget + 1, MOST_FACTORS))


def open_batch_group(platform: str) -> int:
    """How many members are solved together when the size of the batch is not known until it runs."""
    return CPU_LANES if platform == "cpu" else 16 * CPU_LANES


def _costs(structure: Structure, analysis: Analysis | None, count: int) -> dict[LinearSolver, float]:
    """The time of one iteration's linear algebra with each solver that suits the structure."""
    m, n = structure.rows, structure.columns

    def dense(order: int, length: int) -> float:
        if not structure.sparse:
            forming = PRODUCT_NS * order**2 * length
        else:
            forming = min(SCALAR_NS * structure.entries**2 / max(length, 1), 2 * PRODUCT_NS * order**2 * length)
        return forming + PRODUCT_NS * order**3 / 3 + 4 * order**2

    costs: dict[LinearSolver, float] = {"by_rows": dense(m, n)}
    # An equality has only the regularization for a pivot there, so that must be well repaid.
    if structure.polyhedral and 0 < n < structure.slacks:
        costs["by_variables"] = dense(n, m) * (1 if structure.slacks == m else 3)
    if structure.coupled:
        costs = (
            {"by_variables": dense(n, m)} if structure.polyhedral else {"by_rows": dense(n, m) + dense(m, n)}
        )
    if analysis is not None and (m or structure.coupled):
        on_tape = analysis.work(5) * (GATHER_NS if count >= lanes.WIDE else SCALAR_NS)
        costs["sparse"] = (
            on_tape if analysis.tail is None else analysis.tail.cost + SCALAR_NS * len(analysis.rows)
        )
    return costs


def _tape_suits_device(
    request: Request, analysis: Analysis, count: int, costs: dict[LinearSolver, float]
) -> bool:
    """Whether an iteration takes less time with the tape than with a dense factor, in launches and bytes."""
    structure, row_bytes = request.structure, count * request.itemsize
    dense = min(costs.keys() - {"sparse"}, key=costs.__getitem__)
    order = structure.columns if dense == "by_variables" else structure.rows
    order += structure.variables if structure.coupled and dense == "by_rows" else 0
    if DENSE_COPIES * order**2 * request.itemsize * min(count, CPU_LANES) > DEVICE_SHARE * _device_bytes():
        return True
    if analysis.tail is not None:  # supernodes take one member at a time
        return analysis.tail.cost * DEVICE_BYTES_PER_NS < request.itemsize * _dense_passes(order)
    return TAPE_SOLVES * _solve_cost(
        analysis, _device_step(analysis, row_bytes), row_bytes
    ) < row_bytes * _dense_passes(order)


def _dense_passes(order: int) -> float:
    """The numbers that a dense iteration moves for one member, or could in the time of its arithmetic."""
    return 20 * order**2 + order**3 / 100


def iteration_seconds(structure: Structure, plan: Plan) -> float:
    """A rough time for one iteration of one problem."""
    costs = _costs(structure, plan.analysis, 1)
    spectra = 60 * PRODUCT_NS * structure.variables**1.5 if structure.semidefinite else 0
    return 1e-9 * (costs.get(plan.linear_solver, max(costs.values())) + spectra + 500 * structure.variables)


def _sparse_plan(request: Request, analysis: Analysis, count: int, platform: str) -> Plan:
    structure = request.structure
    entries = int(analysis.ordering.counts.sum())
    size = _lane_bytes(request, 2 * entries + 2 * len(analysis.rows) + 4 * structure.entries, platform)
    if analysis.tail is not None:
        width = 1
    elif request.tile is not None or platform != "cpu":
        width = _width(request, size, count, platform)
    else:
        width = 2 * SPARSE_LANES if SPARSE_LANES * size < NARROW_BYTES else SPARSE_LANES
        width = _equal_tiles(count, width) if count >= lanes.WIDE and width * size <= HOST_BYTES else 1
    # Lanes repay the indices of a factor and of A. Where passes over vectors outweigh those, the cache counts.
    batch, vectors = width >= lanes.WIDE, structure.rows + structure.variables * (3 if structure.boxed else 1)
    light = structure.polyhedral and analysis.work(5) + 10 * structure.entries < LIGHT_WORK * vectors
    width = 1 if light and platform == "cpu" and request.tile is None and calls.available() else width
    storage: Storage = "gathered" if structure.sparse and (batch or platform == "cpu") else "as given"
    step = cpu_step() if platform == "cpu" else _device_step(analysis, width * request.itemsize)
    # Three more terms save a twelfth of the steps, which pays where a factorization costs some thirty solves.
    heavy = analysis.ordering.multiplications > 500 * entries
    order, trials = (5, 5) if not structure.polyhedral else (4, 6) if batch else (8 if heavy else 5, 7)
    refines = not (batch and structure.polyhedral)
    return Plan("sparse", storage, None, width, order, trials, refines, False, step, analysis, lane_bytes=size)


def _device_step(analysis: Analysis, row_bytes: int) -> Step:
    """The step with which a solve takes least time, for its launches and for its gathers, padding and all."""
    steps = (Step(width, terms, counted=True) for width in (8, 32, 128, 512) for terms in (4, 8, 16, 32, 64))
    return min(steps, key=lambda step: _solve_cost(analysis, step, row_bytes))


def _solve_cost(analysis: Analysis, step: Step, row_bytes: int) -> int:
    return solving_steps(analysis.symbolic, step) * (STEP_BYTES + step.width * (2 * step.terms + 3) * row_bytes)


def _dense_plan(request: Request, solver: LinearSolver, count: int, platform: str) -> Plan:
    structure = request.structure
    order, length = structure.rows, structure.columns
    if solver == "by_variables":
        order, length = length, order
    if solver == "by_rows" and structure.coupled:
        size = _lane_bytes(request, 4 * (order + structure.variables) ** 2, platform)
        return Plan(
            solver,
            "as given",
            Cholesky,
            _width(request, size, count, platform),
            5,
            5,
            True,
            lane_bytes=size,
        )
    plain = structure.polyhedral and not structure.sparse and order > 0 and (length > 0 or structure.coupled)
    # Up to this shape, products are fused sums across the lanes.
    largest = (BLOCK, 16) if platform == "cpu" else (16, 32)
    tiny = plain and order <= largest[0] and length <= largest[1]
    refines = not plain and not (structure.semidefinite and structure.variables > LARGE_BLOCKS)
    transposed = plain and solver == "by_variables"
    curve = (5, 5) if not structure.polyhedral else _dense_curve(order) if plain else (8, 7)
    if structure.semidefinite and 10 * structure.variables * request.itemsize > HOST_BYTES:
        curve = (4, 5)  # about as fast, and each term is two more matrices to hold
    if platform != "cpu":  # each term and each trial is a few launches
        curve = min(curve, (4 if structure.polyhedral else 5, 6))

    copies = DENSE_COPIES + (platform != "cpu")  # cuSOLVER wants its own in column order
    size = _lane_bytes(request, 3 * structure.entries + copies * order**2, platform)
    width = _width(request, size, count, platform)
    factor: type[Factor] = InvertedCholesky if plain and ACROSS_LANES < order <= INVERTED else Cholesky
    if platform != "cpu" and 0 < order <= INVERTED:
        across = _accelerator.get().own_factor and order <= ACROSS_LANES
        factor = InverseFactor if across else WholeInverse
    library = Plan(solver, "as given", factor, width, *curve, refines, transposed, lane_bytes=size)
    if request.mixed and request.itemsize == 8 and structure.polyhedral and order > 0:
        return dataclasses.replace(library, mixed=True)

    small = plain and order <= ROWWISE_SHAPE[0] and length <= ROWWISE_SHAPE[1]
    if small and platform == "cpu" and request.tile is None and calls.available():
        width = min(CPU_LANES, count) if tiny and count >= CPU_LANES // 2 else 1
        if width > 1:
            return Plan(solver, "interleaved", InverseFactor, width, *curve, refines, transposed)
        return Plan(solver, "rowwise", Bordered, 1, *curve, refines, transposed)

    if platform == "cpu" and width >= lanes.WIDE and 0 < order <= ACROSS_LANES:
        factor = InverseFactor
    return dataclasses.replace(
        library, storage="interleaved" if tiny and width >= lanes.WIDE else "as given", factor=factor
    )


def _dense_curve(order: int) -> tuple[int, int]:
    """The order of the curve and the trials of its search. More pay as the factorization grows."""
    return (3, 5) if order <= 8 else (5, 6) if order <= 24 else (6, 7) if order <= INVERTED else (8, 7)


def _lane_bytes(request: Request, numbers: int, platform: str) -> int:
    """The working memory of one lane whose KKT solver holds this many numbers."""
    # On a CPU only what an iteration keeps in the cache counts. An accelerator must hold the peak.
    structure = request.structure
    copies = 24 if platform == "cpu" else 100 if structure.boxed else 40
    vectors = 24 * structure.rows + copies * structure.variables + 64
    return (numbers + vectors + request.extra_numbers) * request.itemsize


def _width(request: Request, lane_bytes: int, count: int, platform: str) -> int:
    if request.tile is not None:
        return min(request.tile, count)
    if platform != "cpu":
        tiles = -(-count // max(int(DEVICE_SHARE * _device_bytes() // lane_bytes), 1))
        return -(-count // tiles)
    widest = min(CPU_LANES, CACHE_BYTES // lane_bytes)
    # A few lanes gain nothing from vector instructions, and still wait for each other.
    return min(1 << widest.bit_length() - 1, count) if widest >= lanes.WIDE else 1


def _equal_tiles(count: int, width: int) -> int:
    """A width of at least `width` at which the last tile repeats few members."""
    return -(-count // max(count // width, 1)) if count < 4 * width else width


@contextlib.contextmanager
def planning_for(accelerator: Accelerator) -> Iterator[None]:
    """A scope whose programs are planned for this accelerator, when they are lowered."""
    token = _accelerator.set(accelerator)
    try:
        yield
    finally:
        _accelerator.reset(token)


def _device_bytes() -> int:
    if (size := _accelerator.get().memory) is not None:
        return size
    statistics = jax.local_devices()[0].memory_stats() or {}
    return statistics.get("bytes_limit", DEFAULT_DEVICE_BYTES)
