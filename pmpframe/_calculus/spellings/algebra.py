"""Linear algebra: solving, inverting, and sparse matrices."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..refusal import Untraceable
from ..symbols import (
    ADAPTERS,
    Symbol,
    elementwise,
    holds_symbols,
    numeric,
    objects,
    wrap,
)

# Up to this size cofactors are the shortest way, and need no pivots.
_SMALL = 3
# SciPy's keywords that only say how to get the result.
_HINTS = ("overwrite_a", "overwrite_b", "check_finite")
_WHOLE = ("gen", "general", None)
# With these SciPy reads only one triangle.
_HALF = ("sym", "symmetric", "pos", "positive definite")


def _array(value: Any) -> Any:
    return numeric(wrap(objects(value)))


def _cofactor(matrix: Any, i: int, j: int) -> Any:
    minor = np.delete(np.delete(matrix, i, axis=0), j, axis=1)
    return _det(minor) * (-1.0) ** (i + j)


def _det(a: Any) -> Any:
    matrix = objects(a)
    if len(matrix) > _SMALL:
        return _eliminated(matrix, matrix[:, :0])[1]
    if len(matrix) <= 1:
        return matrix[0, 0] if len(matrix) else 1.0
    return sum(matrix[0, j] * _cofactor(matrix, 0, j) for j in range(len(matrix)))


def _is_definite(matrix: Any) -> bool:
    """Whether it is symmetric and positive definite at the probes, as a mass matrix always is."""
    symbol = next((entry for entry in matrix.flat if isinstance(entry, Symbol)), None)
    if symbol is None or not all(isinstance(e, Symbol | float | int) for e in matrix.flat):
        return False
    tried = symbol.recorder.sample(list(matrix.flat)).reshape(-1, *matrix.shape)
    symmetric = np.isfinite(tried).all() and np.allclose(tried, tried.mT, rtol=1e-9, atol=0)
    return bool(symmetric and (np.linalg.eigvalsh(tried) > 0).all())


def _eliminated(matrix: Any, right: Any) -> tuple[Any, Any]:
    """The solution and the determinant. Pivots are chosen by `where`, unless none is needed."""
    size, pivots, det = len(matrix), not _is_definite(matrix), 1.0
    rows = wrap(np.column_stack([matrix, right]))
    for k in range(size):
        for i in range(k + 1, size if pivots else 0):
            swap, pair = abs(rows[k, k]) < abs(rows[i, k]), (rows[k].copy(), rows[i].copy())
            rows[k] = elementwise("where", swap, pair[1], pair[0])
            rows[i] = elementwise("where", swap, pair[0], pair[1])
            det = det * (1.0 - 2.0 * swap)
        det = det * rows[k, k]
        # A determinant is zero from here on if the pivot is, whereas a solution is undefined.
        rows[k] = rows[k] / (
            rows[k, k] if right.size or not pivots else rows[k, k] + (rows[k, k] == 0)
        )
        rows[k + 1 :] = rows[k + 1 :] - rows[k + 1 :, k, None] * rows[k]
    for k in reversed(range(size)):
        rows[:k, size:] = rows[:k, size:] - rows[:k, k, None] * rows[k, size:]
    return rows[:, size:], det


def _solve(a: Any, b: Any, **options: Any) -> Any:
    matrix, right = _array(a), wrap(objects(b))
    matrix = matrix.T if options.pop("transposed", False) else matrix
    kind, lower = options.pop("assume_a", None), options.pop("lower", False)
    if kind not in (*_WHOLE, *_HALF) or set(options) - set(_HINTS):
        raise Untraceable("call solve with a whole matrix, and no option that picks a part of it")
    if matrix.ndim != 2:
        raise Untraceable("solve with one matrix at a time")
    if kind in _HALF:
        is_read = np.tri(len(matrix), dtype=bool)
        matrix = wrap(np.where(is_read if lower else is_read.T, objects(matrix), objects(matrix).T))
        matrix = numeric(matrix)
    if not holds_symbols(matrix):
        return np.linalg.inv(matrix) @ right
    if (size := len(matrix)) > _SMALL:
        return _eliminated(objects(matrix), objects(right))[0].reshape(right.shape)
    adjugate = [[_cofactor(objects(matrix), j, i) for j in range(size)] for i in range(size)]
    return wrap(objects(adjugate)) @ right / _det(matrix)


def _inv(a: Any, **options: Any) -> Any:
    return _solve(a, np.eye(len(a)), **options)


def _norm(a: Any, ord: Any = None, axis: Any = None, keepdims: bool = False, **_: Any) -> Any:
    array = wrap(objects(a))
    vector = array.ndim <= 1 or isinstance(axis, int)
    options = {"axis": axis, "keepdims": keepdims}
    if ord in (None, "fro") or (vector and ord == 2):
        return np.sqrt(np.sum(array.real**2 + array.imag**2, **options))
    if not vector or ord == 0:
        raise Untraceable("take the norm of a vector, or the Frobenius norm of a matrix")
    if np.isinf(ord):
        return (np.max if ord > 0 else np.min)(np.abs(array), **options)
    return np.sum(np.abs(array) ** ord, **options) ** (1 / ord)


def _factored(name: str, factors: Any, b: Any, *rest: Any, **options: Any) -> Any:
    """One of SciPy's solvers with a matrix of numbers, which is linear in b."""
    from scipy import linalg

    if holds_symbols(factors):
        raise Untraceable(f"call solve instead of {name} on a matrix that changes")
    return getattr(linalg, name)(numeric(factors), np.eye(len(b)), *rest, **options) @ _array(b)


def _sparse_times(matrix: Any, other: Any) -> Any:
    right, entries = wrap(objects(other)), matrix.tocoo()
    found = wrap(np.full((matrix.shape[0], *right.shape[1:]), 0.0, dtype=object))
    for i, j, value in zip(entries.row, entries.col, entries.data.tolist(), strict=True):
        found[i] = found[i] + value * right[j]
    return found


def _times_sparse(matrix: Any, other: Any) -> Any:
    return _sparse_times(matrix.T, objects(other).T).T


def _starred(product: Callable[[Any, Any], Any], matrix: Any, other: Any) -> Any:
    """`*`, which multiplies matrices only for SciPy's older classes."""
    from scipy.sparse import isspmatrix

    if isspmatrix(matrix) and np.ndim(other):
        return product(matrix, other)
    return matrix.toarray() * wrap(objects(other))


def _sparse_solve(matrix: Any, b: Any) -> Any:
    return _solve(matrix.toarray(), b)


for _library in ("numpy", "scipy"):
    ADAPTERS |= {f"{_library}.solve": _solve, f"{_library}.inv": _inv, f"{_library}.norm": _norm}
    ADAPTERS[f"{_library}.det"] = _det
ADAPTERS |= {
    f"scipy.{name}": functools.partial(_factored, name)
    for name in ("cho_solve", "lu_solve", "solve_triangular")
}
ADAPTERS |= {
    "scipy._spbase.__matmul__": _sparse_times,
    "scipy._spbase.dot": _sparse_times,
    "scipy._spbase.__rmatmul__": _times_sparse,
    "scipy._spbase.__mul__": functools.partial(_starred, _sparse_times),
    "scipy._spbase.__rmul__": functools.partial(_starred, _times_sparse),
    "scipy.spsolve": _sparse_solve,
}
