"""Compile time grows with the traced program, so its size is bounded here. Nothing is compiled."""

import functools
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


def qp(*data, **options):
    return fn.solve_qp(*data, lb=-1.0, ub=1.0, **options).x


def lowered(function, shapes):
    return jax.jit(jax.vmap(function)).lower(*(jax.ShapeDtypeStruct((256, *own), np.float64) for own in shapes))


def sparse_lp(b, c, **options):
    return lp(CHAIN, b, c, **options)


def gradient(*data, **options):
    return jax.grad(lambda *data: (qp(*data, **options) ** 2).sum(), range(6))(*data)


@pytest.mark.parametrize("retry", [False, True])
@pytest.mark.parametrize(
    ("function", "shapes", "limits"),
    [
        (lp, LP_SHAPES, (2200, 5400)),
        (qp, QP_SHAPES, (3800, 8900)),
        (sparse_lp, [(60,), (120,)], (2500, 5700)),
        (gradient, QP_SHAPES, (5200, 10500)),
    ],
    ids=["LP", "QP", "sparse LP", "gradient"],
)
def test_the_count_of_equations(function, shapes, limits, retry):
    text = lowered(functools.partial(function, retry=retry), shapes).as_text()
    assert limits[retry] / 2 < len(re.findall(r"= \"?(?:stablehlo\.(?!constant)|call)", text)) <= limits[retry]


@pytest.mark.parametrize("smoothing", [0.0, 0.1])
def test_each_attempt_traces_one_factorization_and_the_careful_one_a_single_solve(monkeypatch, smoothing):
    traced = []

    def counted(owner, name):
        function = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given: (traced.append(name), function(*given))[1])

    counted(ByRows, "factor"), counted(Bordered, "of"), counted(Bordered, "_solve")
    lowered(lambda *data: lp(*data, smoothing=smoothing, method=fn.Adaptive(order=3)), LP_SHAPES)
    assert traced == ["factor", "of", *["_solve"] * 4, "factor", "of", "_solve"]
