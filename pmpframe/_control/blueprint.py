"""Describe a held problem as the library's `pmp_controller`, for the warm loop and the export."""

from __future__ import annotations

from typing import Any, NamedTuple

import attrs
import numpy as np

from .._base.arguments import Array
from .._base.curve import subdivide
from .._base.errors import ProblemError
from .._calculus.evaluator import Evaluator
from .._calculus.store import Store, Unspelled
from .._calculus.table import Table
from .._calculus.traced import Function
from .._engine import setup
from .._engine.equations.compiled.problem import ArcTerms, is_in_library, terms_of
from .._engine.equations.compiled.step import CompiledStep
from .._engine.equations.system import ArcSystem
from .._engine.starts.warm import following, same_rows
from .._form.arc import Arc
from .._form.scales import Scales, fit
from .._form.trajectory import Trajectory, Visited
from .._model.model import Model, assemble, changed
from .._model.resolution import event_times
from .._reduction import earlier
from .._reduction.layout import CLOCK, HAS_PREVIOUS
from .._reduction.reduction import Reduction
from .._statement.controls import ConvexSet
from .._statement.problem import Problem
from .._statement.signatures import START
from .._statement.unknowns import Free
from .forecasts import Forecast
from .parameters import Parameters
from .plans import packed
from .replanning import Attempt

# The constraints give way as at a scaled δ of this share of rtol, which is kept in this range.
_FIRMNESS, _RTOLS = 0.1, (1e-10, 1e-3)
# A step leaves this share of a path constraint's slack. With less, a shifted plan that rides one
# takes half as many steps again to find which stages touch.
_KEPT = 0.15
# As in controller.h.
_STATE_ROW, _KINK_ROW = 1, 2


class Unfit(Exception):
    """The library cannot run this controller alone. The argument says why, as a clause."""


class Blueprint(NamedTuple):
    """The parts of a `pmp_controller`, which explains them. `terms` and `cost` are its problem."""

    terms: ArcTerms
    cost: float
    node_times: Array
    kinds: Array
    measured: int
    is_timed: bool
    rtol: float
    atol: float
    first_store: Array
    derive: Any
    clock: int
    previous: int
    has_previous: int
    start: int
    places: Array
    rises: Array
    limits: Array
    radius: float
    first_plan: Array
    first_time: float


class Draft:
    """The `problem` of an `attempt`, traced once for all times, states and parameters.

    It keeps the forecasts' room of any draft `before`. It keeps that one's scales too, since the
    attempt may have answered a wild measurement. Raises `Unfit`.

    Attributes:
        parameters: where those lie.
        names: those of the arc's rows, as far as they have any, and then of its targets.
        first: the `solution`'s trajectory.
        scales: the typical sizes.
    """

    def __init__(self, attempt: Attempt, before: Draft | None = None) -> None:
        problem, solution, self._parts, self.goal, _ = attempt
        assert isinstance(problem, Problem)
        if isinstance(problem.horizon, Free):
            raise Unfit("its horizon is Free, so its pieces have no fixed length")
        self.problem, self.solution = problem, solution
        rooms = (
            {name: own.room for name, own in before.parameters.forecasts.items()} if before else {}
        )
        forecasts = {
            name: Forecast(name, table, _room(len(table.values), rooms.get(name, 0)))
            for name, table in problem.parameters.items()
            if isinstance(table, Table)
        }
        try:
            stated = problem.replace(parameters=forecasts)
            reduction = Reduction(stated, unkinked=True, recedes=True)
        except ProblemError as error:
            raise Unfit(f"it could not be traced for all times ({error})") from None
        self._layout = reduction.layouts[0]
        self._system = self._first_system(reduction, before)
        model = self._system.model
        self._functions = _functions(model)
        try:
            self._store = Store(self._functions, model.constants)
        except Unspelled as error:
            raise Unfit(f"its model has {error}, which only Python can evaluate") from None
        sizes = [each.variables for each in self._functions]
        *self._plans, self._derive = (
            Evaluator(tape, variables, len(model.constants)).listed()
            for tape, variables in zip(
                [*self._store.tapes, self._store.derive], [*sizes, 0], strict=True
            )
        )
        self.parameters: Parameters = Parameters(reduction, forecasts, self._store)
        (self.first,) = earlier.trajectories(
            reduction, solution.phases, solution.parameters, [model.initial_state]
        )
        self.scales: Scales = model.scales
        if reduction.refuted([_visited(self.first)]):
            raise Unfit("its trace does not give what its functions give, as a warning has said")
        rows = model.arc.names[model.states + 1 :]
        rest = ["a bound"] * (len(model.program.row_scales) - len(rows))
        self.names = [*rows, *rest, *model.arc.junction.names[1:]]

    def _first_system(self, reduction: Reduction, before: Draft | None) -> ArcSystem:
        """With no walls, since a measured state may lie beyond one."""
        scales = earlier.fitting_scales(reduction, self.solution.phases)
        if before and fit(before.scales, reduction.chain.arcs[0]):
            scales = [before.scales]
        models = assemble(reduction.chain, scales)
        system = setup.origin_of(models, self._parts, familiar=True)
        if not (is_in_library(system) and type(system.step) is CompiledStep):
            raise Unfit("its solver has components of its own, in place of the C library's")
        rtol = self.goal.relative(0.0, system.cost) or self.goal.atol / system.cost
        (arc,) = system.at_level(_FIRMNESS * float(np.clip(rtol, *_RTOLS)) * system.cost).arcs
        arc = arc.with_model(walls=())
        return arc.with_model(fences=_firm_fences(arc.model))

    def system(self, density: int) -> ArcSystem:
        """With the longest stretch between two events in so many intervals, and none longer."""
        model = self._system.model
        nodes = np.union1d(event_times(model)[0], [0.0, model.span])
        gaps = np.diff(nodes)
        pieces = np.ceil(gaps * (density / gaps.max()) - 1e-6).astype(int).clip(1)
        return self._system.on(subdivide(nodes, pieces))

    def blueprint(self, system: ArcSystem, start: Trajectory) -> Blueprint:
        """On the grid of that `system`, with a first plan that follows `start`."""
        model, layout, goal = system.model, self._layout, self.goal
        hold, controls = model.arc.repeats[0], self.problem.controls
        place = {label: i for i, label in enumerate(layout.constants)}
        limits = controls.lower, controls.upper, hold.limits, model.repeats[0].centre
        return Blueprint(
            terms=_for_warm_steps(terms_of(system, self._plans), model.arc.paths),
            cost=model.scales.cost,
            node_times=system.node_times,
            kinds=_kinds(model),
            measured=layout.size,
            is_timed=any(_reads(each, place[CLOCK]) for each in self._functions),
            rtol=goal.rtol if goal.tolerances is None else 0.0,
            atol=goal.limit(0.0),
            first_store=self._store.numbers,
            derive=self._derive,
            clock=place[CLOCK],
            previous=place["previous[0]"],
            has_previous=place[HAS_PREVIOUS],
            start=place[f"{START}[0]"] if layout.names_start else -1,
            places=self.parameters.places,
            rises=self.parameters.rises,
            limits=np.array(limits),
            radius=(controls.radius or 0.0) if isinstance(controls, ConvexSet) else 0.0,
            first_plan=packed(system, following(system, start, same_rows(system, start))),
            first_time=layout.constants[CLOCK],
        )


def _visited(own: Trajectory) -> Visited:
    t, last = own.stage_times, own.path.last
    return Visited(own.path.before(t), own.control(t), t, last[: last.size // 2], own.delta)


def _room(knots: int, before: int) -> int:
    """A forecast that has outgrown its room may do so again."""
    return before if knots <= before else max(knots, 2 * before)


def _for_warm_steps(terms: ArcTerms, paths: int) -> ArcTerms:
    """The arc's first rows are so many path constraints."""
    assert terms.events is not None
    (hold, *others), firsts, held, holds = terms.events
    # Under a constraint that cannot be met, the move limits would give way as it does.
    hold = hold._replace(layout=hold.layout._replace(give=0 * hold.layout.give))
    kept = np.append(np.full(paths, _KEPT), terms.layout.kept[paths:])
    return terms._replace(
        layout=terms.layout._replace(kept=kept), events=([hold, *others], firsts, held, holds)
    )


def _functions(model: Model) -> list[Function]:
    """The arc's, its junction's, and each repeat's."""
    repeats = (each.program.function for each in model.repeats)
    return [model.program.function, model.arc.junction.function, *repeats]


def _reads(function: Function, constant: int) -> bool:
    return any(function.degrees([function.variables + 1 + constant]))


def _firm_fences(model: Model) -> tuple[Any, ...]:
    """The plain edges of its domain that no parameter moves."""
    edges = model.arc.domain.edges
    if edges is None:
        return ()
    moved: Arc = attrs.evolve(model.arc, constants=model.constants * (1 + 1e-6) + 1e-300)
    others = changed(model, arc=moved).fenced().fences
    return tuple(each for each in model.fenced().fences if each in others)


def _kinds(model: Model) -> Array:
    arc, function = model.arc, model.program.function
    d, m, kinds = arc.states, arc.controls.size, np.zeros(len(model.program.row_scales), np.uint8)
    steered = arc.stage.degrees(range(arc.held.start, d + m))[d + 1 :][: arc.paths]
    kinds[: arc.paths] = [_STATE_ROW * (not degree) for degree in steered]
    for k in range(arc.kinks):
        kinds[arc.rows + 2 * k] = _KINK_ROW * any(function.degrees([d + m + k])[:d])
    return kinds
