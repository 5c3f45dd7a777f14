"""The numbers that steer Newton's method and the rescues around it, in one place.

Sizes, shifts and violations are in scaled units. A level is δ as a share of the cost's scale.
Thresholds that belong to one test or one formula stand beside its code.
"""

from __future__ import annotations

import math
from typing import NamedTuple


class Effort(NamedTuple):
    """How hard the solver tries on one discrete problem.

    Attributes:
        filter_steps: the most Newton steps under the filter.
        max_cuts: how many of those may be cut to under `CUT_LENGTH`.
        merit_steps: the most under the merit function, which are dearer and safer.
        warm: whether the start solves a nearby problem. If not, the merit goes alone where it can.
        pace_room: the violation that the filter allows per time constant of the dynamics. It is a
            sum over time, so on a long horizon a large one is harmless.
        max_first_size: a longer first direction ends the solve, since the start is not near.
        brief: whether to give up rather than rescale, soften bounds or penalise singular arcs.
    """

    filter_steps: int
    max_cuts: int
    merit_steps: int = 0
    warm: bool = False
    pace_room: float = 0.3
    max_first_size: float = math.inf
    brief: bool = False


# From the solution on the last mesh: under the filter alone, and with the merit too.
QUICK = Effort(40, 12, warm=True, pace_room=0.0)
WARM = QUICK._replace(merit_steps=120)
# From afar. A start that obeys the dynamics does best to stay near them.
COLD = Effort(200, 60, 400)
SWEPT = COLD._replace(pace_room=0.0)
# From a constant state. To a target there are often several ways, and a start that struggles
# seldom takes the best.
BRIEF = Effort(30, 6, brief=True)
BRIEF_TO_TARGET = BRIEF._replace(max_cuts=2)
# With virtual controls. Their next price goes on from wherever this ends.
ASSISTED = COLD._replace(merit_steps=40)
# For a second start, which only has to beat the first.
RIVAL = WARM._replace(filter_steps=0, merit_steps=60)
# To finish a solve that has crept; with the time stretched; and on the mesh that this leads to.
FINISHING = STRETCHED = RIVAL._replace(merit_steps=40)
MOVED = RIVAL._replace(merit_steps=20)
# To see whether a short move of the mesh gains at all.
PROBE = RIVAL._replace(merit_steps=8)
# From an earlier solve: at its own δ, and at a larger one. Beyond these a fresh start is quicker.
RESUMED = Effort(12, 1, warm=True)
RETREATED = Effort(20, 4, warm=True)

# --- The regulariser ---

# Inertia correction tries this shift first, or the last one that was needed over the second number.
FIRST_SHIFT, SHIFT_DECREASE = 1e-2, 3
# It raises the shift by this factor, at most so many times.
SHIFT_INCREASE, MAX_SHIFT_INCREASES = 4, 24
# After a failed search the shift rises by this factor, up to the second number. Beyond the third,
# the violation is blamed if it is over the last.
SHIFT_AFTER_FAILURE, MAX_SHIFT, SUSPECT_SHIFT, SUSPECT_VIOLATION = 10.0, 1e8, 1e3, 1e-6
# A step that was cut keeps the next shift at this many times its own curvature. After a long one
# that was not, the shift falls by the second factor, and after a short one it is dropped.
SHIFT_AFTER_CUT, SHIFT_AFTER_SUCCESS = 3.0, 4.0
# Such a short step also lowers the shift that is next tried first, by this factor.
SHIFT_FORGETTING = 10.0
# A step with a smaller shift counts as Newton's own.
NEGLIGIBLE_SHIFT = 1e-9
# The singular-arc penalty starts too weak to act, but not at zero, so that it can be raised. It
# then starts at the second weight, and rises by the last factor as far as the third.
IDLE_SINGULAR_WEIGHT, SINGULAR_WEIGHT, MAX_SINGULAR_WEIGHT, SINGULAR_INCREASE = 1e-4, 1.0, 100.0, 10
# The proximal term: far below the curvature of a choice that matters, far above a mesh's error.
PROXIMAL_WEIGHT = 1e-3
# A step of this size is long: it feels the curve of a valley.
LONG_SIZE = 1e-2

# --- The line search ---

# Steps of this size are in Newton's quadratic range, where a test of progress can reject good ones.
QUADRATIC_SIZE = 1e-3
# The linearisation says nothing about a state that moves by more than so many scales.
TRUSTED_SIZE = 3.0
# A step under this length counts as cut.
CUT_LENGTH = 0.2
# Relative round-off in a cost or a curvature.
NOISE = 1e-14
# The violation that the filter allows on each arc, from a warm and from a cold start; and that
# which the merit does.
WARM_ROOM, COLD_ROOM, MERIT_ROOM = 0.1, 1.0, 0.02
# So many second-order corrections may follow a trial. Each must leave this share of the violation.
MAX_CORRECTIONS, CORRECTION_CONTRACTION = 4, 0.6
# Newton's own factors serve for them, until they have been no use on so many trials in a row.
MAX_CORRECTION_FAILURES = 2
# Restoration runs so often in a solve, and ends at this share of the violation that is allowed.
MAX_RESTORATIONS, RESTORED_SHARE = 30, 0.01
# Above this level, the first iterate that is not convex is perturbed by this share of the scales.
PERTURBED_LEVEL, PERTURBATION_SIZE = 1e-4, 1e-3

# --- Rescaling ---

# Scales grow, at most so many times, once a state has gone this many times past its own.
MAX_RESCALINGS, OUTGROWN_RATIO = 20, 4.0
# That is looked at after steps over this size, and believed under this violation.
RESCALING_SIZE, RESCALING_VIOLATION = 0.1, 1.5
# From afar, δ and Newton's tolerance then keep up with the cost's scale, at these shares of it.
RESCALED_LEVEL, RESCALED_TOLERANCE = 0.01, 0.003
# At a δ that is only passed through, Newton may leave this share of it.
PASSING_TOLERANCE = 0.3

# --- How often one solve may use each rescue ---

MAX_RESTARTS = 2
MAX_BLOCKS = 4
MAX_SADDLE_PERTURBATIONS = 4
MAX_SADDLE_DESCENTS = 8
MAX_RETRIES = 4
MAX_RESEATS = 4
MAX_SHARPENINGS = 3
MAX_BAND_REFINEMENTS = 3
MAX_CORNER_REFINEMENTS = 3
