"""Operations on small arrays, where NumPy's way in takes far longer than its arithmetic."""

from collections.abc import Iterable

import numpy as np

from .arguments import Array
from .kernels import kernel

# Up to so many rows, squaring a matrix again and again is quicker than LAPACK's eigenvalues.
_FEW_ROWS = 12


@kernel
def total(values: Array) -> float:
    """The sum of all entries."""
    return float(values.sum())


@kernel
def greatest(values: Array) -> float:
    """The greatest entry: NaN if there is one, and −inf if there is none."""
    return float(values.max(initial=-np.inf))


@kernel
def extremes(values: Array) -> tuple[Array, Array]:
    """The least and the greatest (k,) of each column of values (n, k)."""
    return values.min(axis=0, initial=np.inf), values.max(axis=0, initial=-np.inf)


@kernel
def beside(count: int, *parts: Array) -> Array:
    """Blocks (count, k) side by side. A part of shape (k,) serves every row."""
    return np.concatenate(
        [part if part.ndim == 2 else np.zeros((count, 1)) + part for part in parts], axis=1
    )


@kernel
def are_definite(matrices: Array) -> Array:
    """Whether each of these symmetric matrices (n, k, k) is finite and positive definite."""
    with np.errstate(all="ignore"):
        roots = np.sqrt(matrices.diagonal(axis1=1, axis2=2))
        scaled = matrices / (roots[:, :, None] * roots[:, None])
    finite = np.isfinite(scaled).all(axis=(1, 2))
    return finite & (np.linalg.eigvalsh(np.where(finite[:, None, None], scaled, 0)) > 0).all(axis=1)


def distinct(values: Iterable[float]) -> Array:
    """In rising order. `np.unique` would import all of `numpy.ma`."""
    return np.array(sorted(set(values)), dtype=float)


def runs_of(marked: Array) -> Array:
    """Where each run of true entries starts, and the index after its end: shape (k, 2)."""
    return np.flatnonzero(np.diff(np.concatenate([[0], marked, [0]]))).reshape(-1, 2)


def growth_rate(matrix: Array) -> float:
    """The largest eigenvalue of a finite matrix (d, d) with no negative entry."""
    return _squared_radius(matrix) if len(matrix) <= _FEW_ROWS else _radius(matrix)


def _radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0.0))


_squared_radius = kernel(_radius)
