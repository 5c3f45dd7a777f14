"""The gain of a held control: how each piece's control answers the state at that piece's start.

With the cost to go P just after the control a is set, and the curvature W of the move's own cost
and barrier, it is K = −(W + P_aa)⁻¹ P_ax.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._base.arguments import Array
from ..._base.curve import Curve
from ..._form.trajectory import Gains, Gap
from ..accuracy.estimate import ArcEstimate
from ..accuracy.structure import tight
from ..equations.arc_point import ArcPoint

# K is settled once it changes by this share, on a mesh with every interval halved. It counts as no
# smaller than the second share of its largest size, or of 1 in scaled units.
_SETTLED, _SMALL = 1e-5, 1e-2


class HeldGains:
    """K on one arc, at whose nodes P is `to_go`. `before` is the same on the last mesh.

    Attributes:
        mesh: the arc's.
        scaled: K in the states that move, in scaled units.
        pieces: into how many (N,) each interval must be cut, for P to be exact enough.
    """

    def __init__(
        self, point: ArcPoint, to_go: Array, gaps: list[Gap], before: HeldGains | None
    ) -> None:
        hold, model, self._gaps = point.system.repeats[0], point.system.model, gaps
        held, after = model.arc.held, to_go[hold.links + 1]
        local = hold.smoothing.expand(point.repeats[0].at, point.iterate.events[0])
        answer: Any = local.condense(0.0, None)[2]
        own = hold.repeat.step * np.linalg.inv(answer.inverse)
        self._values = -np.linalg.solve(own + after[:, held, held], after[:, held])
        self._values[:, :, held] = 0.0
        self._starts, self.mesh = point.system.node_times[hold.links], point.system.mesh
        units = (model.scales.state / hold.model.scales.control[:, None])[:, : model.arc.moving]
        self.scaled = self._values[..., : model.arc.moving] * units
        self.pieces = np.full(len(point.system.steps), 1 if self._agrees(before) else 2)

    def _agrees(self, before: HeldGains | None) -> bool:
        if before is None:
            return False
        sizes = np.abs(self.scaled).max(axis=(1, 2))
        sizes = np.maximum(sizes, _SMALL * min(sizes.max(), 1.0))
        changes = np.abs(self.scaled - before.scaled).max(axis=(1, 2))
        last = min((gap.start for gap in self._gaps), default=np.inf)
        return bool((changes <= _SETTLED * sizes)[self._starts < last].all())

    def finished(self) -> Gains:
        """K is constant on each piece."""
        terms = self._values.reshape(len(self._starts), 1, -1)
        return Gains(Curve(np.append(self._starts, self.mesh[-1]), terms), self._gaps)


def held_gaps(estimate: ArcEstimate) -> list[Gap]:
    """The last pieces, if they have too few controls left to meet the targets."""
    system, junction = estimate.system, estimate.system.model.arc.junction
    hold = system.repeats[0]
    targets = junction.equalities + sum(i < junction.targets for i in tight(estimate))
    if (short := -(-targets // hold.model.controls.size) - 1) < 1:
        return []
    return [Gap(float(system.node_times[hold.links[-short:][0]]), system.model.span, "end")]
