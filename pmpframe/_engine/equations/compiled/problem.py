"""Describe a system to the library, if that has all its components."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...._base.arguments import Array
from ...._calculus.traced import Function
from ...._library import binding
from ...._model.model import Model
from ..repeats import RepeatSystem
from ..system import ArcSystem, System, orthonormal

STAGES = 3
_NO_CHOICES = np.zeros((0, 3))


class ArcTerms(NamedTuple):
    """What the library needs of an arc; its `pmp_arc` explains the parts.

    Attributes:
        mesh: the nodes, the steps, the stages' times and the span.
        states: their scales, their start, the walls' two limits or None, and the choices.
        variation: the penalty's matrix and its `variation_prices`, or None.
        end: the number of inequalities, their δ, and the targets' scales and elasticities.
        events: its `RepeatTerms`, its intervals' links, and the first held state and their number.
    """

    stage: Any
    layout: Any
    constants: Array
    rule: Array
    mesh: tuple[Array, Array, Array, float]
    states: tuple[Array, Array, tuple[Array, Array] | None, Array]
    variation: tuple[Any, ...] | None
    junction: Any
    end: tuple[int, float, Array, Array]
    anchor: Any
    events: tuple[list[RepeatTerms], Array, int, int] | None


class RepeatTerms(NamedTuple):
    """The same for a `pmp_repeat`. The last two are its intervals', of three events each."""

    stage: Any
    layout: Any
    count: int  # type: ignore[assignment]
    links: Array
    times: Array
    steps: Array


class Barrier(NamedTuple):
    """The `model` that a barrier is on, its `plan`, and any `points` that it mixes.

    A repeat's has the constants `fed` at its events, if the time alone sets those.
    """

    model: Model
    plan: Any
    points: Array | None
    repeats: Sequence[Barrier] = ()
    fed: Array | None = None


class Described(NamedTuple):
    """The library's `problem`, and each arc's barrier.

    `edges` has what `edge_plan` gave for the arcs whose edges it has been told. It `is_taped` if no
    tape needs constants fed to it.
    """

    problem: Any
    barriers: list[Barrier]
    edges: dict[int, Any]
    is_taped: bool


def described(system: System) -> Described | None:
    """None unless the library was built, and does just what the system's components would."""
    if system.described is None:
        if binding is None or not is_in_library(system):
            return None
        terms, barriers = zip(*map(_terms, system.arcs), strict=True)
        every = (own for each in barriers for own in (each, *each.repeats))
        is_taped = not any(each.model.program.is_fed for each in every)
        system.described = Described(
            binding.Problem(terms, system.cost), list(barriers), {}, is_taped
        )
    return system.described


def is_in_library(system: System) -> bool:
    """Whether the library has all its components."""
    own = (c for arc in system.arcs for c in (arc.smoother, arc.scheme, *arc.barriers))
    # A subclass may do something else, so only the class itself can say so.
    if not all("is_in_library" in vars(type(each)) for each in (system.linear_solver, *own)):
        return False
    return all(len(arc.scheme.points) == STAGES for arc in system.arcs)


def _terms(system: ArcSystem) -> tuple[ArcTerms, Barrier]:
    smoother: Any = system.smoother
    model, junction = system.model, system.model.arc.junction
    own, layout, points = smoother.barrier_of(model)
    stage, repeats = _stage_plan(own, layout), list(map(_repeat_barrier, system.repeats))
    end = _whole_plan(junction.function, model.states, len(model.constants), len(junction.names))
    terms = terms_of(system, [stage, end, *(each.plan for each in repeats)])
    return terms, Barrier(own, stage, points, repeats)


def terms_of(system: ArcSystem, plans: Sequence[Any]) -> ArcTerms:
    """Those with these `plans`: the arc's, its junction's, and each repeat's."""
    smoother: Any = system.smoother
    scheme: Any = system.scheme
    model, arc, scales = system.model, system.model.arc, system.model.scales
    _, layout, points = smoother.barrier_of(model)
    variation, choices = None, _NO_CHOICES
    if system.may_be_singular:
        m, count = len(layout.sizes), len(scales.control)
        spread = np.eye(m, count) if points is None else np.eye(m, len(points) - 1)
        spread = (spread if points is None else spread @ (points[1:] - points[0])) / scales.control
        variation = spread @ spread.T, *system.variation_prices
    if arc.choices:
        choices = np.array([(each.lower, each.upper, each.factor) for each in arc.choices])
    repeats, events = list(map(_repeat_terms, system.repeats, plans[2:])), None
    if repeats:
        events = repeats, system.firsts, arc.held.start, arc.held.stop - arc.held.start
    return ArcTerms(
        plans[0],
        layout,
        model.constants,
        _rule(scheme),
        (system.mesh, system.steps, system.times, model.span),
        (scales.state, model.initial_state, model.room if model.is_walled else None, choices),
        variation,
        plans[1],
        (
            arc.junction.inequalities,
            model.penalty.target_delta,
            scales.targets,
            model.penalty.target_elasticity,
        ),
        model.anchor,
        events,
    )


def _stage_plan(model: Model, layout: Any) -> Any:
    sizes = model.states + len(layout.sizes), model.states + 1 + len(layout.give)
    return model.program.function.plan(0) or dense_plan(*sizes)


def _repeat_barrier(system: RepeatSystem) -> Barrier:
    smoother: Any = system.smoother
    model, layout, _ = smoother.barrier_of(system.model)
    times, function, known = filled(system.times), model.program.function, model.arc.known
    if "fed" not in known:  # That is so for the samples' data, which are then looked up only once.
        is_timed = function.is_fed and not function.feeds_on(0)
        w = np.zeros((len(times), model.states + len(layout.sizes)))
        known["fed"] = function.fed(w, times, model.constants) if is_timed else None
    return Barrier(model, _stage_plan(model, layout), None, (), known["fed"])


def _repeat_terms(system: RepeatSystem, plan: Any) -> RepeatTerms:
    smoother: Any = system.smoother
    layout, times = smoother.barrier_of(system.model)[1], filled(system.times)
    steps = system.weights[: len(times) // STAGES]
    return RepeatTerms(plan, layout, len(system.times), system.links, times, steps)


def filled(rows: Array) -> Array:
    """Those of a repeat's events, with the last again until they fill whole intervals."""
    return rows.take(np.arange(len(rows) + -len(rows) % STAGES), axis=0, mode="clip")


def _whole_plan(function: Function, variables: int, constants: int, outputs: int) -> Any:
    """That of a function that needs nothing fed to it, or else one whose results are given."""
    found = None if function.is_fed else function.plan(0)
    return found or dense_plan(variables, outputs, constants)


def edge_plan(model: Model) -> Any:
    """That of the edges of its domain. None if it is not known to have any."""
    if (edges := model.arc.domain.edges) is None:
        return None
    found = None if edges.is_fed else edges.plan(0)
    return found or dense_plan(model.states, len(edges.tape.outputs))


@functools.lru_cache(maxsize=32)
def dense_plan(variables: int, outputs: int, constants: int = 0) -> Any:
    """A plan with no tape, in which everything depends on everything."""
    slopes, bends = [list(range(variables))] * outputs, np.triu_indices(variables)
    return binding.Plan((variables, constants, outputs), slopes, bends, range(outputs))


@functools.cache
def _rule(scheme: Any) -> Array:
    """The numbers of a `pmp_rule`."""
    rules, units = scheme.rules, np.eye(STAGES + 2)[:, 1:]
    ends = np.linalg.solve(rules.tables[0, :-1].T, rules.tables[0, -1])
    modes = orthonormal(tuple(scheme.points), tuple(scheme.weights))[:, 1:].T
    dense = scheme.dense(np.arange(2.0), units[[0, -1]], units[None, 1:-1]).coefficients[0, 1:]
    dense, nulls = (
        np.pad(each, ((0, 4 - len(each)), (0, 0))) for each in (dense, rules.null_rules)
    )
    judges = rules.fine, rules.fine_weights, nulls, scheme.moments
    return np.concatenate([rules.tables, ends, 1 - ends.sum(), modes, dense, *judges], axis=None)
