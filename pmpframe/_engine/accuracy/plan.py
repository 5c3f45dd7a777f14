"""What to refine next: the policy's choice for each arc, and what the verdict needs beyond it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.curve import subdivide
from ..._protocols.components import RefinementPolicy
from ..._protocols.refinement import Refinement, Tolerances
from .estimate import ArcEstimate, Estimate
from .goal import Goal
from .meshing import overlooked

# Intervals whose error is over this share of the mean are halved.
_MARKING_SHARE = 0.5
# δ falls until constraints should yield this share of what is allowed, by the second at most.
_YIELD_AIM, _MIN_DELTA_FACTOR = 0.25, 0.01
# An interval in which a constraint is missed is cut into at most so many pieces.
_MAX_PIECES = 4


class Plan(NamedTuple):
    """A `Refinement` for each arc. `blind` says that the mesh has stepped over something."""

    refinements: list[Refinement]
    tolerances: Tolerances
    blind: bool = False

    @property
    def actions(self) -> tuple[str, ...]:
        """The layers that change on some arc."""
        if len(self.refinements) == 1:
            return self.refinements[0].actions
        taken = {action for each in self.refinements for action in each.actions}
        return tuple(layer for layer in ("time", "bundle", "smoothing") if layer in taken)

    @property
    def delta_factor(self) -> float:
        """All arcs' δ fall together, as far as any of them asks."""
        return min(each.delta_factor for each in self.refinements)


def plan_for(estimate: Estimate, policy: RefinementPolicy, goal: Goal) -> Plan:
    """What to change before the next solve. It has no actions if nothing needs to."""
    tolerances = goal.split(estimate)
    count, limits = len(estimate.arcs), (tolerances.time, tolerances.bundle, tolerances.smoothing)
    shares = tolerances if count == 1 else Tolerances(*(each / count for each in limits))
    plan = Plan([policy.decide(each, shares) for each in estimate.indicators], tolerances)
    if not plan.actions or goal.amply_met(estimate, tolerances):
        plan = Plan(_shortfall(estimate, goal), tolerances)
    if plan.actions:
        return plan
    limit, allowed = goal.reachable(estimate), goal.allowed_violation(estimate)
    finer = [overlooked(arc, allowed, limit) for arc in estimate.arcs]
    blind = any(mesh is not None for mesh in finer)
    return Plan([Refinement(mesh=mesh) for mesh in finer], tolerances, blind)


def for_hidden(estimate: Estimate, plan: Plan, goal: Goal) -> Plan:
    """In place of a `plan` with no actions, a lower δ if the smoothing may hide too much."""
    limit = goal.reachable(estimate)
    if not ((hidden := estimate.count_hidden()) and estimate.error > limit):
        return plan
    factor = np.clip(_YIELD_AIM * limit / hidden, _MIN_DELTA_FACTOR**2, _YIELD_AIM)
    return Plan([Refinement(delta_factor=float(factor))] * len(estimate.arcs), plan.tolerances)


def _shortfall(estimate: Estimate, goal: Goal) -> list[Refinement]:
    """What must still be refined when the policy is content. The verdict rests on this."""
    errors, allowed = estimate.errors, goal.allowed_violation(estimate)
    largest = (
        max(errors, key=errors.__getitem__) if estimate.error > goal.reachable(estimate) else ""
    )
    yielded = max(estimate.point.misses.values(), default=0.0)
    factor, soft = 0.5 if largest == "smoothing" else 1.0, yielded > allowed / 2
    if soft:
        factor = max(_YIELD_AIM * allowed / yielded, _MIN_DELTA_FACTOR)
    if not (largest or soft or any(arc.path_tops.size for arc in estimate.arcs)):
        return [Refinement()] * len(estimate.arcs)
    marked = _MARKING_SHARE * np.concatenate([arc.time.bound for arc in estimate.arcs]).mean()

    def on_arc(arc: ArcEstimate) -> Refinement:
        pieces, controls = 1 + (arc.time.bound >= marked) * (largest == "time"), None
        if largest == "bundle" and arc.best_controls is not None:
            controls = arc.best_controls[arc.bundle.argmax(), None]
        if not soft and (rows := arc.path_tops).size:
            between = (rows / arc.system.model.scales.rows[: rows.shape[1]]).max(axis=1)
            needed = np.ceil(np.sqrt(np.clip(np.nan_to_num(between / allowed), 1, _MAX_PIECES**2)))
            pieces = np.maximum(pieces, needed.astype(int))
        return Refinement(
            mesh=subdivide(arc.system.mesh, pieces) if pieces.max() > 1 else None,
            controls=controls,
            delta_factor=factor if arc.system.smoother.delta else 1.0,
        )

    return list(map(on_arc, estimate.arcs))
