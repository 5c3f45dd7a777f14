"""What the races share: the search for a peer's best settings, and fair timing."""

import time
from functools import partial
from typing import NamedTuple

from timing import fastest, isolated  # isort: skip

import numpy as np
from collocation import Collocation, smooth_form
from mission import Mission

import pmpframe as pmp
from pmpframe._calculus.traced import remembered

RTOL = 1e-6
BACKENDS = ("ipopt", "fatrop")
SPELL_SECONDS = 1.0


class Run(NamedTuple):
    seconds: float
    value: float
    settings: dict


def ours(make, rtol=RTOL, repeats=7):
    """Each repeat forgets the compiled derivatives, so that compiling counts."""
    entry = make()

    def solve():
        remembered.cache_clear()
        return pmp.solve(entry.problem, rtol=rtol, atol=entry.atol, throw=False)

    return fastest(solve, repeats)


class Answers:
    """Where every method stops at another local minimum, that is an answer to race for too."""

    def __init__(self, entry, solution):
        local = [other for other in entry.other_minima if abs(solution.value - other) < 1e-3]
        self._entry, self._values = entry, [entry.reference]
        self._values += [pmp.solve(entry.problem, rtol=1e-9).value for _ in local]

    def error(self, value):
        return min(abs(value - answer) for answer in self._values)

    def accept(self, value):
        return self.error(value) <= self._entry.atol + RTOL * abs(value) + self._entry.accuracy


def mission_of(entry):
    return Mission(smooth_form(entry.name, entry.problem))


def collocation_value(mission, backend, **settings):
    return Collocation(mission, backend=backend, **settings).solve()[0]


def tried(solve, patience, repeats, **settings):
    """A `Run`, or None if it crashes or takes over `patience` seconds."""
    found = isolated(partial(fastest, partial(solve, **settings), repeats), patience)
    return found and Run(*found, settings)


def best_collocation(solve, meshes, accept, patience):
    """The fastest accurate run on the smallest mesh that has one, or None."""
    kinds = [(False, 1e-8), (False, 1e-10), (True, 1e-9)]
    for intervals in meshes:
        runs = []
        for held, tol in list(kinds):
            if runs and not held:
                continue
            attempt = partial(tried, solve, patience, intervals=intervals, held=held, tol=tol)
            if (first := attempt(1, expand=True)) and accept(first.value):
                runs += [first, *(attempt(2, expand=each) for each in (True, False))]
            elif first is None and intervals >= 80:  # On a larger mesh it would take longer still.
                kinds.remove((held, tol))
        if runs := [run for run in runs if run and accept(run.value)]:
            return min(runs, key=lambda run: run.seconds)
    return None


def timer(work, *arguments, **options):
    return lambda: fastest(partial(work, *arguments, **options), 3, budget=0.5)[0]


def _in_turns(contestants):
    """Each contestant's least time in a spell of taking turns. Calling one gives its time."""
    times, end = {}, time.perf_counter() + SPELL_SECONDS
    while not times or time.perf_counter() < end:
        for name, timed in contestants.items():
            times[name] = min(timed(), times.get(name, np.inf))
    return times


def least_times(races, count):
    """The same for each race, over so many spells spread through the run, as speeds drift."""
    spells = [[isolated(partial(_in_turns, each), 300) for each in races] for _ in range(count)]
    return [
        {name: min(spell[name] for spell in own) for name in own[0]}
        for own in zip(*spells, strict=True)
    ]


def milliseconds(seconds):
    return "failed" if seconds is None else f"{1e3 * seconds:.1f}"


def summary(rows, column):
    """The geometric mean of a column of ratios, and where it is under 1."""
    ratios = {row["problem"]: row[column] for row in rows if row[column] > 0}
    mean = np.exp(np.log(list(ratios.values())).mean())
    losses = [f"{name} ({ratio:.2f})" for name, ratio in ratios.items() if ratio < 1]
    losses += [f"{row['problem']} (we failed)" for row in rows if row[column] == 0]
    unsolved = [row["problem"] for row in rows if np.isnan(row[column])]
    return (
        f"{mean:.2f} in the geometric mean of {len(ratios)}, from {min(ratios.values()):.2f} to "
        f"{max(ratios.values()):.1f}\n  Losses: {', '.join(losses) or 'none'}"
        f"\n  No ratio, as the peer failed: {', '.join(unsolved) or 'none'}"
    )
