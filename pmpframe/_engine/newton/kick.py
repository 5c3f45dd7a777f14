"""Push an iterate off a saddle. On an exact symmetry no slope leads away from one."""

from __future__ import annotations

import numpy as np

from ..._base.arguments import Array
from ..equations.point import Point
from ..equations.system import ArcIterate, ArcSystem, Iterate

# A kick moves the states by about this share of their scales, in so many waves.
_KICK, _WAVES = 0.03, 4


def kicked(point: Point, seed: int, size: float = _KICK) -> Iterate:
    """`point`, moved along slow random waves of the state."""
    random = np.random.default_rng(seed)

    def on_arc(system: ArcSystem, iterate: ArcIterate) -> ArcIterate:
        model, moving = system.model, system.model.arc.moving
        sizes = np.zeros((_WAVES, 2 * model.states))
        sizes[:, :moving] = (
            size * model.scales.state[:moving] * random.normal(size=(_WAVES, moving))
        )

        def push(t: Array) -> Array:
            return np.sin(np.pi * t[..., None] / model.span * (np.arange(_WAVES) + 0.5)) @ sizes

        nodes = iterate.nodes + push(system.mesh)
        nodes[1:] = model.walled(nodes[1:], iterate.nodes[1:], 0.5)
        stages = iterate.stages + system.scheme.sample(system.mesh, push)
        return iterate._replace(nodes=nodes, stages=model.walled(stages, iterate.stages, 0.5))

    return tuple(map(on_arc, point.system.arcs, point.iterate))
