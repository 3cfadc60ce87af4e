"""Solvers of batches on exponential cones. The peers get the form with slacks, which has fewer variables."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

import fnipm_jax as fn
from benchmarks.exponential_models import Batch
from benchmarks.planted import TOL
from benchmarks.race import OURS, Entry, Run
from benchmarks.solvers import drivers
from fnipm_jax.problems.sparse import Pattern, SparseMatrix

_CHUNK = 32


def cone_program(batch: Batch) -> fn.ConeProgram:
    """The batch in our form."""
    program = batch.standard
    entries = program.pattern.tocoo()
    A = SparseMatrix(program.values, Pattern(entries.row, entries.col, entries.shape))
    cones = fn.Free(program.linear), fn.Exponential((A.shape[-1] - program.linear) // 3)
    P = sp.csr_array(np.diag(program.P)) if program.P.any() else None
    return fn.ConeProgram(A, program.b, program.c, cones, P)


def _ours(_: Batch) -> Iterator[Entry]:
    def load(batch: Batch) -> Run:
        problem = cone_program(batch)

        def run() -> Any:
            # On curved cones the solver goes on to a tenth of its tolerance.
            solution = fn.solve_batch(problem, tol=10 * TOL)
            return np.asarray(jax.block_until_ready(solution).x)[:, batch.standard.answer]

        run()
        return run

    yield Entry("solve_batch", load, check=Batch.correct, compiles=True)


def _clarabel(_: Batch) -> Iterator[Entry]:
    import clarabel

    def load(in_place: bool, batch: Batch) -> Run:
        program = batch.with_slacks
        triples = (program.b.shape[1] - program.linear) // 3
        cones = [clarabel.ZeroConeT(program.linear)] + [clarabel.ExponentialConeT()] * triples
        P, settings = sp.csc_array(np.diag(program.P)), drivers.clarabel_settings(presolve_enable=False)
        members = [
            (c, program.matrix(i).tocsc(), b) for i, (b, c) in enumerate(zip(program.b, program.c, strict=True))
        ]
        solver = clarabel.DefaultSolver(P, *members[0], cones, settings)

        def solve(c: np.ndarray, A: sp.csc_array, b: np.ndarray) -> list[float]:
            if not in_place:
                return clarabel.DefaultSolver(P, c, A, b, cones, settings).solve().x[program.answer]
            solver.update(**{"q": c, "b": b} if program.values.ndim == 1 else {"A": A.data})
            return solver.solve().x[program.answer]

        return lambda: [solve(*member) for member in members]

    for option, in_place in (("one call each", False), ("updated in place", True)):
        yield Entry(option, functools.partial(load, in_place), _CHUNK, Batch.correct)


def _moreau(_: Batch) -> Iterator[Entry]:
    import moreau

    def load(direct: bool, batch: Batch) -> Run:
        program = batch.standard if direct else batch.with_slacks
        (m, n), P, A = program.pattern.shape, sp.csr_array(np.diag(program.P)), program.pattern
        if direct:
            triples = np.arange(program.linear, n).reshape(-1, 3).tolist()
            specs = [moreau.DirectConeSpec(kind="exp", indices=triple) for triple in triples]
            cones = moreau.Cones(num_zero_cones=m, dir_cones=specs)
        else:
            cones = moreau.Cones(num_zero_cones=program.linear, num_exp_cones=(m - program.linear) // 3)
        patterns = (indices.tolist() for indices in (P.indptr, P.indices, A.indptr, A.indices))
        solver = moreau.CompiledSolver(n, m, *patterns, cones, drivers.moreau_settings(len(program.b), "qdldl"))
        values = np.tile(P.data, (*program.values.shape[:-1], 1)), program.values
        solver.setup(*values)

        def run() -> Any:
            if program.values.ndim > 1:
                solver.setup(*values)
            return solver.solve(program.c, program.b).x[:, program.answer]

        return run

    for option, direct in (("batch, slacks", False), ("batch, cones on the variables", True)):
        yield Entry(option, functools.partial(load, direct), _CHUNK, Batch.correct)


SOLVERS = {OURS: _ours, "clarabel": _clarabel, "moreau": _moreau}
"""By name: a function of the batch that yields the solver's entries."""
