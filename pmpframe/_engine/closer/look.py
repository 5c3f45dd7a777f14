"""All that a closer look finds. It takes longer than the solve, so each part waits until asked."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._base.arguments import Array
from ..._base.curve import Curve
from ..._base.lazy import Deferred, lazy
from ..._form.trajectory import Applied, Closer, Gains, Gap
from ..accuracy.estimate import Estimate
from ..equations.point import ArcPoint, Point
from ..state import State
from .again import aside, restarted
from .states import state_errors

if TYPE_CHECKING:
    from .cleaning import Cleaned


class Look:
    """Of the solution `best`, which `chatters` on some arcs. It keeps no derivatives.

    Unless it has `converged`, nothing is solved again. Nor is it for the control of a `hasty` goal.
    """

    def __init__(
        self, state: State, best: Estimate, chatters: Sequence[bool], converged: bool
    ) -> None:
        self._state, self._system, self._iterate = aside(state), best.system, best.point.iterate
        self._chatters, self._converged, self._error = chatters, converged, best.error
        self._value = best.value

    def of_arc(self, k: int) -> Closer:
        """The parts for one arc."""
        return Closer(*(Deferred(partial(self._part, name, k)) for name in Closer._fields))

    @np.errstate(all="ignore")
    def _part(self, name: str, k: int) -> Any:
        return getattr(self, name)[k]

    @property
    def _point(self) -> Point:
        return Point(self._system, self._iterate)

    @lazy
    def applied(self) -> list[Applied]:
        """Each arc's control."""
        from .sharpening import sharpened  # A script that reads only the value starts sooner.

        first, known = self._point, (self._chatters, self._value, self._error, self._converged)
        last, found = sharpened(restarted(self._state), first, *known)
        return list(map(_applied, found, first.arcs, last.arcs))

    @lazy
    def gains(self) -> list[Gains]:
        """Each arc's."""
        from .gains import gains

        point, why = self._point, "unsolved"
        try:
            if self._converged:
                found = gains(restarted(self._state), point)
                return list(map(_in_even_time, found, point.arcs))
        except np.linalg.LinAlgError:
            why = "failed"
        return [Gains.nowhere(why)] * len(point.arcs)

    @lazy
    def state_errors(self) -> list[Array]:
        """Each arc's, shape (d,). They are infinite where the second solve fails."""
        found = state_errors(restarted(self._state), self._point) if self._converged else None
        unknown = [np.full(model.states, np.inf) for model in self._system.models]
        return found or unknown


def _applied(own: Cleaned, reported: ArcPoint, sharp: ArcPoint) -> Applied:
    control = Curve(_evenly(reported, sharp)(own.control.mesh), own.control.coefficients)
    return Applied(control, sharp.user_time(np.array([each.time for each in own.switches])))


def _in_even_time(own: Gains, point: ArcPoint) -> Gains:
    if not point.system.model.arc.pinned:
        return own
    even = _evenly(point, point)
    curve = own.curve and Curve(even(own.curve.mesh), own.curve.coefficients)
    gaps = [Gap(float(even(np.array(a))), float(even(np.array(b))), why) for a, b, why in own.gaps]
    return Gains(curve, gaps)


def _evenly(reported: ArcPoint, other: ArcPoint) -> Callable[[Array], Array]:
    """From the `other` solution's times to even ones over the `reported` one's span.

    Both then show the same on the user's clock, although their durations differ a little.
    """
    model = reported.system.model
    if not model.arc.clock:
        return np.asarray
    start, end = reported.user_time(np.array([0.0, model.span]))
    return lambda t: (other.user_time(t) - start) * (model.span / (end - start))
