"""CBF files made from arrays, the cones as the format defines them, and a solve by Clarabel."""

import numpy as np
import pytest
import scipy.sparse as sp

import fnipm_jax as fn
from fnipm_jax.problems.conic import DualForm

ALPHA = 0.25
"""That of the cones @1:POW and @0:POW* in every file of `cbf_text`."""
DUALS = {"F": "L=", "L=": "F", "EXP": "EXP*", "EXP*": "EXP", "@1:POW": "@0:POW*", "@0:POW*": "@1:POW"}


def cbf_text(A, b, c, variables, rows, sense="MIN", offset=0.0):
    """Every cone has size 3."""

    def listed(array):
        array = np.asarray(array, float)
        entries = [" ".join(map(str, [*index, array[tuple(index)]])) for index in np.argwhere(array)]
        return [len(entries), *entries]

    def cones(names):
        return [f"{3 * len(names)} {len(names)}", *(f"{name} 3" for name in names)]

    lines = ["VER", 3, "POWCONES", "2 4", 2, 5, 5, 2, 1, 3, "POW*CONES", "1 2", 2, 0.5, 1.5, "OBJSENSE", sense]
    lines += ["VAR", *cones(variables), "CON", *cones(rows), "OBJACOORD", *listed(c), "OBJBCOORD", offset]
    return "".join(f"{line}\n" for line in [*lines, "ACOORD", *listed(A), "BCOORD", *listed(b)])


def violation(name, point):
    """Positive outside the cone."""
    p, q, r = point
    match name:
        case "F":
            return 0
        case "L=" | "L+" | "L-":
            return max({"L=": abs(point), "L+": -point, "L-": point}[name])
        case "Q":
            return np.hypot(q, r) - p
        case "QR":
            return max(-p, -q, r**2 - 2 * p * q)
        case "EXP":
            return max(-q, q * np.exp(r / q) - p) if q > 1e-6 else max(-p, -q, r)
        case "EXP*":
            return max(r, -r * np.exp(q / r - 1) - p) if r < -1e-6 else max(-p, -q, r)
    if name.endswith("*"):
        p, q = p / ALPHA, q / (1 - ALPHA)
    return max(-p, -q, abs(r) - (abs(p) + 1e-7) ** ALPHA * (abs(q) + 1e-7) ** (1 - ALPHA))


def inside(name):
    """A point in the relative interior."""
    points = {"L=": [0, 0, 0], "L-": [-1, -2, -1], "EXP*": [2, 1, -1]}
    return np.array(points.get(name, [3, 1, 0.5]), float)


def solve_with_clarabel(problem):
    """The file's objective, x and y, by a solver that shares no code with ours."""
    clarabel = pytest.importorskip("clarabel")
    A = problem.A.to_scipy()
    m, n = A.shape
    cones, parts = [clarabel.ZeroConeT(m)], []
    for block in problem.cones:
        parts.append(sp.eye_array(block.entries, format="csr"))
        match block:
            case fn.Free():
                parts[-1] = parts[-1][:0]
            case fn.PSD():
                i, j = np.tril_indices(block.size)
                below, above = parts[-1][i * block.size + j], parts[-1][j * block.size + i]
                weights = sp.diags_array(np.where(i == j, 1, np.sqrt(2)))
                parts[-1] = sp.vstack([(below - above)[i != j], weights @ below])
                cones += [clarabel.ZeroConeT(int(sum(i != j))), clarabel.PSDTriangleConeT(block.size)]
            case fn.NonNegative():
                cones.append(clarabel.NonnegativeConeT(block.size))
            case fn.SecondOrder():
                cones.append(clarabel.SecondOrderConeT(block.size))
            case fn.Exponential():
                cones += [clarabel.ExponentialConeT()] * block.size
            case fn.Power():
                cones += map(clarabel.PowerConeT, block.alpha)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_step_fraction = 0.9  # with longer steps Clarabel stalls on HMCR's power cones
    rows = sp.vstack([A, -sp.block_diag(parts)], format="csc")
    sides = np.concatenate([problem.b, np.zeros(rows.shape[0] - m)])
    result = clarabel.DefaultSolver(sp.csc_array((n, n)), problem.c, rows, sides, cones, settings).solve()
    assert str(result.status) in ("Solved", "AlmostSolved")
    value, x, y = result.obj_val, np.array(result.x), -np.array(result.z[:m])
    if isinstance(problem, DualForm):
        value, x, y = -value, y, x
    sign, terms = -1 if problem.maximize else 1, problem.terms
    return sign * (value + terms.constant), terms.x(x), sign * terms.y(y)
