"""Where each of the user's numbers lives on an arc: among its states, or among its constants.

The states are the user's, one for each integral and each held control, those carried from the arc
before, and the arc's own choices. A number that the solver chooses is a constant state, from the
first arc that needs it to the last. An `Unknown` initial state c with the guess g shifts its state:
x = ξ + c − g, and ξ starts at g. With a free horizon T the arc's time τ runs over [0, 1], and
t = start + T τ.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base.arguments import Array
from .._base.lazy import lazy
from .._form.arc import Choice
from .._statement.geometry import middle
from .._statement.parts import is_sampled, numbers_in, state_limits
from .._statement.phases import Statement
from .._statement.signatures import START
from .._statement.unknowns import Entries, Free, Unknown, entries, has_unknown
from .faces import Faces
from .outline import Outline, ends_of, outlines, probe_points, users_of
from .pin import Pin
from .timetable import timetable

HORIZON, CLOCK, HEIGHT, HELD = "horizon", "start_time", "height", "held"
HAS_PREVIOUS = "has previous"


def labels_of(name: str, count: int) -> list[str]:
    """The labels of the first entries of a vector."""
    return [f"{name}[{i}]" for i in range(count)]


def parameter_labels(name: str, value: Any) -> list[str]:
    """The labels of a parameter's entries, flattened."""
    return labels_of(f"parameters.{name}", entries(value).guess.size)


def rate_label(name: str) -> str:
    """That of one over the step of the repeat with this name."""
    return f"rate of {name}"


class Layout:
    """The layout of one arc. Each number has a label, such as "x[0]" or "horizon".

    Attributes:
        probes: a few states, controls and shares of the duration.
        users: the phase's functions, by role.
        size: the number of the user's states.
        elimination: the `Elimination` of its algebraic variables, once its `Traces` have made it.
        integrals: the places of the integrals, as `held` has those of the held controls.
        moving: the number of all three.
        timings: when the hold and the samples act.
        carried: the guess of each constant state that the junction before it gives, by label.
        choices: by label.
        constants: by label. The first `sensitive` are parameters and given initial states.
        bounds: the side and the choice of each finite bound, by its label among the constants.
        parameters: those that its functions take, as the user stated them.
        shifted: the entries of the initial state that are `Unknown`.
        states: the labels of all states.
        pin: what holds its jumps in time still. The horizon's label then stands for its rest.
        recedes: whether a change of the constants must serve for any start time and last control.
    """

    def __init__(
        self,
        outline: Outline,
        parameters: Mapping[str, Any],
        before: Layout | None,
        heights: Sequence[Choice],
        pin: Pin | None,
        recedes: bool,
    ) -> None:
        self.outline, problem, self.pin, self.recedes = outline, outline.problem, pin, recedes
        self.probes = probe_points(problem)
        self.users, self.parameters = users_of(outline, self.probes), parameters
        self.size = problem.initial_state.size
        self.elimination: Any = None
        self.is_held, totals = problem.hold is not None, self.size + len(problem.integrals)
        self.moving = totals + problem.controls.size * self.is_held
        self.integrals, self.held = slice(self.size, totals), slice(totals, self.moving)
        self.span = 1.0 if isinstance(problem.horizon, Free) else problem.horizon
        self.timings = timetable(problem) if is_sampled(problem) else []
        self.carried: dict[str, float] = {}
        self.choices: dict[str, Choice] = {}
        self.constants: dict[str, float] = {}
        for name, value in parameters.items():
            self._add(parameter_labels(name, value), entries(value), before)
        self._add_start(before)
        self.sensitive = len(self.constants)
        self.constants |= {f"guess[{i}]": self.choices[f"{START}[{i}]"].guess for i in self.shifted}
        self._add_times(before)
        self._add_sampling()
        self.choices |= zip(labels_of(HEIGHT, len(heights)), heights, strict=True)
        self.bounds: dict[str, tuple[str, str]] = {}
        for label, choice in self.choices.items():
            for side, bound in (("lower", choice.lower), ("upper", choice.upper)):
                if math.isfinite(bound):
                    name = f"{side} {label}"
                    self.constants[name], self.bounds[name] = bound, (side, label)
        moving = labels_of("x", self.size) + labels_of("integrals", len(problem.integrals))
        moving += labels_of(HELD, self.moving - totals)
        self.states = [*moving, *self.carried, *self.choices]
        self.places = {label: i for i, label in enumerate([*self.states, *self.constants])}

    def _add(self, labels: list[str], numbers: Entries, before: Layout | None) -> None:
        rows = zip(labels, *(part.ravel().tolist() for part in numbers), strict=True)
        for label, guess, lower, upper in rows:
            if lower == upper:
                self.constants[label] = guess
            elif before is not None and label in before.places:
                self.carried[label] = guess
            else:
                self.choices[label] = Choice(guess, lower, upper)

    def _add_start(self, before: Layout | None) -> None:
        problem, labels = self.outline.problem, labels_of(START, self.size)
        start = entries(problem.initial_state)
        self.names_start = START not in problem.parameters and any(
            START in user.parameters for user in self.users.values()
        )
        self.shifted = start.unknown.nonzero()[0].tolist()
        for i in self.shifted:
            lowest, highest = state_limits(problem, self.size)
            # No stage lies on the start, so only here can `state_bounds` hold it exactly.
            lower, upper = max(start.lower[i], lowest[i]), min(start.upper[i], highest[i])
            if lower == upper:
                lower, upper = start.lower[i], start.upper[i]
            self.choices[labels[i]] = Choice(start.guess[i], lower, upper)
        if self.names_start:
            given = {labels[i]: start.guess[i] for i in np.flatnonzero(~start.unknown)}
            (self.constants if before is None else self.carried).update(given)

    def _add_times(self, before: Layout | None) -> None:
        problem = self.outline.problem
        (start, end), began, horizon = ends_of(problem), problem.start_time, problem.horizon
        if isinstance(began, Unknown):
            self.choices[CLOCK] = Choice(start, began.lower, began.upper, size=end - start)
        elif before is not None and before.clock:
            self.carried[CLOCK] = start
        elif start or before is not None or self.recedes:
            self.constants[CLOCK] = start
        if isinstance(horizon, Free):
            whole = Choice(horizon.guess, horizon.lower, horizon.upper, factor=True)
            self.choices[HORIZON] = self.pin.choice(horizon) if self.pin else whole

    def _add_sampling(self) -> None:
        problem = self.outline.problem
        self.constants |= {rate_label(own.name): len(own.times) / self.span for own in self.timings}
        if (hold := problem.hold) is None:
            return
        for name, idle in (("max_move", math.inf), ("move_cost", 0.0), ("previous", None)):
            if (own := getattr(hold, name)) is not None:
                numbers = np.broadcast_to(own, problem.controls.size).tolist()
                pairs = zip(labels_of(name, len(numbers)), numbers, strict=True)
                self.constants |= {label: value for label, value in pairs if value != idle}
        if self.recedes:
            if hold.previous is None:
                self.constants |= zip(
                    labels_of("previous", len(self.unheld)), self.unheld, strict=True
                )
            self.constants[HAS_PREVIOUS] = float(hold.previous is not None)

    def control(self, x: Array) -> Array:
        """The held control among these states, with each pinned one at its value."""
        return self.faces.pinned(x[self.held])

    @lazy
    def faces(self) -> Faces:
        """Those of the user's control set."""
        return Faces(self.outline.problem.controls)

    @lazy
    def unheld(self) -> list[float]:
        """What the held states are before the first piece. Nothing depends on that."""
        controls = self.outline.problem.controls
        return middle(controls, np.zeros(controls.size)).tolist() if self.is_held else []

    @property
    def clock(self) -> list[int]:
        """The states that set the user's time."""
        return [i for i, label in enumerate(self.states) if label in (CLOCK, HORIZON)]

    @property
    def unsigned(self) -> tuple[int, ...]:
        """See `Arc`."""
        if not self.recedes:
            return ()
        return *range(self.sensitive), self.places[CLOCK] - len(self.states)

    @property
    def last_time(self) -> float:
        """See `Arc`. After a late start, the user's clock is far coarser than the arc's."""
        start = 0.0 if self.clock else abs(self.constants.get(CLOCK, 0.0))
        return math.nextafter(self.span - 2 * math.ulp(start + self.span) * bool(start), 0.0)

    @property
    def guesses(self) -> Array:
        """A value for each state that is not the user's."""
        chosen = [choice.guess for choice in self.choices.values()]
        totals = [0.0] * (self.integrals.stop - self.size)
        return np.array([*totals, *self.unheld, *self.carried.values(), *chosen])

    @lazy
    def first(self) -> Array:
        """The guess of all states at the start."""
        return np.concatenate([entries(self.outline.problem.initial_state).guess, self.guesses])

    def number(self, x: Array, label: str, otherwise: float = 0.0) -> Any:
        """The number with this label, at states x (..., D)."""
        place = self.places.get(label, len(self.places))
        return x[..., place] if place < len(self.states) else self.constants.get(label, otherwise)

    def offset(self, x: Array) -> Array:
        """What to add to the first of the states x (D,), to get the user's: shape (d,)."""
        found = np.zeros(self.size)
        for i in self.shifted:
            found[i] = self.number(x, f"{START}[{i}]") - self.constants[f"guess[{i}]"]
        return found

    def time(self, x: Array, t: Array | float) -> Array:
        """See `Reading`."""
        if self.pin:
            return np.asarray(self.pin.time(t, self.number(x, HORIZON)))
        if CLOCK not in self.places and HORIZON not in self.places:
            return np.array(t)
        return np.asarray(self.number(x, CLOCK) + self.number(x, HORIZON, 1.0) * t)

    def describe(self, x: Array, t: float, a: Array | None = None) -> str:
        """See `Reading`."""
        parts = [f"t = {self.time(x, t):g}", f"x = {x[: self.size] + self.offset(x)}"]
        a = x[self.held] if self.is_held else a
        parts += [] if a is None or not self.outline.problem.controls.size else [f"a = {a}"]
        for name, value in self.parameters.items():
            if has_unknown(value):
                parts.append(f"{name} = {self.parameter(x, name)}")
        return ", ".join(parts)

    def parameter(self, x: Array, name: str) -> Array:
        """A parameter's value at states x (D,), in its own shape."""
        value = self.parameters[name]
        found = [self.number(x, label) for label in parameter_labels(name, value)]
        return np.reshape(found, entries(value).guess.shape)[()]

    def fault(self, x: Array, a: Array, t: float) -> str:
        """See `Reading`."""
        return self.elimination.loss(self, x, a, t) if self.elimination else ""

    def mover(self, i: int) -> str:
        """See `Reading`."""
        start = "the duration of an earlier phase" if CLOCK in self.carried else "start_time"
        names = {CLOCK: start, HORIZON: "the free horizon"}
        for name, value in self.parameters.items():
            names |= dict.fromkeys(parameter_labels(name, value), f"the parameter {name}")
        return names.get(self.states[i], self.states[i])

    def runaway(self, value: float) -> str:
        """See `Reading`."""
        return (
            f"The {self.outline.prefix}horizon grew from {self.choices[HORIZON].guess:g} to "
            f"{value:.3g}, and was still growing. If its best length is greater still, raise its "
            "guess. If longer is always better, give Free an upper bound, or charge for time."
        )


def layouts(
    statement: Statement,
    heights: Sequence[Sequence[Choice]],
    pin: Pin | None,
    recedes: bool = False,
) -> list[Layout]:
    """One for each phase, with the `heights` of its terminal kinks as its last choices.

    Raises `ProblemError` if one of the functions is faulty.
    """
    phases, declared = outlines(statement), numbers_in(statement.parameters)
    needs = [
        {*each.problem.parameters, *(each.reset.parameters if each.reset else ())}
        for each in phases
    ]
    for name in (name for name, value in declared.items() if has_unknown(value)):
        using = [k for k, names in enumerate(needs) if name in names]
        for names in needs[using[0] : using[-1]]:
            names.add(name)
    found: list[Layout] = []
    for outline, names, kinks in zip(phases, needs, heights, strict=True):
        own = {name: value for name, value in declared.items() if name in names}
        pinned = pin if pin and pin.phase == len(found) else None
        found.append(Layout(outline, own, found[-1] if found else None, kinks, pinned, recedes))
    return found
