"""Two ways from guesses of the unknowns to states that obey the dynamics."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from .._base.arguments import Array
from .._engine.accuracy.meshing import even_mesh, fitted
from .._model.resolution import with_events
from .collocation import EULER, RADAU
from .course import Course
from .descent import Position, descended, position
from .stating import Run
from .unknowns import Unknowns

ORDER = 5
# The compromises' firmness, as shares of that at which a defect counts as much as a residual. The
# last is times the square of the number of samples, and so holds the states over the whole run.
_FIRMNESS, _COMPROMISES = (1e-3, 0.3), 4
# Each takes at most so many steps, until this share of its cost is left to gain.
_SOFT_STEPS, _SOFT_SHARE = 40, 1e-3
# A state's size stays above this share of its last one.
_LEAST_SIZE = 1e-2
# An interval stands for so many of the integrator's steps.
_STEPS_PER_INTERVAL = 5.0

StateGuess = Callable[[Array], Array] | None


def first_course(run: Run) -> Course:
    """With a node for each sample, and for what happens at given times."""
    model = run.model
    mesh = with_events(fitted(model, even_mesh(model, ORDER), ORDER), model)
    return Course(run, mesh, model.scales.state[: model.arc.moving])


def from_guess(unknowns: Unknowns, theta: Array, courses: Sequence[Course]) -> Position | None:
    """By a simulation, on meshes as fine as its steps."""
    found, starts = [], []
    for course, columns in zip(courses, unknowns.columns, strict=True):
        steps = course.swept(theta[columns])[1]
        taken = np.diff(np.interp(course.mesh, steps, np.arange(len(steps))))
        found.append(course.cut(np.ceil(np.maximum(taken, 1) / _STEPS_PER_INTERVAL)))
        starts.append(found[-1].swept(theta[columns])[0])
    return position(unknowns, theta, list(map(sized, found, starts)), starts)


def from_data(
    unknowns: Unknowns,
    theta: Array,
    courses: Sequence[Course],
    guesses: Sequence[StateGuess],
    negligible: float,
) -> Position | None:
    """Through compromises between the data and the dynamics, in which those count ever more.

    In the first the states are straight between the nodes, so that they cannot follow a model that
    is far too fast. θ then has to explain the data's own slopes. A `negligible` gain ends each.
    """
    spread = unknowns.spread / unknowns.values
    courses = [attrs.evolve(each, rule=EULER) for each in courses]
    thetas = [theta[columns] for columns in unknowns.columns]
    firsts = [_at_the_data(*each, spread) for each in zip(courses, thetas, guesses, strict=True)]
    courses, starts = [each[0] for each in firsts], [each[1] for each in firsts]
    for stage in range(2 * _COMPROMISES):
        courses = [
            attrs.evolve(own, firmness=spread * _firmness(own.run, stage)) for own in courses
        ]
        if (now := position(unknowns, theta, courses, starts)) is None:
            break
        for lower in descended(
            unknowns, now, lambda cost: _SOFT_SHARE * cost + negligible, _SOFT_STEPS
        ):
            now = lower
        courses = [attrs.evolve(each, rule=RADAU, firmness=math.inf) for each in resized(now)]
        theta, starts = now.theta, states_on(now, courses)
        if stage + 1 >= _COMPROMISES and (found := position(unknowns, theta, courses, starts)):
            return found
    return None


def _firmness(run: Run, stage: int) -> float:
    rise = _FIRMNESS[1] * len(run.y) ** 2 / _FIRMNESS[0]
    return float(_FIRMNESS[0] * rise ** (stage / (_COMPROMISES - 1)))


def _at_the_data(
    course: Course, theta: Array, guess: StateGuess, spread: float
) -> tuple[Course, Array]:
    """States that are near the data, with sizes that fit them."""
    swept = course.swept(theta)[0]
    course, resting = sized(course, swept), np.zeros_like(swept) + swept[0]
    # An output may be undefined while the states rest, as the logarithm of one that starts at zero.
    firsts = (
        [guess(course.times)] if guess else [resting, swept, resting + _LEAST_SIZE * course.sizes]
    )
    for x in firsts:
        if found := attrs.evolve(course, firmness=_FIRMNESS[0] * spread).read(theta, x):
            return sized(course, found.x), found.x
    return course, swept


def sized(course: Course, x: Array) -> Course:
    """With the sizes of these states."""
    least = _LEAST_SIZE * np.minimum(course.sizes, np.abs(x).max(axis=0))
    sizes = np.maximum(np.ptp(x, axis=0), least)
    return attrs.evolve(course, sizes=np.where((sizes > 0) & (sizes < np.inf), sizes, course.sizes))


def resized(now: Position) -> list[Course]:
    """Its courses, each `sized` by its states."""
    return [sized(course, own.x) for course, own in zip(now.courses, now.readings, strict=True)]


def states_on(now: Position, courses: Sequence[Course]) -> list[Array]:
    """Its states at the times of other courses."""
    trios = zip(now.courses, now.readings, courses, strict=True)
    return [old.curve(own.x)(new.times) for old, own, new in trios]
