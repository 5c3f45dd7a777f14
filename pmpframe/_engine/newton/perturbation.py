"""Push an iterate off a saddle. On an exact symmetry no slope leads away from one."""

from __future__ import annotations

import numpy as np

from ..._base.arguments import Array
from ..._protocols.step import ArcIterate, Iterate
from ..equations.system import ArcSystem, System

# The states move by about this share of their scales, in so many waves.
_SIZE, _WAVES = 0.03, 4


def perturbed(system: System, start: Iterate, seed: int, size: float = _SIZE) -> Iterate:
    """`start`, moved along slow random waves of the state."""
    random = np.random.default_rng(seed)

    def on_arc(system: ArcSystem, iterate: ArcIterate) -> ArcIterate:
        model, moving = system.model, system.model.arc.moving
        sizes = np.zeros((_WAVES, 2 * model.states))
        sizes[:, :moving] = (
            size * model.scales.state[:moving] * random.normal(size=(_WAVES, moving))
        )

        sizes[:, model.arc.held] = 0.0

        def push(t: Array) -> Array:
            return np.sin(np.pi * t[..., None] / model.span * (np.arange(_WAVES) + 0.5)) @ sizes

        nodes = iterate.nodes + push(system.node_times)
        ends = system.firsts + 1
        nodes[ends] = model.walled(nodes[ends], iterate.nodes[ends], 0.5)
        stages = iterate.stages + system.scheme.sample(system.mesh, push)
        return iterate._replace(nodes=nodes, stages=model.walled(stages, iterate.stages, 0.5))

    return tuple(map(on_arc, system.arcs, start))
