"""The control of an arc that holds it, and what the arc's events do in a flight."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._base.arguments import Array
from ..._base.curve import Curve
from ..._base.lazy import lazy
from ..._form.arc import Repeat
from ..._form.scales import stage_slopes
from ..accuracy.structure import blur
from ..equations.arc_point import ArcPoint

# A control rests on a bound within this share of the blur.
_ON_BOUND = 0.1


class Events:
    """Those of a solution on one arc. Any held control is cleaned, and keeps its limits exactly."""

    def __init__(self, point: ArcPoint) -> None:
        self._system, self._iterate = point.system, point.iterate
        if hold := point.system.model.arc.hold:
            nodes, stages, inner = (
                each.copy() for each in (*point.iterate[:2], point.iterate.events[0])
            )
            m, near = hold.arc.controls.size, _ON_BOUND * blur(point.system.model)
            inner[:, :m] = _cleaned(hold, inner[:, :m], near * self._sizes)
            events = inner, *point.iterate.events[1:]
            own = point.iterate._replace(nodes=nodes, stages=stages, events=events)
            self._iterate = point.system.holding(own)

    @property
    def _sizes(self) -> Array:
        return self._system.repeats[0].model.scales.control

    @lazy
    def path(self) -> Curve:
        """y at all times, with that control."""
        return self._system.dense(*self._iterate[:2])

    @property
    def switches(self) -> Array:
        """When the held control moves by more than its blur."""
        system, hold = self._system, self._system.repeats[0]
        moves = np.diff(self._iterate.events[0][:, : len(self._sizes)], axis=0) / self._sizes
        return system.node_times[hold.links[1:]][np.abs(moves).max(axis=1) > blur(system.model)]

    def jumps(self, mesh: Array) -> tuple[Array, Array] | None:
        """The piece (J,) of `mesh` that follows each jump, in order, and its map (J, d, d + 1).

        That takes the scaled deviation and a 1 to the next. None if nothing jumps.
        """
        if not (found := list(self._maps())):
            return None
        links, maps = map(np.concatenate, zip(*found, strict=True))
        order = links.argsort()
        return mesh.searchsorted(self._system.node_times[links[order]]), maps[order]

    def _maps(self) -> Iterator[tuple[Array, Array]]:
        model, nodes = self._system.model, self._iterate.nodes
        d, sizes = model.arc.moving, model.scales.state[: model.arc.moving]
        for own in (each for each in self._system.repeats if each.repeat.jumps):
            x, step = nodes[own.links, : model.states], own.repeat.step
            w = np.pad(x, ((0, 0), (0, 1)))
            found = stage_slopes(own.model.arc, w, own.times, own.model.typical)
            slopes = np.nan_to_num(found.jacobian[:, :d, :d], posinf=0.0, neginf=0.0)
            missed = x[:, :d] + step * found.values[:, :d] - nodes[own.links + 1, :d]
            maps = np.concatenate([(np.eye(d) + step * slopes) * sizes, missed[..., None]], axis=2)
            yield own.links, maps / sizes[:, None]

    def judged(self, mesh: Array, deviations: Array) -> tuple[float, Array]:
        """Their cost, and the largest scaled miss (n,) at the end of each piece of `mesh`.

        The flight has these `deviations` (n, d) there.
        """
        system, cost, misses = self._system, 0.0, np.zeros(len(mesh))
        moved = np.pad(deviations, ((1, 0), (0, system.model.states - deviations.shape[1])))
        for own, inner in zip(system.repeats, self._iterate.events, strict=True):
            model, node = own.model, mesh.searchsorted(system.node_times[own.links])
            x = self._iterate.nodes[own.links, : model.states] + moved[node]
            _, costs, rows = model.values(x, inner[:, : model.controls.size], own.times)
            cost += float(own.weights @ costs)
            shares = (rows / model.penalty.sizes).max(axis=1, initial=0.0)
            np.maximum.at(misses, np.maximum(node, 1), np.where(np.isnan(shares), np.inf, shares))
        return cost, misses[1:]


def _cleaned(hold: Repeat, a: Array, near: Array) -> Array:
    lower, upper = hold.arc.controls.lower, hold.arc.controls.upper
    return hold.limited(np.where(a < lower + near, lower, np.where(a > upper - near, upper, a)))
