"""An evaluated iterate and its Newton equations, as either shipped step has them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from ..._base.arguments import Array
from ..._base.lazy import lazy
from ..._form.scales import Samples, Scales, measure_scales
from ..._protocols.step import Direction, Factorization, Iterate, Regularization, Trial
from .arc_point import ArcPoint
from .system import System

# The scaled curvature that holds a choice back at a violation of 1. It fades with its square.
_INFEASIBLE_PROXIMAL = 20.0
# A choice on which nothing depends would make the equations singular without this much.
_MIN_PROXIMAL = 1e-11
# Below this weight, the singular-arc penalty is not worth its work.
MIN_SINGULAR_WEIGHT = 1e-2


class Point:
    """A `Trial` that can be read arc by arc. `step` names the one that has evaluated it.

    The error of its `action` is of second order in the residual, and the cost's of first order.
    """

    system: System
    arcs: Sequence[ArcPoint]
    step: str
    iterate: Iterate
    cost: float
    violation: float
    total: float
    finite: bool
    # A kind of point may find these only when asked.
    residual: Any
    defined: Any
    can_restore: Any

    def penalized_cost(self, singular_weight: float) -> float:
        """See `Trial`."""
        raise NotImplementedError

    def action(self) -> tuple[float, float]:
        """See `Trial`."""
        raise NotImplementedError

    def proximal(self, asked: float) -> float:
        """The curvature to add in the choices. Far from feasible, nothing else would stop them."""
        return _INFEASIBLE_PROXIMAL * min(self.violation, 1.0) ** 2 + _MIN_PROXIMAL + asked

    @lazy
    def misses(self) -> dict[str, float]:
        """By how much of its scale each constraint is missed at the stages, by name."""
        found: dict[str, float] = {}
        for name, miss in (pair for arc in self.arcs for pair in arc.misses()):
            found[name] = max(miss, found.get(name, -np.inf))
        return found

    def scales(self, olds: Sequence[Scales], least: float) -> tuple[Scales, ...]:
        """The scales along this trajectory. See `measure_scales`."""
        samples = [
            Samples(own.model.arc, arc.flat, arc.controls, own.times, own.weights)
            for arc, own in zip(self.arcs, self.system.arcs, strict=True)
        ]
        return measure_scales(samples, olds, least)

    def moved_to(self, system: System) -> Iterate:
        """This solution as a start for another system of the same chain."""
        pairs = list(zip(self.arcs, system.arcs, strict=True))
        return tuple(old.moved_to(new) for old, new in pairs)

    def start_on(self, system: System) -> Point:
        """`moved_to`, evaluated. Where the polynomials leave the model's domain, lines serve."""
        point = point_at(system, self.moved_to(system))
        if point.defined:
            return point
        trios = zip(self.arcs, system.arcs, point.arcs, strict=True)
        return point_at(
            system, tuple(old.moved_to(new, not own.defined) for old, new, own in trios)
        )


class Change(Direction, Protocol):
    """A `Direction` that can be read. It starts at `point`, and its equations had this `shift`."""

    point: Point
    shift: float

    @property
    def nodes(self) -> list[Array]:
        """The change of each arc's, as `stages` has that of its stages."""

    @property
    def stages(self) -> list[Array]:
        """Shape (N, s, 2d) for each arc."""

    def take(self, length: float) -> Point:
        """See `Direction`."""


class Linear(Factorization, Protocol):
    """A `Factorization` that also serves the verdict. It is at `point`, with what is `added`."""

    point: Point
    added: Regularization

    def solve(self) -> Change:
        """See `Factorization`."""

    def is_minimum(self, margin: float = 0.0, switches: Sequence[Array | None] = ()) -> bool:
        """Whether it is convex, even if steering costs the share `margin` less.

        The choices' scaled curvature is then lower by as much. Each arc's `switches` (N s, 2d + 1)
        give H one more control v at each stage, as v (slopes·y) + curvature v²/2.
        """

    def response(self, forces: Sequence[Array]) -> list[Array]:
        """The states' scaled moves if the scaled cost tilts by each arc's `forces` (N + 1, d).

        They are multiplied so that the largest is 1.
        """

    def tilted(self, forces: Sequence[Array], size: float) -> Change:
        """The direction of that response, so long that the largest is `size`."""

    def to_go(self) -> list[Array]:
        """The Hessian P (N + 1, d, d) of the cost to go, with later choices chosen anew."""


def point_at(system: System, iterate: Iterate) -> Point:
    """`iterate`, evaluated."""
    return cast(Point, system.own_step.evaluate(system, iterate))


def linearized(
    point: Point, shift: float = 0.0, singular_weight: float = 0.0, proximal: float = 0.0
) -> Linear:
    """Newton's equations at `point`. Whatever is asked of them may raise `LinAlgError`."""
    added = Regularization(shift, singular_weight, proximal)
    return cast(Linear, point.system.own_step.factorize(point, added))


def as_trial(point: Point) -> Trial:
    """`point` as the step that its system names evaluates it."""
    system = point.system
    return point if system.step is system.own_step else system.step.evaluate(system, point.iterate)


def as_point(system: System, trial: Trial) -> Point:
    """A trial of `system` as the rest of the engine reads it."""
    if system.step is system.own_step:
        return cast(Point, trial)
    return point_at(system, trial.iterate)


class Weights(NamedTuple):
    """Those of the singular-arc penalty and of the proximal term; see `Regularization`."""

    singular: float = 0.0
    proximal: float = 0.0


class Solved(NamedTuple):
    """A solution of the discrete equations at these `weights`, with this error in its action."""

    point: Point
    remainder: float
    steps: int
    weights: Weights


class Descent(NamedTuple):
    """A `point` whose Lagrangian is lower by `drop`, and whether the curvature is negative."""

    point: Point
    drop: float
    concave: bool
