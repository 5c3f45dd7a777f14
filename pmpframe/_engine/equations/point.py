"""An iterate with its residuals and its value."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from ..._base.arguments import Array
from ..._base.curve import Curve, interpolate
from ..._model.scales import Scales, measure_scales
from ..._statement.geometry import sample
from .system import Iterate, System

# Below this, a ripple is too weak to be worth its work.
RIPPLE_FELT = 1e-2


class Point:
    """An iterate, evaluated. Norms are in scaled units.

    Attributes:
        end: (g, ψ) and their derivatives at the last node.
        scaled: the sizes of the scheme's `defects`.
        total: their sum, over the number of stages.
        cost: the smoothed problem's objective.
        violation: the 1-norm of the residuals of the state equation and of the constraints.
    """

    def __init__(self, system: System, iterate: Iterate) -> None:
        self.system, self.iterate = system, iterate
        model, (nodes, stages, multipliers, inner) = system.model, iterate
        d = model.states
        self.expansion = system.expand(*system.split(stages), system.times, inner)
        self.end = end = model._terminal(nodes[-1, :d], multipliers)
        flow = self.expansion.flow.reshape(stages.shape)
        self.defects = system.scheme.defects(system.steps, nodes, stages, flow)
        self.scaled = np.abs(self.defects.reshape(-1, 2 * d) / system.units)
        sums = (system.per_stage @ self.scaled).tolist()
        self.transversality, self.miss = nodes[-1, d:] - end.jacobian[0], multipliers
        self.cost = float(end.values[0] + system.weights @ self.expansion.cost)
        self.violation = (
            sum(sums[:d]) + float(system.weights @ self.expansion.violation) / model.span
        )
        if multipliers.size:
            yielded = model.program.target_give * multipliers
            self.transversality -= multipliers @ end.jacobian[1:]
            self.miss = end.values[1:] - yielded
            self.cost += float(yielded @ multipliers) / 2
            self.violation += float((np.abs(self.miss) / model.scales.targets).sum())
        self.total = sum(sums)
        self.defined = math.isfinite(
            self.cost + self.violation + self.total + sum(self.transversality.tolist())
        )

    @property
    def time_unit(self) -> float:
        """The user's time per unit of the solver's: T if the horizon is free, else 1."""
        model = self.system.model
        return float(self.iterate.nodes[0, model.states - 1]) if model._formulas.bounds else 1.0

    @cached_property
    def boundary_residual(self) -> float:
        """The largest residual of a boundary row."""
        model, units = self.system.model, self.system.units
        d, scales, given = model.states, model.scales, model.problem.initial_state.size
        # A steep terminal cost magnifies the round-off in x(T), so its row counts as one for x.
        rows = units[d:] + np.abs(self.end.hessian) @ scales.state
        largest = max(np.abs(self.transversality / rows).tolist())
        if self.miss.size:
            largest = max(largest, *np.abs(self.miss / scales.targets).tolist())
        return max(largest, abs(self.iterate.nodes[0, -1] / units[-1])) if given < d else largest

    @cached_property
    def residual(self) -> float:
        """The largest residual of all."""
        return max(float(self.scaled.max()), self.boundary_residual) if self.defined else np.inf

    @cached_property
    def path(self) -> Curve:
        """y at all times."""
        return self.system.scheme.dense(self.system.mesh, self.iterate.nodes, self.iterate.stages)

    @property
    def controls(self) -> Array:
        """The controls at the stages (N s, m), with the centre wherever the smoother gives none."""
        a, system = self.expansion.smoothed.control, self.system
        centre = np.tile(system.model.centre, (len(system.times), 1))
        return centre if a is None else np.where(np.isfinite(a), a, centre)

    @cached_property
    def zigzag(self) -> Array:
        """The part of the scaled controls that zigzags within each interval, shape (N s, m)."""
        system, a = self.system, np.asarray(self.expansion.smoothed.control)
        by_interval = (a / system.model.scales.control).reshape(len(system.steps), -1, a.shape[1])
        return (system.roughest @ by_interval).reshape(a.shape)

    def penalized_cost(self, ripple: float) -> float:
        """The cost, plus `ripple` (Δt/span)² times half the squared zigzag, in scaled units."""
        if ripple < RIPPLE_FELT:
            return self.cost
        system, model = self.system, self.system.model
        squares = system.coarseness * np.vecdot(self.zigzag, self.zigzag)
        return self.cost + ripple / 2 * model.scales.cost / model.span * (system.weights @ squares)

    def action(self) -> tuple[float, float]:
        """The cost less multipliers times defects, and the size of its round-off.

        Its error is of second order in the residual, where the cost's own is of first order.
        """
        system, (nodes, stages, multipliers, _) = self.system, self.iterate
        d, smoothed = system.model.states, self.expansion.smoothed
        carried = np.vecdot(system.split(stages)[0], smoothed.gradient[:, d:])
        stage_defects = self.defects[:, :-1, :d].reshape(-1, d)
        running = smoothed.value - carried - np.vecdot(smoothed.gradient[:, :d], stage_defects)
        final = self.end.values[0] + multipliers @ (self.end.values[1:] + self.miss) / 2
        total = final + system.weights @ running - (nodes[1:, d:] * self.defects[:, -1, :d]).sum()
        sizes = abs(final) + system.weights @ (np.abs(smoothed.value) + np.abs(carried))
        sizes += np.abs(nodes[:, d:] * nodes[:, :d]).max()
        return float(total), float(4 * np.finfo(float).eps * sizes)

    def misses(self) -> dict[str, float]:
        """By how much of its scale each constraint is missed at the stages, by name."""
        model = self.system.model
        targets = np.abs(self.end.values[1:]) / model.scales.targets
        found = {f"terminal_constraints[{i}]": float(miss) for i, miss in enumerate(targets)}
        if paths := model._formulas.paths:
            s, z = (part[:, :paths] for part in self.expansion.limits)
            rows = (model.program.give[:paths] * z - s).max(axis=0) / model.scales.rows[:paths]
            found |= {f"path_constraints[{i}]": float(miss) for i, miss in enumerate(rows)}
        return found

    def scales(self, old: Scales, least: float) -> Scales:
        """The scales along this trajectory. See `measure_scales`."""
        system, model, control = self.system, self.system.model, self.controls
        along = self.iterate.stages.reshape(len(control), -1), control, system.times, system.weights
        return measure_scales(model._formulas, old, *along, model._constants, least)

    def authority(self) -> Array:
        """By how much the controls can change each state's rate along this trajectory: (d,)."""
        system, model = self.system, self.system.model
        a = sample(model.controls, 4, model.scales.control)[:, None]
        drifts = model.values(system.split(self.iterate.stages)[1], a, system.times)[0]
        return np.nan_to_num(np.ptp(drifts, axis=0)).max(axis=0)

    def inner_at(self, t: Array) -> Array:
        """A lifted smoother's unknowns at other times (n,), by linear interpolation."""
        assert self.iterate.inner is not None
        return interpolate(self.system.times, self.iterate.inner, t)

    def hamiltonian(self, y: Array, t: Array) -> Array:
        """H_δ at other points y (n, 2d) near the trajectory, on the same branch of minimisers."""
        system, d = self.system, self.system.model.states
        if system.lifted is None:
            return system.smoother.evaluate(system.model, y[:, d:], y[:, :d], t).value
        return system.lifted.settle(system.model, y[:, d:], y[:, :d], t, self.inner_at(t))[1]

    def moved_to(self, system: System) -> Iterate:
        """This solution as a start for another system of the same model."""
        if system.mesh is self.system.mesh:
            return self.iterate
        return system.sample(self.path, None, self.iterate.multipliers, self.inner_at)
