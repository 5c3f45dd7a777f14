"""What a mode may decide beyond its components: how to start, and how to go from δ to δ.

A list holds an entry for each phase. A level is δ times the duration, and so in units of cost.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from .._base.arguments import Array
from .._model.model import Model
from .components import Smoother


class Sketch(NamedTuple):
    """A rough trajectory on one phase, in the terms of its `Model`.

    Attributes:
        times: rising from 0 to `model.span`, shape (k,).
        states: shape (k, d).
        controls: shape (k, m).
        costates: shape (k, d). With None, the solver finds those that the cost implies, and
            measures its scales on the sketch.
    """

    times: Array
    states: Array
    controls: Array
    costates: Array | None = None


class FirstSolution(Protocol):
    """What `Launch.solve` has found."""

    @property
    def sketches(self) -> list[Sketch]:
        """Its trajectories, on the `grids`."""


class Launch(Protocol):
    """The problem on its first mesh, with the tools that a `Start` needs."""

    @property
    def models(self) -> Sequence[Model]:
        """Each phase's."""

    @property
    def smoothers(self) -> Sequence[Smoother]:
        """Each phase's, prepared."""

    @property
    def grids(self) -> Sequence[Array]:
        """Each phase's times (k,) at which sketches are made."""

    @property
    def level(self) -> float:
        """Its δ; zero if nothing is smoothed."""

    def eased(self, *, level: float | None = None, span: float = 1.0) -> Launch:
        """Return the problem at another `level`, or on this share of every phase's span."""

    def resting(self) -> list[Sketch]:
        """Return states that stay where they start, with the terminal cost's slope as costate."""

    def straight(self) -> list[Sketch]:
        """Return lines to the nearest states that meet the linearised terminal constraints."""

    def simulate(self, controls: Callable[[Model, Array], Array]) -> list[Sketch] | None:
        """Return the trajectory under `controls(model, times)` (k, m). None if it blows up."""

    def integrate(self, rates: Callable[[int, int, Array], Array]) -> list[Array]:
        """Return the states (k, d) by Euler's method, with x' = rates(phase, n, x) at time n."""

    def solve(self, sketches: Sequence[Sketch]) -> FirstSolution | None:
        """Run Newton's method from these. None if it fails."""


class Start(Protocol):
    """One way to a first solution from no guess."""

    @property
    def name(self) -> str:
        """What `Iteration.strategies` calls it."""

    def run(self, launch: Launch) -> FirstSolution | None:
        """Return a solution on the whole span, at any δ; or None, to pass to the next start."""


class Homotopy(Protocol):
    """One mesh's equations, as a family in δ."""

    @property
    def wanted(self) -> float:
        """The level to reach."""

    @property
    def previous(self) -> float:
        """The level of the solution from which Newton starts, which may be on another mesh."""

    @property
    def reached(self) -> float | None:
        """The level of the latest solution on this mesh, if there is one."""

    @property
    def scale(self) -> float:
        """The cost's scale."""

    def solve(self, level: float) -> bool:
        """Run Newton's method at this level, from the latest solution. Return whether it solved."""


class Continuation(Protocol):
    """Leads Newton's method to a δ that it cannot reach at once."""

    def follow(self, homotopy: Homotopy) -> None:
        """Solve at a bounded number of levels. The solver goes on from the last that succeeds."""


class Strategy(NamedTuple):
    """How a mode goes about a solve.

    Attributes:
        starts: tried in order when there is no guess.
        continuation: called after a stall, and after a start that has ended at a larger δ.
        residual_search: whether the paper's line search on the residual is tried too.
        adaptive_scaling: whether δ and the scales are fitted to the cost as the solve goes on. If
            not, the first δ is taken as the user's choice.
    """

    starts: Sequence[Start]
    continuation: Continuation
    residual_search: bool = False
    adaptive_scaling: bool = True


class Strategic(Protocol):
    """What a `Mode` adds to have a strategy of its own. Without it, it has that of `interior`."""

    def strategy(self, starts: Sequence[Start], lifted: bool) -> Strategy:
        """Return it, given the solver's own `starts` and whether every smoother is `Lifted`."""
