"""A junction at an iterate, and its part in Newton's step. `conditions.py` has the equations."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.arguments import Array
from ..._base.lazy import lazy
from ..._calculus.function import Derivatives
from ..._model.penalty import YIELD_BOUND
from ..._protocols.step import ArcIterate
from . import conditions
from .system import ArcSystem

_NOTHING = np.zeros(0)


class Conditions(NamedTuple):
    """A junction's residuals.

    Attributes:
        transversality: that of the costate's condition, shape (d,).
        miss: that of each target, shape (q,).
        jump: x⁺ − R, in scaled units.
        cost: its part of the smoothed problem's objective.
        violation: the 1-norm of `miss` and `jump`, in scaled units.
        residual: the largest of its conditions', in scaled units.
        action: `cost`, plus the multipliers times the residuals.
    """

    transversality: Array
    miss: Array
    jump: Array
    cost: float
    violation: float
    residual: float
    action: float


class JunctionPoint:
    """An arc's junction, evaluated when asked. `after` is the next arc and its iterate."""

    def __init__(
        self, system: ArcSystem, iterate: ArcIterate, after: tuple[ArcSystem, ArcIterate] | None
    ) -> None:
        self.system, self.iterate = system, iterate
        self.weights, self._onward, self._sizes = iterate.multipliers, _NOTHING, _NOTHING
        if after is not None:
            x, p = after[1].nodes[0].reshape(2, -1)[:, : system.model.arc.junction.onward]
            self.weights = np.concatenate([self.weights, p])  # They multiply the later outputs.
            self._onward, self._sizes = x, after[0].units[: len(x)]

    @lazy
    def found(self) -> Derivatives:
        """Its function's outputs and their derivatives."""
        model = self.system.model
        return model.terminal(self.iterate.nodes[-1, : model.states], self.weights)

    @lazy
    def values(self) -> Array:
        """Those outputs alone. A step that has them may set them."""
        return self.found.values

    @lazy
    def terms(self) -> conditions.Terms:
        """Its constants and unknowns."""
        scales, penalty = self.system.model.scales, self.system.model.penalty
        return conditions.Terms(
            scales.cost, penalty.target_delta, scales.state, scales.targets, self._sizes,
            penalty.target_elasticity, self.weights, self.iterate.slacks,
        )  # fmt: skip

    @lazy
    def left(self) -> Conditions:
        """What is left of its conditions."""
        found = conditions.residuals(self.terms, self.found, self.iterate.nodes[-1], self._onward)
        return tuple.__new__(Conditions, found)

    @property
    def misses(self) -> Array:
        """By how much each target fails, shape (q,)."""
        if not (count := len(self.iterate.multipliers)):
            return _NOTHING
        return np.abs(self.system.model.arc.junction.misses(self.values[1 : 1 + count]))

    def unmet(self) -> float:
        """What removing the targets' residuals may add to the value."""
        if not (multipliers := self.iterate.multipliers).size:
            return 0.0
        return float(YIELD_BOUND * np.abs(multipliers) @ np.abs(self.left.miss))

    def bias(self) -> tuple[float, float]:
        """What holding the targets softly does to the value: the parts of a `Bias`."""
        if not (multipliers := self.iterate.multipliers).size:
            return 0.0, 0.0
        # ψ = εμ saves εμ²/2 of the cost.
        yielded = float(self.system.model.penalty.target_elasticity.dot(multipliers * multipliers))
        if not self.iterate.slacks.size:
            return yielded / 2, YIELD_BOUND * yielded
        kept_off = float(self.terms.slacks @ self.terms.held)
        return (yielded - kept_off) / 2 + self.terms.barrier, YIELD_BOUND * yielded + kept_off


class JunctionStep:
    """The change of a junction's unknowns, from its `rows` and the scaled step of (x, p, p⁺).

    Attributes:
        curvature: the scaled second derivative of its Lagrangian along the step.
    """

    def __init__(
        self, point: JunctionPoint, rows: conditions.Rows, step: Array, restoring: bool
    ) -> None:
        self._point, self._step = point, step
        self._multipliers, self._slacks, self.curvature = conditions.changes(
            point.terms, rows, step, restoring
        )

    def take(self, length: float) -> tuple[Array, Array]:
        """The multipliers and the slacks this share of the way. Signs that matter are kept."""
        return conditions.taken(self._point.terms, self._multipliers, self._slacks, length)

    def remainder(self, after: JunctionPoint) -> float:
        """What its conditions may leave in the action `after` the full step, in units of cost."""
        changes = self._step, self._multipliers, self._slacks
        left = after.left
        return conditions.remainder(self._point.terms, *changes, left.transversality, left.miss)
