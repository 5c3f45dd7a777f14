"""A trial of the library's, and what the rest of the engine reads of it."""

from __future__ import annotations

from itertools import repeat
from typing import Any

import numpy as np

from ...._base.arguments import Array
from ...._base.lazy import lazy
from ...._model.resolution import data_breaks
from ...._model.values import Bias, IntervalErrors, Smoothed
from ...._protocols.step import ArcIterate, Iterate
from ..arc_point import ArcPoint, Errors
from ..junction import JunctionPoint
from ..point import MIN_SINGULAR_WEIGHT, Point
from ..repeats import RepeatPoint
from ..system import ArcSystem, System
from .problem import STAGES, Barrier, Described, described, edge_plan, filled

# Dense derivatives of about so many numbers are held at once.
_ELEMENTS = 1_000_000
_NO_HESSIAN = np.zeros(0)


class Owed(list[tuple[Any, ...]]):
    """The second derivatives of outside code that a `trial` lacks. If rejected, it needs none."""

    def __init__(self, trial: Any) -> None:
        self.trial = trial

    def settle(self, only_controls: bool = False) -> None:
        """Hand them to the library. Those in the controls are free where the code is affine."""
        for i in reversed(range(len(self))):
            k, r, hessian, places, skipped, is_affine = self[i]
            bends = hessian(whole := not (only_controls and is_affine))[:, *places]
            self.trial.give(k, r, 0, np.where(np.isfinite(bends), bends, 0.0), skipped)
            if whole:
                del self[i]


class CompiledPoint(Point):
    """See `Point`. It finishes a `trial` that has only its unknowns, perhaps from `iterate`."""

    step, can_restore = "compiled", True

    def __init__(self, system: System, trial: Any, iterate: Iterate | None = None) -> None:
        self.system, self.trial, self.owed = system, trial, Owed(trial)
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
            for r, own in enumerate((barrier, *barrier.repeats), -1):
                if not trial.run(k, r, self._fed(k, r, own) if own.model.program.is_fed else None):
                    self._give(k, r, own)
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

    def _stages(self, k: int, r: int) -> tuple[Array, ...]:
        """p, x, t and the barrier's unknowns at the stages of arc k, or of its repeat r."""
        system, own = self.system.arcs[k], self.iterate[k]
        if r < 0:
            return *system.split(own.stages), system.times, own.inner
        events = system.repeats[r]
        return tuple(map(filled, (*system.split(events.y(own.nodes)), events.times, own.events[r])))

    def _fed(self, k: int, r: int, barrier: Barrier) -> Array:
        if barrier.fed is not None:
            return barrier.fed
        _, x, t, inner = self._stages(k, r)
        return barrier.model.program.fed(x, inner, t)

    def _give(self, k: int, r: int, barrier: Barrier) -> None:
        """Hand the library the results that its tape, if there is one, could not find."""
        (p, x, t, inner), count = self._stages(k, r), len(barrier.model.program.row_scales)
        u, _, z, _ = np.split(inner, inner.shape[1] - count * np.array([3, 2, 1]), axis=1)
        model, plan, function = barrier.model, barrier.plan, barrier.model.program.function
        unknowns = np.hstack([x, u]), t, np.hstack([p, np.ones((len(p), 1)), z])
        typical = np.append(model.program.sizes, model.span)
        rows = [i for i, own in enumerate(plan.slopes) for _ in own]
        columns = [j for own in plan.slopes for j in own]
        width = unknowns[0].shape[1]
        size = 8 * max(_ELEMENTS // (8 * STAGES * width * (width + len(plan.slopes))), 1)
        for first in range(0, len(unknowns[0]) // STAGES, size):
            w, t, weights = (each[STAGES * first : STAGES * (first + size)] for each in unknowns)
            found = function.linearized(w, t, model.constants, weights, typical)
            slopes, bends = found.jacobian[:, rows, columns], np.zeros((len(t), len(plan.bends[0])))
            if function.splicing is None or len(t) < len(x):  # Many parts would all stay in memory.
                bends = found.hessian()[:, *plan.bends]
            else:
                skipped, is_affine = found.values.shape[1] + len(rows), model.control_degree <= 2
                self.owed.append((k, r, found.hessian, plan.bends, skipped, is_affine))
            results = found.values, slopes, bends, found.rate[:, plan.rates]
            self.trial.give(k, r, first, np.concatenate(results, axis=1))

    @lazy
    def arcs(self) -> list[ArcPoint]:  # type: ignore[override]
        """See `Point`."""
        barriers, found = self.system.described.barriers, list[ArcPoint]()
        for k, (system, own) in enumerate(zip(self.system.arcs, self.iterate, strict=True)):
            found.append(arc := _Arc(system, own, self._after(k)))
            kind: Any = _Expansion if barriers[k].points is None else _Mixed
            arc.expansion = kind(self.owed, (k, -1), own.inner, barriers[k])
            arc.repeats = list(map(RepeatPoint, system.repeats, repeat(own.nodes), own.events))
            for r, each in enumerate(arc.repeats):
                each.expansion = _Expansion(self.owed, (k, r), each.inner, barriers[k].repeats[r])  # type: ignore[assignment]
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
        if not self.system.described.is_taped:  # Its `edges` may need derivatives from Python.
            return all(arc.defined for arc in self.arcs)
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
    """Whether no jump of the data parts its stages, which the library would interpolate across."""
    return not data_breaks(system.model, order=1).size


class _Arc(ArcPoint):
    expansion: Any
    can_restore = True

    def errors(self) -> Errors | None:
        return self.expansion.errors() if _is_smooth(self.system) else None


class _Expansion:
    """The part of an `Expansion` that says what it has found, on an arc or on its repeat."""

    def __init__(self, owed: Owed, part: tuple[int, int], inner: Array, barrier: Barrier) -> None:
        self._trial, self._part, self._inner, self._barrier = owed.trial, part, inner, barrier
        self._owed = owed

    def _cut(self, found: list[Array]) -> list[Array]:
        """Without the events that only fill up."""
        return found if self._part[1] < 0 else [each[: len(self._inner)] for each in found]

    @lazy
    def smoothed(self) -> Smoothed:
        value, flow, rate = self._cut(self._trial.hamiltonian(*self._part))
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
        self._owed.settle(only_controls=True)
        return Bias(*self._cut(self._trial.bias(*self._part)))

    def errors(self) -> Errors | None:
        program = self._barrier.model.program
        plan = None if program.is_fed else program.settling_plan
        if not (found := plan and self._trial.estimated(self._part[0], plan)):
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
