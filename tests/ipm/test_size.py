"""Compile time grows with the traced program, so its size is bounded here. Nothing is compiled."""

import re

import jax
import numpy as np
import pytest
import scipy.sparse

import fnipm_jax as fn
from fnipm_jax.kkt.by_rows import ByRows
from fnipm_jax.kkt.linalg.bordered import Bordered

CHAIN = scipy.sparse.eye_array(60, 120) + scipy.sparse.eye_array(60, 120, k=1)
LP_SHAPES, QP_SHAPES = [(16, 32), (16,), (32,)], [(20, 20), (20,), (40, 20), (40,), (5, 20), (5,)]


def lp(*data, **options):
    return fn.solve(fn.LP(*data), **options).x


def qp(*data):
    return fn.solve_qp(*data, lb=-1.0, ub=1.0).x


def lowered(function, shapes):
    return jax.jit(jax.vmap(function)).lower(*(jax.ShapeDtypeStruct((256, *own), np.float64) for own in shapes))


@pytest.mark.parametrize(
    ("function", "shapes", "limit"),
    [
        (lp, LP_SHAPES, 3300),
        (qp, QP_SHAPES, 5500),
        (lambda b, c: lp(CHAIN, b, c), [(60,), (120,)], 3300),
        (jax.grad(lambda *data: (qp(*data) ** 2).sum(), range(6)), QP_SHAPES, 6900),
    ],
    ids=["LP", "QP", "sparse LP", "gradient"],
)
def test_the_count_of_equations(function, shapes, limit):
    equations = re.findall(r"= \"?(?:stablehlo\.(?!constant)|call)", lowered(function, shapes).as_text())
    assert limit / 2 < len(equations) <= limit


@pytest.mark.parametrize("smoothing", [0.0, 0.1])
def test_the_factorization_and_the_solve_are_traced_once(monkeypatch, smoothing):
    traced = []

    def counted(owner, name):
        function = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given: (traced.append(name), function(*given))[1])

    counted(ByRows, "factor"), counted(Bordered, "of"), counted(Bordered, "_solve")
    lowered(lambda *data: lp(*data, smoothing=smoothing), LP_SHAPES)
    assert sorted(traced) == ["_solve", "factor", "of"]
