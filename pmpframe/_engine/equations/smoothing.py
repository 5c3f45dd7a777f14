"""The one interface through which the engine meets a smoother, lifted or plain."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from ..._base.arguments import Array
from ..._model.model import Model
from ..._protocols.components import Expansion, Smoother


class Tactics(NamedTuple):
    """How a kind of smoother is best solved for.

    Attributes:
        settled: a scaled residual this small needs no step at all; zero if no residual is enough.
        nearly: a step proves nothing while the scaled residual is above this,
        feasible: or while the violation is above this many times the scaled target.
        remainder: the share of its target that Newton may leave.
        residual_damping: whether to try the paper's damping too.
        follows_cost: whether δ and the scales are fitted to the cost as the solve goes on. If not,
            the first δ is the user's choice of a start.
        costate_steers: whether the control follows from the costate alone. A start then needs a
            costate that fits, and the controls cannot be held or moved on their own.
    """

    settled: float
    nearly: float
    feasible: float
    remainder: float
    residual_damping: bool
    follows_cost: bool
    costate_steers: bool


class Stages(NamedTuple):
    """A model, with p and x (n, d) at the times t (n,)."""

    model: Model
    p: Array
    x: Array
    t: Array


class Smoothing(Protocol):
    """A prepared smoother. Its own unknowns `inner` have shape (n, k), where k may be zero."""

    @property
    def smoother(self) -> Smoother:
        """The component."""

    @property
    def tactics(self) -> Tactics:
        """How to solve for it."""

    def lift(self, model: Model, x: Array, a: Array, t: Array) -> Array:
        """As `Lifted.lift`."""

    def settle(self, at: Stages, inner: Array) -> tuple[Array, Array]:
        """As `Lifted.settle`."""

    def expand(self, at: Stages, inner: Array) -> Expansion:
        """As `Lifted.expand`."""

    def relaxed(self) -> Smoother | None:
        """As `Lifted.relaxed`; None if this one claims to minimise globally already."""

    def sharpened(self, model: Model) -> Smoother:
        """The smoother with next to no pull on unbounded controls, or itself."""

    def may_ripple(self, model: Model) -> bool:
        """Whether controls may zigzag on a singular arc; see `Zigzags`."""

    def is_idle(self, model: Model) -> bool:
        """Whether δ smooths nothing but the bounds of factors, and so can fall at once."""

    def is_certain(self, at: Stages) -> bool:
        """Whether its minimum over the controls needs no second opinion."""

    def excess(self, at: Stages, found: Expansion, a: Array, limit: Array, least: Array) -> Array:
        """How far (n,) it is from the oracle's H, `least`, with controls a and the H̄ `limit`."""

    def holds(self, at: Stages, a: Array) -> Array:
        """Where (n,) the controls a may owe their curvature to the smoothing."""

    def steering(self, at: Stages, moves: Array) -> float:
        """How many times these moves (n, d) of the costate leave the range of its linearisation."""
