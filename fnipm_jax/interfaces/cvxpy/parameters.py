"""The values of a layer's parameters: their shapes, their attributes, and their place in the vector θ."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from fnipm_jax.problems.base import as_array
from fnipm_jax.problems.precision import namespace, refuse_masked
from fnipm_jax.problems.sparse import is_sparse
from fnipm_jax.problems.structure import INFINITY

SLACK = 1e-10
"""How far a value may pass a sign or a bound, as in CVXPY."""


def part_count(parameter: cp.Parameter, gp: bool) -> int:
    """How many parts of θ a parameter has: its value, and possibly its imaginary part or its logarithm."""
    return 1 + (parameter.is_complex() or _has_logarithm(parameter, gp))


def _has_logarithm(parameter: cp.Parameter, gp: bool) -> bool:
    return gp and parameter.is_pos()


def read(parameters: Sequence[cp.Parameter], given: Sequence[Any]) -> tuple[list[tuple[Any, ...]], int | None]:
    """Each value's real part and, for a complex parameter, its imaginary part; and the length of the batch."""
    if len(given) != len(parameters):
        names = ", ".join(parameter.name() for parameter in parameters)
        raise TypeError(f"the layer takes {len(parameters)} values ({names}), but was given {len(given)}")
    values, counts = [], {}
    for parameter, value in zip(parameters, given, strict=True):
        name, shape = f"parameter {parameter.name()}", parameter.shape
        if value is None:
            raise TypeError(f"{name} needs a value, but was given None")
        refuse_masked(name, value)
        parts = (value,)
        if parameter.is_complex():
            value = value.todense() if is_sparse(value) else value
            value = value if isinstance(value, jax.Array) else np.asarray(value)
            parts = value.real, value.imag  # type: ignore[assignment]
        values.append(tuple(as_array(name, part) for part in parts))
        found = np.shape(values[-1][0])
        if found[1:] == shape and found:
            counts[parameter.name()] = found[0]
        elif found != shape:
            batched = ", ".join(["B", *map(str, shape)]) if shape else "B,"
            raise ValueError(f"{name} must have shape {shape}, or ({batched}) for a batch, not {found}")
    if len(set(counts.values())) > 1:
        lengths = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise ValueError(f"the parameters' batch axes must have one length, but {lengths}")
    return values, next(iter(counts.values()), None)


def parts_of(parameter: cp.Parameter, given: tuple[Any, ...], gp: bool, finite: bool) -> tuple[list[Any], Any]:
    """A value's parts of θ, each (..., size), and whether it is valid, (...).

    CVXPY's cone program is equivalent to the problem only for values that have the parameter's attributes.
    An invalid value is replaced, so that its derivative is zero.
    """
    xp, axes = namespace(given[0]), tuple(range(-parameter.ndim, 0))
    if parameter.attributes["hermitian"] or any(
        parameter.attributes[key] for key in ("symmetric", "PSD", "NSD")
    ):
        given = tuple((part + sign * part.mT) / 2 for part, sign in zip(given, (1, -1), strict=False))
    if (stored := _stored_entries(parameter)) is not None:
        given = tuple(xp.where(stored, part, 0) for part in given)
    value, logarithm = given[0], _has_logarithm(parameter, gp)
    holds = [abs(part) < INFINITY if finite else ~xp.isnan(part) for part in given]
    lower, upper = _bounds(parameter)
    if logarithm:
        holds.append(value > 0)
    if (lower > -np.inf).any() or (upper < np.inf).any():
        holds += [value >= lower.astype(value.dtype) - SLACK, value <= upper.astype(value.dtype) + SLACK]
    valid = xp.stack([xp.all(each, axes) for each in holds]).all(0)
    if parameter.attributes["PSD"] or parameter.attributes["NSD"]:
        matrix = value + 1j * given[1] if len(given) > 1 else value
        valid &= _is_semidefinite(matrix if parameter.attributes["PSD"] else -matrix)
    flat = (*valid.shape, parameter.size)
    parts = [xp.where(valid[..., None], part.reshape(flat), int(logarithm)) for part in given]
    return [*parts, xp.log(parts[0])] if logarithm else parts, valid


def _stored_entries(parameter: cp.Parameter) -> np.ndarray | None:
    """Where a diagonal or sparse parameter has entries."""
    if parameter.attributes["diag"]:
        return np.eye(parameter.shape[0], dtype=bool)
    if parameter.sparse_idx is None:
        return None
    stored = np.zeros(parameter.shape, bool)
    stored[parameter.sparse_idx] = True
    return stored


def _bounds(parameter: cp.Parameter) -> tuple[np.ndarray, np.ndarray]:
    bounds: Any = parameter.bounds or (-np.inf, np.inf)
    lower, upper = (np.asarray(bound.toarray() if sp.issparse(bound) else bound, float) for bound in bounds)
    return (
        np.maximum(lower, 0) if parameter.is_nonneg() else lower,
        np.minimum(upper, 0) if parameter.is_nonpos() else upper,
    )


def _is_semidefinite(matrix: Any) -> Any:
    """Whether no eigenvalue is below -√eps times the largest entry, for matrices (..., n, n)."""
    xp, limits = namespace(matrix), np.finfo(matrix.dtype)
    matrix = xp.where(xp.isfinite(matrix), matrix, 0)
    shift = limits.eps**0.5 * abs(matrix).max((-2, -1), keepdims=True) + limits.tiny**0.5
    raised = matrix + shift * np.eye(matrix.shape[-1], dtype=limits.dtype)
    if xp is np:
        return np.linalg.eigvalsh(raised)[..., 0] > 0
    return jnp.isfinite(jnp.linalg.cholesky(jax.lax.stop_gradient(raised))).all((-2, -1))
