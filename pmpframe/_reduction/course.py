"""States and controls in the user's own time, on one phase and across several."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np

from .._base.arguments import Array, times_within
from .._base.curve import Curve, nearest
from .._base.errors import ProblemError
from .._statement.sampled import SAME_TIME
from .layout import CLOCK, HORIZON, Layout

# Times may lie outside by this share of the duration; by the second if the solver chose the ends,
# since it knows them only approximately.
_EXACTLY, _LOOSELY = 1e-9, 1e-3


@attrs.frozen(eq=False, repr=False)
class Frame:
    """How to read an arc's states and times, for one value of its constant states.

    Attributes:
        labels: those of the arc's states.
        offset: what to add to the first of them, to get the user's; shape (d,).
        start: the user's time at the arc's start.
        unit: the user's time per unit of the arc's.
        span: the arc's own length.
        events: the arc's times at which a control is set or a sample acts, or None.
    """

    labels: tuple[str, ...]
    offset: Array
    start: float
    unit: float
    span: float
    events: Array | None = None

    @classmethod
    def of(cls, layout: Layout, x: Array, events: Array | None = None) -> Frame:
        """The frame of an arc that starts at x (D,)."""
        start, unit = float(layout.number(x, CLOCK)), float(layout.number(x, HORIZON, 1.0))
        return cls(tuple(layout.states), layout.offset(x), start, unit, layout.span, events)

    @property
    def end(self) -> float:
        """The user's time at the arc's end."""
        return self.start + self.unit * self.span

    @property
    def margin(self) -> float:
        """How far outside the arc a time may lie."""
        chosen = CLOCK in self.labels or HORIZON in self.labels
        share = _EXACTLY + _LOOSELY * chosen
        return float(share * self.unit * self.span + 4 * np.spacing(abs(self.end)))

    def own_time(self, t: Any) -> Array:
        """The arc's times for the user's. Raises `ProblemError` for any that lie outside."""
        own = (times_within(t, self.start, self.end, self.margin) - self.start) / self.unit
        if self.events is None:
            return own
        # Round-off must not decide on which side of an event a time lies.
        near, noise = nearest(self.events, own), 4 * np.spacing(abs(self.start)) / self.unit
        return np.where(np.abs(near - own) <= 2 * SAME_TIME * near + noise, near, own)

    def read(self, path: Curve, first: Array, t: Any) -> Array:
        """`path` at the user's times. At an event, what came before; at the start, `first`."""
        own = self.own_time(t)
        if self.events is None:
            return path(own)
        return np.where((own == 0)[..., None], first, path.before(own))

    def user_time(self, t: Array) -> Array:
        """The user's times for the arc's."""
        return self.start + self.unit * t

    def state(self, y: Array) -> Array:
        """The user's states (..., d), from an array whose last axis begins with the arc's."""
        return y[..., : self.offset.size] + self.offset


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Course:
    """One phase of a trajectory."""

    frame: Frame

    @property
    def start_time(self) -> float:
        """When it begins."""
        return self.frame.start

    @property
    def final_time(self) -> float:
        """When it ends."""
        return self.frame.end

    @property
    def horizon(self) -> float:
        """How long it lasts."""
        return self.frame.unit * self.frame.span


Part = TypeVar("Part", bound=Course)


def across(phases: Sequence[Part], t: Any, read: Callable[[Part, Array], Array]) -> Array:
    """`read` each time in its own phase. A junction belongs to the later one."""
    if len(phases) == 1:
        return read(phases[0], t)
    times, owners = by_phase(phases, t)
    parts = {k: read(phases[k], times[owners == k]) for k in np.unique(owners) if times.size}
    sizes = {part.shape[1:] for part in parts.values()} or {read(phases[0], times).shape[1:]}
    if len(sizes) > 1:
        counts = " and ".join(str(math.prod(size)) for size in sorted(sizes))
        raise ProblemError(
            f"These times lie in phases that give {counts} numbers. Read each phase on its own, as "
            "in .phases[0].state(t)."
        )
    found = np.empty((*times.shape, *sizes.pop()))
    for k, part in parts.items():
        found[owners == k] = part
    return found


def by_phase(phases: Sequence[Course], t: Any) -> tuple[Array, Array]:
    """`t` as times within the whole, and the index of each one's phase. Or raise `ProblemError`."""
    margin = max(phase.frame.margin for phase in phases)
    times = times_within(t, phases[0].start_time, phases[-1].final_time, margin)
    return times, np.asarray(
        np.searchsorted([each.start_time for each in phases[1:]], times, "right")
    )
