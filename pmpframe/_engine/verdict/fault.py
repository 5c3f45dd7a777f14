"""What the verdict is given, and what it finds."""

from __future__ import annotations

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

from ..._form.scales import Scales
from ..equations.point import Descent


class Tolerance(NamedTuple):
    """What a solution is held to.

    Attributes:
        limit: the error that its value may have.
        reachable: the same, or more if round-off rules that out.
        violation: by how much of its scale a constraint may be missed.
        scales: each arc's sizes as the problem alone shows them, which no solution has shrunk.
        ceiling: a cost that is known to be attained.
    """

    limit: float
    reachable: float
    violation: float
    scales: Sequence[Scales]
    ceiling: float


class Fault(Enum):
    """Why a solution is not yet the answer."""

    ABOVE_CEILING = auto()
    UNCONVERGED = auto()  # Newton's next step would still gain something of note.
    CORNER = auto()  # A choice moves a corner in time that the mesh may hold in place.
    CONTROLS = auto()  # The oracle knows better ones.
    SADDLE = auto()
    LOCKED_SWITCH = auto()  # The mesh may hide a saddle in the switching times.


class Verdict(NamedTuple):
    """The first fault, if any; all that Newton has left in the value; and any known way down."""

    fault: Fault | None
    newton_error: float
    descent: Descent | None = None
