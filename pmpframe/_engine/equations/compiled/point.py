"""A trial of the library's, and what the rest of the engine reads of it."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...._base.arguments import Array
from ...._base.lazy import lazy
from ...._model.resolution import break_times
from ...._model.values import Bias, IntervalErrors, Smoothed
from ...._protocols.step import ArcIterate, Iterate
from ..arc_point import ArcPoint, Errors
from ..junction import JunctionPoint
from ..point import MIN_SINGULAR_WEIGHT, Point
from ..system import ArcSystem, System
from .problem import STAGES, Barrier, Described, described, edge_plan

# Dense derivatives of about so many numbers are held at once.
_ELEMENTS = 1_000_000
_NO_HESSIAN = np.zeros(0)


class CompiledPoint(Point):
    """See `Point`. It finishes a `trial` that has only its unknowns, perhaps from `iterate`."""

    step, can_restore = "compiled", True

    def __init__(self, system: System, trial: Any, iterate: Iterate | None = None) -> None:
        self.system, self.trial = system, trial
        if iterate is not None:
            self.iterate = iterate
        found = (system.described.is_taped and trial.finish_alone()) or self._finished()
        self.cost, self.violation, self.total, self.residual, self.finite = found
        if not (self.finite and system.has_poles):
            self.defined = self.finite

    def _finished(self) -> tuple[Any, ...]:
        """With constants fed to the tapes, and with the results that those cannot find."""
        trial = self.trial
        for k, barrier in enumerate(self.system.described.barriers):
            if not trial.run(k, self._fed(k, barrier) if barrier.model.program.is_fed else None):
                self._give(k, barrier)
            if not trial.run_junction(k):
                end = JunctionPoint(self.system.arcs[k], self.iterate[k], self._after(k))
                trial.give_junction(k, *end.found[:3])
        return trial.finish()

    @lazy
    def iterate(self) -> Iterate:
        """See `Trial`."""
        unknowns = map(self.trial.unknowns, range(len(self.system.arcs)))
        return tuple([tuple.__new__(ArcIterate, own) for own in unknowns])

    def _after(self, k: int) -> tuple[ArcSystem, ArcIterate] | None:
        arcs = self.system.arcs
        return (arcs[k + 1], self.iterate[k + 1]) if k + 1 < len(arcs) else None

    def _unknowns(self, k: int, barrier: Barrier) -> tuple[Array, Array, Array, Array]:
        """x, u, t and the weights (p, 1, z) at an arc's stages."""
        system, own, program = self.system.arcs[k], self.iterate[k], barrier.model.program
        (p, x), rows = system.split(own.stages), len(program.row_scales)
        u, _, z, _ = np.split(own.inner, own.inner.shape[1] - rows * np.array([3, 2, 1]), axis=1)
        return x, u, system.times, np.concatenate([p, np.ones((len(p), 1)), z], axis=1)

    def _fed(self, k: int, barrier: Barrier) -> Array:
        system, own = self.system.arcs[k], self.iterate[k]
        return barrier.model.program.fed(system.split(own.stages)[1], own.inner, system.times)

    def _give(self, k: int, barrier: Barrier) -> None:
        """Hand the library the results that its tape, if there is one, could not find."""
        plan, unknowns = barrier.plan, self._unknowns(k, barrier)
        rows = [i for i, own in enumerate(plan.slopes) for _ in own]
        columns = [j for own in plan.slopes for j in own]
        width = unknowns[0].shape[1] + unknowns[1].shape[1]
        size = 8 * max(_ELEMENTS // (8 * STAGES * width * (width + len(plan.slopes))), 1)
        for first in range(0, len(unknowns[0]) // STAGES, size):
            part = (each[STAGES * first : STAGES * (first + size)] for each in unknowns)
            values, slopes, bends, rates = barrier.model.program.derivatives(*part)
            nonzeros = slopes[:, rows, columns], bends[:, *plan.bends], rates[:, plan.rates]
            self.trial.give(k, first, np.concatenate([values, *nonzeros], axis=1))

    @lazy
    def arcs(self) -> list[ArcPoint]:  # type: ignore[override]
        """See `Point`."""
        barriers, found = self.system.described.barriers, list[ArcPoint]()
        for k, (system, own) in enumerate(zip(self.system.arcs, self.iterate, strict=True)):
            found.append(arc := _Arc(system, own, self._after(k)))
            kind: Any = _Expansion if barriers[k].points is None else _Mixed
            arc.expansion = kind(self.trial, k, own.inner, barriers[k])
            arc.cost, arc.finite, arc.end.values = self.trial.of_arc(k)
        return found

    def start_on(self, system: System) -> Point:
        """See `Point`."""
        own, pairs = described(system), zip(self.system.arcs, system.arcs, strict=True)
        if own and all(
            _is_smooth(old) and old.model.fences == new.model.fences for old, new in pairs
        ):
            trial = own.problem.following(self.trial)
            if trial and (point := CompiledPoint(system, trial)).defined:
                return point
        return super().start_on(system)

    @lazy
    def edges(self) -> list[tuple[bool, Any]]:
        """For each arc: whether it may cross an edge of the domain, and its `Nearness`."""
        return [self._edges(k, self.system.described) for k in range(len(self.system.arcs))]

    def _edges(self, k: int, described: Described) -> tuple[bool, Any]:
        model = self.system.models[k]
        if k not in described.edges:
            if (plan := edge_plan(model)) is not None:
                described.problem.set_edges(
                    k, plan, model.arc.domain.control[: plan.variables - model.states]
                )
            described.edges[k] = plan
        if (plan := described.edges[k]) is None:
            return False, None
        if plan.has_tape:
            return self.trial.edges(k)
        at = self.arcs[k].at
        near = np.asarray(model.arc.domain.nearness(at.x, at.t, model.typical))
        return self.trial.edges(k, near.reshape(len(near), -1))

    @lazy
    def defined(self) -> bool:
        """See `Trial`."""
        return all(not crossed or self.arcs[k].defined for k, (crossed, _) in enumerate(self.edges))

    def penalized_cost(self, singular_weight: float) -> float:
        """See `Trial`."""
        if singular_weight < MIN_SINGULAR_WEIGHT:
            return self.cost
        return self.cost + singular_weight * self.trial.variation

    def action(self) -> tuple[float, float]:
        """See `Trial`."""
        return self.trial.action, self.trial.rounding


def _is_smooth(system: ArcSystem) -> bool:
    """Whether no jump in time parts its stages, which the library would interpolate across."""
    return not break_times(system.model, order=1).size


class _Arc(ArcPoint):
    expansion: Any
    can_restore = True

    def errors(self) -> Errors | None:
        return self.expansion.errors() if _is_smooth(self.system) else None


class _Expansion:
    """The part of an `Expansion` that says what it has found."""

    def __init__(self, trial: Any, k: int, inner: Array, barrier: Barrier) -> None:
        self._trial, self._k, self._inner, self._barrier = trial, k, inner, barrier

    @lazy
    def smoothed(self) -> Smoothed:
        value, flow, rate = self._trial.hamiltonian(self._k)
        return Smoothed(value, flow, _NO_HESSIAN, rate, self._control())

    def _control(self) -> Array:
        return self._inner[:, : len(self._barrier.model.centre)]

    @property
    def flow(self) -> Array:
        return self.smoothed.gradient

    @lazy
    def limits(self) -> tuple[Array, Array]:
        model, width = self._barrier.model, self._inner.shape[1]
        rows = len(model.program.row_scales)
        s, z = width - 3 * rows, width - 2 * rows
        return self._inner[:, s : s + model.penalized], self._inner[:, z : z + model.penalized]

    def bias(self) -> Bias:
        return Bias(*self._trial.bias(self._k))

    def errors(self) -> Errors | None:
        program = self._barrier.model.program
        plan = None if program.is_fed else program.settling_plan
        if not (found := plan and self._trial.estimated(self._k, plan)):
            return None
        return Errors(IntervalErrors(found[0], found[1], found[1]), *found[2:])


class _Mixed(_Expansion):
    """It is `Blended`."""

    @property
    def shares(self) -> Array:
        others = super()._control()
        return np.column_stack([1 - others.sum(axis=1), others])

    def _control(self) -> Array:
        return self.shares @ self._barrier.points
