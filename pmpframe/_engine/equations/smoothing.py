"""The one interface through which the engine meets a smoother, lifted or plain."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from ..._base.arguments import Array
from ..._model.model import Model
from ..._protocols.components import Expansion, Smoother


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
    def is_plain(self) -> bool:
        """Whether the control follows from the costate alone, and is no unknown of Newton's.

        A start then needs a costate that fits, and controls cannot be held or moved on their own.
        """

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

    def may_be_singular(self, model: Model) -> bool:
        """Whether a singular arc may need the `SingularArcPenalty`."""

    def is_idle(self, model: Model) -> bool:
        """Whether δ smooths nothing but the bounds of factors, and so can fall at once."""

    def is_certain(self, at: Stages) -> bool:
        """Whether its minimum over the controls needs no second opinion."""

    def excess(self, at: Stages, found: Expansion, a: Array, limit: Array, least: Array) -> Array:
        """How far (n,) it is from the oracle's H, `least`, with controls a and the H̄ `limit`."""

    def holds(self, at: Stages, a: Array) -> Array:
        """Where (n,) the controls a may owe their curvature to the smoothing."""

    def hidden(self, at: Stages, a: Array) -> Array | float:
        """What it may cost (n,) beyond its bias, by keeping unbounded controls a from moving."""

    def steering(self, at: Stages, moves: Array) -> float:
        """How many times these moves (n, d) of the costate leave the range of its linearisation."""
