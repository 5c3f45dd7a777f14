"""The standard form of every problem: junction, arc, junction, ..., arc, junction.

An arc runs over a fixed span of its own time, from 0. The junction that ends it has a cost and
constraints, and gives the next arc its first states. The next arc's other states are that
junction's free variables, its `choices`. The first junction is only numbers and choices.

Within an arc a junction may repeat, as a `Repeat`. Each of its occurrences is an event.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import attrs
import numpy as np

from .._base.arguments import Array
from .._base.lazy import lazy
from .._calculus.kinks import LIFTED, Unkinked, unkink
from .._calculus.opaque import CORNER
from .._calculus.refuting import Pointwise
from .._calculus.rounding import Corners, corners_of
from .._calculus.tape import KINKS, WAVES
from .._calculus.traced import Function
from .._statement.controls import Box, ControlSet, FiniteSet
from .._statement.geometry import middle, sample
from .._statement.problem import Problem
from .domain import Domain
from .walls import Wall

# A choice starts this share of its size inside its bounds, since a barrier holds it there.
_INSIDE = 0.02
# A bound under this share of the guess is as good as zero.
_NEXT_TO_NOTHING = 1e-3
# Components need a control, so an arc without any gets this one.
PINNED = Box(0.0, 0.0)


class Choice(NamedTuple):
    """A constant state that the solver chooses, strictly between its bounds.

    Attributes:
        size: its typical size, or zero if its own magnitude is the best guide.
        factor: whether it multiplies the whole model. It is then positive, and changes by ratios.
    """

    guess: float
    lower: float
    upper: float
    size: float = 0.0
    factor: bool = False

    def inside(self, value: float, size: float = 0.0) -> float:
        """`value`, moved clear of the bounds. `size` serves if nothing else is known."""
        value = min(max(value, self.lower), self.upper)
        margin = _INSIDE * min(self.upper - self.lower, self.size or abs(value) or size)
        return min(max(value, self.lower + margin), self.upper - margin)


class Reading(Protocol):
    """An arc in the user's terms. The solver needs them only for its records and messages."""

    def time(self, x: Array, t: Array | float) -> Array:
        """The user's time (...) at states x (..., D) and the arc's times t (...)."""

    def describe(self, x: Array, t: float, a: Array | None = None) -> str:
        """One point, as in "t = 1, x = [2.]"."""

    def fault(self, x: Array, a: Array, t: float) -> str:
        """Why the model is undefined at this point, if that is not the doing of one function."""

    def mover(self, i: int) -> str:
        """What the user calls the constant state at this place."""

    def runaway(self, value: float) -> str:
        """What to tell the user whose `factor` has grown to this, and seems to grow for ever."""


@attrs.frozen(eq=False, kw_only=True, repr=False, slots=False)
class Junction:
    """The end of an arc: one discrete stage.

    Attributes:
        function: (x, t, constants) ↦ the cost, the targets, then the next arc's given states.
        pointwise: the same at one point, by calling the user's own functions.
        names: one for each of those outputs.
        equalities: how many of the targets must be zero. They come first, and the rest are ≤ 0.
        onward: how many states it gives to the next arc.
    """

    function: Function
    pointwise: Pointwise
    names: tuple[str, ...]
    equalities: int
    onward: int

    @lazy
    def targets(self) -> int:
        """The number of its constraints, q."""
        return len(self.names) - 1 - self.onward

    @property
    def inequalities(self) -> int:
        """How many of them are inequalities."""
        return self.targets - self.equalities

    def misses(self, targets: Array) -> Array:
        """By how much these values (q,) of its constraints fail, with their signs."""
        found = targets.copy()
        if self.inequalities:
            found[self.equalities :] = np.maximum(targets[self.equalities :], 0.0)
        return found


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Repeat:
    """A junction that repeats at K `times` within an arc. They do not fall, but may be equal.

    Its `arc` has the same states, span and constants, and takes K explicit steps of the length
    h = span / K. Event k is x ↦ x + h f, with the cost h ℓ and the rows, all at the time (k + ½) h.
    So it has choices, as its controls, and the barrier treats them as it does any others.

    Attributes:
        ranks: each event's place among those of all the arc's repeats, shape (K,).
        holds: whether it sets the `held` states to its controls. That one has the first event.
        jumps: whether it changes other states.
        limits: if it holds, the largest moves (m,). Each that is finite has two of the first rows.
        previous: if it holds, the control (m,) before the start, or None.
    """

    arc: Arc
    times: Array
    ranks: Array = attrs.field(default=np.zeros(0, dtype=int))
    holds: bool = False
    jumps: bool = False
    limits: Array = attrs.field(default=np.zeros(0))
    previous: Array | None = None

    @property
    def step(self) -> float:
        """h."""
        return self.arc.span / len(self.times)

    @property
    def own_times(self) -> Array:
        """Those at which its `arc` is read, shape (K,)."""
        return (np.arange(len(self.times)) + 0.5) * self.step

    def limited(self, a: Array) -> Array:
        """The controls (K, m) of a hold, with each move that is beyond its limit cut back."""
        found = np.vstack([a[0] if self.previous is None else self.previous, a])
        for j in np.flatnonzero((np.abs(np.diff(found, axis=0)) > self.limits).any(axis=0)):
            limit, moved = self.limits[j], found[:, j].tolist()
            for k in range(1, len(moved)):
                moved[k] = min(max(moved[k], moved[k - 1] - limit), moved[k - 1] + limit)
            found[:, j] = moved
        return found[1:]


@attrs.frozen(eq=False, kw_only=True, repr=False, slots=False)
class Arc:
    """A fixed span of time with D states: the `moving` ones, constants given to it, its `choices`.

    The rows of `stage` must be ≤ 0. They are `paths` constraints, then one for each finite bound
    of a choice, lower before upper, then those of the control set.

    Attributes:
        problem: what components see of the user's statement.
        last_time: the latest that the user's functions see as before the end, where data may stop.
        stage: (x, a, t, constants) ↦ D rates, the running cost, the rows.
        pointwise: the same at one point, by calling the user's own functions.
        supplied: gives the user's function in a role, as (x, p, t, constants, delta) ↦ its results.
        names: one for each output of `stage`, up to the last path constraint.
        equalities: the first of each two rows that say h ≤ 0 and −h ≤ 0.
        walls: the path constraints that are plain bounds on a moving state.
        constants: what may change without compiling again.
        sensitive: for how many of them, from the first, the value's gradient is wanted.
        kin: for each state, the one whose typical size it shares; shape (D,).
        clock: the states that only set the user's time. A kink in them is a kink in time.
        pinned: whether the jumps in time stay where they are, whatever those states do.
        index: its place in the chain, which has `count` arcs.
        known: what has been found out about it, such as its `break_times`.
        held: the last of the moving states, which stand for the controls if those are held.
        unsigned: the constants that may change sign with no new trace.
        lifts: whether its kinks are lifted; not if that has been done in `stage` already.
        burns: whether kinks of the controls in the dynamics are lifted, as fuel.
    """

    problem: Problem
    reading: Reading
    span: float
    last_time: float
    controls: ControlSet
    states: int
    moving: int
    choices: tuple[Choice, ...]
    stage: Function
    pointwise: Pointwise
    supplied: Callable[[str], Function]
    names: tuple[str, ...]
    rows: int
    equalities: Array
    walls: tuple[Wall, ...]
    constants: Array
    sensitive: int
    kin: Array
    clock: tuple[int, ...]
    pinned: bool
    junction: Junction
    index: int
    count: int
    known: dict[tuple[object, ...], Any] = attrs.field(factory=dict)
    repeats: tuple[Repeat, ...] = ()
    held: slice = attrs.field(factory=lambda: slice(0, 0))
    unsigned: tuple[int, ...] = ()
    lifts: bool = True
    burns: bool = True

    @property
    def signs(self) -> Array:
        """Those of the constants, or NaN for one that may have either."""
        found = np.sign(self.constants)
        found[list(self.unsigned)] = np.nan
        return found

    @property
    def hold(self) -> Repeat | None:
        """The repeat that sets the `held` states, if there are any."""
        return self.repeats[0] if self.repeats and self.repeats[0].holds else None

    @property
    def steering(self) -> ControlSet:
        """The set of the controls that steer it: the hold's, or else its own."""
        return self.hold.arc.controls if self.hold else self.controls

    @lazy
    def given(self) -> int:
        """The number of states that are not choices."""
        return self.states - len(self.choices)

    @lazy
    def paths(self) -> int:
        """The number of path constraints."""
        return len(self.names) - self.states - 1

    @lazy
    def _sides(self) -> list[tuple[int, Choice, float]]:
        """For each row that bounds a choice: its place in the state, the choice, and the bound."""
        return [
            (i, each, side)
            for i, each in enumerate(self.choices, self.given)
            for side in (each.lower, each.upper)
            if math.isfinite(side)
        ]

    @lazy
    def bounds(self) -> int:
        """The number of rows that bound the choices."""
        return len(self._sides)

    @property
    def bounding(self) -> dict[int, int]:
        """Those rows, each with its choice's place in the state."""
        return {row: i for row, (i, *_) in enumerate(self._sides, self.paths)}

    @lazy
    def middle(self) -> Array:
        """A control (m,) in the set that needs no scales: zero, or the bound, where it is open."""
        return middle(self.controls, np.zeros(self.controls.size))

    @lazy
    def factors(self) -> list[int]:
        """The states that are choices of a `factor`."""
        return [i for i, choice in enumerate(self.choices, self.given) if choice.factor]

    @lazy
    def vanishing(self) -> dict[int, int]:
        """The rows that alone keep a choice from zero, each with its place in the state."""
        return {
            row: i
            for row, (i, each, side) in enumerate(self._sides, self.paths)
            if abs(side) <= _NEXT_TO_NOTHING * abs(each.guess)
        }

    @lazy
    def blurring(self) -> float:
        """At most how many δ the smoothing of its controls adds to the Hamiltonian."""
        rows = sum(map(bool, self.control_degrees[self.states + 1 :])) + 2 * self.kinks
        points = len(self.controls.points) if isinstance(self.controls, FiniteSet) else 1
        events = sum(each.arc.blurring for each in self.repeats)
        return rows - 2 * self.equalities.size + math.log(points) + events

    @lazy
    def unkinked(self) -> Unkinked | None:
        """`stage` with its kinks lifted, if it has any that can be."""
        variables = range(self.states + self.controls.size)
        if not (self.lifts and self.stage.may_use(LIFTED, variables)):
            return None
        lower, upper = self.controls.lower, self.controls.upper
        states = np.full(self.states, np.nan)
        states[self.given :] = [1.0 if each.lower >= 0 else np.nan for each in self.choices]
        controls = np.where(lower >= 0, 1.0, np.where(upper <= 0, -1.0, np.nan))
        signs = np.concatenate([states, controls, [1.0], self.signs])
        unknowns = [i for i in variables if i not in self.clock]
        steering = variables[self.held] if self.hold else variables[self.states :]
        return unkink(self.stage, self.states, unknowns, steering, signs.tolist(), self.burns)

    @lazy
    def lifted(self) -> Function:
        """That, or else `stage` itself."""
        return self.unkinked.function if self.unkinked else self.stage

    @lazy
    def corners(self) -> Corners | None:
        """Those that are left in its rates and its cost, for its unknowns to cross.

        Where a choice moves the time, so are those of its constraints: a stage would rest on one.
        """
        still = self.clock if self.pinned else ()
        moving = [i for i in range(self.lifted.variables) if i not in still]
        if not self.lifted.may_use((*KINKS, CORNER), moving):
            return None
        rows = self.paths if self.clock and not self.pinned else 0
        return corners_of(self.lifted.tape, self.states + 1 + rows, moving)

    @property
    def kinks(self) -> int:
        """The number of kinks that are lifted."""
        return len(self.unkinked.heights.outputs) if self.unkinked else 0

    @lazy
    def domain(self) -> Domain:
        """Where `stage` is defined."""
        acting = sample(self.controls, 2, np.ones(self.controls.size))[-1]
        return Domain(self.stage, self.moving, acting, self.constants)

    @lazy
    def control_degrees(self) -> list[float]:
        """The polynomial degree of each output of `stage` in the controls."""
        return self.stage.degrees(range(self.states, self.states + self.controls.size))

    @lazy
    def may_be_singular(self) -> bool:
        """Whether the Hamiltonian may be piecewise affine in some control."""
        if self.hold:
            return False
        if self.unkinked or self.stage.is_veiled(range(self.states, self.stage.variables)):
            return True
        each = (self.stage.degrees([self.states + j]) for j in range(self.controls.size))
        return any(max(degrees[: self.states + 1]) <= 1 for degrees in each)

    @lazy
    def periodic(self) -> bool:
        """Whether `stage` may be periodic in a control."""
        return self.stage.may_use(WAVES, range(self.states, self.states + self.controls.size))

    @property
    def noisiest(self) -> Any:
        """That of all its functions; see `Function`."""
        every = self.stage, self.junction.function, *(each.arc.stage for each in self.repeats)
        boxes = filter(None, [each.noisiest for each in every if each.splicing])
        return max(boxes, key=lambda own: own.level, default=None)

    @lazy
    def timed(self) -> bool:
        """Whether `stage` may depend on time."""
        return any(self.stage.degrees([self.states + self.controls.size])[: len(self.names)])


@attrs.frozen(eq=False, repr=False)
class Chain:
    """A whole problem: its arcs in order, and the `start` of the first one's given states."""

    start: Array
    arcs: tuple[Arc, ...]
