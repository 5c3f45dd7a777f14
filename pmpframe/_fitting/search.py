"""Find the least χ²: by one route after another, and on meshes that are fine enough."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

import attrs
import numpy as np

from .._base.arguments import Array
from .._engine.halt import Halt
from .._model.resolution import with_events
from .course import Course
from .descent import Position, descended, left_to_gain, moved, position
from .routes import ORDER, StateGuess, first_course, from_data, from_guess, resized, states_on
from .stating import Run
from .unknowns import Unknowns

# The guesses are moved by up to this share, since no slope leads off an exact symmetry.
_NUDGE = 0.02
# The shares are cosines of multiples of this angle, so that no two are equal.
_GOLDEN = 2.4
# Routes are compared at this share of their cost, and a later one must be lower by twice as much.
_ROUGH = 1e-3
# One route has the parameters' guesses times this, since what is far too fast shows no slope.
_SLOWER = 1e-2
# While nothing explains the data, so many more have random factors within that range.
_RANDOM_STARTS = 8
# A fit explains the data if it leaves under this share of their spread; exactly, under the second.
_EXPLAINED, _EXACT = 0.5, 1e-9
# Residuals are noise if neighbours differ by this share of what independent ones would, which takes
# so many to tell. With sigmas, χ² must also be within the last times its own deviation.
_WHITE, _ENOUGH, _DEVIATIONS = 0.65, 20, 5.0
# The descent and the mesh may each leave these shares of the tolerance.
_DESCENT_SHARE, _MESH_SHARE = 0.01, 0.1
# The mesh is refined at most so often, and an interval is cut into at most so many pieces at once.
_MAX_REFINEMENTS, _MAX_PIECES = 30, 6
# A route may take so many steps before the next has its turn, and the best of them the second.
_ROUGH_STEPS, _MAX_STEPS = 100, 500
# An unknown within this share of its size of a bound is on it.
_ON_BOUND = 1e-6


def is_plausible(chi_square: float, freedom: int) -> bool:
    """Whether noise of the stated sigmas could leave that much."""
    return chi_square <= freedom + _DEVIATIONS * math.sqrt(2 * max(freedom, 1))


class Search:
    """That of one fit. χ² may be off by its `limit`, and each mesh have so many more `intervals`.

    Attributes:
        best: the lowest minimum so far, if there is any.
    """

    def __init__(
        self,
        runs: Sequence[Run],
        unknowns: Unknowns,
        limit: Callable[[float], float],
        intervals: int,
    ) -> None:
        self.runs, self.unknowns, self._limit, self._intervals = runs, unknowns, limit, intervals
        self._count, self._spread = unknowns.values, unknowns.spread
        self.best: Position | None = None
        self._latest: Position | None = None

    def tolerance(self, cost: float) -> float:
        """What the descent may leave."""
        return _DESCENT_SHARE * self._limit(cost)

    def start(self, states: Sequence[StateGuess]) -> None:
        """Take routes until one leaves only noise. Each run may have a guess of its `states`."""
        for first in filter(None, self._routes(states)):
            # A poor first minimum needs no fine mesh, nor does a later one that is no better.
            found = self._settled(first, _ROUGH)
            if not self.best or found.cost < (1 - 2 * _ROUGH) * self.best.cost - self._limit(0.0):
                self.best = found
            if self._leaves_noise(self.best):
                break

    def _routes(self, states: Sequence[StateGuess]) -> Iterator[Position | None]:
        own, courses = self.unknowns, list(map(first_course, self.runs))
        theta = _nudged(own, np.abs(own.start))
        guessed = from_guess(own, theta, courses)
        is_near = guessed and guessed.cost < _EXPLAINED * self._spread
        if is_near:
            yield guessed
        yield from_data(own, theta, courses, states, self._limit(0.0))
        off_zero = np.where(theta == 0, _nudged(own, own.scales), theta)

        def scaled(factors: Array | float) -> Position | None:
            other = np.where(own.are_parameters, factors, 1.0) * off_zero
            other = np.where((own.lower < other) & (other < own.upper), other, off_zero)
            is_new = (other != theta).any()
            return from_data(own, other, courses, states, self._limit(0.0)) if is_new else None

        yield scaled(_SLOWER)
        if not is_near:
            yield guessed
        for powers in np.random.default_rng(0).uniform(-1, 1, (_RANDOM_STARTS, len(theta))):
            if not (self.best and self.best.cost < _EXPLAINED * self._spread):
                yield scaled(_SLOWER**powers)

    def _leaves_noise(self, now: Position) -> bool:
        if not _EXACT * self._spread < now.cost < _EXPLAINED * self._spread:
            return now.cost < _EXPLAINED * self._spread
        steps = pairs = 0.0
        for run, own in zip(self.runs, now.readings, strict=True):
            seen = own.residuals.T[run.weights.T > 0]
            steps, pairs = steps + np.diff(seen) @ np.diff(seen), pairs + len(seen) - 1
        is_white = pairs >= _ENOUGH and steps / pairs > 2 * _WHITE * now.cost / self._count
        is_scaled = self.runs[0].experiment.sigma is None
        return bool(is_white and (is_scaled or is_plausible(now.cost, self._count)))

    def finish(self) -> Position:
        """The `best`, to the tolerance."""
        if self.best is None:
            raise Halt(
                "stalled",
                "The model could not be simulated, at the guess or at what the data suggest. Check "
                "that it is defined and does not blow up, or give other guesses.",
            )
        self.best = self._onto_bounds(self._settled(self.best, 0.0))
        return self.best

    def left(self, now: Position) -> tuple[float, Array]:
        """What is left to gain, and which of the unknowns are on a bound."""
        own, theta, linear = self.unknowns, now.theta, now.linearised(self.unknowns)
        gain, stopped = left_to_gain(own, theta, linear, self.tolerance(now.cost))
        near = np.minimum(theta - own.lower, own.upper - theta) / own.sizes(theta, linear.norms)
        return gain, (near <= _ON_BOUND) | (stopped & (near <= math.sqrt(_ON_BOUND)))

    def _onto_bounds(self, now: Position) -> Position:
        """With exact slopes, and each that is all but on a bound put there if the model allows."""
        own, theta = self.unknowns, now.theta
        nearest = np.where(theta - own.lower < own.upper - theta, own.lower, own.upper)
        if (bounded := self.left(now)[1]).any():
            there = moved(own, now, np.where(bounded, nearest, theta))
            now = there if there and there.cost <= now.cost + self.tolerance(now.cost) else now
        return position(own, now.theta, now.courses, [each.x for each in now.readings]) or now

    def adopt(self, meshes: Sequence[Array]) -> None:
        """Go on with these meshes, if the states can be found on them."""
        assert self.best is not None
        pairs = zip(self.best.courses, meshes, strict=True)
        courses = [attrs.evolve(own, mesh=with_events(mesh, own.run.model)) for own, mesh in pairs]
        self.best = self._on(self.best, courses) or self.best

    @property
    def so_far(self) -> Position | None:
        """What to report if it is cut short."""
        return min(filter(None, (self.best, self._latest)), key=lambda own: own.cost, default=None)

    def _on(self, now: Position, courses: Sequence[Course]) -> Position | None:
        return position(self.unknowns, now.theta, courses, states_on(now, courses))

    def _settled(self, now: Position, rough: float) -> Position:
        """At a minimum, on meshes whose error is within the tolerance, plus this share of χ²."""

        def tolerance(cost: float) -> float:
            return self.tolerance(cost) + _DESCENT_SHARE * rough * cost

        steps = _ROUGH_STEPS if rough else _MAX_STEPS
        for _ in range(_MAX_REFINEMENTS):
            for lower in descended(self.unknowns, now, tolerance, steps):
                now, self._latest, steps = lower, lower, steps - 1
            # While it is far above the best, or explains little, a rough idea of it will do.
            least = min(self.best.cost if self.best else math.inf, _EXPLAINED * self._spread)
            allowed = self._limit(now.cost) + (rough and max(rough * now.cost, now.cost - least))
            if (finer := self._refined(now, _MESH_SHARE * allowed)) is None:
                break
            now = finer
        return now

    def _refined(self, now: Position, allowed: float) -> Position | None:
        """The same on finer meshes, or None if their error is allowed or cannot be lowered."""
        courses = resized(now)
        if (halved := self._on(now, [own.cut(2) for own in courses])) is None:
            return None
        # The second term sees an error that the unknowns have made up for.
        errors = [
            abs(fine.cost - own.cost) + ((fine.residuals - own.residuals) ** 2).sum()
            for own, fine in zip(now.readings, halved.readings, strict=True)
        ]
        if sum(errors) <= allowed:
            return None
        for k, exact in enumerate(states_on(halved, courses)):
            if (over := 2 * errors[k] * len(errors) / allowed) > 1:
                strays = courses[k].strays(now.readings[k].theta, exact)
                courses[k] = courses[k].cut(_pieces(strays + 1e-300, over))
        if any(len(own.mesh) - len(own.run.y) > self._intervals for own in courses):
            return None
        return self._on(halved, courses)


def _nudged(unknowns: Unknowns, sizes: Array) -> Array:
    """Their start, with each moved by another small share of its size."""
    start = unknowns.start
    room = np.minimum(np.minimum(start - unknowns.lower, unknowns.upper - start), sizes)
    return np.asarray(start + _NUDGE * room * np.cos(np.arange(len(room)) * _GOLDEN))


def _pieces(errors: Array, over: float) -> Array:
    """The fewest (N,) that lower the sum of these errors by the factor `over`, with a margin."""
    roots = (errors / errors.sum()) ** (1 / (ORDER + 1))
    found = np.rint(roots * (2 * over * roots.sum()) ** (1 / ORDER)).clip(1, _MAX_PIECES)
    found[errors.argmax()] = max(found.max(), 2)
    return np.asarray(found)
