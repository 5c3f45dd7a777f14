"""Typical sizes of states, controls, cost and constraints, so that no choice depends on units.

They set norms, the first δ and the softness of constraints. A factor of ten off does no harm.
"""

from __future__ import annotations

import attrs
import numpy as np

from .._base.arguments import Array
from .._calculus.function import Derivatives
from .arc import Formulas

# Sizes are squared and multiplied, which must not overflow.
_HUGE = 1e100
# What varies by less than this share rests, which says nothing of its size.
_STILL = 1e-14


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


def fit(scales: Scales, formulas: Formulas) -> bool:
    """Whether there is a size for each of these rows, targets and kinks."""
    kinks = len(formulas.unkinked.heights.outputs) if formulas.unkinked else 0
    sizes = scales.rows.size, scales.targets.size, scales.kinks.size
    return sizes == (formulas.rows, formulas.targets, kinks)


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
    state = np.maximum(high - low, least * old.state)
    # A state that happens to rest on this trajectory may well move on the next.
    state = np.maximum(state, 0.3 * np.minimum(old.state, np.maximum(high, -low)))
    state = np.where(high - low > _STILL * old.state, state, old.state)
    if formulas.bounds:
        state[-1] = x[0, -1]
    # A control that acts nonlinearly, as an angle does, keeps the scale of that nonlinearity.
    curved = max(formulas.control_degrees[: d + 1]) > 2
    control = old.control if curved else np.maximum(old.control, np.ptp(a, axis=0) / 2)
    sizes = np.concatenate([state, control])
    stage = stage_slopes(formulas, np.hstack([x, a]), t, constants, np.append(sizes, span))
    end = terminal_slopes(formulas, x[-1], span, constants, state)
    running = np.where(np.isfinite(stage.values[:, d]), stage.values[:, d], 0.0)
    slopes = np.where(np.isfinite(stage.jacobian[:, d]), np.abs(stage.jacobian[:, d]), 0.0)
    spent = weights @ np.abs(running - running.mean())
    direct = weights @ slopes @ sizes + np.abs(end.jacobian[0, 0]) @ state
    # A costate can be swollen by a constraint that is far from met, which says nothing of the cost.
    carried = (np.abs(p) * np.clip(np.abs(x), 0.03 * state, state)).max()
    carried = min(carried, 30 * max(direct, spent, least * old.cost))
    cost = float(max(carried, spent, least**2 * old.cost))
    if max(carried, spent) <= _STILL * (weights @ np.abs(running)):
        cost = old.cost
    rows = variation(mean_size(stage.jacobian[:, d + 1 :]), sizes, old.rows)
    targets = variation(end.jacobian[0, 1:], state, old.targets)
    # A trajectory that has blown up measures nothing.
    found = np.concatenate([sizes, [cost], rows, targets])
    if not ((found > 1 / _HUGE) & (found < _HUGE)).all():
        return old
    return Scales(state, control, old.centre, old.pace, cost, rows, targets, old.kinks)


def stage_slopes(
    formulas: Formulas, w: Array, t: Array, constants: Array, typical: Array
) -> Derivatives:
    """The stage function's derivatives at w (n, d + m), with the running cost's Hessian."""
    only_cost = np.zeros((len(w), formulas.states + 1 + formulas.rows))
    only_cost[:, formulas.states] = 1.0
    return formulas.stage.derivatives(w, t, constants, only_cost, typical)


def terminal_slopes(
    formulas: Formulas, x: Array, span: float, constants: Array, typical: Array | None = None
) -> Derivatives:
    """The same for the terminal function at x (d,). What is undefined counts as zero."""
    sizes = np.append(or_one(x) if typical is None else typical, span)
    only_cost = np.eye(1, 1 + formulas.targets)
    found = formulas.terminal.derivatives(x[None], sizes[-1:], constants, only_cost, sizes)
    if np.isfinite(found.values.sum() + found.jacobian.sum() + found.hessian.sum()):
        return found
    return Derivatives(*(np.where(np.isfinite(part), part, 0.0) for part in found))


def mean_size(samples: Array) -> Array:
    """The mean size along the first axis. What is undefined counts as zero."""
    return np.where(np.isfinite(samples), np.abs(samples), 0.0).sum(axis=0) / len(samples)


def or_one(sizes: Array | float) -> Array:
    """These sizes, with 1 for any that is zero, undefined or out of range."""
    return np.where((np.abs(sizes) > 1 / _HUGE) & (np.abs(sizes) < _HUGE), np.abs(sizes), 1.0)


def variation(slopes: Array, sizes: Array, otherwise: Array) -> Array:
    """How much functions with these slopes (k, w) vary over `sizes` (w,), unless they are flat."""
    found = np.abs(slopes) @ sizes
    return or_one(np.where(found > 0, found, otherwise))
