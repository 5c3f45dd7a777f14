"""Judge a problem's typical sizes before any trajectory is known."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from .._base.arguments import Array
from .._calculus.flips import SAMPLES
from .._calculus.function import stacked
from .._statement.controls import Box
from .._statement.geometry import GENEROUS, in_use, middle, opened, sample
from .arc import Arc
from .ladder import Ladder, spread_weights
from .scales import Scales, mean_size, or_one, stage_slopes, terminal_slopes, variation
from .tracks import Tracks
from .walls import box_of

_SAMPLES = 12
# The samples have missed a pulse if the mean over many more is this many times theirs.
_MISSED = 10.0
# A curved target asks for too much if that would miss it by this many times more than now.
_OVERSHOT = 100.0
# A state that moves by less than this share of its value has that value for its size.
_RESTING = 1e-6
# What a curved target asks for is tried at so many powers of ten below it.
_DECADES = 30
# An optimum costs at most this many times what doing nothing seems to.
_SPLURGE = 100.0
# A car moves sideways only after its wheels, and then its body, have turned: so many orders.
_ORDERS = 2
# Sample times take this stride through the span, so that they do not rise with the controls.
_STRIDE = 5


def estimate_scales(
    arcs: Sequence[Arc], starts: Sequence[Array]
) -> tuple[tuple[Scales, ...], float]:
    """Judge the sizes from derivatives at each arc's start, and `_Survey.reach` with them."""
    survey = _surveyed(arcs, starts)
    moved = survey.moved()
    if survey.is_suspect(moved) and (sizes := _within_generous_bounds(survey, starts)):
        survey = survey.with_controls(sizes)
        moved = survey.moved()
    moved, views = survey.within_walls(moved), survey.views
    # Failing all else, the cost's own size will do, though it may be mostly a constant.
    cost = survey.cost(moved) or sum(map(_Start.level, views, survey.looks))
    scales = tuple(
        view.scales(look, or_one(state), float(or_one(cost)))
        for view, look, state in zip(views, survey.looks, moved, strict=True)
    )
    return scales, survey.reach() if any(arc.factors for arc in arcs) else np.nan


def _surveyed(arcs: Sequence[Arc], starts: Sequence[Array]) -> _Survey:
    legs = 1 + sum(arc.junction.targets > 0 for arc in arcs[:-1])
    views = [_Start(arc, start, legs) for arc, start in zip(arcs, starts, strict=True)]
    widths = [(arc.controls.upper - arc.controls.lower) / 2 for arc in arcs]
    controls = [np.where(np.isinf(width), 0.0, np.where(width > 0, width, 1.0)) for width in widths]
    survey = _Survey(views, Tracks(arcs, [view.end for view in views]), controls)
    if all(control.all() for control in controls):
        return survey
    return survey.with_controls(survey.open_sizes())


def _within_generous_bounds(survey: _Survey, starts: Sequence[Array]) -> list[Array] | None:
    """The controls' sizes, if some are far smaller when judged without their bounds."""
    arcs = [attrs.evolve(view.arc, controls=opened(view.arc.controls)) for view in survey.views]
    if not any(isinstance(arc.controls, Box) and not _needs_bounds(arc) for arc in arcs):
        return None
    wide = _surveyed(arcs, starts)
    pairs = [(look.control, size) for look, size in zip(survey.looks, wide.ample(), strict=True)]
    if not any((GENEROUS * new < old).any() for old, new in pairs):
        return None
    return [np.where(GENEROUS * new < old, new, old) for old, new in pairs]


def _needs_bounds(arc: Arc) -> bool:
    """Whether only its bounds keep the control from doing in no time what it can do in any."""
    rates, priced = arc.control_degrees[: arc.states], arc.control_degrees[arc.states :]
    return bool(arc.factors) and max(rates) <= 1 and not any(priced[: 1 + arc.paths])


class _Look(NamedTuple):
    """The stage function at an arc's start, for controls `a` of the size `control` at times `t`.

    `slopes` and `curvature` are typical sizes. See `Ladder` and `_Start._distances` for the rest.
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


class _Start:
    """What can be seen from one arc's start. A size of zero is one that is not known.

    The arc is judged as if the whole chain were like it, so that cutting a problem into phases
    does not change its sizes. Targets part the chain into `legs`, and a state drifts only for one.
    """

    def __init__(self, arc: Arc, x0: Array, legs: int) -> None:
        self.arc, self.x0, self.leg = arc, x0, arc.span * arc.count / legs
        self.end = terminal_slopes(arc, x0, arc.span, or_one(x0))
        self.targets = slice(1, 1 + arc.junction.targets)
        self.times = arc.span * ((np.arange(_SAMPLES) + 1) * _STRIDE % _SAMPLES + 0.5) / _SAMPLES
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

    def look(self, control: Array) -> _Look:
        arc, x0, d, t = self.arc, self.x0, self.x0.size, self.times
        a = sample(in_use(arc.controls, control), _SAMPLES, control)
        a = np.resize(a, (_SAMPLES, control.size))
        w = np.hstack([np.tile(x0, (_SAMPLES, 1)), a])
        stage = stage_slopes(arc, w, t, or_one(np.concatenate([x0, control, [arc.span]])))
        slopes, curvature = mean_size(stage.jacobian), mean_size(stage.hessian).diagonal()
        # A state moves freely only until the dynamics turn it or damp it.
        fastest = np.abs(np.linalg.eigvals(slopes[:d, :d])).max()
        lasting = self.leg / max(1.0, self.leg * fastest)
        wanted = self._within_reason(self._distances(slopes[d, :d], curvature[:d]))
        coupling = lasting * slopes[:d, :d]
        return _Look(control, a, t, stage.values, slopes, curvature, lasting, coupling, wanted)

    def _misses(self) -> Array:
        return self.arc.junction.misses(self.end.values[0, self.targets])

    def is_forced(self, look: _Look) -> bool:
        """Whether a constraint may call for the controls, whatever they cost."""
        return bool(self.arc.junction.targets or self.arc.paths)

    def _distances(self, slope: Array, curvature: Array) -> Array:
        """How far the costs and targets ask each state to move, where they say: shape (d,)."""
        end = self.end
        tops = np.vstack([np.tile(self._misses()[:, None], slope.size), end.jacobian[0, :1], slope])
        bottoms = np.vstack([end.jacobian[0, self.targets], end.hessian[0].diagonal(), curvature])
        # The nearest request is the safest: a tiny curvature would put the others very far away.
        ratios = np.abs(tops / bottoms)
        nearest = np.where(ratios > 0, ratios, np.inf).min(axis=0)
        return np.where(np.isfinite(nearest), nearest, 0.0)

    def _within_reason(self, wanted: Array) -> Array:
        """`wanted`, less what only a curved target's all but vanishing slope asks for."""
        arc, d, terminal = self.arc, self.x0.size, self.arc.junction.function
        if max(terminal.degrees(range(d))[self.targets], default=0) <= 1:
            return wanted
        tries = np.outer(10.0 ** -np.arange(_DECADES), wanted)
        x = self.x0 + tries[:, :, None] * np.eye(d)
        there = terminal.values([*np.moveaxis(x, 2, 0), arc.span, *arc.constants])[self.targets]
        overshot = np.zeros(tries.shape, dtype=bool)
        for target, miss in zip(there, self._misses(), strict=True):
            overshot |= (miss != 0) & (np.abs(target) > _OVERSHOT * abs(miss))
        return np.where(overshot, 0.0, tries).max(axis=0)

    def overrun(self, look: _Look) -> float:
        """How many times the way to a wall a state goes, if nothing can turn it."""
        most = 0.0
        for _, i, sign, level in self.arc.walls:
            rates, room = sign * look.values[:, i], sign * (level - self.x0[i])
            if room > 0 and rates.min() > 0 and not look.slopes[i, : self.arc.moving].any():
                most = max(most, self.leg * rates.mean() / room)
        return float(most)

    def ladder(self, look: _Look, j: int, upper: float, moved: Array | float = 0.0) -> Ladder:
        """For entry j of (x, a), which has this upper bound, once the states have `moved`."""
        point, side = np.append(self.x0 + moved, look.a[0]), -1.0 if np.isfinite(upper) else 1.0
        return Ladder(self.arc, look.t[0], point, j, side, look.coupling, look.lasting)

    def away(self, look: _Look, state: Array) -> Array:
        """The stage function once the states have moved by these sizes."""
        inputs = [*(self.x0 + state), *look.a.T, look.t, *self.arc.constants]
        return stacked(self.arc.stage.values(inputs), look.t.shape)

    def _duration(self, look: _Look) -> float:
        # The cost, like the states, may build up only for as long as the start is remembered.
        return np.sqrt(look.lasting / self.leg) * self.arc.span

    def cost(self, look: _Look, state: Array) -> float:
        """How much the cost varies when the states move by these sizes, by its derivatives."""
        d, end, sizes = self.x0.size, self.end, np.concatenate([state, look.control])
        running = look.slopes[d] @ sizes + look.curvature @ sizes**2 / 2
        final = (
            np.abs(end.jacobian[0, 0]) @ state + np.abs(end.hessian[0].diagonal()) @ state**2 / 2
        )
        return float(self._duration(look) * running + final)

    def flat_cost(self, look: _Look, state: Array) -> float:
        """The same by its values, for a cost that is flat here, as x³ is at zero."""
        arc, d = self.arc, self.x0.size
        there = arc.junction.function.values([*(self.x0 + state), arc.span, *arc.constants])[0]
        running = self._duration(look) * mean_size(self.away(look, state)[:, d] - look.values[:, d])
        return float(running + mean_size(np.atleast_1d(there - self.end.values[0, 0])))

    def level(self, look: _Look) -> float:
        running = mean_size(look.values[:, self.x0.size])
        return float(abs(self.end.values[0, 0]) + self.arc.span * running)

    def scales(self, look: _Look, state: Array, cost: float) -> Scales:
        arc, d, sizes = self.arc, self.x0.size, np.concatenate([state, look.control])
        away = [*(self.x0 + state), *look.a.T, look.t, *arc.constants]
        heights = arc.unkinked.heights.replay(away) if arc.unkinked else []
        return Scales(
            state,
            look.control,
            middle(in_use(arc.controls, look.control), look.control),
            float(arc.span * arc.count / look.lasting),
            cost,
            variation(look.slopes[d + 1 :], sizes, mean_size(look.values[:, d + 1 :])),
            variation(self.end.jacobian[0, self.targets], state, self.end.values[0, self.targets]),
            or_one(np.array([mean_size(np.atleast_1d(height)) for height in heights])),
        )


class _Survey:
    """A look at every arc, with controls of these sizes. Lists have an entry for each arc."""

    def __init__(self, views: list[_Start], tracks: Tracks, controls: list[Array]) -> None:
        self.views, self._tracks = views, tracks
        self.looks = list(map(_Start.look, views, controls))
        self._wanted = tracks.largest([look.wanted for look in self.looks])

    def with_controls(self, controls: list[Array]) -> _Survey:
        """The same with controls of other sizes."""
        return _Survey(self.views, self._tracks, controls)

    def is_suspect(self, moved: list[Array]) -> bool:
        """Whether the bounds may be generous, if the states have `moved` so far.

        They then go far further than anything asks them to, or a control turns many times round.
        """
        known, far = np.concatenate(self._known), np.concatenate(moved)
        moving = np.concatenate([np.arange(v.x0.size) < v.arc.moving for v in self.views])
        asked = moving & (known > 0)
        if not asked.any() or (far > GENEROUS * known)[asked].any():
            return True
        return any(
            max(view.arc.control_degrees[: view.x0.size]) > 2 and look.control.max() > GENEROUS
            for view, look in zip(self.views, self.looks, strict=True)
        )

    def ample(self) -> list[Array]:
        """The controls' sizes, raised until each could move all that it acts on far enough."""

        def on_arc(view: _Start, look: _Look, known: Array) -> Array:
            uppers = enumerate(view.arc.controls.upper, view.x0.size)
            return np.maximum(look.control, [view.ladder(look, *j).ample(known) for j in uppers])

        return list(map(on_arc, self.views, self.looks, self._known))

    def within_walls(self, moved: list[Array]) -> list[Array]:
        """`moved`, but no further than each state's bounds allow on any arc."""
        if not any(view.arc.walls for view in self.views):
            return moved
        boxes = [box_of(view.arc.walls, view.x0.size) for view in self.views]
        highs, deeps = (
            self._tracks.largest(each)
            for each in ([upper for _, upper in boxes], [-lower for lower, _ in boxes])
        )
        return [
            np.minimum(x, high + deep) for x, high, deep in zip(moved, highs, deeps, strict=True)
        ]

    @cached_property
    def _known(self) -> list[Array]:
        pairs = zip(self.views, self._wanted, strict=True)
        return self._tracks.largest([np.maximum(np.abs(view.x0), far) for view, far in pairs])

    def _driven(self, least: Sequence[Array]) -> list[Array]:
        """How far each state is driven, if each moves by at `least` so much."""
        looks, tracks = self.looks, self._tracks
        rates = [look.lasting * mean_size(look.values[:, : look.wanted.size]) for look in looks]
        states = list(map(np.maximum, tracks.mean(rates), least))
        couplings = [look.coupling for look in looks]
        for weight in spread_weights(max(map(len, couplings))):
            driven = tracks.mean(list(map(np.matvec, couplings, states)))
            states = [np.maximum(x, weight * y) for x, y in zip(states, driven, strict=True)]
        return states

    def reach(self) -> float:
        """How many times the way to the targets the states could go, if nothing turned them back.

        It is NaN if the targets ask nothing of any state that is seen to move, nor any wall.
        """
        ratios = []
        driven = self._driven([np.zeros(view.x0.size) for view in self.views])
        for _ in range(_ORDERS):
            driven = self._at_second_order(driven)
        for view, look, far in zip(self.views, self.looks, driven, strict=True):
            if view.arc.junction.targets:
                asked = (view.end.jacobian[0, view.targets] != 0).any(axis=0) & (look.wanted > 0)
                ratios += list((far / look.wanted * view.leg / look.lasting)[asked & (far > 0)])
        if not ratios:  # A tank that would be emptied many times over says as much.
            most = max(map(_Start.overrun, self.views, self.looks))
            return most if most > 1 else np.nan
        # There is time to spare only if every state has some, but one alone may be misjudged.
        return float(min(np.exp(np.median(np.log(ratios))), max(min(ratios), 1.0)))

    def moved(self) -> list[Array]:
        """How far each state moves."""
        views, tracks, states = self.views, self._tracks, self._driven(self._wanted)
        values = tracks.largest([np.abs(view.x0) for view in views])
        states = [np.where(x > _RESTING * x0, x, x0) for x, x0 in zip(states, values, strict=True)]
        return self._at_second_order(tracks.with_constants(states, self._of_choice))

    def _at_second_order(self, states: list[Array]) -> list[Array]:
        """`states`, with those that move only once others have, as in x' = y² from y = 0."""
        if all(state.all() for state in states):
            return states
        later = self._tracks.largest(
            [
                look.lasting * mean_size(view.away(look, state)[:, : state.size])
                for view, look, state in zip(self.views, self.looks, states, strict=True)
            ]
        )
        return [np.where(state > 0, state, far) for state, far in zip(states, later, strict=True)]

    def _of_choice(self, k: int, i: int) -> float:
        view, look = self.views[k], self.looks[k]
        choice, value = view.arc.choices[i - view.arc.given], abs(view.x0[i])
        if choice.factor:
            return value
        size = choice.size or value or self._wanted[k][i]
        if not size:
            # It may act through a state that starts at zero.
            known = self._known[k]
            moved = np.where((view.x0 == 0) & (np.arange(known.size) < view.arc.moving), known, 0.0)
            ladder = view.ladder(look, i, np.inf if choice.upper > 0 else 0.0, moved)
            size = np.fmin(ladder.felt(known), ladder.bending())
        return float(or_one(np.fmin(size, choice.upper - choice.lower)))

    def cost(self, states: list[Array]) -> float:
        """How much the cost varies when the states move by these sizes."""
        where = self.views, self.looks, states
        return sum(map(_Start.cost, *where)) or sum(map(_Start.flat_cost, *where))

    def open_sizes(self) -> list[Array]:
        """The sizes of the controls, with those of the unbounded ones that are zero so far."""
        controls, known = [look.control.copy() for look in self.looks], self._known
        ladders = {
            (k, j): view.ladder(look, view.x0.size + j, view.arc.controls.upper[j])
            for k, (view, look) in enumerate(zip(self.views, self.looks, strict=True))
            for j in map(int, np.flatnonzero(look.control == 0))
        }
        for (k, j), ladder in ladders.items():
            controls[k][j] = ladder.felt(known[k])
        if not any(view.is_forced(look) for view, look in zip(self.views, self.looks, strict=True)):
            # Doing nothing is allowed, so no control is worth far more than that costs.
            idle = _SPLURGE * self.cost(self.moved())
            for (k, j), ladder in ladders.items():
                if ladder.costing(idle) < controls[k][j]:
                    controls[k][j] = ladder.costing(idle)
        if unknown := [(k, j) for k, j in ladders if np.isnan(controls[k][j])]:
            # Nothing asks these to move. They get the size that costs as much as all else does.
            others = self.with_controls(list(map(np.nan_to_num, controls)))
            cost = others.cost(others.moved())
            for k, j in unknown:
                size = np.fmax(ladders[k, j].costing(cost), ladders[k, j].bending())
                controls[k][j] = ladders[k, j].through_states() if np.isnan(size) else size
        # What one arc does not show, the same control of another may.
        seen = {j: controls[k][j] for k, j in ladders if not np.isnan(controls[k][j])}
        for k, j in unknown:
            controls[k][j] = seen.get(j, 1.0) if np.isnan(controls[k][j]) else controls[k][j]
        return list(map(or_one, controls))
