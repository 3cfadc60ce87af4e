"""The default method on semidefinite, second-order and mixed programs."""

import jax
import numpy as np
import pytest
import scipy.sparse

import fnipm_jax as fn
from tests.support import as_numpy, planted_sdps, relative_error


@pytest.mark.slow
def test_planted_sdps():
    sdps, optima = planted_sdps(500, 20, 10)
    solutions = as_numpy(fn.solve_batch(sdps))
    X, y, S = solutions.x, solutions.y, solutions.s
    assert (solutions.status == fn.Status.OPTIMAL).all()
    assert relative_error(solutions.objective, optima.objective).max() < 1e-6
    np.testing.assert_allclose(np.einsum("bmij,bij->bm", sdps.A, X), sdps.b, atol=1e-6)
    np.testing.assert_allclose(np.einsum("bmij,bm->bij", sdps.A, y) + S, sdps.C, atol=1e-6)
    assert (X.mT == X).all() and min(np.linalg.eigvalsh(X).min(), np.linalg.eigvalsh(S).min()) > 0
    assert np.median(np.abs(X - optima.x).max((1, 2))) < 1e-6


@pytest.mark.slow
def test_each_bad_sdp_gets_its_own_status():
    sdps, optima = planted_sdps(100, 20, 10)
    sdps.A[0, 3, 0, 1] += 1
    sdps.C[1, 0, 0] = np.nan
    sdps.A[2, 0], sdps.b[2, 0] = np.eye(10), -1
    sdps.A[3, :, 0, 0], sdps.C[3, 0, 0] = 0, -1
    sdps.b[3] = np.trace(sdps.A[3], axis1=1, axis2=2)
    solutions = as_numpy(fn.solve_batch(sdps))
    assert solutions.status[:4].tolist() == [6, 6, 2, 3] and (solutions.status[4:] == 0).all()

    y, ray = solutions.certificate.y[2], solutions.certificate.x[3]
    assert np.linalg.eigvalsh(np.einsum("mij,m->ij", sdps.A[2], y)).max() < 1e-7 and sdps.b[
        2
    ] @ y == pytest.approx(1)
    assert (
        np.abs(np.einsum("mij,ij->m", sdps.A[3], ray)).max() < 1e-7 and np.linalg.eigvalsh(ray).min() > -1e-12
    )
    assert (sdps.C[3] * ray).sum() == pytest.approx(-1)


def mixed_program(seed):
    """A strictly feasible sparse program with every kind of block, some of one size and not adjacent."""
    cones = (fn.PSD(3), fn.Free(2), fn.SecondOrder(3), fn.PSD(9), fn.NonNegative(2), fn.PSD(3), fn.PSD(1))
    rng, m = np.random.default_rng(seed), 12
    columns, x, s = [], [], []
    for block in cones:
        rows = rng.normal(size=(m, *block.shape)) * (
            np.random.default_rng(0).random((m, *block.shape)) < 3 / block.entries
        )
        if isinstance(block, fn.PSD):
            rows, inside = rows + rows.mT, np.eye(block.size)
            rows[0] = 1
        else:
            inside = np.eye(block.size)[0] if isinstance(block, fn.SecondOrder) else np.ones(block.size)
        columns.append(rows.reshape(m, -1))
        x.append(inside.ravel())
        s.append(inside.ravel() * (not isinstance(block, fn.Free)))
    A = np.hstack(columns)
    return fn.ConeProgram(A, A @ np.concatenate(x), A.T @ rng.normal(size=m) + np.concatenate(s), cones)


@pytest.mark.slow
def test_mixed_cones_meet_the_optimality_conditions():
    for seed in range(3):
        program = mixed_program(seed)
        solution = as_numpy(
            fn.solve(fn.ConeProgram(scipy.sparse.csr_array(program.A), program.b, program.c, program.cones))
        )
        assert solution.status == fn.Status.OPTIMAL and solution.iterations < 20
        np.testing.assert_allclose(program.A @ solution.x, program.b, atol=1e-6)
        np.testing.assert_allclose(program.A.T @ solution.y + solution.s, program.c, atol=1e-6)
        assert abs(solution.x @ solution.s) < 1e-6
        for block, x, s in zip(
            program.cones, program.split(solution.x), program.split(solution.s), strict=True
        ):
            if isinstance(block, fn.Free):
                assert (s == 0).all()
            elif isinstance(block, fn.SecondOrder):
                assert x[0] >= np.linalg.norm(x[1:]) and s[0] >= np.linalg.norm(s[1:])
            else:
                assert (np.linalg.eigvalsh([x, s]) if isinstance(block, fn.PSD) else np.r_[x, s]).min() > -1e-9


def test_the_largest_t_with_t_times_the_identity_semidefinite_and_at_most_one():
    # As a dual problem: max t with the slacks tI ⪰ 0 and 1 - t ≥ 0.
    orders = 2, 5, 5, 3
    row = np.concatenate([*(-np.eye(order).ravel() for order in orders), [1]])
    cones = (*map(fn.PSD, orders), fn.NonNegative(1))
    solution = fn.solve(fn.ConeProgram(row[None], [1.0], np.eye(len(row))[-1], cones))
    assert solution.status == fn.Status.OPTIMAL and solution.y[0] == pytest.approx(1, abs=1e-7)


@pytest.mark.slow
def test_few_variables_and_a_large_block():
    sdp, optimum = fn.random_sdp(jax.random.key(0), 64, 200)
    program = jax.jit(fn.solve).lower(sdp).compile()
    assert program.memory_analysis().temp_size_in_bytes < 12 * sdp.A.nbytes
    solution = program(sdp)
    assert solution.status == fn.Status.OPTIMAL and relative_error(solution.objective, optimum.objective) < 1e-6


def test_the_program_does_not_grow_with_the_number_of_blocks():
    def operations(blocks):
        A = scipy.sparse.kron(scipy.sparse.eye(blocks), np.eye(2).reshape(1, 4))
        program = fn.ConeProgram(A, np.ones(blocks), np.ones(4 * blocks), [fn.PSD(2)] * blocks)
        return jax.jit(fn.solve).lower(program).as_text().count("stablehlo.")

    assert operations(150) < 1.05 * operations(5)
