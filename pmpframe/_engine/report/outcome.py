"""Turn the last state of a solve into what it has found on each arc."""

from __future__ import annotations

import math
from typing import NamedTuple, cast

import attrs
import numpy as np

from ..._base.curve import Curve
from ..._base.small import greatest
from ..._form.trajectory import Closer, Findings, Trajectory, Visited
from ..._model.resolution import event_times
from ..._protocols.components import Blended, missing_members
from ..._statement.controls import FiniteSet
from ..accuracy import structure
from ..accuracy.estimate import ArcEstimate
from ..closer.look import Look
from ..equations.arc_point import ArcPoint
from ..equations.point import Point, point_at
from ..starts.sweeps import at_rest
from ..state import State
from .gradient import constants_gradient


class Value(NamedTuple):
    """As the attributes of `Solution`."""

    value: float
    error_estimate: float
    errors: dict[str, float]
    discrete_value: float

    @classmethod
    def unestimated(cls, value: float) -> Value:
        """Of an iterate that solves nothing."""
        return cls(
            value, np.inf, {"time": 0.0, "bundle": 0.0, "smoothing": 0.0, "newton": np.inf}, value
        )


def outcome(state: State, converged: bool) -> tuple[Value, list[Findings]]:
    """Of the best solution so far, or else of the last iterate, with an infinite error."""
    if (best := state.best) is not None:
        relaxed = [structure.is_relaxed(arc, best.error) for arc in best.arcs]
        look = Look(state, best, relaxed, converged)
        found = [
            _solved(arc, relaxed[k], look.of_arc(k), best.weights.singular)
            for k, arc in enumerate(best.arcs)
        ]
        return _value(state, best.point), found
    point = state.latest or point_at(state.origin, at_rest(state.origin))
    findings = []
    for arc in point.arcs:
        model = arc.system.model
        rows = model.values(arc.at.x, arc.controls, arc.at.t)[2][:, : model.arc.paths]
        findings.append(attrs.evolve(_unsolved(arc), path_violation=_finite(rows.max(initial=0.0))))
    return _value(state, point), findings


def hasty_outcome(state: State, point: Point) -> tuple[Value, list[Findings]]:
    """As `outcome`, with only what is known of `state.point` without evaluating the model again."""
    return _value(state, point), list(map(_unsolved, point.arcs))


def visited(arc: ArcPoint) -> Visited:
    """Points at which to check the traces."""
    return Visited(arc.flat, arc.controls, arc.at.t, arc.states[-1], arc.system.model.delta)


def _value(state: State, point: Point) -> Value:
    if (best := state.best) is None:
        return Value.unestimated(_finite(point.cost))
    return Value(best.value, best.error, best.errors, best.discrete_value)


def _finite(number: float) -> float:
    """What could not be evaluated is reported as infinitely bad."""
    return np.inf if math.isnan(number) else float(number)


def _solved(estimate: ArcEstimate, relaxed: bool, closer: Closer, weight: float) -> Findings:
    point, model, mixture = estimate.point, estimate.system.model, None
    trajectory = attrs.evolve(
        _trajectory(point, estimate.control), narrowed=estimate.narrowed, singular_weight=weight
    )
    if estimate.bundled is not None:
        kept = relaxed or isinstance(model.controls, FiniteSet)
        if kept or model.arc.sensitive:
            # On a singular arc the costate does not tell the shares that Newton has solved for.
            if missing_members(point.expansion, Blended):
                mixture = estimate.bundled.mixture(*point.at)
            else:
                mixture = cast(Blended, point.expansion).shares
        trajectory = attrs.evolve(
            trajectory, bundle=estimate.bundled.bundle, mixture=mixture if kept else None
        )
    return Findings(
        trajectory=trajectory,
        relaxed=relaxed,
        closer=closer,
        forces=_forces(point),
        active=structure.active_arcs(estimate),
        tight=structure.tight(estimate),
        path_violation=_finite(estimate.path_violation),
        terminal_violation=_finite(max(greatest(point.end.misses), 0.0)),
        gradient=constants_gradient(estimate, mixture),
        prices=tuple(own.system.repeat.step * own.expansion.limits[1] for own in point.repeats),
        pressed=tuple(map(structure.pressed, point.repeats)),
    )


def _forces(point: ArcPoint) -> np.ndarray:
    """A smoother that gives no control gives no multipliers either."""
    found, shape = point.expansion.limits[1], (len(point.at.t), point.system.model.penalized)
    return found if found.shape == shape else np.full(shape, np.nan)


def _unsolved(point: ArcPoint) -> Findings:
    system, a, model = point.system, point.controls, point.system.model
    means = a.reshape(len(system.steps), -1, a.shape[1]).mean(axis=1, keepdims=True)
    return Findings(
        trajectory=_trajectory(point, Curve(system.mesh, means)),
        forces=np.full((len(a), model.penalized), np.nan),
        active=(np.zeros((0, 2)),) * model.arc.paths,
        path_violation=np.inf if model.arc.paths else 0.0,
        terminal_violation=_finite(max(greatest(point.end.misses), 0.0)),
    )


def _trajectory(point: ArcPoint, control: Curve) -> Trajectory:
    system, inner, arc = point.system, point.iterate.inner, point.system.model.arc
    return Trajectory(
        path=point.path,
        control=point.path.steps_of(arc.held) if arc.hold else control,
        multipliers=point.iterate.multipliers,
        order=system.scheme.order,
        smoother=type(system.smoother).__name__,
        delta=float(system.smoother.delta),
        stage_times=system.times,
        stage_weights=system.weights,
        inner=inner if inner.size else None,
        events=point.iterate.events,
        event_times=event_times(system.model)[0] if point.repeats else None,
        start=point.iterate.nodes[0] if point.repeats else None,
        scales=system.model.scales,
    )
