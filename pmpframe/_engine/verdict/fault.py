"""What a check finds wrong with a solution."""

from __future__ import annotations

from enum import Enum
from typing import NamedTuple

from ..equations.point import Descent


class Remedy(Enum):
    """What a solution needs before anything else. The values are the history's words."""

    RETRY = "retry"  # A constraint stays missed: start elsewhere.
    GUESS = "guess"  # A feasible guess costs less: go back to it.
    NEWTON = "newton"  # The next step would still gain something of note.
    CONTROLS = "controls"  # The oracle knows better controls: take them.
    RELAX = "relax"  # They keep coming back: allow chattering.
    CORNERS = "corners"  # A choice moves a corner that the mesh may hold in place: refine there.
    WARP = "warp"  # The mesh has pinned a switch: move it along.
    SADDLE = "saddle"
    UNLOCK = "unlock"  # The mesh may hide a saddle in the switching times.


class Fault(NamedTuple):
    """A remedy; for a saddle or a warp, with a way down if one is known."""

    remedy: Remedy
    descent: Descent | None = None
