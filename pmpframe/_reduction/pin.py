"""Keep the jumps in time still under a free horizon, by stretching only what follows the last.

With t = start + T τ every jump would move through the mesh as T changes. A `Pin` holds the time up
to one jump fixed, and the solver chooses how long the rest lasts. That rest is the arc's `factor`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import attrs
import numpy as np

from .._base.arguments import Array
from .._base.curve import Curve
from .._form.arc import Choice
from .._form.trajectory import Findings
from .._statement.unknowns import Free

# Beyond the next jump the model is made up and may pay for ever, so a phase lasts at most this many
# times its guess.
_FARTHEST = 100.0


class Pin(NamedTuple):
    """For the phase with this index, which begins at `start`. All times are the user's.

    Attributes:
        jump: the last one before the end, or `start`.
        end: the guess of the final time.
        following: the next jump. If the phase lasts longer, the model stays as it is before that.
        closed: whether the phase must end by then.
    """

    phase: int
    start: float
    jump: float
    end: float
    following: float
    closed: bool = False

    @property
    def fixed(self) -> float:
        """How long the part before the jump lasts."""
        return self.jump - self.start

    @property
    def share(self) -> float:
        """The arc's time at the jump."""
        return self.fixed / (self.end - self.start)

    @property
    def _longest(self) -> float:
        room = self.following - self.start
        return room if self.closed else max(room, _FARTHEST * (self.end - self.start))

    def choice(self, horizon: Free) -> Choice:
        """How long the rest lasts."""
        upper = min(horizon.upper, self._longest)
        lower = max(horizon.lower - self.fixed, 0.0)
        return Choice(self.end - self.jump, lower, upper - self.fixed, factor=True)

    def unit(self, t: Any, rest: Any) -> Any:
        """The user's time per unit of the arc's, at the arc's time t."""
        return 1.0 * np.where(t < self.share, self.end - self.start, rest / (1 - self.share))

    def time(self, t: Any, rest: Any) -> Any:
        """The user's time at the arc's."""
        late = self.jump + rest * ((t - self.share) / (1 - self.share))
        return 1.0 * np.where(t < self.share, self.start + (self.end - self.start) * t, late)

    def seen(self, t: Any, rest: Any) -> Any:
        """The time that the user's functions get."""
        if self.following == np.inf:
            return self.time(t, rest)
        return np.minimum(self.time(t, rest), np.nextafter(self.following, -np.inf))

    def released(self, found: Findings, place: int) -> Findings:
        """`found` in even time, with the whole duration in the state at this `place`."""
        own = found.trajectory
        rest = float(own.path.first[place])

        def even(t: Array) -> Array:
            return np.asarray(self.time(t, rest) - self.start) / (self.fixed + rest)

        def mesh(curve: Curve) -> Array:
            return np.append(even(curve.mesh[:-1]), 1.0)

        terms = own.path.coefficients.copy()
        terms[:, 0, place] += self.fixed
        stretch = self.unit(own.stage_times, rest) / (self.fixed + rest)
        trajectory = attrs.evolve(
            own,
            path=Curve(mesh(own.path), terms),
            control=Curve(mesh(own.control), own.control.coefficients),
            stage_times=even(own.stage_times),
            stage_weights=own.stage_weights * stretch,
            inner=None,
            scales=None,
        )
        return attrs.evolve(
            found,
            trajectory=trajectory,
            forces=found.forces / stretch[:, None],
            active=tuple(map(even, found.active)),
        )

    def own_bounds(self, horizon: Free) -> list[str]:
        """The sides on which the pin bounds the duration, and not the user."""
        upper = self._longest < horizon.upper
        return ["lower"] * (self.fixed > horizon.lower) + ["upper"] * upper
