"""The typical size of an unbounded control or a choice, found by trying every size there is."""

from __future__ import annotations

import math

import attrs
import numpy as np

from .._base.arguments import Array
from .._base.lazy import lazy
from .._calculus.flips import SAMPLES
from .._calculus.function import stacked
from .._calculus.tape import STEPS, term_sizes
from .arc import Arc

_RUNGS = 10.0 ** np.arange(-30.0, 30.5, 0.5)
# A change under this share of the value is round-off, and so is one this close to underflow.
_NOISE, _UNDERFLOW = 1e-9, 1e-250
# Away from its own scale a function is a power of the control. If the exponent changes by this
# much from one rung to the next, that marks the scale.
_BEND = 0.15
# These weights carry a parabola through three rungs on to the fourth. A function is curved if it
# leaves that by this share of its change.
_PARABOLA = np.vander([10**1.5], 3)[0] @ np.linalg.inv(np.vander(10.0 ** (np.arange(3) / 2)))
_CURVED = 0.05
# A movement is followed through at most so many states.
_DEEPEST = 8


def spread_weights(states: int) -> list[float]:
    """How much of a movement is passed on at each link of a chain of states that drive states."""
    return [1 / math.sqrt(depth) for depth in range(1, min(states, _DEEPEST))]


@attrs.frozen(eq=False, repr=False, slots=False)
class Ladder:
    """Entry j of `point` = (x0, a) climbs at this `time`, in the direction `side`.

    A size that is not found is NaN. A rate moves its state for the time `lasting`, and `coupling`
    (d, d) says how far each state's movement drives the others.
    """

    arc: Arc
    time: float
    point: Array
    j: int
    side: float
    coupling: Array
    lasting: float

    def _stage(self, x: Array, t: float) -> Array:
        """Rates, cost and path constraints at each rung, for states (d,) or (rungs, d)."""
        d = self.arc.states
        inputs = [*x.T, *self.point[d:]]
        inputs[self.j] = inputs[self.j] + self.side * _RUNGS
        outputs = self.arc.stage.values([*inputs, t, *self.arc.constants])
        found = stacked(outputs[: d + 1 + self.arc.paths], _RUNGS.shape)
        # These steps are lost in the entry's own digits, and their end would seem a bend.
        found[: _RUNGS.searchsorted(_NOISE * abs(self.point[self.j]))] = np.nan
        return found

    @lazy
    def _values(self) -> Array:
        return self._stage(self.point[: self.arc.states], self.time)

    @lazy
    def _changes(self) -> Array:
        arc, values = self.arc, self._values
        degrees = arc.stage.degrees([self.j])[: values.shape[1]]
        if max(degrees) < np.inf and not any(degrees[arc.states + 1 :]):
            return _changes(values)
        # As in exp(u) − 1, or on a constraint, round-off may be far larger than the value suggests.
        terms = term_sizes(arc.stage.tape, [*self.point, self.time, *arc.constants])
        return _changes(values, np.nan_to_num(terms[: values.shape[1]], posinf=0.0))

    @lazy
    def _moves(self) -> Array:
        moves = self.lasting * self._changes[:, : self.arc.states]
        for weight in spread_weights(self.arc.states):
            moves = np.maximum(moves, weight * moves @ self.coupling.T)
        return moves

    def felt(self, known: Array) -> float:
        """The least size that moves a state by its `known` size (d,), or acts like no quadratic."""
        felt, values = _any((self._moves >= known) & (known > 0)), self._values
        if max(self.arc.stage.degrees([self.j])[: values.shape[1]]) > 2:
            parabola = sum(weight * values[i : i - 3] for i, weight in enumerate(_PARABOLA))
            curved = np.abs(values[3:] - parabola) > _CURVED * self._changes[2:]
            felt[2:] |= (curved & _bends(self._changes)[2:]).any(axis=1)
        return _first(felt)

    def ample(self, known: Array) -> float:
        """The least size that moves every state that it can by its `known` size (d,); else zero."""
        enough = (self._moves >= known) & (known > 0)
        return float(_RUNGS[enough.argmax(axis=0) + 1].max(initial=0.0, where=enough.any(axis=0)))

    def bending(self) -> float:
        """The least size at which one term takes over from another, as at a parabola's vertex."""
        return _first(_any(_bends(self._changes)))

    def costing(self, cost: float) -> float:
        """The least size that costs this much if kept up on every arc."""
        whole = self.arc.count * self.arc.span
        return _first(whole * self._changes[:, self.arc.states] >= (cost or np.inf))

    def balancing(self, heights: Array) -> float:
        """The least size that moves a path constraint as far as its entry of `heights` (k,)."""
        rows = self._changes[:, self.arc.states + 1 :]
        return _first(_any((rows >= heights) & (heights > 0)))

    def through_states(self) -> float:
        """The least size that moves the states to where a cost bends, or to a constraint."""
        arc, d = self.arc, self.arc.states
        x = self.point[:d] + np.vstack([self._moves[0], self._moves])
        outputs = arc.junction.function.values([*x.T, arc.span, *arc.constants])
        ends = stacked(outputs[: 1 + arc.junction.targets], _RUNGS.shape)
        running = self._stage(x, self.time)[:, d : d + 1]
        total = ends[:, :1] + arc.count * arc.span * running
        changes = _changes(np.hstack([ends, running, total]))
        # Until a state's moves rise clear of round-off, their onset would pass for a bend.
        changes[: (self._moves > 0).argmax(axis=0).max() + 1] = 0.0
        felt = _any(_bends(changes))
        # A constraint that is only just met at the start says nothing of any size.
        misses = arc.junction.function.values([*self.point[:d], arc.span, *arc.constants])
        rows = [(ends[:, i], misses[i]) for i in range(1, ends.shape[1])]
        for row, t in enumerate(self._closest_times(), d + 1):
            start = arc.stage.values([*self.point, t, *arc.constants])[row]
            rows.append((self._stage(x, t)[:, row], start))
        for heights, start in rows:
            felt |= np.abs(heights[1:] - start) > (abs(start) or np.inf)
        return _first(felt)

    def _closest_times(self) -> list[float]:
        """When each path constraint is highest, if nothing moves."""
        arc, d = self.arc, self.arc.states
        if not (arc.paths and arc.timed):
            return [arc.span / 2] * arc.paths
        t = np.linspace(0.0, arc.span, SAMPLES)

        def inputs_at(t: Array) -> list[Array]:
            return [*self.point, t, *self.arc.constants]

        t = np.append(t, arc.stage.flips(STEPS, inputs_at, arc.span, ()))
        rows = arc.stage.values(inputs_at(t))[d + 1 : d + 1 + arc.paths]
        return [t[np.nan_to_num(row + 0 * t, nan=-np.inf).argmax()] for row in rows]


def _changes(values: Array, terms: Array | float = 0.0) -> Array:
    changes, sizes = np.abs(np.diff(values, axis=0)), np.maximum(np.abs(values[1:]), terms)
    return np.where(changes > _NOISE * sizes + _UNDERFLOW, changes, 0.0)


def _bends(changes: Array) -> Array:
    """Whether each column of `changes` has just bent, in the same shape."""
    bends = np.abs(
        np.diff(2 * np.log10(changes), 2, axis=0, prepend=np.full_like(changes[:2], np.nan))
    )
    return np.isfinite(bends) & (bends > _BEND)


def _any(flags: Array) -> Array:
    return np.asarray(flags.any(axis=1))


def _first(felt: Array) -> float:
    return float(_RUNGS[felt.argmax() + 1]) if felt.any() else np.nan
