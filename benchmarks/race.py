"""From model to answer at rtol = 1e-6: pmpframe beside CasADi (IPOPT, fatrop), ASSET and solve_bvp.

    python benchmarks/race.py [problem ... | --large] [--plot FILE] [--settings FILE]

Building and tracing count; imports do not. Each peer is told the answer, so that it can use the
smallest mesh that is accurate enough and the fastest of its settings. That search is not counted.
ASSET takes part if it is installed: pip install --no-deps asset-asrl.
"""

import argparse
import json
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from timing import fastest, isolated  # isort: skip

import attrs
import boundary_values
import large_models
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

import pmpframe as pmp
from pmpframe import gallery
from pmpframe.tables import Table

MESHES = [5 * 2**k for k in range(8)]
DRAWN = ("van_der_pol", "lotka_fishing", "cart_pole_swing_up", "bryson_denham")
PATIENCE, SPELLS = 15.0, 6
# ASSET's highest rule is of order 7, so its meshes begin smaller and grow more slowly.
SEGMENTS = [3, 5, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256]
LARGE = {
    "quadrotor_13": large_models.quadrotor,
    "springs_40": large_models.springs,
    "dense_40": large_models.dense,
    "slab_50": partial(large_models.slab, 50),
    "springs_100": partial(large_models.springs, 50),
    "slab_100": partial(large_models.slab, 100),
}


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
            Collocation, mission_of(entry), backend="fatrop", **fatrop | {"expand": True}
        )
        previous = build().solve()[1]
        solves = [partial(build(warm=each).solve, moved, previous) for each in (True, False)]
        return [timer(each) for each in solves if np.isfinite(each()[0])]

    if fatrop and isolated(lambda: len(warm_fatrop()), PATIENCE):
        timers["warm fatrop"] = lambda: min(each() for each in warm_fatrop())
    return timers


@cache
def large(name):
    """Its reference is our own at a tighter tolerance, which a peer must reach to be timed."""
    problem = LARGE[name]()
    reference = pmp.solve(problem, rtol=1e-8).value
    return gallery.Entry(name=name, problem=problem, reference=reference, accuracy=0.0, about="")


def peers(entry, accept, known):
    """For each peer: its solve, and its best settings or None. They are kept in `known`."""
    mission = mission_of(entry)
    for name in (
        (*BACKENDS, "asset") if find_spec("asset") and entry.name not in LARGE else BACKENDS
    ):
        solve = partial(collocation_value, mission, name)
        search = partial(
            best_collocation, solve, MESHES, accept, PATIENCE * (4 if entry.name in LARGE else 1)
        )
        if name == "asset":
            import asset_peer

            solve = partial(asset_peer.value, mission)
            search = partial(asset_peer.best, mission, SEGMENTS, accept, PATIENCE / 10)
        if name not in known:
            known[name] = (run := search()) and run.settings
        yield name, solve, known[name]


def prepared(make, known):
    entry, solution = make(), ours(make, repeats=1)[1]
    answers, contestants = Answers(entry, solution), {}
    error = answers.error(solution.value)
    columns = {"problem": entry.name, "error": f"{error:.0e}", "solve_bvp": "-", "asset": ""}
    if solution.converged and answers.accept(solution.value):
        contestants["pmpframe"] = lambda: ours(make, repeats=3)[0]
    for name, solve, settings in peers(entry, answers.accept, known):
        columns[name] = f" ({settings['intervals']})" if settings else ""
        contestants |= {name: timer(solve, **settings)} if settings else {}
        if name == "fatrop" and entry.name not in LARGE:
            contestants |= again(entry, solution, settings)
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
        "asset ms": milliseconds(times.get("asset")) + columns["asset"],
        "asset ratio": times.get("asset", np.nan) / cold,
        "solve_bvp ms": columns["solve_bvp"],
        "again ms": milliseconds(times.get("again")),
        "cold/again": times.get("moved", np.nan) / warm,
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
    parser.add_argument("problems", nargs="*", default=classical())
    parser.add_argument("--large", action="store_true", help="race on 13 to 100 states instead")
    parser.add_argument("--settings", type=Path, help="a file that keeps the peers' settings")
    parser.add_argument("--plot", default="race.png", help="where to draw error against time")
    options = parser.parse_args()
    warm_up = gallery.get("lqr")
    pmp.solve(warm_up.problem)
    for backend in BACKENDS:
        Collocation(mission_of(warm_up), 5, backend)
    kept = options.settings
    races, known = [], json.loads(kept.read_text()) if kept and kept.exists() else {}
    for name in LARGE if options.large else options.problems:
        print(f"Finding the peers' best settings for {name}", flush=True)
        make = partial(large if name in LARGE else gallery.get, name)
        races.append(prepared(make, known.setdefault(name, {})))
        if kept:
            kept.write_text(json.dumps(known))
    spells = 2 if options.large else SPELLS
    print(f"Timing, in {spells} spells for each problem", flush=True)
    contestants, columns = zip(*races, strict=True)
    rows = list(map(row_of, columns, least_times(contestants, spells)))
    print(Table(dict(list(row.items())[:6]) for row in rows) if options.large else Table(rows))
    print("The better CasADi back end's time over ours:", summary(rows, "ratio"))
    if options.large:
        return
    if any(row["asset ratio"] > 0 for row in rows):
        print("ASSET's time over ours:", summary(rows, "asset ratio"))
    print("A warm fatrop's time over solving again:", summary(rows, "fatrop/again"))
    print("A cold solve of the changed problem over solving again:", summary(rows, "cold/again"))
    if options.plot:
        draw(options.plot)


if __name__ == "__main__":
    main()
