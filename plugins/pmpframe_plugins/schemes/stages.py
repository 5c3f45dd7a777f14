"""A partitioned Runge–Kutta rule's equations for its stages, and their elimination.

`tables` (2, s + 1, s) holds the Butcher matrix for the state and that for the costate, each with
the weights as its last row. The other shapes are those of `Scheme`.

Elimination is the largest part of a Newton step, so the kernel uses the equations' structure, as
`_stages.pyx` explains. Its twin does not, but takes a sparse LU for large, sparse models.
"""

import functools
from typing import NamedTuple

import numpy as np

from pmpframe.plugin import Array, keep_time, kernel

from .partitioned import blocks, entering, leaving, swapped
from .sparse_stages import Links, eliminate, thin

# Intervals are eliminated a part at a time, so that their matrices stay this small.
_ELEMENTS = 400_000


class _Matrices(NamedTuple):
    """For s stages and d states.

    `sources` orders the entries of an interval's Hessians by row, with the rows for p first.
    `coupling` (s + 1, 2d · s · 2d) weighs each of those in equation i.
    `defects` takes an interval's row (y_n, y_{n+1}, stages, Δt ∂H/∂y) to its defects. It is mostly
    zeros, but one matrix product is quicker than the many small operations that it stands for.
    """

    sources: Array
    coupling: Array
    defects: Array
    spread: Array
    identity: Array


@functools.lru_cache(maxsize=16)
def _matrices(tables: bytes, stages: int, states: int) -> _Matrices:
    (forward, backward), w = np.frombuffer(tables).reshape(2, -1, stages), 2 * states
    coupling = np.repeat(np.stack([forward, backward], axis=1), states, axis=1)
    coupling = np.repeat(coupling.reshape(stages + 1, -1), w, axis=1)
    spread, identity = np.tile(np.eye(w, w + 1), (stages, 1)), np.eye(stages * w)
    # The defects are linear in an interval's row, so those of the unit rows make their matrix.
    unit = np.eye(2 * (stages + 1) * w).reshape(-1, 2 * stages + 2, w)
    nodes, moves = unit[:, :2].reshape(-1, w), unit[:, -stages:]
    reached = np.dstack([forward @ moves[:, :, states:], backward @ moves[:, :, :states]])
    held = np.hstack([unit[:, 2:-stages], leaving(nodes)[::2, None]])
    defects = held - reached - entering(nodes)[::2, None]
    sources = swapped(np.arange(stages * w * w).reshape(1, stages, w, w))[0].swapaxes(0, 1).ravel()
    return _Matrices(sources, coupling, defects.reshape(len(unit), -1), spread, identity)


@kernel
def stage_defects(
    tables: Array, steps: Array, nodes: Array, stages: Array, gradient: Array
) -> Array:
    """As `Scheme.defects`."""
    n, s, w = stages.shape
    moves = steps[:, None] * gradient.reshape(n, s * w)
    rows = np.concatenate([nodes[:-1], nodes[1:], stages.reshape(n, s * w), moves], axis=1)
    return (rows @ _matrices(tables.tobytes(), s, w // 2).defects).reshape(n, s + 1, w)


@kernel
def eliminated(
    tables: Array, steps: Array, hessian: Array, defects: Array, links: Links | None
) -> tuple[Array, Array, Array, Array]:
    """The first three of a `Linearization`, and the stages' responses (N, s · 2d, 2d + 1).

    Those take (x_n, p_{n+1}, 1) to the stages' step. The Hessians must be symmetric.
    """
    n, s, w = hessian.shape[:3]
    sources, coupling, effects, spread, identity = _matrices(tables.tobytes(), s, w // 2)
    size = s * w
    responses, change = np.empty((n, size, w + 1)), np.empty((n, w, w + 1))
    responses[:], rhs = spread, -defects.reshape(n, size + w)
    responses[:, :, w] = rhs[:, :size]
    thinned = thin(hessian, links)
    (hessian, links), is_sparse = thinned or (hessian, links), thinned is not None
    chunk = 1 if is_sparse else max(_ELEMENTS // size**2, 1)
    for start in range(0, n, chunk):
        keep_time()
        part, linked = slice(start, start + chunk), None
        slopes = (steps[part, None] * hessian[part].reshape(-1, size * w)).take(sources, axis=1)
        if links is not None:
            pushes = steps[part, None, None] * links[0][part].reshape(len(slopes), size, -1)
            linked = effects[-size:].T @ pushes, links[1][part]
        if is_sparse:
            responses[start], change[start] = eliminate(
                slopes[0], coupling, linked, responses[start]
            )
            continue
        terms = (slopes[:, None] * coupling).reshape(-1, size + w, size)
        if linked is not None:
            terms -= linked[0] @ linked[1]
        responses[part] = np.linalg.solve(identity - terms[:, :size], responses[part])
        np.matmul(terms[:, size:], responses[part], out=change[part])
    return *blocks(change[:, :, :w]), change[:, :, w] + rhs[:, size:], responses


@kernel
class Elimination:
    """`eliminated` as its `first`, ready for other defects. Only the kernel keeps the factors."""

    def __init__(
        self, tables: Array, steps: Array, hessian: Array, defects: Array, links: Links | None
    ) -> None:
        self._matrix, self._links = (tables, steps, hessian), links
        self.first = eliminated(tables, steps, hessian, defects, links)

    def again(self, defects: Array) -> tuple[Array, Array]:
        """The right side (N, 2d) for these, and the responses' last column (N, s · 2d)."""
        rhs, responses = eliminated(*self._matrix, defects, self._links)[2:]
        return rhs, responses[:, :, -1]


@kernel
def stage_step(responses: Array, step: Array) -> Array:
    """As `Linearization.stage_step`."""
    (n, size), w = responses.shape[:2], step.shape[1]
    moved = np.matvec(responses[:, :, :w], entering(step))
    return (moved + responses[:, :, w]).reshape(n, size // w, w)
