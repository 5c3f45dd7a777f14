"""The junctions that repeat within an arc: their place among its nodes, and their unknowns.

An arc's nodes are joined by links. Each link is an interval or an event, so a time with events has
one node before each of them, and one after the last. With y = (x, p) at its two nodes, an event is
a step of symplectic Euler: x⁺ = x + h H_p and p = p⁺ + h H_x, with H read at (x, p⁺).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.arguments import Array
from ..._base.lazy import lazy
from ..._base.small import beside
from ..._form.arc import Repeat
from ..._model.model import Model
from ..._model.resolution import event_times
from ..._protocols.components import Expansion, Smoother
from .lifted import LiftedSmoothing
from .smoothing import Stages

# A path is read this share of the time before an event.
_JUST_BEFORE = 1 - 1e-13


class Links(NamedTuple):
    """The M links of an arc. Link i leads from node i to node i + 1.

    Attributes:
        intervals: which they are, shape (N,).
        events: those of each repeat, shapes (K,).
        times: the nodes', shape (M + 1,).
    """

    intervals: Array
    events: list[Array]
    times: Array

    @classmethod
    def of(cls, model: Model, mesh: Array) -> Links:
        """On a mesh that has a node for each event."""
        counts, events = np.zeros(len(mesh), dtype=int), []
        for repeat, times in zip(model.arc.repeats, event_times(model)[1], strict=True):
            counts += np.bincount(nodes := mesh.searchsorted(times), minlength=len(mesh))
            events.append(nodes + repeat.ranks)
        return cls(np.arange(len(mesh) - 1) + counts.cumsum()[:-1], events, mesh.repeat(counts + 1))

    def spread(self, rows: Array) -> Array:
        """From a row for each interval to one for each link, with zeros for the events."""
        found = np.zeros((len(self.times) - 1, *rows.shape[1:]))
        found[self.intervals] = rows
        return found

    def sample(self, path: Callable[[Array], Array]) -> Array:
        """y at the nodes, from a path that may jump. Between events at one time it is a guess."""
        nodes, events = path(self.times).copy(), np.concatenate(self.events)
        before, d = path(_JUST_BEFORE * self.times[events]), nodes.shape[1] // 2
        nodes[events, :d] = before[:, :d]
        firsts = np.append(True, np.diff(self.times) > 0)[events]
        nodes[events[firsts], d:] = before[firsts, d:]
        return nodes


class RepeatSystem:
    """A repeat's model under a lifted smoother. Its `links` are its events among the arc's.

    Attributes:
        times: its own, shape (K,), and `weights` has its step for each.
    """

    def __init__(self, repeat: Repeat, model: Model, smoother: Smoother, links: Array) -> None:
        self.repeat, self.model, self.smoother, self.links = repeat, model, smoother, links
        self.smoothing = LiftedSmoothing(smoother)
        self.times, self.weights = repeat.own_times, np.full(len(links), repeat.step)

    def y(self, nodes: Array) -> Array:
        """(x, p⁺) at its events, shape (K, 2d), from the arc's nodes or from their changes."""
        d = self.model.states
        return np.concatenate([nodes[self.links, :d], nodes[self.links + 1, d:]], axis=1)

    def defects(self, nodes: Array, gradient: Array) -> Array:
        """Those of x⁺ and of p, shape (K, 2d), given ∂H/∂y."""
        d, step = self.model.states, self.repeat.step
        rise = nodes[self.links + 1] - nodes[self.links]
        parts = rise[:, :d] - step * gradient[:, d:], -rise[:, d:] - step * gradient[:, :d]
        return np.concatenate(parts, axis=1)

    def lift(self, nodes: Array) -> Array:
        """Unknowns to start from. A hold's controls are near the held states after it."""
        model, x = self.model, nodes[self.links, : self.model.states]
        own = nodes[self.links + 1, model.arc.held] if self.repeat.holds else model.centre
        return self.smoothing.lift(model, x, beside(len(x), own), self.times)


def hold_still(links: Links, held: slice, nodes: Array, stages: Array, inner: Array) -> None:
    """Set the `held` states to the controls in the hold's `inner`, in place.

    A step shortens each control alone, to keep it in its set. The states must not run ahead.
    """
    pieces = links.events[0].searchsorted(np.arange(1, len(nodes))) - 1
    nodes[1:, held] = inner[pieces, : held.stop - held.start]
    stages[:, :, held] = nodes[links.intervals, None, held]


class RepeatPoint:
    """A repeat at an iterate. Its step gives it an `expansion`, as it does an `ArcPoint`."""

    expansion: Expansion

    def __init__(self, system: RepeatSystem, nodes: Array, inner: Array) -> None:
        self.system, self.nodes, self.inner = system, nodes, inner

    @lazy
    def at(self) -> Stages:
        """p⁺, x and the time of its events."""
        y, d = self.system.y(self.nodes), self.system.model.states
        return Stages(self.system.model, y[:, d:], y[:, :d], self.system.times)

    @property
    def controls(self) -> Array:
        """Shape (K, m)."""
        return np.asarray(self.expansion.smoothed.control)

    def rows(self) -> Array:
        """Its path constraints, shape (K, k)."""
        model, _, x, t = self.at
        return model.values(x, self.controls, t)[2] if model.arc.paths else np.zeros((len(t), 0))


def prepared(
    model: Model, smoothers: Sequence[Smoother], delta: float, links: Links
) -> tuple[RepeatSystem, ...]:
    """The model's, with their `smoothers` brought to this δ."""
    parts = zip(model.arc.repeats, model.repeats, smoothers, links.events, strict=True)
    return tuple(
        RepeatSystem(repeat, own, smoother.refined(delta / smoother.delta), events)
        for repeat, own, smoother, events in parts
    )
