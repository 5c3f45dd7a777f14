"""The checks in their order, and the last word on a solution."""

from __future__ import annotations

from .. import diagnosis
from ..accuracy.estimate import Estimate
from ..equations.point import linearized
from ..halt import Halt
from . import checks, minimality
from .corners import pinning
from .fault import Fault, Tolerance, Verdict
from .jumps import jump_time


def examine(estimate: Estimate, tolerance: Tolerance) -> Verdict:
    """What is wrong with a solution whose estimate is within the tolerance."""
    linear = linearized(estimate.point, 0.0, estimate.weights.singular)
    gain, in_all = checks.next_gain(linear, estimate.weights.proximal)
    newton, others = max(estimate.errors["newton"], in_all), estimate.discretization_error
    if estimate.value - others - newton > tolerance.ceiling:
        return Verdict(Fault.ABOVE_CEILING, newton)
    if others + newton > tolerance.reachable:
        return Verdict(Fault.UNCONVERGED, newton)
    if pinning(estimate.point, tolerance.reachable):
        return Verdict(Fault.CORNER, newton)
    newton += sum(float(arc.system.weights @ checks.excess(arc)) for arc in estimate.arcs)
    if others + newton > tolerance.reachable:
        return Verdict(Fault.CONTROLS, newton)
    fault, descent = minimality.second_order(estimate, tolerance, linear, gain)
    return Verdict(fault, newton, descent)


def objection(estimate: Estimate, tolerance: Tolerance) -> Halt | None:
    """What rules out a solution that has no fault to mend."""
    if halt := diagnosis.infeasible(estimate.point, tolerance.violation):
        return halt
    if halt := diagnosis.endless(estimate.point):
        return halt
    if estimate.error > tolerance.limit:
        return diagnosis.too_tight(estimate.point, estimate.error, estimate.value)
    for arc in estimate.arcs:
        if (time := jump_time(arc)) is not None:
            return diagnosis.discontinuous(float(arc.point.user_time(time)))
    return None
