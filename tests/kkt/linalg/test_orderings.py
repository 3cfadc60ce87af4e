"""Fill-reducing orders."""

import sys

import numpy as np
import scipy.sparse as sp

from fnipm_jax.kkt.linalg import symbolic


def test_without_metis_the_order_is_minimum_degree(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    graph = sp.csr_array(sp.diags_array([np.ones(29), np.ones(29)], offsets=[-1, 1]))
    assert np.array_equal(symbolic.nested_dissection(graph), symbolic.minimum_degree(graph))
