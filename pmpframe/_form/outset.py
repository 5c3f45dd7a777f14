"""Probe the model at one arc's start, for the sizes that `first_scales` judges from."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.arguments import Array
from .._base.kernels import kernel
from .._base.small import beside, growth_rate
from .._calculus.flips import SAMPLES
from .._calculus.function import stacked
from .._statement.geometry import in_use, middle, sample, scatter
from .arc import Arc
from .balancing import balancing_moves
from .ladder import Ladder
from .scales import Scales, mean_size, or_one, stage_slopes, terminal_slopes, variation

_SAMPLES = 12
# The samples have missed a pulse if the mean over many more is this many times theirs.
_MISSED = 10.0
# A curved target asks for too much if that would miss it by this many times more than now.
_OVERSHOT = 100.0
# What a curved target asks for is tried at so many powers of ten below it.
_DECADES = 30
# A slope has ended where the change is under this share of what it predicts.
_LASTING = 0.3
# A target is met at the start if it is missed by under this share of its terms.
_ROUND_OFF = 1e-13
# A share of the states' moves at which no model is special.
_ELSEWHERE = 0.618
# Sample times take this stride through the span, so that they do not rise with the controls.
_STRIDE = 5
_PLACES = (np.arange(_SAMPLES) + 1) * _STRIDE % _SAMPLES + 0.5


class Look(NamedTuple):
    """The stage function at an arc's start, for controls `a` of the size `control` at times `t`.

    `slopes` and `curvature` are typical sizes. See `Ladder` and `_distances` for the rest.
    """

    control: Array
    a: Array
    t: Array
    values: Array
    slopes: Array
    curvature: Array
    lasting: float
    coupling: Array
    wanted: Array


class Outset:
    """What can be seen from one arc's start. A size of zero is one that is not known.

    The arc is judged as if the whole chain were like it, so that cutting a problem into phases
    does not change its sizes. Targets part the chain into `legs`, and a state drifts only for one.
    """

    def __init__(self, arc: Arc, x0: Array, legs: int) -> None:
        self.arc, self.x0, self.leg = arc, x0, arc.span * arc.count / legs
        self.end = terminal_slopes(arc, x0, arc.span, or_one(x0))
        self.targets = slice(1, 1 + arc.junction.targets)
        self._misses = misses = arc.junction.misses(self.end.values[0, self.targets])
        if misses.size:
            terms = np.abs(self.end.jacobian[0, self.targets]) @ np.abs(x0)
            misses[np.abs(misses) <= _ROUND_OFF * terms] = 0.0
        self.balancing = balancing_moves(arc, x0)
        self.times = arc.span * _PLACES / _SAMPLES
        if any(arc.stage.degrees([x0.size + arc.controls.size])[: x0.size]):
            pulses = self._pulses()[: _SAMPLES // 2]
            self.times[: pulses.size] = pulses

    def _pulses(self) -> Array:
        """The peaks of those rates, and of the controls' hold on them, that the samples miss."""
        arc, a = self.arc, self.arc.middle
        t = np.append(self.times, np.linspace(0.0, arc.span, SAMPLES))
        inputs = [*self.x0, *(a[:, None, None] + np.array([[0.0], [1.0]])), t, *arc.constants]
        rates = arc.stage.values(inputs)[: self.x0.size]
        own, pushed = np.stack([np.broadcast_to(rate, (2, t.size)) for rate in rates], axis=2)
        sizes = np.hstack([pushed - own, own])
        sizes = np.where(np.isfinite(sizes), np.abs(sizes), 0.0)
        missed = sizes.mean(axis=0) > _MISSED * sizes[:_SAMPLES].mean(axis=0)
        return t[sizes.argmax(axis=0)[missed]]

    def turns(self, look: Look) -> int:
        """How often the rates or the cost turn round with the time alone, as data do."""
        arc, t = self.arc, (np.arange(SAMPLES) + 0.5) * self.arc.span / SAMPLES
        outputs = arc.stage.values([*self.x0, *look.a[-1], t, *arc.constants])[: self.x0.size + 1]
        signs = (np.sign(np.diff(each)) for each in outputs if np.ndim(each))
        return max((int((np.abs(np.diff(own[own != 0])) > 1).sum()) for own in signs), default=0)

    def look(self, control: Array) -> Look:
        """The stage function here, for controls of this size."""
        arc, x0, d, t = self.arc, self.x0, self.x0.size, self.times
        a = sample(in_use(arc.controls, control), _SAMPLES, control)
        if len(a) < _SAMPLES:
            a = np.resize(a, (_SAMPLES, control.size))
        w = beside(_SAMPLES, x0, a)
        stage = stage_slopes(arc, w, t, or_one(np.concatenate([x0, control, [arc.span]])))
        slopes, curvature = mean_size(stage.jacobian), mean_size(stage.hessian).diagonal()
        # A state moves freely only until the dynamics turn it or damp it.
        lasting = self.leg / max(1.0, self.leg * growth_rate(slopes[:d, :d]))
        end = self._misses, self.end.jacobian[0, : self.targets.stop], self.end.hessian[0]
        bends = self._bends(a[0], slopes[d, :d], curvature[:d])
        wanted = self._within_reason(_distances(*end, slopes[d, :d], bends))
        coupling = lasting * slopes[:d, :d]
        return Look(control, a, t, stage.values, slopes, curvature, lasting, coupling, wanted)

    def _bends(self, a: Array, slopes: Array, curvatures: Array) -> Array:
        """The running cost's `curvatures` (d,), raised where its `slopes` end far sooner than so.

        At a point of inflection, as of a cosine, they would put its minimum any distance away.
        """
        arc, d = self.arc, self.x0.size
        if arc.stage.degrees(range(d))[d] <= 2 or not (own := curvatures * slopes > 0).any():
            return curvatures
        far = np.outer(10.0 ** -np.arange(_DECADES), np.where(own, slopes / curvatures, 0.0))
        x = self.x0 + np.multiply.outer([0.0, 1.0, -1.0], far[:, :, None] * np.eye(d))
        inputs = [*np.moveaxis(x, -1, 0), *a, self.times[0], *arc.constants]
        costs = np.broadcast_to(arc.stage.values(inputs)[d], x.shape[:-1])
        changes = np.fmax(*np.abs(costs[1:] - costs[0]))
        lasts = (~(changes < _LASTING * slopes * far)).argmax(axis=0)
        return curvatures * 10.0**lasts

    def is_forced(self) -> bool:
        """Whether a constraint may call for the controls, whatever they cost."""
        return bool(self.arc.junction.targets or self.arc.paths)

    def _within_reason(self, wanted: Array) -> Array:
        """`wanted`, less what only a curved target's all but vanishing slope asks for."""
        arc, d, terminal = self.arc, self.x0.size, self.arc.junction.function
        if max(terminal.degrees(range(d))[self.targets], default=0) <= 1:
            return wanted
        tries = np.outer(10.0 ** -np.arange(_DECADES), wanted)
        x = self.x0 + tries[:, :, None] * np.eye(d)
        there = terminal.values([*np.moveaxis(x, 2, 0), arc.span, *arc.constants])[self.targets]
        overshot = np.zeros(tries.shape, dtype=bool)
        for target, miss in zip(there, self._misses, strict=True):
            overshot |= (miss != 0) & (np.abs(target) > _OVERSHOT * abs(miss))
        return np.where(overshot, 0.0, tries).max(axis=0)

    def overrun(self, look: Look) -> float:
        """How many times the way to a wall a state goes, if nothing can turn it."""
        most = 0.0
        for _, i, sign, level in self.arc.walls:
            rates, room = sign * look.values[:, i], sign * (level - self.x0[i])
            if room > 0 and rates.min() > 0 and not look.slopes[i, : self.arc.moving].any():
                most = max(most, self.leg * rates.mean() / room)
        return float(most)

    def ladder(self, look: Look, j: int, upper: float, moved: Array | float = 0.0) -> Ladder:
        """For entry j of (x, a), which has this upper bound, once the states have `moved`."""
        a = look.a[0] + self.balancing * (look.control == 0)
        point, side = np.append(self.x0 + moved, a), -1.0 if np.isfinite(upper) else 1.0
        return Ladder(self.arc, look.t[0], point, j, side, look.coupling, look.lasting)

    def away(self, look: Look, state: Array) -> Array:
        """The stage function once the states have moved by these sizes."""
        return stacked(self.arc.stage.values(self._inputs(look, state)), look.t.shape)

    def stirred(self, look: Look, state: Array) -> Array:
        """The rates' sizes (d,) there, or nearby: sizes in proportion may cancel, as in x × y."""
        shares = 1 - scatter(2, state.size)[1] / 2
        found = (mean_size(self.away(look, each)) for each in (state, shares * state))
        return np.maximum(*found)[: state.size]

    def heights(self, look: Look, state: Array) -> Array:
        """The size of each path constraint, here or once the states have moved by these sizes."""
        rows = slice(self.x0.size + 1, self.x0.size + 1 + self.arc.paths)
        return np.maximum(mean_size(look.values), mean_size(self.away(look, state)))[rows]

    def _inputs(self, look: Look, state: Array) -> list[Array]:
        return [*(self.x0 + state).T[..., None], *look.a.T, look.t, *self.arc.constants]

    def _duration(self, look: Look) -> float:
        # The cost, like the states, may build up only for as long as the start is remembered.
        return np.sqrt(look.lasting / self.leg) * self.arc.span

    def cost(self, look: Look, state: Array) -> float:
        """How much the cost varies when the states move by these sizes, by its derivatives."""
        d, end, sizes = self.x0.size, self.end, np.concatenate([state, look.control])
        running = look.slopes[d] @ sizes + look.curvature @ sizes**2 / 2
        final = (
            np.abs(end.jacobian[0, 0]) @ state + np.abs(end.hessian[0].diagonal()) @ state**2 / 2
        )
        return float(self._duration(look) * running + final)

    def flat_cost(self, look: Look, state: Array) -> float:
        """The same by its values, for a cost that is flat here, as x³ is at zero."""
        arc, d = self.arc, self.x0.size
        there = arc.junction.function.values([*(self.x0 + state), arc.span, *arc.constants])[0]
        running = self._duration(look) * mean_size(self.away(look, state)[:, d] - look.values[:, d])
        return float(running + mean_size(np.atleast_1d(there - self.end.values[0, 0])))

    def level(self, look: Look) -> float:
        """The size of the cost itself, constants included."""
        running = mean_size(look.values[:, self.x0.size])
        return float(abs(self.end.values[0, 0]) + self.arc.span * running)

    def scales(self, look: Look, state: Array, cost: float) -> Scales:
        """The arc's scales, once those of the states and the cost are settled."""
        arc, d, sizes = self.arc, self.x0.size, np.concatenate([state, look.control])
        # In two places, since a kink may happen to lie on one of them.
        inputs = self._inputs(look, state * np.array([[1.0], [_ELSEWHERE]]))
        heights = arc.unkinked.heights.replay(inputs) if arc.unkinked else []
        return Scales(
            state,
            look.control,
            middle(in_use(arc.controls, look.control), look.control),
            float(arc.span * arc.count / look.lasting),
            cost,
            variation(look.slopes[d + 1 :], sizes, mean_size(look.values[:, d + 1 :])),
            variation(self.end.jacobian[0, self.targets], state, self.end.values[0, self.targets]),
            or_one(np.array([mean_size(np.ravel(height)) for height in heights])),
        )


@kernel
def _distances(
    misses: Array, jacobian: Array, hessian: Array, slope: Array, curvature: Array
) -> Array:
    """How far the costs and targets ask each state to move, where they say: shape (d,).

    The first three are the junction's, and the last two the running cost's.
    """
    tops = np.vstack([np.tile(misses[:, None], slope.size), jacobian[:1], slope])
    ratios = np.abs(tops / np.vstack([jacobian[1:], hessian.diagonal(), curvature]))
    # The nearest request is the safest: a tiny curvature would put the others very far away.
    nearest = np.where(ratios > 0, ratios, np.inf).min(axis=0)
    return np.where(np.isfinite(nearest), nearest, 0.0)
