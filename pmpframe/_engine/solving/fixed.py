"""Solve one discrete problem as it is, under each acceptance test in turn, and keep the books."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from ..._base.memory import keep_freed_memory
from ..._protocols.history import NewtonReport
from .. import options
from ..equations.point import Point, Solved, Weights, as_point, as_trial
from ..equations.system import System
from ..newton import iteration as newton
from ..newton.acceptance import Filter, Merit, Residual
from ..newton.iteration import Status
from ..newton.line_search import LineSearch, Move
from ..newton.regularization import LeastSquaresFallback, Regularizer
from ..options import Effort
from ..state import State
from .domain import into_domain


class Attempt(NamedTuple):
    """How Newton ended, its `last` point, and that as a solution if it is one.

    `size` is as in `Outcome`.
    """

    status: Status
    last: Point
    solved: Solved | None = None
    size: float = 0.0


def evaluated(state: State, start: Point) -> Point:
    """`start`, moved into the model's domain if it is outside and that can be done."""
    if start.defined:
        return start
    state.undefined = start
    return into_domain(start)


def solve_fixed(
    state: State,
    start: Point,
    tolerance: float,
    effort: Effort,
    interrupts: Callable[[Move], bool] = lambda move: False,
    gives_up: Callable[[Point], bool] = lambda point: False,
) -> Attempt:
    """Solve the system of `start` until its action is good to `tolerance`.

    A move that `interrupts` ends Newton's method, and no other test is tried once it `gives_up`.
    """
    system, start = start.system, evaluated(state, start)
    attempt = Attempt(Status.STALLED, start)
    keep_freed_memory()

    def watch(move: Move) -> bool:
        state.moves += 1
        state.tick(system, move.point)
        return interrupts(move)

    for search, steps in _searches(state, start, effort) if start.defined else ():
        state.tick(system, start)
        steps = min(steps, state.steps_left())
        outcome = newton.solve(system, as_trial(start), tolerance, search, steps, watch)
        if outcome.status is Status.STALLED:
            state.steps_left()
        last, weights = as_point(system, outcome.point), search.directions.weights
        found = outcome.status is Status.SOLVED
        solved = Solved(last, outcome.remainder, outcome.steps, weights) if found else None
        attempt = Attempt(outcome.status, last, solved, outcome.size)
        if outcome.status is Status.TOO_FAR:
            break
        _learn(state, system, search, effort)
        state.refusal = outcome.refusal or state.refusal
        report = found, outcome.steps, last.residual, search.rule.name
        state.newton_ended(NewtonReport(*report, system.intervals, system.delta), last)
        if found or gives_up(last):
            break
    return attempt


def _learn(state: State, system: System, search: LineSearch, effort: Effort) -> None:
    """Keep what this search has found out for the next."""
    if search.undefined:
        state.undefined = as_point(system, search.undefined)
    if isinstance(search.directions, Regularizer):
        singular, proximal = search.directions.weights
        # From afar the penalty is on from the start, which shows nothing.
        needed = singular and (effort.warm or singular > options.SINGULAR_WEIGHT)
        state.weights = Weights(singular if needed else state.weights.singular, proximal)


def _searches(state: State, start: Point, effort: Effort) -> Iterator[tuple[LineSearch, int]]:
    """The line searches to try in order, each with its most steps."""
    system, (singular, proximal) = start.system, state.weights
    max_proximal = state.max_proximal * any(model.arc.choices for model in system.models)

    def search(rule: type[Filter | Merit], singular: float) -> LineSearch:
        merit = rule is Merit
        weights = Weights(singular * system.may_be_singular, proximal)
        regularizer = Regularizer(
            system,
            weights,
            max_proximal,
            strict=merit or state.strict,
            warm=effort.warm,
            careful=merit,
        )
        return LineSearch(system, rule(system, effort), regularizer, effort)

    def paper() -> LineSearch:
        unlimited = effort._replace(max_first_size=math.inf)
        return LineSearch(system, Residual(), LeastSquaresFallback(system), unlimited)

    first = singular if effort.warm else options.SINGULAR_WEIGHT * (not effort.brief)
    found: list[tuple[Callable[[], LineSearch], int]]
    found = [(partial(search, Filter, first), effort.filter_steps)]
    if state.strategy(system).residual_search and not state.strict:
        # Near a solution the paper's search is the cheaper.
        leads = effort.warm or system.arcs[0].scheme.order == 1
        found.insert(0 if leads else 1, (paper, Residual.MAX_STEPS))
    if effort.merit_steps and start.can_restore:
        careful = partial(search, Merit, max(singular, options.SINGULAR_WEIGHT))
        if not (effort.warm and effort.filter_steps):
            found = []  # From afar, a filter finds nothing that the merit misses.
        found.insert(0 if state.caution.merit_first else 1, (careful, effort.merit_steps))
    return ((make(), steps) for make, steps in found)
