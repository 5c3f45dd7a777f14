"""All that a closer look finds. It takes longer than the solve, so each part waits until asked."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..._base.arguments import Array
from ..._base.curve import Curve
from ..._base.lazy import Deferred, lazy
from ..._form.trajectory import Applied, Closer, Gains, Gap
from ..._protocols.step import Iterate
from ..accuracy.estimate import Estimate
from ..equations.arc_point import ArcPoint
from ..equations.point import Point, point_at
from ..equations.system import System
from ..state import State
from ..verdict.convex import is_convex
from .again import aside, restarted
from .states import state_errors


class Look:
    """Of the solution `best`, which `chatters` on some arcs. It keeps no derivatives.

    Unless it has `converged`, nothing is solved again.
    """

    def __init__(
        self, state: State, best: Estimate, chatters: Sequence[bool], converged: bool
    ) -> None:
        self._state, self._system, self._iterate = aside(state), best.system, best.point.iterate
        self._chatters, self._converged, self._error = chatters, converged, best.error
        self._value = best.value
        self._work = sum(each.newton_steps * each.intervals for each in state.records)

    def of_arc(self, k: int) -> Closer:
        """The parts for one arc."""
        return Closer(*(Deferred(partial(self._part, name, k)) for name in Closer._fields))

    @np.errstate(all="ignore")
    def _part(self, name: str, k: int) -> Any:
        return getattr(self, name)[k]

    @property
    def _point(self) -> Point:
        return point_at(self._system, self._iterate)

    @lazy
    def _delivered(self) -> tuple[list[Applied], System, Iterate]:
        from .delivery import Reported, delivered  # A script that reads only the value is quicker.

        known = self._value, self._error, self._chatters, self._converged, self._work
        # A step of a controller has one time limit, for the solve and for its control.
        state = aside(self._state) if self._state.goal.hasty else restarted(self._state)
        best = delivered(state, Reported(self._point, *known))
        controls, shortfall = [each.control for each in best.cleaned], ""
        if self._converged:
            controls, shortfall = best.chosen.controls, best.chosen.shortfall
        switches = [np.array([each.time for each in own.switches]) for own in best.cleaned]
        applied = [
            Applied(
                path=_in_even_time(arc.path, arc),
                control=_in_even_time(controls[k], arc),
                switches=arc.user_time(best.retimed(k, switches[k])),
                relaxed=best.chatters[k],
                shortfall=shortfall,
            )
            for k, arc in enumerate(best.point.arcs)
        ]
        for k, (arc, events) in enumerate(zip(best.point.arcs, best.events, strict=True)):
            if events and arc.system.model.arc.hold:
                control = events.path.steps_of(arc.system.model.arc.held)
                applied[k] = applied[k]._replace(
                    control=control, switches=arc.user_time(events.switches)
                )
        return applied, best.point.system, best.point.iterate

    @property
    def applied(self) -> list[Applied]:
        """Each arc's control, with the path that it follows."""
        return self._delivered[0]

    @lazy
    def gains(self) -> list[Gains]:
        """Each arc's."""
        from .gains import gains

        point, why = self._point, "unsolved"
        try:
            if self._converged:
                found = gains(restarted(self._state), point)
                return list(map(_gains_in_even_time, found, point.arcs))
        except np.linalg.LinAlgError:
            why = "failed"
        return [Gains.nowhere(why)] * len(point.arcs)

    @lazy
    def is_global(self) -> list[bool]:
        """The same for each arc."""
        return [self._converged and is_convex(self._point)] * len(self._system.arcs)

    @lazy
    def lower_bound(self) -> list[float]:
        """The same for each arc."""
        from .bounding import lower_bound

        point, found = self._point, -np.inf
        if is_convex(point):
            found = lower_bound(restarted(self._state), point, self._value, self._converged)
        return [found] * len(point.arcs)

    @lazy
    def state_errors(self) -> list[Array]:
        """Each arc's, shape (d,). They are infinite where the second solve fails."""
        point = point_at(*self._delivered[1:])
        found = state_errors(restarted(self._state), point) if self._converged else None
        unknown = [np.full(model.states, np.inf) for model in self._system.models]
        return found or unknown


def _evenly(t: Array, point: ArcPoint) -> Array:
    """From the arc's times to ones that run evenly, as the user's do even where time is pinned."""
    span = point.system.model.span
    start, end = point.user_time(np.array([0.0, span]))
    return (point.user_time(t) - start) * (span / (end - start))


def _in_even_time(curve: Curve, point: ArcPoint) -> Curve:
    pinned = point.system.model.arc.pinned
    return Curve(_evenly(curve.mesh, point), curve.coefficients) if pinned else curve


def _gains_in_even_time(own: Gains, point: ArcPoint) -> Gains:
    if not point.system.model.arc.pinned:
        return own
    gaps = [Gap._make([*_evenly(np.array(gap[:2]), point).tolist(), gap[2]]) for gap in own.gaps]
    return Gains(own.curve and _in_even_time(own.curve, point), gaps)
