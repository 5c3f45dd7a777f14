"""The corrected value of a discrete solution, and its error by source.

The product of the state's and the costate's defects is left out of the mesh's error. It is of
higher order where the solution is smooth, and on singular arcs it overstates the error. Where it
does count, `contacts.py` and `_spikes` add it.
"""

from __future__ import annotations

import math
from typing import cast

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ..._base.arguments import Array
from ..._base.curve import Curve
from ..._base.lazy import lazy
from ..._base.small import greatest, total
from ..._model.resolution import Peaks, path_peaks
from ..._model.values import Bias, IntervalErrors, Minimum
from ..._protocols.components import Bundled, missing_members
from ..._protocols.refinement import Indicators
from ..._statement.controls import FiniteSet
from ..equations.arc_point import ArcPoint, Errors
from ..equations.point import Point, Solved
from ..equations.smoothing import Stages
from .contacts import contact_errors
from .control_curve import CHECKPOINTS, checkpoint_times, control_curve, matching_control
from .noise import noise_error

# The states spike at a stage if they move this many times faster than at both its neighbours.
_SPIKE = 10.0
# The oracle cannot search the narrow valley of an equality. It searches at the first of these
# scaled δ, and its control is followed down through the others to the solution's.
_EQUALITY_LEVELS = (1.0, 1e-2, 1e-4, 1e-6, 1e-8)
# Targets that yield this many times the cost's scale may be out of reach, so δ must fall gently.
_MAX_IDLE_ERROR = 30.0
# Where a corner holds the solution, it moves with the band. That adds to the error of first order.
_ROUNDING_BOUND = 2.0
# This takes a polynomial from the checkpoints to many more points.
_DENSE_SAMPLING = chebvander(np.linspace(-1, 1, 65), len(CHECKPOINTS) - 1) @ np.linalg.inv(
    chebvander(2 * CHECKPOINTS - 1, len(CHECKPOINTS) - 1)
)


class Estimate:
    """What is known about one discrete solution.

    Attributes:
        errors: bounds on the error of `value`, by source.
        rounding: the least error that floating point allows.
        indicators: what the policy is told of each arc.
    """

    def __init__(self, solved: Solved, gentle_delta: bool = False) -> None:
        self.point, self.system, self.weights = solved.point, solved.point.system, solved.weights
        self.arcs = arcs = list(map(ArcEstimate, self.point.arcs))
        self.discrete_value, self.rounding = self.point.action()
        self.value, idle = self.discrete_value, True
        self.errors = errors = {"time": 0.0, "bundle": 0.0, "smoothing": 0.0}
        for arc in arcs:
            errors["time"] += total(arc.time.bound)
            errors["bundle"] += (bundle := total(arc.bundle))
            errors["smoothing"] += arc.smoothing_bound
            self.value += total(arc.smoothing) - total(arc.time.signed) - bundle
            idle = idle and arc.system.smoothing.is_idle(arc.system.model)
        errors["newton"] = solved.remainder + self.rounding
        if noisy := [arc.point for arc in arcs if arc.system.model.arc.noisiest]:
            errors["noise"] = sum(map(noise_error, noisy))
        idle &= errors["smoothing"] < _MAX_IDLE_ERROR * self.system.cost
        # The arcs' δ fall together, so each is told its share of what they all cause.
        self.indicators = [
            Indicators(
                mesh=arc.system.mesh,
                order=arc.system.scheme.order,
                time=arc.time,
                bundle=arc.bundle,
                smoothing=arc.smoothing,
                smoothing_bound=self.errors["smoothing"] / len(arcs),
                planes=arc.planes,
                best_controls=arc.best_controls,
                delta=arc.system.smoother.delta,
                newton_steps=solved.steps,
                unconstrained=idle,
                delicate=gentle_delta,
                state_constrained=arc.system.model.arc.paths
                > 2 * arc.system.model.arc.equalities.size,
            )
            for arc in arcs
        ]

    def count_hidden(self) -> float:
        """Add what the smoothing may hide to its error, and return that. This takes a Hessian."""
        found = sum(
            total(arc.system.weights * arc.system.smoothing.hidden(arc.at, arc.controls))
            for arc in self.point.arcs
        )
        self.errors["smoothing"] += found
        return found

    @property
    def discretization_error(self) -> float:
        """The part of `error` that is not Newton's."""
        return self.errors["time"] + self.errors["bundle"] + self.errors["smoothing"]

    @property
    def error(self) -> float:
        """The estimated error of `value`."""
        return sum(self.errors.values())


def mesh_error(point: Point) -> float:
    """The mesh's part alone."""
    return sum(total(ArcEstimate(arc).time.bound) for arc in point.arcs)


class ArcEstimate:
    """One arc's part of that, with its junction's. Its arrays are as those of `Indicators`.

    Attributes:
        bundled: the smoother, if it has planes.
        end_bound: the junction's part of the smoothing's error.
        narrowed: whether the oracle allows fewer controls than the problem's set.
    """

    def __init__(self, point: ArcPoint) -> None:
        self.point, self.system = point, (system := point.system)
        model, smoother = system.model, system.smoother
        self.bundled = None if missing_members(smoother, Bundled) else cast(Bundled, smoother)
        self.narrowed = bool(getattr(system.oracle, "narrows", False))
        time, self.smoothing, bound = point.errors() or self._errors()
        if model.rounds:
            self.smoothing = self.smoothing + self._per_interval(self._rounding.gap)
            bound += float(system.weights.dot(self._rounding.bound))
        if not math.isfinite(total(time.bound)):
            time = _with_unknown(time, model.scales.cost / model.whole * system.steps)
        self.time = _with_unseen(time, contact_errors(point)) if model.arc.paths else time
        at_end, self.end_bound = point.end.bias()
        for own in point.repeats:
            gaps, bounds = (own.system.weights.dot(each) for each in own.expansion.bias())
            at_end, bound = at_end + gaps, bound + float(bounds)
        if at_end:
            self.smoothing += at_end / model.span * system.steps
        self.smoothing_bound = bound + self.end_bound
        self.bundle, self.planes, self.best_controls = self._bundle_gaps()

    def _errors(self) -> Errors:
        point, system, stages = self.point, self.system, len(self.system.scheme.points)
        time = system.scheme.errors(point.path, point.expansion.smoothed, point.hamiltonian)
        spikes = _spikes(point.expansion.flow, system.weights, system.model.scales.state, stages)
        time = time if spikes is None else _with_unseen(time, spikes)
        gap, bound = point.expansion.bias()
        return Errors(time, self._per_interval(gap), float(system.weights.dot(bound)))

    @lazy
    def bias(self) -> Bias:
        """The smoother's, at the stages."""
        own = self.point.expansion.bias()
        return Bias(*map(np.add, own, self._rounding)) if self.system.model.rounds else own

    @lazy
    def _rounding(self) -> Bias:
        """What the rounded corners do to H along the solution: their error, to first order."""
        point, sharp = self.point, self.system.with_model(rounds=False)
        there = sharp.smoothing.expand(Stages(sharp.model, *point.at[1:]), point.iterate.inner)
        gap = there.smoothed.value - point.expansion.smoothed.value
        return Bias(gap, _ROUNDING_BOUND * np.abs(gap))

    def _per_interval(self, density: Array) -> Array:
        """Integrate values at the stages (N s,) over each interval: shape (N,)."""
        steps = self.system.steps
        return steps * density.reshape(len(steps), -1).dot(self.system.scheme.weights)

    @lazy
    def minimum(self) -> Minimum:
        """The oracle's answer at the stages."""
        system, (model, p, x, t) = self.system, self.point.at
        if not model.arc.equalities.size:
            return system.oracle.minimize(model, p, x, t)
        factors = np.array(_EQUALITY_LEVELS) * model.scales.cost / (model.whole * model.delta)
        softer = [*map(system.refined, factors[factors > 1]), system]
        inner = softer[0].settled(p, x, t, system.oracle.minimize(softer[0].model, p, x, t).control)
        for each in softer[1:]:
            inner = each.smoothing.settle(Stages(each.model, p, x, t), inner)[0]
        a = np.asarray(system.smoothing.expand(self.point.at, inner).smoothed.control)
        return Minimum(
            np.nan_to_num(model.objective(p, x, a, t), nan=np.inf), model.values(x, a, t)[0], a
        )

    def _bundle_gaps(self) -> tuple[Array, Array | None, Array | None]:
        system, controls, count = self.system, self.system.model.controls, len(self.system.steps)
        if self.bundled is None or (
            isinstance(controls, FiniteSet) and len(self.bundled.bundle) == len(controls.points)
        ):
            return np.zeros(count), None, None
        gap = self.bias.gap
        if system.model.penalized:  # The oracle's H holds the penalty too.
            gap = gap - system.model.penalty.bias(*self.point.expansion.limits).gap
        gap = np.maximum(self.point.expansion.smoothed.value + gap - self.minimum.value, 0.0)
        worst = gap.reshape(count, -1).argmax(axis=1) + len(system.scheme.points) * np.arange(count)
        return self._per_interval(gap), self.bundled.bundle, self.minimum.control[worst]

    @lazy
    def stage_controls(self) -> Array:
        """The control at the stages, shape (N s, m). With planes, it is their mean."""
        system, smoothed = self.system, self.point.expansion.smoothed
        if smoothed.control is not None:
            return smoothed.control
        x, drift = self.point.at.x, system.split(smoothed.gradient)[0]
        return matching_control(system.model, x, system.times, drift, self.minimum.control)

    @lazy
    def control(self) -> Curve:
        """The control at all times."""
        return control_curve(self.point, self.stage_controls, flat=self.narrowed)

    @lazy
    def path_tops(self) -> Array:
        """The top of each path constraint on each interval, as the checkpoints show: (N, k)."""
        system, model = self.system, self.system.model
        if not model.arc.paths:
            return np.zeros((len(system.steps), 0))
        x = self.point.path.at(CHECKPOINTS)[:, :, : model.states]
        a = np.clip(self.control.at(CHECKPOINTS), model.controls.lower, model.controls.upper)
        rows = model.values(x, a, checkpoint_times(system.mesh))[2][:, :, : model.arc.paths]
        tops = rows.max(axis=1)
        if walls := [wall.row for wall in model.arc.walls]:
            # These are polynomials, which may just break through between two checkpoints.
            tops[:, walls] = (_DENSE_SAMPLING @ rows[:, :, walls]).max(axis=1)
        return tops

    @lazy
    def peaks(self) -> Peaks:
        """The violations of path constraints that a close search finds."""
        return path_peaks(self.system.model, self.point.path, self.control)

    @property
    def path_violation(self) -> float:
        """The largest path constraint above zero."""
        rows = [own.rows().ravel() for own in self.point.repeats]
        return greatest(np.concatenate([(0.0,), self.path_tops.ravel(), self.peaks.heights, *rows]))


def _with_unseen(time: IntervalErrors, unseen: Array) -> IntervalErrors:
    return IntervalErrors(time.signed, time.bound + unseen, time.indicator + unseen)


def _with_unknown(time: IntervalErrors, stakes: Array) -> IntervalErrors:
    """Where the polynomials leave the model's domain, all that is at `stakes` (N,) may be wrong."""
    known = np.isfinite(time.bound)
    bound = np.maximum(stakes, time.bound.max(initial=0.0, where=known))
    return IntervalErrors(
        np.where(known, time.signed, 0.0),
        np.where(known, time.bound, bound),
        np.where(known, time.indicator, bound),
    )


def _spikes(flow: Array, weights: Array, sizes: Array, stages: int) -> Array | None:
    """The error (N,) where one stage kicks both the states and the costates. None if none does.

    The discrete problem gains about half the product of the two kicks, however short the interval
    is, and H shows none of it.
    """
    d = len(sizes)
    speeds = (np.abs(flow[:, d:]) / sizes).max(axis=1)
    at = 1 + np.flatnonzero(speeds[1:-1] > _SPIKE * np.maximum(speeds[:-2], speeds[2:]))
    if not at.size:
        return None
    forces = flow[at, :d] - (flow[at - 1, :d] + flow[at + 1, :d]) / 2
    work = weights[at] ** 2 * np.abs(np.vecdot(forces, flow[at, d:]))
    return np.bincount(at // stages, work, len(weights) // stages)
