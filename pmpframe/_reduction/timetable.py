"""When a phase's hold and samples act, in its arc's time, and in which order."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.arguments import Array
from .._statement.problem import Problem
from .._statement.sampled import SAME_TIME, Samples, piece_starts, round_off
from .._statement.unknowns import Free

HOLD = "hold"


class Timing(NamedTuple):
    """One junction that repeats at these `times`, which do not fall.

    Attributes:
        name: `HOLD`; or "samples[i]" for their cost and constraints, and "samples[i].jump".
        samples: those, whose first rows are at the `times`. Any others are jumps at the very end.
    """

    name: str
    times: Array
    samples: Samples | None = None

    @property
    def jumps(self) -> bool:
        """Whether it changes the user's state."""
        return self.name.endswith(".jump")


def timetable(problem: Problem) -> list[Timing]:
    """In the order in which they act at one time: the new control, what only looks, the jumps."""
    found, jumps, span = [], [], 1.0 if isinstance(problem.horizon, Free) else problem.horizon
    start = 0.0 if not isinstance(problem.start_time, float) else problem.start_time
    if problem.hold is not None:
        found.append(Timing(HOLD, piece_starts(problem.hold, start, span)))
    for i, each in enumerate(problem.samples):
        times = each.times - start
        times[times >= span - round_off(start, span)] = span
        if each.cost is not None or each.constraints is not None:
            found.append(Timing(f"samples[{i}]", times, each))
        if each.jump is not None:
            # All that ends a phase sees the state before, so such a jump belongs to the junction.
            jumps.append(Timing(f"samples[{i}].jump", times[times < span], each))
    noise = 0.0 if isinstance(problem.horizon, Free) else 4 * np.spacing(abs(start)) * bool(start)
    return _merged(found + jumps, noise)


def _merged(timings: list[Timing], noise: float) -> list[Timing]:
    """With one time for those that only round-off parts, as it does 0.3 and 3 × 0.1."""
    if not timings:
        return []
    every = np.unique(np.concatenate([(0.0,), *(each.times for each in timings)]).clip(0.0))
    firsts = every[np.append(True, np.diff(every) > SAME_TIME * every[1:] + noise)]
    return [
        each._replace(times=firsts[firsts.searchsorted(each.times.clip(0.0), side="right") - 1])
        for each in timings
    ]
