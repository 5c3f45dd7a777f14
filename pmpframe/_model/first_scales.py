"""Judge a problem's typical sizes before any trajectory is known."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.arguments import Array
from .._calculus.flips import SAMPLES
from .._calculus.function import Derivatives, stacked
from .._statement.controls import ControlSet
from .._statement.geometry import middle, sample
from .arc import Formulas
from .ladder import Ladder, spread
from .scales import Scales, mean_size, or_one, stage_slopes, terminal_slopes, variation

_SAMPLES = 12


def estimate_scales(
    formulas: Formulas, controls: ControlSet, x0: Array, span: float, constants: Array
) -> Scales:
    """Judge the sizes from derivatives at the initial state, over times and controls."""
    width = (controls.upper - controls.lower) / 2
    control = np.where(np.isinf(width), 0.0, np.where(width > 0, width, 1.0))
    start = _Start(formulas, controls, x0, span, constants)
    look = start.look(control)
    if not control.all():
        control = _open_sizes(start, look, control)
        look = start.look(control)
    d, moved = x0.size, start.moved(look)
    state, sizes = or_one(moved), np.concatenate([or_one(moved), control])
    # Failing all else, the cost's own size will do, though it may be mostly a constant.
    level = abs(start.end.values[0, 0]) + span * mean_size(look.values[:, d])
    away = [*(x0 + state), *look.a.T, look.t, *constants]
    heights = formulas.unkinked.heights.replay(away) if formulas.unkinked else []
    return Scales(
        state,
        control,
        middle(controls, control),
        float(span / look.lasting),
        float(or_one(start.cost(look, moved, control) or level)),
        variation(look.slopes[d + 1 :], sizes, mean_size(look.values[:, d + 1 :])),
        variation(start.end.jacobian[0, 1:], state, start.end.values[0, 1:]),
        or_one(np.array([mean_size(np.atleast_1d(height)) for height in heights])),
    )


class _Look(NamedTuple):
    """The stage function at the initial state, for sample controls `a` at times `t`.

    `slopes` and `curvature` are typical sizes. See `Ladder` and `_distances` for the rest.
    """

    a: Array
    t: Array
    values: Array
    slopes: Array
    curvature: Array
    lasting: float
    coupling: Array
    wanted: Array


class _Start:
    """What can be seen from the initial state. A size of zero is one that is not known."""

    def __init__(
        self, formulas: Formulas, controls: ControlSet, x0: Array, span: float, constants: Array
    ) -> None:
        self.formulas, self.controls, self.constants = formulas, controls, constants
        self.x0, self.span, self.end = x0, span, terminal_slopes(formulas, x0, span, constants)

        self.times = span * ((np.arange(_SAMPLES) + 1) * 5 % _SAMPLES + 0.5) / _SAMPLES
        if any(formulas.stage.degrees([x0.size + controls.size])[: x0.size]):
            pulses = self._pulses()[: _SAMPLES // 2]
            self.times[: pulses.size] = pulses

    def _pulses(self) -> Array:
        """The peaks of those rates, and of the controls' hold on them, that the samples miss."""
        a = middle(self.controls, np.zeros(self.controls.size))
        t = np.append(self.times, np.linspace(0.0, self.span, SAMPLES))
        inputs = [*self.x0, *(a[:, None, None] + np.array([[0.0], [1.0]])), t, *self.constants]
        rates = self.formulas.stage.values(inputs)[: self.x0.size]
        own, pushed = np.stack([np.broadcast_to(rate, (2, t.size)) for rate in rates], axis=2)
        sizes = np.hstack([pushed - own, own])
        sizes = np.where(np.isfinite(sizes), np.abs(sizes), 0.0)
        missed = sizes.mean(axis=0) > 10 * sizes[:_SAMPLES].mean(axis=0)
        return t[sizes.argmax(axis=0)[missed]]

    def look(self, control: Array) -> _Look:
        x0, span, d, t = self.x0, self.span, self.x0.size, self.times
        a = np.resize(sample(self.controls, _SAMPLES, control), (_SAMPLES, control.size))
        w, typical = (
            np.hstack([np.tile(x0, (_SAMPLES, 1)), a]),
            np.concatenate([x0, control, [span]]),
        )
        stage = stage_slopes(self.formulas, w, t, self.constants, or_one(typical))
        slopes, curvature = mean_size(stage.jacobian), mean_size(stage.hessian).diagonal()
        # A state moves freely only until the dynamics turn it or damp it.
        lasting = span / max(1.0, span * np.abs(np.linalg.eigvals(slopes[:d, :d])).max())
        wanted = self._within_reason(_distances(self.end, slopes[d, :d], curvature[:d]))
        return _Look(
            a, t, stage.values, slopes, curvature, lasting, lasting * slopes[:d, :d], wanted
        )

    def _within_reason(self, wanted: Array) -> Array:
        """`wanted`, less what only a curved target's all but vanishing slope asks for."""
        d, terminal, misses = self.x0.size, self.formulas.terminal, self.end.values[0, 1:]
        if max(terminal.degrees(range(d))[1:], default=0) <= 1:
            return wanted
        tries = np.outer(10.0 ** -np.arange(30), wanted)
        x = self.x0 + tries[:, :, None] * np.eye(d)
        there = terminal.values([*np.moveaxis(x, 2, 0), self.span, *self.constants])[1:]
        overshot = np.zeros(tries.shape, dtype=bool)
        for target, miss in zip(there, misses, strict=True):
            overshot |= (miss != 0) & (np.abs(target) > 100 * abs(miss))
        return np.where(overshot, 0.0, tries).max(axis=0)

    def moved(self, look: _Look) -> Array:
        """How far each state moves."""
        x0, d = self.x0, self.x0.size
        state = np.maximum(look.lasting * mean_size(look.values[:, :d]), look.wanted)
        state = spread(state, look.coupling)
        state = np.where(state > 1e-6 * np.abs(x0), state, np.abs(x0))
        if self.formulas.bounds:
            state[-1] = x0[-1]
        if state.all():
            return state
        # Those that move only at second order, as in x' = y² from y = 0.
        return np.where(state > 0, state, look.lasting * mean_size(self._away(look, state)[:, :d]))

    def _away(self, look: _Look, state: Array) -> Array:
        outputs = self.formulas.stage.values(
            [*(self.x0 + state), *look.a.T, look.t, *self.constants]
        )
        return stacked(outputs, look.t.shape)

    def cost(self, look: _Look, state: Array, control: Array) -> float:
        """How much the cost varies when states and controls move by these sizes."""
        d, end, sizes = self.x0.size, self.end, np.concatenate([state, control])
        # The cost, like the states, may build up only for as long as the start is remembered.
        time = np.sqrt(look.lasting * self.span)
        running = time * (look.slopes[d] @ sizes + look.curvature @ sizes**2 / 2)
        final = (
            np.abs(end.jacobian[0, 0]) @ state + np.abs(end.hessian[0].diagonal()) @ state**2 / 2
        )
        if running + final:
            return float(running + final)
        # It is flat here, as x³ is at zero.
        there = self.formulas.terminal.values([*(self.x0 + state), self.span, *self.constants])[0]
        running = time * mean_size(self._away(look, state)[:, d] - look.values[:, d])
        return float(running + mean_size(np.atleast_1d(there - end.values[0, 0])))


def _open_sizes(start: _Start, look: _Look, control: Array) -> Array:
    """`control` with sizes for the unbounded ones, which are zero in it and in `look`."""
    controls, control = start.controls, control.copy()
    shared = start.formulas, start.constants, start.span, look.t[0], np.append(start.x0, look.a[0])
    ladders = {
        j: Ladder(
            *shared, j, -1.0 if np.isfinite(controls.upper[j]) else 1.0, look.coupling, look.lasting
        )
        for j in map(int, np.flatnonzero(control == 0))
    }
    known = np.maximum(np.abs(start.x0), look.wanted)
    for j, ladder in ladders.items():
        control[j] = ladder.felt(known)
    if unknown := [j for j in ladders if np.isnan(control[j])]:
        # Nothing asks these to move. They get the size that costs as much as all else does.
        others = start.look(np.nan_to_num(control))
        cost = start.cost(others, start.moved(others), np.nan_to_num(control))
        for j in unknown:
            control[j] = np.fmax(ladders[j].costing(cost), ladders[j].bending())
            if np.isnan(control[j]):
                control[j] = ladders[j].through_states()
    return or_one(control)


def _distances(end: Derivatives, slope: Array, curvature: Array) -> Array:
    """How far the costs and targets ask each state to move, where they say: shape (d,)."""
    tops = np.vstack([np.tile(end.values[0, 1:, None], slope.size), end.jacobian[0, :1], slope])
    bottoms = np.vstack([end.jacobian[0, 1:], end.hessian[0].diagonal(), curvature])
    # The nearest request is the safest: a tiny curvature would put the others very far away.
    ratios = np.abs(tops / bottoms)
    nearest = np.where(ratios > 0, ratios, np.inf).min(axis=0)
    return np.where(np.isfinite(nearest), nearest, 0.0)
