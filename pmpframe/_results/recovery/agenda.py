"""An arc's events, as a simulation meets them at the nodes of its mesh."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ..._base.arguments import Array
from ..._calculus.calls import tabulate
from ..._form.arc import Repeat
from ..._form.scales import stage_slopes
from ..._model.model import Model
from ..._model.resolution import event_times


class Agenda:
    """Those of a model, on a mesh that has a node for each.

    Attributes:
        sets: whether a held control is set at the start of each piece, shape (N,).
    """

    def __init__(self, model: Model, mesh: Array) -> None:
        self.sets = np.zeros(len(mesh) - 1, dtype=bool)
        self._due: dict[int, list[tuple[Repeat, Model, float]]] = defaultdict(list)
        times = event_times(model)[1] if model.repeats else []
        for repeat, own, t in zip(model.arc.repeats, model.repeats, times, strict=True):
            nodes = mesh.searchsorted(t)
            self.sets[nodes[: len(t) * repeat.holds]] = True
            for n, time in zip(nodes.tolist(), repeat.own_times.tolist(), strict=True):
                self._due[n].append((repeat, own, time))

    def act(self, n: int, x: Array, a: Array) -> tuple[Array, float, Array]:
        """The state after node n's events, their cost, and their largest miss: plain, and scaled.

        `a` is the control that is held from there on, if any is.
        """
        d, cost, misses = len(x), 0.0, np.zeros(2)
        for repeat, own, time in self._due.get(n, ()):
            inputs = np.concatenate([x, a if repeat.holds else [0.0], [time], own.constants])
            found = tabulate(own.arc.pointwise, inputs[None], d + 1 + own.arc.rows)[0]
            x, rows = x + repeat.step * found[:d], found[d + 1 :][: own.penalized]
            cost += repeat.step * found[d]
            if repeat.holds:  # To the last digit.
                x[own.arc.held] = a
            misses = np.maximum(misses, np.max([rows, rows / own.penalty.sizes], axis=1, initial=0))
        return x, cost, misses

    def slopes(self, n: int, x: Array, a: Array) -> Array:
        """How that state follows x and a: shape (D, D + m)."""
        d = len(x)
        found = np.eye(d, d + len(a))
        for repeat, own, time in self._due.get(n, ()):
            w, step = np.append(x, a if repeat.holds else 0.0), repeat.step
            event = stage_slopes(own.arc, w[None], np.array([time]), own.typical)
            x, slopes = x + step * event.values[0, :d], step * np.nan_to_num(event.jacobian[0, :d])
            found = found + slopes[:, :d] @ found
            if repeat.holds:
                found[:, d:] += slopes[:, d:]
        return found
