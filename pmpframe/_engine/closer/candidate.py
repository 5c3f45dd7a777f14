"""One discrete solution's controls, cleaned and as computed: how they fly, and what to refine."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from ..._base.arguments import Array
from ..._base.curve import Curve
from ..._base.lazy import lazy
from ..._statement.controls import FiniteSet
from ..._statement.geometry import confine
from ..accuracy.estimate import ArcEstimate
from ..equations.point import Point
from .cleaning import Cleaned, cleaned
from .events import Events
from .flight import Flight, fly
from .pointwise import control_errors, smoothing_error
from .promise import MARGIN, Promise, Tested

# An interval is cut into at most so many pieces at once, as if its error fell with this power.
_MAX_PIECES, _ORDER = 6, 3
# A refinement aims at this share of what would just do.
_OVERSHOOT = 0.5
_MIDDLE = np.array([0.5])


@attrs.frozen(eq=False, slots=False)
class Candidate:
    """The `estimates` of a solution, and that as users would get it: a `point` from `restated`.

    The control is a mean on the arcs on which it `chatters`. The `tolerance` is the cleaning's.
    """

    promise: Promise
    estimates: Sequence[ArcEstimate]
    point: Point
    chatters: Sequence[bool]
    tolerance: float

    @lazy
    def cleaned(self) -> list[Cleaned]:
        """Each arc's, in the time of its estimate."""
        pairs = zip(self.estimates, self.chatters, strict=True)
        return [cleaned(estimate, chatters, self.tolerance) for estimate, chatters in pairs]

    @lazy
    def events(self) -> list[Events | None]:
        """Each arc's, if it has any."""
        return [Events(arc) if arc.repeats else None for arc in self.point.arcs]

    def retimed(self, k: int, t: Array) -> Array:
        """From the times of arc k's estimate to those of the `point`."""
        old, new = self.estimates[k].system.mesh, self.point.system.arcs[k].mesh
        return t if old is new else np.interp(t, old, new)

    def _tested(self, controls: Sequence[Curve]) -> Tested:
        found = Tested(self.promise, [], [])
        for k, (arc, control) in enumerate(zip(self.point.arcs, controls, strict=True)):
            model, terms, chatters = arc.system.model, control.coefficients, self.chatters[k]
            if isinstance(model.controls, FiniteSet) and not chatters:
                terms = confine(model.controls, control.at(_MIDDLE))
            found.controls.append(Curve(self.retimed(k, control.mesh), terms))
            path = events.path if (events := self.events[k]) else arc.path
            found.flights.append(None if chatters else fly(model, path, found.controls[k], events))
        return found

    @lazy
    def clean(self) -> Tested:
        """The cleaned controls."""
        return self._tested([each.control for each in self.cleaned])

    @lazy
    def raw(self) -> Tested:
        """The controls as they were computed."""
        pairs = zip(self.cleaned, self.estimates, strict=True)
        if all(own.control is estimate.control for own, estimate in pairs):
            return self.clean
        return self._tested([each.control for each in self.estimates])

    @property
    def chosen(self) -> Tested:
        """The cleaned controls, unless it is the cleaning that breaks the promise."""
        kept = self.clean.miss <= 1 or self.clean.miss <= self.raw.miss
        return self.clean if kept else self.raw

    @property
    def rank(self) -> tuple[float, bool, float]:
        """The lower the better: keeping the promise, then being clean, then keeping the margin."""
        miss = self.chosen.miss
        return max(miss, 1.0), self.chosen is not self.clean, max(miss, 1 / MARGIN)

    def unrelaxed(self) -> Candidate | None:
        """The same with no chatter, if one control at a time does all that the mixture does.

        A mixture also shows at each switch that falls between two stages.
        """
        if not any(self.chatters):
            return None
        plain = attrs.evolve(self, chatters=[False] * len(self.chatters))
        serves = MARGIN * plain.clean.miss <= 1
        return plain if serves and abs(plain.clean.misses[2]) <= self.promise.tolerance else None

    def pieces(self, tested: Tested) -> list[Array]:
        """Into how many (N,) to cut each arc's intervals, for these controls to keep the margin."""
        aim, over = _OVERSHOOT * self.promise.share / MARGIN, MARGIN * tested.miss / _OVERSHOOT
        return [
            _pieces(flight, control.mesh.searchsorted(arc.mesh[:-1]), aim, over)
            for arc, control, flight in zip(self.point.system.arcs, *tested[1:], strict=True)
        ]

    def is_blurred(self, hasty: bool) -> bool:
        """Whether δ moves a control by more than the margin allows.

        Held controls are few numbers, which users compare. So, unless `hasty`, they are sharper.
        """
        system, aim = self.point.system, self.promise.share / MARGIN
        holds = any(model.arc.hold for model in system.models)
        if holds and not hasty and system.level > aim**3 * system.cost:
            return True
        errors = map(smoothing_error, self.estimates, self.cleaned)
        return max(errors) > aim

    def pointwise_pieces(self) -> list[Array]:
        """The same for the control's own error, where H's curvature sets it."""
        aim = self.promise.share / MARGIN
        errors = list(map(control_errors, self.estimates, self.cleaned))
        factor = 1 / (_OVERSHOOT * aim) if max(map(np.max, errors)) > aim else 0.0
        return [_counts(np.ceil((factor * each) ** (1 / _ORDER))) for each in errors]


def _pieces(flight: Flight | None, firsts: Array, aim: float, over: float) -> Array:
    """For intervals that begin with these of the flight's pieces.

    None may stray by more than the `aim`, and what they pass on must fall by the factor `over`.
    """
    if flight is None:
        return np.ones(len(firsts), dtype=int)
    alone = np.maximum.reduceat(np.maximum(flight.strays, flight.breaches), firsts) / aim
    defects = np.minimum(np.add.reduceat(flight.defects, firsts), 1.0)
    # The fewest pieces that lower a sum of errors go with these roots of the errors.
    roots = defects ** (1 / (_ORDER + 1))
    together = roots * (roots.sum() * over / (defects.sum() + 1e-300)) ** (1 / _ORDER)
    together[defects.argmax()] = max(together[defects.argmax()], 2)
    return _counts(np.fmax(np.rint(together), np.ceil(alone ** (1 / _ORDER))))


def _counts(pieces: Array) -> Array:
    return pieces.clip(1, _MAX_PIECES).astype(int)
