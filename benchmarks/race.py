"""From model to answer at rtol = 1e-6: pmpframe beside CasADi (IPOPT, fatrop) and solve_bvp.

    python benchmarks/race.py [problem ...] [--plot FILE]

Building and tracing count; imports do not. Each peer is told the answer, so that it can use the
smallest mesh that is accurate enough and the fastest of its settings. That search is not counted.
"""

import argparse
import time
from functools import partial
from typing import NamedTuple

from timing import fastest, isolated  # isort: skip

import boundary_values
import numpy as np
from collocation import Collocation, smooth_form
from disguises import classical
from oscillators import chain

import pmpframe as pmp
from pmpframe import gallery
from pmpframe._calculus.traced import remembered
from pmpframe.tables import Table

RTOL = 1e-6
MESHES = [5 * 2**k for k in range(8)]
BACKENDS = ("ipopt", "fatrop")
DRAWN = ("van_der_pol", "lotka_fishing", "cart_pole_swing_up", "bryson_denham")
PATIENCE, SPELLS, SPELL_SECONDS = 15.0, 6, 1.0


class Run(NamedTuple):
    seconds: float
    value: float
    settings: dict


class Race(NamedTuple):
    """One problem's contestants that succeed, and the columns that do not depend on their times."""

    contestants: dict
    columns: dict


def ours(make, rtol=RTOL, repeats=7):
    """Each repeat forgets the compiled derivatives, so that compiling counts."""
    entry = make()

    def solve():
        remembered.cache_clear()
        return pmp.solve(entry.problem, rtol=rtol, atol=entry.atol, throw=False)

    return fastest(solve, repeats)


def collocation_value(entry, backend, **settings):
    problem = smooth_form(entry.name, entry.problem)
    return Collocation(problem, backend=backend, **settings).solve(problem.initial_state)[0]


def collocated(entry, backend, repeats, **settings):
    solve = partial(collocation_value, entry, backend, **settings)
    found = isolated(partial(fastest, solve, repeats), PATIENCE)
    return found and Run(*found, settings)


def peer(entry, backend, accurate):
    """The fastest accurate run on the smallest mesh that has one, or None."""
    for intervals in MESHES:
        runs, answered = [], False
        for held, tol in ((False, 1e-8), (False, 1e-10), (True, 1e-9)):
            if runs and not held:
                continue
            settings = {"intervals": intervals, "held": held, "tol": tol}
            first = collocated(entry, backend, 1, expand=True, **settings)
            answered |= first is not None
            if first and accurate(first.value):
                runs += [
                    first,
                    *(
                        collocated(entry, backend, 2, expand=each, **settings)
                        for each in (True, False)
                    ),
                ]
        if runs := [run for run in runs if run and accurate(run.value)]:
            return min(runs, key=lambda run: run.seconds)
        if not answered and intervals >= 80:
            break
    return None


def in_turns(contestants):
    """Each contestant's least time in a spell of taking turns. Calling one gives its time."""
    times, end = {}, time.perf_counter() + SPELL_SECONDS
    while not times or time.perf_counter() < end:
        for name, timed in contestants.items():
            times[name] = min(timed(), times.get(name, np.inf))
    return times


def least_times(races):
    """The same for each problem, over spells spread through the run, as speeds drift."""
    spells = [
        [isolated(partial(in_turns, each.contestants), 10 * PATIENCE) for each in races]
        for _ in range(SPELLS)
    ]
    return [
        {name: min(spell[name] for spell in own) for name in own[0]}
        for own in zip(*spells, strict=True)
    ]


def timer(work, *arguments, **options):
    return lambda: fastest(partial(work, *arguments, **options), 3, budget=0.5)[0]


def boundary_value_peer(entry, accurate):
    for tol in 10.0 ** -np.arange(1, 8):
        seconds, value = fastest(partial(boundary_values.solve, entry.name, entry.problem, tol))
        if accurate(value):
            return Run(seconds, value, {})
    return None


def again(entry, solution, fatrop):
    """After a 1% change of the initial state: a timer of our solve, and warm fatrop's time."""
    start = entry.problem.initial_state
    sizes = np.abs(solution.state(solution.mesh)).max(axis=0)
    # A start of zero moves by 1% of the state's size instead.
    moved = 1.01 * start if start.any() else 0.01 * sizes
    options = {"rtol": RTOL, "atol": entry.atol, "guess": solution, "throw": False}
    changed = solution.problem.replace(initial_state=moved)
    timed = pmp.solve(changed, **options).converged and timer(pmp.solve, changed, **options)

    def peer_again():
        problem = smooth_form(entry.name, entry.problem)
        settings = fatrop.settings | {"expand": True}
        previous = Collocation(problem, backend="fatrop", **settings).solve(start)[1]
        solvers = (
            Collocation(problem, backend="fatrop", warm=w, **settings) for w in (True, False)
        )
        runs = [fastest(partial(solver.solve, moved, previous)) for solver in solvers]
        return min((seconds for seconds, (value, _) in runs if np.isfinite(value)), default=None)

    return timed, fatrop and isolated(peer_again, PATIENCE)


def milliseconds(seconds):
    return "failed" if seconds is None else f"{1e3 * seconds:.1f}"


def prepared(make):
    entry, solution = make(), ours(make, repeats=1)[1]
    # Where every method stops at another local minimum, that is the answer to race for.
    local = [other for other in entry.other_minima if abs(solution.value - other) < 1e-3]
    answers = [entry.reference] + [pmp.solve(entry.problem, rtol=1e-9).value for _ in local]

    def error(value):
        return min(abs(value - answer) for answer in answers)

    def accurate(value):
        return error(value) <= entry.atol + RTOL * abs(value) + entry.accuracy

    good = solution.converged and accurate(solution.value)
    columns = {"problem": entry.name, "error": f"{error(solution.value):.0e}", "solve_bvp": "-"}
    contestants = {"pmpframe": good and (lambda: ours(make, repeats=3)[0])}
    runs = {backend: peer(entry, backend, accurate) for backend in BACKENDS}
    for backend, run in runs.items():
        contestants[backend] = run and timer(collocation_value, entry, backend, **run.settings)
        columns[backend] = (
            f" (N={run.settings['intervals']}, {error(run.value):.0e})" if run else ""
        )
    if entry.name in boundary_values.EQUATIONS:
        run = boundary_value_peer(entry, accurate)
        columns["solve_bvp"] = milliseconds(run and run.seconds)
    contestants["again"], peer_warm = again(entry, solution, runs["fatrop"])
    columns["fatrop again"] = milliseconds(peer_warm)
    return Race({name: timed for name, timed in contestants.items() if timed}, columns)


def row_of(columns, times):
    cold = times.get("pmpframe", np.inf)
    best = min((times[backend] for backend in BACKENDS if backend in times), default=np.nan)
    return {
        "problem": columns["problem"],
        "error": columns["error"],
        "ms": milliseconds(times.get("pmpframe")),
        **{f"{each} ms": milliseconds(times.get(each)) + columns[each] for each in BACKENDS},
        "ratio": best / cold,
        "solve_bvp ms": columns["solve_bvp"],
        "again ms": milliseconds(times.get("again")),
        "cold/again": cold / times.get("again", np.nan),
        "fatrop again ms": columns["fatrop again"],
    }


def summary(rows, column):
    ratios = np.array([row[column] for row in rows if np.isfinite(row[column])])
    mean = np.exp(np.log(ratios).mean())
    return f"geometric mean {mean:.2f} of {len(ratios)}, {ratios.min():.2f} to {ratios.max():.1f}"


def draw(path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, len(DRAWN), figsize=(13, 3.6), layout="constrained", sharey=True)
    for panel, name in zip(axes, DRAWN, strict=True):
        entry, make = gallery.get(name), partial(gallery.get, name)
        own = (ours(make, 10.0**-digits) for digits in range(2, 10))
        lines = {"pmpframe": [Run(t, found.value, {}) for t, found in own if found.converged]}
        for backend in BACKENDS:
            lines[backend] = [collocated(entry, backend, 2, intervals=n, tol=1e-10) for n in MESHES]
        for label, runs in lines.items():
            times, values = np.array([run[:2] for run in runs if run]).T
            panel.loglog(times, np.abs(values / entry.reference - 1) + 1e-12, "o-", label=label)
        panel.set(title=name, xlabel="seconds, model to answer")
        panel.grid(alpha=0.25)
    axes[0].set_ylabel("relative error of the value")
    axes[0].legend()
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=[*classical(), "chain"])
    parser.add_argument("--plot", default="race.png", help="where to draw error against time")
    options = parser.parse_args()
    warm_up = gallery.get("lqr").problem
    pmp.solve(warm_up)
    for backend in BACKENDS:
        Collocation(warm_up, 5, backend)
    races = []
    for name in options.problems:
        print(f"Finding the peers' best settings for {name}", flush=True)
        races.append(prepared(chain if name == "chain" else partial(gallery.get, name)))
    print(f"Timing, in {SPELLS} spells for each problem", flush=True)
    rows = list(map(row_of, (each.columns for each in races), least_times(races)))
    print(Table(rows))
    if rows := [row for row in rows if row["problem"] != "chain"]:
        print(
            "Faster than the better CasADi back end, where either succeeds:", summary(rows, "ratio")
        )
        print("Cold solve over solving again:", summary(rows, "cold/again"))
    if options.plot:
        draw(options.plot)


if __name__ == "__main__":
    main()
