"""Eliminate an interval's stages by a sparse LU, where each state meets only a few others."""

import numpy as np

from pmpframe.plugin import Array

Links = tuple[Array, Array]

# From so many unknowns in an interval, a sparse LU is quicker if under this share of H'' is filled.
_LARGE, _SPARSE = 180, 0.1
# Factors stand for a block if they miss it by under this share of its largest entry.
_ROUND_OFF = 1e-13


def thin(hessian: Array, links: Links | None) -> tuple[Array, Links | None] | None:
    """The same equations with a sparse Hessian (N, s, 2d, 2d), if they are large and can have one.

    A control that acts on many states fills ∂²H/∂p², but with a low rank. That becomes more links.
    """
    n, s, w = hessian.shape[:3]
    if s * w < _LARGE:
        return None
    d, filled, most = w // 2, np.count_nonzero(hessian), _SPARSE * hessian.size
    if filled < most:
        return hessian, links
    blocks = -hessian[:, :, d:, d:].reshape(-1, d, d)
    if filled - np.count_nonzero(blocks) >= most or (roots := _roots(blocks)) is None:
        return None
    rest, rank = hessian.copy(), roots.shape[2]
    rest[:, :, d:, d:] = 0.0
    spread = np.zeros((n, s, w, s, rank))
    for i in range(s):
        spread[:, i, d:, i] = roots[i::s]
    left, right = -spread.reshape(n, s, w, -1), spread.reshape(n, s * w, -1).mT
    if links is not None:
        left, right = np.concatenate([left, links[0]], axis=3), np.hstack([right, links[1]])
    return rest, (left, right)


def _roots(blocks: Array) -> Array | None:
    """L (k, d, r) with L Lᵀ equal to each of the blocks (k, d, d), if a small r will do."""
    from scipy.linalg import lapack

    count, d = blocks.shape[:2]
    roots, widest = np.zeros((count, d, int(_SPARSE * d))), 1
    for block, root in zip(blocks, roots, strict=True):
        factor, order, rank, _ = lapack.dpstrf(block, lower=True)
        if rank > roots.shape[2]:
            return None
        root[order - 1, :rank], widest = np.tril(factor[:, :rank]), max(widest, rank)
        if not np.abs(root @ root.T - block).max() <= _ROUND_OFF * np.abs(block).max():
            return None
    return roots[:, :, :widest]


def eliminate(
    slopes: Array, coupling: Array, linked: Links | None, right: Array
) -> tuple[Array, Array]:
    """One interval's responses and change, as `eliminated` has them."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    size, filled = len(right), np.flatnonzero(slopes)
    places = (np.arange(len(coupling))[:, None] * slopes.size + filled).ravel()
    entries = (slopes[filled] * coupling[:, filled]).ravel()
    terms = sparse.csr_array((entries, np.divmod(places, size)), (coupling.size // size, size))
    matrix = terms[:size]
    if linked is not None:  # Each link is one more unknown, since their product would be dense.
        pushes, reads = linked[0][0], linked[1][0]
        terms = sparse.hstack([terms, sparse.csr_array(-pushes)], format="csr")
        matrix = sparse.vstack(
            [terms[:size], sparse.csr_array(np.pad(reads, ((0, 0), (0, len(reads)))))]
        )
        right = np.pad(right, ((0, len(reads)), (0, 0)))
    try:
        found = splu((sparse.eye_array(len(right)) - matrix).tocsc()).solve(right)
    except RuntimeError as error:  # SuperLU's word for a singular matrix.
        raise np.linalg.LinAlgError(str(error)) from error
    return found[:size], terms[size:] @ found
