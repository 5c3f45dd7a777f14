"""The Hessian P of the cost to go at every node, by a Riccati sweep over Newton's equations.

It carries the d equations A Δx + B Δp = 0 back from the end, and P = −B⁻¹A. Unlike P itself, those
stay accurate near a fixed end. At a junction, what is chosen there is chosen anew.
"""

from __future__ import annotations

import numpy as np

from ..._base.arguments import Array
from ..equations.blocks import joined
from ..equations.linear import Linear
from ..equations.point import Point
from ..equations.system import ArcSystem

# This makes B regular where P is infinite.
_FLOOR = 1e-17
# With its duration fixed, a target may be out of reach, and P as large as one over the target's
# scaled give. Freeing the duration then cancels that many digits, so the give is this at least.
_MIN_GIVE = 1e-10


def hessians(point: Point, singular_weight: float) -> list[Array]:
    """Each arc's, shape (N + 1, d, d). It may raise `LinAlgError`."""
    if any(model.arc.factors for model in point.system.models):
        point = Point(point.system.with_arcs(map(_softened, point.system.arcs)), point.iterate)
    equations = [arc.equations for arc in Linear(point, 0.0, singular_weight).arcs]
    blocks = joined(equations)
    wide = len(blocks.end)
    rows = np.empty((len(blocks.left) + 1, wide, 2 * wide))
    rows[-1] = blocks.end
    for n in reversed(range(len(blocks.left))):
        # These combine the block and the later rows so that the later node has no part in them.
        turn = np.linalg.qr(np.vstack([blocks.right[n], rows[n + 1]]), "complete")[0]
        rows[n] = np.linalg.qr(blocks.left[n].T @ turn[: 2 * wide, 2 * wide :])[0].T
    every = -np.linalg.solve(rows[:, :, wide:] + _FLOOR * np.eye(wide), rows[:, :, :wide])
    found, first = [], 0
    for arc in point.system.arcs:
        d, scales, last = arc.model.states, arc.model.scales, first + len(arc.mesh)
        found.append(every[first:last, :d, :d] * scales.cost / np.outer(scales.state, scales.state))
        first = last
    return found


def _softened(system: ArcSystem) -> ArcSystem:
    model, scales = system.model, system.model.scales
    give = (model.penalty.target_elasticity * scales.cost / scales.targets**2).min(
        initial=_MIN_GIVE
    )
    return system.with_model(leeway=model.leeway * np.sqrt(_MIN_GIVE / give))
