"""A repeat's part of Newton's equations: a block for each event, in scaled units."""

from __future__ import annotations

import copy
from typing import cast

import numpy as np

from ...._base.arguments import Array
from ...._protocols.components import Correctable, Expansion, InnerStep, Restorable, missing_members
from ..repeats import RepeatPoint


def with_misses(own: Expansion, there: Expansion, weight: float) -> Expansion:
    """`own` with the misses of the rows `there` added at this weight, if it can have them."""
    if missing_members(own, Correctable):
        return own
    one, other = cast(Correctable, own), cast(Correctable, there)
    return one.with_misses(one.misses + weight * other.misses)


class RepeatLinear:
    """Its blocks `left`, `right` and `rhs`, as those of a `Linearization`. y has these `units`."""

    def __init__(self, point: RepeatPoint, units: Array, shift: float, restoring: bool) -> None:
        self.point, self._units, self._shift, self._restoring = point, units, shift, restoring
        self.aim_at(point.expansion, np.zeros(len(units)))

    def corrected(self, trial: RepeatPoint, weight: float) -> RepeatLinear:
        """See `Factorization`."""
        found, d = copy.copy(self), trial.system.model.states
        defects = trial.system.defects(trial.nodes, trial.expansion.flow)
        defects[:, d:] = 0.0
        expansion = with_misses(self._expansion, trial.expansion, weight)
        found.aim_at(expansion, self._added + weight * defects)
        return found

    def aim_at(self, expansion: Expansion, added: Array) -> None:
        """Let the step remove the misses of this `expansion`, and these `added` defects too."""
        self._expansion, self._added = expansion, added
        system, nodes, units = self.point.system, self.point.nodes, self._units
        model, d, step = system.model, system.model.states, system.repeat.step
        held = self._shift * model.scales.cost / model.whole
        if self._restoring:
            gradient, hessian, self._respond = cast(Restorable, self._expansion).restoring(held)
            nodes = nodes * (np.arange(2 * d) < d)
        else:
            gradient, hessian, self._respond = self._expansion.condense(held, None)
        hessian = hessian * (step * units[:, None] * (units / model.scales.cost))
        hessian[:, range(d), range(d)] += step * self._shift / model.whole
        flows = np.concatenate([hessian[:, d:], hessian[:, :d]], axis=1)
        signs = np.diag(np.repeat([1.0, -1.0], d))
        left, right = (
            -signs - flows * (signs.diagonal() > 0),
            signs - flows * (signs.diagonal() < 0),
        )
        rhs = -(system.defects(nodes, gradient) + self._added) / units
        # A held control may have next to no curvature of its own, which makes its row huge.
        sizes = np.maximum(np.abs(left).max(axis=2), np.abs(right).max(axis=2))
        self.left, self.right = left / sizes[:, :, None], right / sizes[:, :, None]
        self.rhs = rhs / sizes

    def respond(self, nodes: Array) -> tuple[InnerStep, float]:
        """The step of its unknowns for this of the arc's nodes, and its scaled curvature."""
        system, model = self.point.system, self.point.system.model
        y = system.y(nodes)
        inner, moved = self._respond(y), y[:, : model.states] / model.scales.state
        own = inner.curvature() / model.scales.cost
        return inner, float(system.weights @ (own + self._shift / model.whole * (moved**2).sum(1)))
