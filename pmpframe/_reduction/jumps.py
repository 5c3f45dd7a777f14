"""The jumps in time that a free horizon would move, and the `Pin` for any final time."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from .._base.arguments import Array
from .._calculus.flips import COINCIDENT
from .._calculus.opaque import CORNER
from .._calculus.tape import KINKS, STEPS
from .._form.arc import Arc
from .._statement.unknowns import Free
from .layout import CLOCK
from .pin import Pin
from .reduction import Reduction

# Corners count too. As they pass the stages, they make the value rough in the horizon.
_CORNERS = (CORNER, *KINKS)
# But a few may move, so one counts in each stretch over which the duration grows by this factor.
_CORNERS_APART = 1.04
# Later jumps are looked for up to these times the duration, until there is one.
_REACHES = (2.0, 10.0, 100.0)
# The guess of the rest is at least this share of its stretch, or the second of the whole.
_INTO_STRETCH, _OF_WHOLE = 0.5, 0.2


@attrs.frozen(eq=False, repr=False)
class Jumps:
    """Those of an arc that begins at the given time `start`, and lasts for a free `horizon`."""

    arc: Arc
    start: float
    horizon: Free

    def around(self, duration: float) -> Array:
        """The user's times of those until then, and of some later ones if there are any."""
        arc = self.arc
        unknowns = range(arc.states + arc.controls.size)
        rest, others = [1.0] * len(unknowns), [i for i in unknowns if i not in arc.clock]

        def inputs_at(t: Array) -> list[Any]:
            return [*rest, t, *arc.constants]

        for reach in _REACHES:
            span = min(reach * duration, self.horizon.upper)
            steps, corners = (
                arc.stage.flips(own, inputs_at, span, others) for own in (STEPS, _CORNERS)
            )
            firsts = np.unique(np.log(corners) // np.log(_CORNERS_APART), return_index=True)[1]
            found = np.union1d(steps, corners[firsts])
            if (found > (1 + COINCIDENT) * duration).any():
                break
        return self.start + found

    def pin(self, end: float) -> Pin:
        """For the stretch between two jumps that holds this final time, and is allowed."""
        times = self.around(duration := end - self.start)
        jump = float(times.max(initial=self.start, where=times <= end))
        following = float(times.min(initial=np.inf, where=times > end))
        room = min(following, self.start + self.horizon.upper) - jump
        least = min(_INTO_STRETCH * room, _OF_WHOLE * duration)
        return Pin(self.arc.index, self.start, jump, max(end, jump + least), following)


def moving_jumps(reduction: Reduction) -> Jumps | None:
    """Those of the first phase with a free horizon, if it has any and its start is given."""
    for layout, arc in zip(reduction.layouts, reduction.chain.arcs, strict=True):
        if arc.clock:
            horizon = layout.outline.problem.horizon
            if not isinstance(horizon, Free) or len(arc.clock) > 1 or arc.repeats:
                return None
            jumps = Jumps(arc, layout.constants.get(CLOCK, 0.0), horizon)
            found = (
                arc.stage.may_use((*STEPS, *_CORNERS), arc.clock)
                and jumps.around(horizon.guess).size
            )
            return jumps if found else None
    return None
