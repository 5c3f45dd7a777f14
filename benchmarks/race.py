"""From model to answer at rtol = 1e-6: pmpframe beside CasADi (IPOPT, fatrop) and solve_bvp.

    python benchmarks/race.py [problem ...] [--plot FILE]

Building and tracing count; imports do not. Each peer is told the answer, so that it can use the
smallest mesh that is accurate enough and the fastest of its settings. That search is not counted.
"""

import argparse
from functools import cache, partial
from typing import NamedTuple

from timing import fastest, isolated  # isort: skip

import attrs
import boundary_values
import numpy as np
from collocation import Collocation
from contest import (
    BACKENDS,
    RTOL,
    Answers,
    Run,
    best_collocation,
    collocation_value,
    least_times,
    milliseconds,
    mission_of,
    ours,
    summary,
    timer,
    tried,
)
from disguises import classical
from oscillators import chain

import pmpframe as pmp
from pmpframe import gallery
from pmpframe.tables import Table

MESHES = [5 * 2**k for k in range(8)]
DRAWN = ("van_der_pol", "lotka_fishing", "cart_pole_swing_up", "bryson_denham")
PATIENCE, SPELLS = 15.0, 6


class Race(NamedTuple):
    """One problem's contestants that succeed, and the columns that do not depend on their times."""

    contestants: dict
    columns: dict


def boundary_value_peer(entry, accurate):
    for tol in 10.0 ** -np.arange(1, 8):
        seconds, value = fastest(partial(boundary_values.solve, entry.name, entry.problem, tol))
        if accurate(value):
            return Run(seconds, value, {})
    return None


def again(entry, solution, fatrop):
    """After a 1% change of the initial state: timers of our solve, a cold one and fatrop's."""
    start = entry.problem.initial_state
    sizes = np.abs(solution.state(solution.mesh)).max(axis=0)
    # A start of zero moves by 1% of the state's size instead.
    moved = 1.01 * start if start.any() else 0.01 * sizes
    options = {"rtol": RTOL, "atol": entry.atol, "guess": solution, "throw": False}
    changed = solution.problem.replace(initial_state=moved)
    timers = {"moved": lambda: ours(lambda: attrs.evolve(entry, problem=changed), repeats=3)[0]}
    if pmp.solve(changed, **options).converged:
        timers["again"] = timer(pmp.solve, changed, **options)

    @cache
    def warm_fatrop():
        build = partial(
            Collocation, mission_of(entry), backend="fatrop", **fatrop.settings | {"expand": True}
        )
        previous = build().solve()[1]
        solves = [partial(build(warm=each).solve, moved, previous) for each in (True, False)]
        return [timer(each) for each in solves if np.isfinite(each()[0])]

    if fatrop and isolated(lambda: len(warm_fatrop()), PATIENCE):
        timers["warm fatrop"] = lambda: min(each() for each in warm_fatrop())
    return timers


def prepared(make):
    entry, solution = make(), ours(make, repeats=1)[1]
    answers, contestants = Answers(entry, solution), {}
    error = answers.error(solution.value)
    columns = {"problem": entry.name, "error": f"{error:.0e}", "solve_bvp": "-"}
    if solution.converged and answers.accept(solution.value):
        contestants["pmpframe"] = lambda: ours(make, repeats=3)[0]
    for backend in BACKENDS:
        solve = partial(collocation_value, mission_of(entry), backend)
        run = best_collocation(solve, MESHES, answers.accept, PATIENCE)
        columns[backend] = f" ({run.settings['intervals']})" if run else ""
        contestants |= {backend: timer(solve, **run.settings)} if run else {}
        if backend == "fatrop":
            contestants |= again(entry, solution, run)
    if entry.name in boundary_values.EQUATIONS:
        run = boundary_value_peer(entry, answers.accept)
        columns["solve_bvp"] = milliseconds(run and run.seconds)
    return Race(contestants, columns)


def row_of(columns, times):
    cold, warm = times.get("pmpframe", np.inf), times.get("again", np.inf)
    best = min((times[backend] for backend in BACKENDS if backend in times), default=np.nan)
    return {
        "problem": columns["problem"],
        "error": columns["error"],
        "ms": milliseconds(times.get("pmpframe")),
        **{f"{each} ms": milliseconds(times.get(each)) + columns[each] for each in BACKENDS},
        "ratio": best / cold,
        "solve_bvp ms": columns["solve_bvp"],
        "again ms": milliseconds(times.get("again")),
        "cold/again": times["moved"] / warm,
        "fatrop again ms": milliseconds(times.get("warm fatrop")),
        "fatrop/again": times.get("warm fatrop", np.nan) / warm,
    }


def draw(path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, len(DRAWN), figsize=(13, 3.6), layout="constrained", sharey=True)
    for panel, name in zip(axes, DRAWN, strict=True):
        entry, make = gallery.get(name), partial(gallery.get, name)
        own = (ours(make, 10.0**-digits) for digits in range(2, 10))
        lines = {"pmpframe": [Run(t, found.value, {}) for t, found in own if found.converged]}
        for backend in BACKENDS:
            solve = partial(collocation_value, mission_of(entry), backend)
            lines[backend] = [tried(solve, PATIENCE, 2, intervals=n, tol=1e-10) for n in MESHES]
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
    warm_up = gallery.get("lqr")
    pmp.solve(warm_up.problem)
    for backend in BACKENDS:
        Collocation(mission_of(warm_up), 5, backend)
    races = []
    for name in options.problems:
        print(f"Finding the peers' best settings for {name}", flush=True)
        races.append(prepared(chain if name == "chain" else partial(gallery.get, name)))
    print(f"Timing, in {SPELLS} spells for each problem", flush=True)
    contestants, columns = zip(*races, strict=True)
    rows = list(map(row_of, columns, least_times(contestants, SPELLS)))
    print(Table(rows))
    if rows := [row for row in rows if row["problem"] != "chain"]:
        print("The better CasADi back end's time over ours:", summary(rows, "ratio"))
        print("A warm fatrop's time over solving again:", summary(rows, "fatrop/again"))
        print(
            "A cold solve of the changed problem over solving again:", summary(rows, "cold/again")
        )
    if options.plot:
        draw(options.plot)


if __name__ == "__main__":
    main()
