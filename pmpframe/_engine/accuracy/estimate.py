"""The corrected value of a discrete solution, and its error by source."""

from __future__ import annotations

from functools import cached_property
from typing import cast

import numpy as np

from ..._base.arguments import Array
from ..._base.curve import Curve
from ..._model.program import YIELD_BOUND
from ..._model.resolution import Peaks, path_peaks
from ..._model.values import Minimum
from ..._protocols.components import Bundled, HamiltonianOracle, missing_members
from ..._protocols.refinement import Indicators
from ..._statement.controls import FiniteSet
from ..equations.point import Point
from ..newton.iteration import Solved
from .control_curve import control_curve, matching_control

# Where path constraints are checked in each interval. They crowd the ends, as errors do.
CHECKPOINTS = (1 - np.cos(np.linspace(0, np.pi, 13))) / 2
# A constraint acts at an instant if two stages hold nearly all its force, of so many on each side.
_AROUND = 3


class Estimate:
    """What is known about one discrete solution.

    Attributes:
        errors: bounds on the error of `value`, by source.
        rounding: the least error that floating point allows.
        bundled: the smoother, if it has planes.
        narrowed: whether the oracle allows fewer controls than the problem's set.
    """

    def __init__(self, solved: Solved, oracle: HamiltonianOracle) -> None:
        self.point = point = solved.point
        self.system = system = point.system
        self._oracle, model, smoother = oracle, system.model, system.smoother
        self.bundled = None if missing_members(smoother, Bundled) else cast(Bundled, smoother)
        time = system.scheme.errors(point.path, point.expansion.smoothed, point.hamiltonian)
        if model._formulas.paths:
            smeared = _smeared_jumps(point)
            time = time._replace(bound=time.bound + smeared, indicator=time.indicator + smeared)
        self.narrowed = bool(getattr(oracle, "narrows", False))
        self.bias = point.expansion.bias()
        smoothing = self.per_interval(self.bias.gap)
        bundle, planes, best = self._bundle_gaps()
        # ψ = εμ saves εμ²/2 of the cost.
        yielded = float(model.program.target_give @ point.iterate.multipliers**2)
        smoothing += yielded / 2 * system.steps / model.span
        bound = float(system.weights @ self.bias.bound) + YIELD_BOUND * yielded
        self.indicators = Indicators(
            mesh=system.mesh,
            order=system.scheme.order,
            time=time,
            bundle=bundle,
            smoothing=smoothing,
            smoothing_bound=bound,
            planes=planes,
            best_controls=best,
            delta=smoother.delta,
            newton_steps=solved.steps,
            unconstrained=system.lifted is not None
            and len(model.program.give) == model._formulas.bounds,
            state_constrained=bool(model._formulas.paths),
        )
        self.discrete_value, self.rounding = point.action()
        self.value = self.discrete_value + float((smoothing - time.signed - bundle).sum())
        self.errors = {
            "time": float(time.bound.sum()),
            "bundle": float(bundle.sum()),
            "smoothing": bound,
            "newton": solved.remainder + self.rounding,
        }

    @property
    def error(self) -> float:
        """The estimated error of `value`."""
        return sum(self.errors.values())

    def per_interval(self, density: Array) -> Array:
        """Integrate values at the stages (N s,) over each interval: shape (N,)."""
        return (self.system.weights * density).reshape(len(self.system.steps), -1).sum(axis=1)

    @cached_property
    def minimum(self) -> Minimum:
        """The oracle's answer at the stages."""
        system = self.system
        p, x = system.split(self.point.iterate.stages)
        return self._oracle.minimize(system.model, p, x, system.times)

    def _bundle_gaps(self) -> tuple[Array, Array | None, Array | None]:
        system, controls, count = self.system, self.system.model.controls, len(self.system.steps)
        if self.bundled is None or (
            isinstance(controls, FiniteSet) and len(self.bundled.bundle) == len(controls.points)
        ):
            return np.zeros(count), None, None
        gap = self.bias.gap
        if system.model.penalized:  # The oracle's H holds the penalty too.
            gap = gap - system.model.program.bias(*self.point.expansion.limits).gap
        gap = np.maximum(self.point.expansion.smoothed.value + gap - self.minimum.value, 0.0)
        worst = gap.reshape(count, -1).argmax(axis=1) + len(system.scheme.points) * np.arange(count)
        return self.per_interval(gap), self.bundled.bundle, self.minimum.control[worst]

    @cached_property
    def stage_controls(self) -> Array:
        """The control at the stages, shape (N s, m). With planes, it is their mean."""
        system, smoothed = self.system, self.point.expansion.smoothed
        if smoothed.control is not None:
            return smoothed.control
        x, drift = system.split(self.point.iterate.stages)[1], system.split(smoothed.gradient)[0]
        return matching_control(system.model, x, system.times, drift, self.minimum.control)

    @cached_property
    def control(self) -> Curve:
        """The control at all times."""
        return control_curve(self.system, self.stage_controls, flat=self.narrowed)

    @cached_property
    def path_values(self) -> Array:
        """The path constraints at the checkpoints, shape (N, checkpoints, k)."""
        system, model = self.system, self.system.model
        if not model._formulas.paths:
            return np.zeros((len(system.steps), len(CHECKPOINTS), 0))
        t = system.mesh[:-1, None] + system.steps[:, None] * np.clip(CHECKPOINTS, 1e-9, 1 - 1e-9)
        x = self.point.path.at(CHECKPOINTS)[:, :, : model.states]
        return model.values(x, self.control.at(CHECKPOINTS), t)[2][:, :, : model._formulas.paths]

    @cached_property
    def peaks(self) -> Peaks:
        """The violations of path constraints that a close search finds."""
        return path_peaks(self.system.model, self.point.path, self.control)

    @property
    def path_violation(self) -> float:
        """The largest path constraint above zero."""
        return float(np.append(self.path_values, self.peaks.heights).max(initial=0.0))


def _smeared_jumps(point: Point) -> Array:
    """The error (N,) where a path constraint acts at an instant, so that the costate jumps.

    A polynomial misses a step by a sixteenth of its square. That costs half as much of Δt Δp·Δf,
    and H shows none of it. The bound is twice that.
    """
    system, d = point.system, point.system.model.states
    stages, paths = len(system.scheme.points), system.model._formulas.paths
    masses = system.weights[:, None] * point.expansion.limits[1][:, :paths]
    padded = np.zeros((len(masses) + 2 * _AROUND + 2, paths))
    padded[_AROUND + 1 : -_AROUND - 1] = masses
    sums = padded.cumsum(axis=0)
    pair = masses + padded[_AROUND + 2 : -_AROUND]
    around = sums[2 * _AROUND + 2 :] - sums[: len(masses)]
    # The last term keeps the round-off of those sums from passing for a force.
    sudden = (pair > 0.9 * around) & (masses > 0.3 * pair) & (pair > 1e-9 * sums[-1])
    at = np.flatnonzero(sudden.any(axis=1))
    errors = np.zeros(len(system.steps))
    if at.size:
        before, after = np.maximum(at - 2, 0), np.minimum(at + 2, len(masses) - 1)
        p, drift = system.split(point.iterate.stages)[0], point.expansion.flow[:, d:]
        work = np.abs(np.vecdot(p[after] - p[before], drift[after] - drift[before]))
        np.maximum.at(errors, at // stages, system.steps[at // stages] * work / 16)
    return errors
