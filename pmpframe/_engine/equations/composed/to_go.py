"""The Hessian P of the cost to go at every node, by a Riccati sweep over Newton's equations.

It carries the d equations A Δx + B Δp = 0 back from the end, and P = −B⁻¹A. Unlike P itself, those
stay accurate near a fixed end. At a junction, what is chosen there is chosen anew.
"""

from __future__ import annotations

import numpy as np

from ...._base.arguments import Array
from .blocks import joined
from .linear import BlockLinear

# This makes B regular where P is infinite.
_FLOOR = 1e-17


def hessians(linear: BlockLinear) -> list[Array]:
    """Each arc's, shape (N + 1, d, d). It may raise `LinAlgError`."""
    blocks = joined([arc.equations for arc in linear.arcs])
    wide = len(blocks.end)
    rows = np.empty((len(blocks.left) + 1, wide, 2 * wide))
    rows[-1] = blocks.end
    for n in reversed(range(len(blocks.left))):
        # These combine the block and the later rows so that the later node has no part in them.
        turn = np.linalg.qr(np.vstack([blocks.right[n], rows[n + 1]]), "complete")[0]
        rows[n] = np.linalg.qr(blocks.left[n].T @ turn[: 2 * wide, 2 * wide :])[0].T
    every = -np.linalg.solve(rows[:, :, wide:] + _FLOOR * np.eye(wide), rows[:, :, :wide])
    found, first = [], 0
    for arc in linear.point.system.arcs:
        d, scales, last = arc.model.states, arc.model.scales, first + len(arc.node_times)
        found.append(every[first:last, :d, :d] * scales.cost / np.outer(scales.state, scales.state))
        first = last
    return found
