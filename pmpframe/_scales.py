"""Typical sizes of states, controls, cost and constraints, so that no choice depends on units.

They set norms, the first δ and the softness of constraints. A factor of ten off does no harm.
"""

from __future__ import annotations

import attrs
import numpy as np

from ._arguments import Array
from ._calculus.function import Derivatives
from ._controls import ControlSet
from ._formulas import Formulas
from ._geometry import middle, sample

_SAMPLES = 12
# Sizes are squared and multiplied, which must not overflow.
_HUGE = 1e100
_LADDER = 10.0 ** np.arange(-9.0, 9.5, 0.5)


@attrs.frozen(eq=False)
class Scales:
    """Positive typical sizes.

    Attributes:
        state: how far each state moves, shape (d,). A costate's size is `cost / state`.
        control: how far each control moves, shape (m,).
        centre: the control from which it does, well inside the set; shape (m,).
        pace: how many of the dynamics' time constants fit into the span; at least 1.
        cost: how much the total cost varies.
        rows: how much each path constraint, bound and face of the control set varies.
        targets: how much each terminal constraint varies, shape (q,).
        kinks: how much each kink that `Model.program` lifts varies.
    """

    state: Array
    control: Array
    centre: Array
    pace: float
    cost: float
    rows: Array
    targets: Array
    kinks: Array


def estimate_scales(
    formulas: Formulas, controls: ControlSet, x0: Array, span: float, constants: Array
) -> Scales:
    """Judge the sizes from derivatives at the initial state, over times and controls."""
    d, width = x0.size, (controls.upper - controls.lower) / 2
    control = np.where(np.isfinite(width) & (width > 0), width, 1.0)
    end = _terminal(formulas, x0, span, constants)
    for open_ended in (np.flatnonzero(np.isinf(width)), ()):
        a = sample(controls, _SAMPLES, control)
        a = np.resize(a, (_SAMPLES, controls.size))
        w = np.hstack([np.tile(x0, (_SAMPLES, 1)), a])
        t = span * (np.arange(_SAMPLES) * 5 % _SAMPLES + 0.5) / _SAMPLES
        stage = _stage(formulas, w, t, constants, np.concatenate([_or_one(x0), control, [span]]))
        slopes, curvature = _typical(stage.jacobian), _typical(stage.hessian).diagonal()
        # A state moves freely only until the dynamics turn it or damp it.
        lasting = span / max(1.0, span * np.abs(np.linalg.eigvals(slopes[:d, :d])).max())
        coupling = lasting * slopes[:d, :d]
        wanted = _distances(end, slopes[d, :d], curvature[:d])
        if not len(open_ended):
            break
        known = np.maximum(np.abs(x0), wanted)
        for j in map(int, open_ended):
            ladder = _along_ladder(formulas, controls, j, w[0], span / 2, constants)
            control[j] = _control_scale(formulas, ladder, coupling, lasting, known)
    state = _spread(np.maximum(lasting * _typical(stage.values[:, :d]), wanted), coupling)
    state = np.where(state > 1e-6 * np.abs(x0), state, np.abs(x0))
    if formulas.bounds:
        state[-1] = x0[-1]
    if not state.all():  # Those that move only at second order, as in x' = y² from y = 0.
        moved = formulas.stage.values([*(x0 + state), *a.T, t, *constants])
        rates = np.array([_typical(np.broadcast_to(rate, t.shape)) for rate in moved[:d]])
        state = np.where(state > 0, state, lasting * rates)
    state = _or_one(state)
    sizes = np.concatenate([state, control])
    # The cost, like the states, may build up only for as long as the start is remembered.
    running = np.sqrt(lasting * span) * (slopes[d] @ sizes + curvature @ sizes**2 / 2)
    final = np.abs(end.jacobian[0, 0]) @ state + np.abs(end.hessian[0].diagonal()) @ state**2 / 2
    cost = running + final or abs(end.values[0, 0]) + span * _typical(stage.values[:, d])
    moved = [*(x0 + state), *a.T, t, *constants]
    heights = formulas.unkinked.heights.replay(moved) if formulas.unkinked else []
    return Scales(
        state,
        control,
        middle(controls, control),
        float(span / lasting),
        float(_or_one(cost)),
        _variation(slopes[d + 1 :], sizes, _typical(stage.values[:, d + 1 :])),
        _variation(end.jacobian[0, 1:], state, end.values[0, 1:]),
        _or_one(np.array([_typical(np.atleast_1d(height)) for height in heights])),
    )


def measure_scales(
    formulas: Formulas,
    old: Scales,
    y: Array,
    a: Array,
    t: Array,
    weights: Array,
    constants: Array,
    least: float,
) -> Scales:
    """Judge the sizes from a trajectory: y (n, 2d) and a (n, m) at times t with `weights` (n,).

    A state's size stays above `least` times its `old` one, and the cost's above `least` squared.
    """
    d, span = old.state.size, weights.sum()
    x, p = y[:, :d], y[:, d:]
    high, low = x.max(axis=0), x.min(axis=0)
    state = np.maximum(high - low, np.maximum(1e-2 * np.maximum(high, -low), least * old.state))
    # A state that happens to rest on this trajectory may well move on the next.
    state = np.maximum(state, 0.3 * np.minimum(old.state, np.maximum(high, -low)))
    if formulas.bounds:
        state[-1] = x[0, -1]
    # A control that acts nonlinearly, as an angle does, keeps the scale of that nonlinearity.
    curved = max(formulas.control_degrees[: d + 1]) > 2
    control = old.control if curved else np.maximum(old.control, np.ptp(a, axis=0) / 2)
    sizes = np.concatenate([state, control])
    stage = _stage(formulas, np.hstack([x, a]), t, constants, np.append(sizes, span))
    end = _terminal(formulas, x[-1], span, constants, state)
    running = np.where(np.isfinite(stage.values[:, d]), stage.values[:, d], 0.0)
    slopes = np.where(np.isfinite(stage.jacobian[:, d]), np.abs(stage.jacobian[:, d]), 0.0)
    spent = weights @ np.abs(running - running.mean())
    direct = weights @ slopes @ sizes + np.abs(end.jacobian[0, 0]) @ state
    # A costate can be swollen by a constraint that is far from met, which says nothing of the cost.
    carried = (np.abs(p) * np.clip(np.abs(x), 0.03 * state, state)).max()
    carried = min(carried, 30 * max(direct, spent, least * old.cost))
    cost = float(max(carried, spent, least**2 * old.cost))
    rows = _variation(_typical(stage.jacobian[:, d + 1 :]), sizes, old.rows)
    targets = _variation(end.jacobian[0, 1:], state, old.targets)
    # A trajectory that has blown up measures nothing.
    found = np.concatenate([sizes, [cost], rows, targets])
    if not ((found > 1 / _HUGE) & (found < _HUGE)).all():
        return old
    return Scales(state, control, old.centre, old.pace, cost, rows, targets, old.kinks)


def _stage(formulas: Formulas, w: Array, t: Array, constants: Array, typical: Array) -> Derivatives:
    only_cost = np.zeros((len(w), formulas.states + 1 + formulas.rows))
    only_cost[:, formulas.states] = 1.0
    return formulas.stage.derivatives(w, t, constants, only_cost, typical)


def _terminal(
    formulas: Formulas, x: Array, span: float, constants: Array, typical: Array | None = None
) -> Derivatives:
    sizes = np.append(_or_one(x) if typical is None else typical, span)
    only_cost = np.eye(1, 1 + formulas.targets)
    found = formulas.terminal.derivatives(x[None], sizes[-1:], constants, only_cost, sizes)
    if np.isfinite(found.values.sum() + found.jacobian.sum() + found.hessian.sum()):
        return found
    return Derivatives(*(np.where(np.isfinite(part), part, 0.0) for part in found))


def _typical(samples: Array) -> Array:
    """The mean size along the first axis. What is undefined counts as zero."""
    return np.where(np.isfinite(samples), np.abs(samples), 0.0).sum(axis=0) / len(samples)


def _or_one(sizes: Array) -> Array:
    return np.where((np.abs(sizes) > 1 / _HUGE) & (np.abs(sizes) < _HUGE), np.abs(sizes), 1.0)


def _variation(slopes: Array, sizes: Array, otherwise: Array) -> Array:
    found = np.abs(slopes) @ sizes
    return _or_one(np.where(found > 0, found, otherwise))


def _distances(end: Derivatives, slope: Array, curvature: Array) -> Array:
    """How far the costs and targets ask each state to move, where they say: shape (d,)."""
    tops = np.vstack([np.tile(end.values[0, 1:, None], slope.size), end.jacobian[0, :1], slope])
    bottoms = np.vstack([end.jacobian[0, 1:], end.hessian[0].diagonal(), curvature])
    # The nearest request is the safest: a tiny curvature would put the others very far away.
    ratios = np.abs(tops / bottoms)
    nearest = np.where(ratios > 0, ratios, np.inf).min(axis=0)
    return np.where(np.isfinite(nearest), nearest, 0.0)


def _spread(moves: Array, coupling: Array) -> Array:
    """Pass each state's movement (..., d) on to the states that it drives."""
    for depth in range(1, min(len(coupling), 8)):
        moves = np.maximum(moves, moves @ coupling.T / np.sqrt(depth))
    return moves


def _along_ladder(
    formulas: Formulas, controls: ControlSet, j: int, point: Array, t: float, constants: Array
) -> Array:
    """Rates, cost and path constraints as the unbounded control j climbs `_LADDER`: (rungs, r)."""
    inputs, d = list(point), formulas.states
    side = -1.0 if np.isfinite(controls.upper[j]) else 1.0
    inputs[d + j] = middle(controls, np.zeros(controls.size))[j] + side * _LADDER
    outputs = formulas.stage.values([*inputs, t, *constants])[: d + 1 + formulas.paths]
    return np.array([output + 0 * _LADDER for output in outputs]).T


def _control_scale(
    formulas: Formulas, values: Array, coupling: Array, lasting: float, known: Array
) -> float:
    """The least rung at which a control moves a state by its `known` size, or acts nonlinearly."""
    d = len(known)
    changes = np.abs(np.diff(values, axis=0))
    changes = np.where(changes > 1e-9 * np.abs(values[1:]), changes, 0.0)
    moves = _spread(lasting * changes[:, :d], coupling)
    felt = np.asarray(((moves >= known) & (known > 0)).any(axis=1))
    # Away from its own scale a function is a power of the control, so a bend marks that scale.
    powers = np.diff(np.log10(changes), axis=0) * 2
    bends = np.abs(np.diff(powers, axis=0))
    bends = np.where(np.isfinite(bends), bends, 0.0) > 0.15
    bent, curved = bends.any(axis=1), np.array(formulas.control_degrees[: values.shape[1]]) > 2
    felt[2:] |= bends[:, curved].any(axis=1)
    if felt.any():
        return float(_LADDER[felt.argmax() + 1])
    return float(_LADDER[bent.argmax() + 2]) if bent.any() else 1.0
