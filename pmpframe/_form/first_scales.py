"""Judge a problem's typical sizes before any trajectory is known."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from .._base.arguments import Array
from .._base.lazy import lazy
from .._statement.controls import Box
from .._statement.geometry import GENEROUS, opened
from .arc import Arc
from .felt import with_felt_choices
from .ladder import spread_weights
from .outset import Look, Outset
from .scales import Scales, mean_size, or_one
from .tracks import Tracks
from .walls import box_of

# A state that moves by less than this share of its value has that value for its size.
_RESTING = 1e-6
# An optimum costs at most this many times what doing nothing seems to.
_SPLURGE = 100.0
# A dear slack has at least this share of the size of its constraint.
_LEAST_SLACK = 1e-4
# A car moves sideways only after its wheels, and then its body, have turned: so many orders.
_ORDERS = 2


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
    cost = survey.cost(moved) or sum(map(Outset.level, views, survey.looks))
    scales = tuple(
        view.scales(look, or_one(state), float(or_one(cost)))
        for view, look, state in zip(views, survey.looks, moved, strict=True)
    )
    scales = with_felt_choices(views, survey.looks, survey.tracks, scales)
    return scales, survey.reach() if any(arc.factors for arc in arcs) else np.nan


def _surveyed(
    arcs: Sequence[Arc], starts: Sequence[Array], bounded: _Survey | None = None
) -> _Survey:
    legs = 1 + sum(arc.junction.targets > 0 for arc in arcs[:-1])
    views = [Outset(arc, start, legs) for arc, start in zip(arcs, starts, strict=True)]
    widths = [((arc.controls.upper - arc.controls.lower) / 2).tolist() for arc in arcs]
    controls = [np.array([0.0 if w == np.inf else w or 1.0 for w in own]) for own in widths]
    survey = _Survey(views, Tracks(arcs, [view.end for view in views]), controls)
    if all(map(all, controls)):
        return survey
    return survey.with_controls(survey.open_sizes(bounded))


def _within_generous_bounds(survey: _Survey, starts: Sequence[Array]) -> list[Array] | None:
    """The controls' sizes, if some are far smaller when judged without their bounds."""
    arcs = [attrs.evolve(view.arc, controls=opened(view.arc.controls)) for view in survey.views]
    if not any(isinstance(arc.controls, Box) and not _needs_bounds(arc) for arc in arcs):
        return None
    wide = _surveyed(arcs, starts, survey)
    pairs = [(look.control, size) for look, size in zip(survey.looks, wide.ample(), strict=True)]
    if not any((GENEROUS * new < old).any() for old, new in pairs):
        return None
    return [np.where(GENEROUS * new < old, new, old) for old, new in pairs]


def _needs_bounds(arc: Arc) -> bool:
    """Whether only its bounds keep the control from doing in no time what it can do in any."""
    rates, priced = arc.control_degrees[: arc.states], arc.control_degrees[arc.states :]
    return bool(arc.factors) and max(rates) <= 1 and not any(priced[: 1 + arc.paths])


class _Survey:
    """A look at every arc, with controls of these sizes. Lists have an entry for each arc."""

    def __init__(self, views: list[Outset], tracks: Tracks, controls: list[Array]) -> None:
        self.views, self.tracks = views, tracks
        self.looks = list(map(Outset.look, views, controls))
        self._wanted = tracks.largest([look.wanted for look in self.looks])

    def with_controls(self, controls: list[Array]) -> _Survey:
        """The same with controls of other sizes."""
        return _Survey(self.views, self.tracks, controls)

    def is_suspect(self, moved: list[Array]) -> bool:
        """Whether the bounds may be generous, if the states have `moved` so far.

        They then go far further than anything asks them to, or a control turns many times round.
        """
        asked = [
            far > GENEROUS * known
            for view, knowns, fars in zip(self.views, self._known, moved, strict=True)
            for known, far in zip(knowns[: view.arc.moving].tolist(), fars.tolist(), strict=False)
            if known > 0
        ]
        if not asked or any(asked):
            return True
        return any(
            max(view.arc.control_degrees[: view.x0.size]) > 2 and look.control.max() > GENEROUS
            for view, look in zip(self.views, self.looks, strict=True)
        )

    def ample(self) -> list[Array]:
        """The controls' sizes, raised until each could move all that it acts on far enough.

        It may have to do so anew each time that the data turn round.
        """

        def on_arc(view: Outset, look: Look, known: Array) -> Array:
            uppers = enumerate(view.arc.controls.upper, view.x0.size)
            once = np.maximum(look.control, [view.ladder(look, *j).ample(known) for j in uppers])
            return once * max(view.turns(look), 1)

        return list(map(on_arc, self.views, self.looks, self._known))

    def within_walls(self, moved: list[Array]) -> list[Array]:
        """`moved`, but no further than each state's bounds allow on any arc."""
        if not any(view.arc.walls for view in self.views):
            return moved
        boxes = [box_of(view.arc.walls, view.x0.size) for view in self.views]
        highs, deeps = (
            self.tracks.largest(each)
            for each in ([upper for _, upper in boxes], [-lower for lower, _ in boxes])
        )
        return [
            np.minimum(x, high + deep) for x, high, deep in zip(moved, highs, deeps, strict=True)
        ]

    @lazy
    def _known(self) -> list[Array]:
        pairs = zip(self.views, self._wanted, strict=True)
        return self.tracks.largest([np.maximum(np.abs(view.x0), far) for view, far in pairs])

    def _driven(self, least: Sequence[Array]) -> list[Array]:
        """How far each state is driven, if each moves by at `least` so much."""
        looks, tracks = self.looks, self.tracks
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
            most = max(map(Outset.overrun, self.views, self.looks))
            return most if most > 1 else np.nan
        # There is time to spare only if every state has some, but one alone may be misjudged.
        ratios.sort()
        median = np.sqrt(ratios[len(ratios) // 2]) * np.sqrt(ratios[(len(ratios) - 1) // 2])
        return float(min(median, max(ratios[0], 1.0)))

    def moved(self) -> list[Array]:
        """How far each state moves."""
        views, tracks, states = self.views, self.tracks, self._driven(self._wanted)
        values = tracks.largest([np.abs(view.x0) for view in views])
        states = [np.where(x > _RESTING * x0, x, x0) for x, x0 in zip(states, values, strict=True)]
        return self._at_second_order(tracks.with_constants(states, self._of_choice))

    def _at_second_order(self, states: list[Array]) -> list[Array]:
        """`states`, with those that move only once others have, as in x' = y² from y = 0."""
        if all(map(all, states)):
            return states
        later = self.tracks.largest(
            [
                look.lasting * view.stirred(look, state)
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
        return sum(map(Outset.cost, *where)) or sum(map(Outset.flat_cost, *where))

    def open_sizes(self, bounded: _Survey | None) -> list[Array]:
        """The sizes of the controls, with those of the unbounded ones that are zero so far.

        One that nothing shows is 1, or what it was while it was `bounded`.
        """
        controls, known = [look.control.copy() for look in self.looks], self._known
        ladders = {
            (k, j): view.ladder(look, view.x0.size + j, view.arc.controls.upper[j])
            for k, (view, look) in enumerate(zip(self.views, self.looks, strict=True))
            for j in map(int, np.flatnonzero(look.control == 0))
        }
        for (k, j), ladder in ladders.items():
            controls[k][j] = ladder.felt(known[k])
        if not any(view.is_forced() for view in self.views):
            # Doing nothing is allowed, so no control is worth far more than that costs.
            idle = _SPLURGE * self.cost(self.moved())
            for (k, j), ladder in ladders.items():
                if (affordable := ladder.costing(idle)) < controls[k][j]:
                    controls[k][j] = affordable
        for view, own in zip(self.views, controls, strict=True):
            np.fmax(own, np.abs(view.balancing), out=own, where=view.balancing != 0)
        if unknown := [(k, j) for k, j in ladders if np.isnan(controls[k][j])]:
            # Nothing asks these to move. They get the size that costs as much as all else does.
            others = self.with_controls(list(map(np.nan_to_num, controls)))
            cost = others.cost(moved := others.moved())
            for k, j in unknown:
                size = np.fmax(ladders[k, j].costing(cost), ladders[k, j].bending())
                # A slack may have to make up for a whole constraint, whatever that costs.
                whole = ladders[k, j].balancing(self.views[k].heights(others.looks[k], moved[k]))
                size = whole if np.isnan(size) else np.fmax(size, _LEAST_SLACK * whole)
                size = ladders[k, j].through_states() if np.isnan(size) else size
                # Or it has only to undo a drift, as for a store that must end as it began.
                controls[k][j] = ladders[k, j].felt(moved[k]) if np.isnan(size) else size
        # What one arc does not show, the same control of another may.
        seen = {j: controls[k][j] for k, j in ladders if not np.isnan(controls[k][j])}
        for k, j in unknown:
            if np.isnan(controls[k][j]):
                controls[k][j] = seen.get(j, bounded.looks[k].control[j] if bounded else 1.0)
        return list(map(or_one, controls))
