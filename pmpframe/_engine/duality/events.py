"""One arc's events in the dual: the costate's jumps, and their terms."""

from __future__ import annotations

import numpy as np

from ..._base.arguments import Array
from ..equations.arc_point import ArcPoint
from ..equations.repeats import RepeatPoint
from .tangents import Lagrangian, Tangent


class Events:
    """Those of an arc, whose nodes have the states x. Each is a step x ↦ x + h f."""

    def __init__(self, point: ArcPoint, x: Array, weight: float) -> None:
        self._parts = [(own, Lagrangian(own, own.system.model, weight)) for own in point.repeats]
        self._x, d = x, x.shape[1]
        self._after = np.zeros((len(x) if point.repeats else 0, d))
        self._maps: dict[int, tuple[Array, Array]] = {}
        for own, lagrangian in self._parts:
            tangent, h = self._tangent(own, lagrangian, own.at.p), own.system.repeat.step
            pairs = zip(h * tangent.flow.mT, h * tangent.forcing, strict=True)
            self._maps |= zip(own.system.links.tolist(), pairs, strict=True)

    def _tangent(self, own: RepeatPoint, lagrangian: Lagrangian, p: Array) -> Tangent:
        return lagrangian.at(p, self._x[own.system.links], lagrangian.u, lagrangian.z, own.at.t)

    def aims(self, costates: Array) -> Array:
        """The solution's at the nodes, changed so that a held control with no bound is level."""
        for own, lagrangian in self._parts[:1]:
            if own.system.repeat.holds:
                held, d = own.system.model.arc.held, self._x.shape[1]
                controls = slice(d, d + held.stop - held.start)
                is_open = np.isinf(lagrangian.upper - lagrangian.lower)[controls]
                slopes = self._tangent(own, lagrangian, own.at.p).slopes[:, controls]
                costates[own.system.links + 1, held] -= own.system.repeat.step * slopes * is_open
        return costates

    def back(self, p: Array, node: int, to: int) -> Array:
        """The costate at the node `to`, from p at a later one with only events between."""
        for link in reversed(range(to, node)):
            self._after[link], (flow, forcing) = p, self._maps[link]
            p = p + flow @ p + forcing
        return p

    def terms(self) -> list[float]:
        """Theirs, once the costate has gone `back` over all."""
        found = []
        for own, lagrangian in self._parts:
            links, h, d = own.system.links, own.system.repeat.step, self._x.shape[1]
            tangent, x = self._tangent(own, lagrangian, self._after[links]), self._x[links]
            maps = [self._maps[link] for link in links.tolist()]
            taken = np.array(
                [f @ p + g for (f, g), p in zip(maps, self._after[links], strict=True)]
            )
            tangent.slopes[:, :d] -= taken / h
            falls = lagrangian.fall(
                tangent, np.hstack([x, lagrangian.u]), np.ones(x.shape, bool), h
            )
            found += [h * tangent.value.sum(), -np.vdot(taken, x), -h * falls.sum()]
        return found
