"""Where along an arc the model stops being defined, as far as its trace shows."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from .._base.arguments import Array
from .._base.lazy import lazy
from .._base.small import beside
from .._calculus.edges import edges, poles
from .._calculus.function import stacked
from .._calculus.tape import Tape
from .._calculus.traced import Function, traced
from .walls import Wall, traced_walls

# The model is tried this share of the way beyond a supposed edge.
_BEYOND = 1e-3


@attrs.frozen(eq=False, repr=False, slots=False)
class Domain:
    """That of an arc's `stage`, in its first `moving` states.

    The `control` (m,) is any that acts, since one of zero may switch off the term with the pole.
    """

    stage: Function
    moving: int
    control: Array
    constants: Array

    def _edges(self, roots: bool) -> Tape | None:
        controls = range(self.stage.variables - self.control.size, self.stage.variables)
        return edges(self.stage.tape, range(self.moving), controls, roots)

    @lazy
    def _divisors(self) -> Tape | None:
        return self._edges(roots=False)

    @lazy
    def edges(self) -> Function | None:
        """What is zero on them, as a function of the inputs of `stage`. None if none is known."""
        if (tape := self._edges(roots=True)) is None:
            return None
        return traced(tape, self.stage.variables, self.stage.constants)

    @property
    def has_edges(self) -> bool:
        """Whether the states may take it to a pole, or to the end of a root or a logarithm."""
        return self.stage.is_veiled(range(self.moving)) or self.edges is not None

    @lazy
    def has_poles(self) -> bool:
        """Whether it is known to divide by something that the states may take to zero."""
        return self._divisors is not None

    def pole_after(self, x: Array, t: Array) -> int | None:
        """One of the states x (n, D) at times t (n,) from which the next lies across a pole."""
        return min(self._poles(x, t), default=None)

    def _poles(self, x: Array, t: Array) -> list[int]:
        if self._divisors is None:
            return []

        def inputs_of(points: Array) -> list[Any]:
            *states, times = [points[..., i] for i in range(points.shape[-1])]
            return [*states, *self.control, times, *self.constants]

        return poles(self.stage.tape, self._divisors, beside(len(t), x, t[:, None]), inputs_of)

    def fences(self, x: Array, t: float) -> list[Wall]:
        """The edges that are plain bounds on one state, as walls around x (D,) with no rows."""
        if self.edges is None:
            return []
        outputs = range(len(self.edges.tape.outputs))
        if not (walls := traced_walls(self.edges, outputs, x.size, self.constants)):
            return []
        # The way goes from x to just beyond each of them in turn.
        gaps, way = [x[wall.state] - wall.level for wall in walls], np.tile(x, (2 * len(walls), 1))
        for k, (wall, gap) in enumerate(zip(walls, gaps, strict=True)):
            way[2 * k + 1, wall.state] = wall.level - _BEYOND * gap
        found = self.stage.values([*way.T, *self.control, t, *self.constants])
        defined = np.isfinite(stacked(found, (len(way),)))
        ends = np.asarray((defined[::2] & ~defined[1::2]).any(axis=1))
        if not ends.all():
            ends[np.array(self._poles(way, np.full(len(way), t)), dtype=int) // 2] = True
        kept = (each for each in zip(walls, gaps, ends, strict=True) if each[1] and each[2])
        return [wall._replace(sign=-float(np.sign(gap))) for wall, gap, _ in kept]

    def nearness(self, x: Array, t: Array, typical: Array) -> Array | None:
        """For each of k edges, the share of the way to it per unit of each state: (n, k, D).

        One that the states x (n, D) cross as they are is no edge after all, and gets zeros.
        """
        if self.edges is None:
            return None
        w = beside(len(t), x, self.control)
        weights = np.zeros((len(t), len(self.edges.tape.outputs)))
        values, slopes, _, _ = self.edges.derivatives(w, t, self.constants, weights, typical)
        apart = (values > 0).all(axis=0) | (values < 0).all(axis=0)
        found = slopes[:, :, : x.shape[1]] / values[:, :, None]
        return np.where(np.reshape(apart, (-1, 1)) & np.isfinite(found), found, 0.0)
