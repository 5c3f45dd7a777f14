"""A junction at an iterate, and its part in Newton's step. `conditions.py` has the equations."""

from __future__ import annotations

import numpy as np

from ..._base.arguments import Array
from ..._model.penalty import YIELD_BOUND
from ..._model.values import Bias
from ..._protocols.step import ArcIterate
from . import conditions
from .system import ArcSystem

_NOTHING = np.zeros(0)
_NO_BIAS = Bias(np.zeros(()), np.zeros(()))


class JunctionPoint:
    """The junction that ends an arc, evaluated. `after` is the next arc, with its iterate.

    Attributes:
        found: its function's outputs and their derivatives.
        weights: (μ, p⁺), which multiply the outputs after the cost.
        transversality: the residual of the costate's condition, shape (d,).
        miss: that of each target, shape (q,).
        jump: x⁺ − R, in scaled units.
        cost: its part of the smoothed problem's objective.
        violation: the 1-norm of `miss` and `jump`, in scaled units.
        residual: the largest of its conditions', in scaled units.
        action: `cost`, plus the multipliers times the residuals.
    """

    def __init__(
        self, system: ArcSystem, iterate: ArcIterate, after: tuple[ArcSystem, ArcIterate] | None
    ) -> None:
        self.system, self.iterate, model = system, iterate, system.model
        self.weights, node, x, sizes = iterate.multipliers, iterate.nodes[-1], _NOTHING, _NOTHING
        if after is not None:
            x, p = after[1].nodes[0].reshape(2, -1)[:, : model.arc.junction.onward]
            self.weights, sizes = np.concatenate([self.weights, p]), after[0].units[: len(x)]
        self.found = model.terminal(node[: model.states], self.weights)
        scales, penalty = model.scales, model.penalty
        self.terms = conditions.Terms(
            scales.cost, penalty.target_delta, scales.state, scales.targets, sizes,
            penalty.target_elasticity, self.weights, iterate.slacks,
        )  # fmt: skip
        found = conditions.residuals(self.terms, self.found, node, x)
        self.transversality, self.miss, self.jump = found[:3]
        self.cost, self.violation, self.residual, self.action = found[3:]

    @property
    def misses(self) -> Array:
        """By how much each target fails, shape (q,)."""
        if not self.miss.size:
            return self.miss
        targets = self.found.values[1 : 1 + len(self.miss)]
        return np.abs(self.system.model.arc.junction.misses(targets))

    def unmet(self) -> float:
        """What removing the targets' residuals may add to the value."""
        return float(YIELD_BOUND * np.abs(self.iterate.multipliers) @ np.abs(self.miss))

    def bias(self) -> Bias:
        """What holding the targets softly does to the value, as `Penalty.bias` has it for rows."""
        if not self.miss.size:
            return _NO_BIAS
        # ψ = εμ saves εμ²/2 of the cost.
        yielded, terms = self.terms.give @ self.iterate.multipliers**2, self.terms
        if not terms.slacks.size:
            return Bias(yielded / 2, YIELD_BOUND * yielded)
        kept_off = terms.slacks @ terms.held
        return Bias((yielded - kept_off) / 2 + terms.barrier, YIELD_BOUND * yielded + kept_off)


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
        return conditions.remainder(self._point.terms, *changes, after.transversality, after.miss)
