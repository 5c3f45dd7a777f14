"""Hand a mode's continuation the equations of one mesh, as a family in δ."""

from __future__ import annotations

import attrs

from ..._base.errors import PluginError
from ..._protocols.step import Iterate
from ..equations.point import Solved
from ..equations.system import System
from ..state import State
from .adapting import loose, solve

# No continuation may run Newton's method more often.
_MAX_SOLVES = 1000


@attrs.define(eq=False, repr=False)
class _Homotopy:
    """See `Homotopy`."""

    state: State
    system: System
    start: Iterate
    tolerance: float
    wanted: float
    previous: float
    solved: Solved | None = None
    _solves: int = 0

    @property
    def reached(self) -> float | None:
        return self.solved and self.system.level

    @property
    def scale(self) -> float:
        return self.system.cost

    def solve(self, level: float) -> bool:
        self._solves += 1
        if not level > 0 or self._solves > _MAX_SOLVES:
            raise PluginError(
                f"A continuation may ask for up to {_MAX_SOLVES} positive levels, but its request "
                f"{self._solves} was for {level!r}."
            )
        system = self.system.at_level(level)
        tolerance = self.tolerance if level == self.wanted else loose(system, self.tolerance)
        if solved := solve(self.state, system, self.start, tolerance):
            self.solved, self.system, self.start = solved, solved.point.system, solved.point.iterate
        return solved is not None


def after_stall(
    state: State, system: System, start: Iterate, previous: float, tolerance: float
) -> Solved | None:
    """Solve `system` by way of other δ, from a `start` that solved one at the level `previous`.

    The result may have a larger δ than wanted, if the way down is blocked. None if none solves.
    """
    homotopy = _Homotopy(state, system, start, tolerance, system.level, previous)
    if system.level:
        state.strategy(system).continuation.follow(homotopy)
    return homotopy.solved


def lowered(state: State, solved: Solved, wanted: float, tolerance: float) -> Solved:
    """From `solved` towards the level `wanted`, as far as the continuation gets."""
    system, start = solved.point.system, solved.point.iterate
    homotopy = _Homotopy(state, system, start, tolerance, wanted, system.level, solved)
    if system.level > wanted:
        state.strategy(system).continuation.follow(homotopy)
    return homotopy.solved or solved
