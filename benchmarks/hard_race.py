"""The gallery's hard and multi-phase problems at rtol = 1e-6, beside CasADi and YAPSS.

    python benchmarks/hard_race.py [problem ...]

pmpframe gets no guess. The peers get the source's, scales from it, and the answer, with which they
find their best mesh and settings. YAPSS holds CasADi back, so `make bench` gives it an environment.
"""

import sys
from functools import partial

from contest import (  # isort: skip
    BACKENDS,
    Answers,
    best_collocation,
    collocation_value,
    least_times,
    milliseconds,
    ours,
    summary,
    timer,
    tried,
)

import numpy as np
import yapss_peer
from mission import Guess, Mission, along
from scipy.integrate import solve_ivp

import pmpframe as pmp
from pmpframe import gallery
from pmpframe.tables import Table

PATIENCE, SPELLS = 20.0, 3
_REENTRY = Guess(
    [[260000, 0, 0, 25600, *np.radians([-1, 90])], [80000, 0, 0, 2500, *np.radians([-5, 90])]],
    [[0, -np.pi / 4]] * 2,
)
GUESSES = {
    "shuttle_crossrange": [_REENTRY],
    "shuttle_heating": [_REENTRY],
    "low_thrust_spiral": [Guess([[1, 0, 0, 1], [6, 0, 0, 6**-0.5]], [[0], [0]])],
    "lee_ramirez": [Guess(controls=[[0, 0], [1 / 3, 0]])],
    "park_ramirez": [Guess(controls=[[1], [1]])],
    "nonlinear_heat": [Guess(controls=[[0.1], [0.1]])],
    # It has no source, so this is its solution to one digit.
    "staged_rocket": [
        Guess([[0, 0, 1200], [3e4, 2e3, 500]], [[1], [1]], 60),
        Guess([[3e4, 2e3, 350], [2e5, 3e3, 150]], [[1], [1]], 90),
        Guess([[2e5, 3e3], [7e5, 0]], duration=300),
    ],
    "periodic_reactor": [Guess()],
    "cannonball": [
        Guess([[0, 0, 200, np.radians(25)], [100, 100, 150, 0]]),
        Guess([[100, 100, 150, 0], [200, 0, 200, -np.pi / 4]], duration=20),
    ],
    "gas_oil_fit": [Guess([[1, 0.3], [0.069, 0.01]])],
}


def as_in_source(name, problem):
    """With the bounds that the source adds to help its solver. None holds at the solution."""
    if name == "gas_oil_fit":
        return problem.replace(state_bounds=pmp.Box(0, 2))
    if name == "cannonball":
        ascent, descent = problem.phases
        return problem.replace(phases=[ascent, descent.replace(horizon=pmp.Free(20, 2, 200))])
    return problem


def missions(entry):
    """With the source's guess, and with the states that its controls lead to, if it has those."""
    problem, guesses = as_in_source(entry.name, entry.problem), GUESSES[entry.name]
    yield (mission := Mission(problem, guesses, abs(entry.reference)))
    if len(guesses) == 1 and guesses[0].controls:
        leg, times = mission.legs[0], np.linspace(0, mission.legs[0].duration, 2001)

        def rate(t, x):
            return problem.dynamics(x, along(leg.controls, np.array(t / leg.duration)), t)

        def room(t, x):
            return min(1.0, *(x - leg.bounds[0]), *(leg.bounds[1] - x)) + 1e-9

        room.terminal = True
        path = solve_ivp(
            rate, times[[0, -1]], leg.states[0], "LSODA", times, events=room, rtol=1e-8
        )
        if path.status == 0:
            yield Mission(problem, [guesses[0]._replace(states=path.y.T.tolist())], mission.size)


def meshes(name, first):
    """The data of `gas_oil_fit` have their kinks on a mesh of 38 intervals."""
    return [(38 if name == "gas_oil_fit" else first) * 2**k for k in range(10)]


def casadi_searches(mission, name, accept):
    """For each back end: its solve, a note's template, and patience ↦ its best `Run` or None."""
    for backend in BACKENDS:
        solve = partial(collocation_value, mission, backend)
        yield (
            solve,
            backend + " {intervals}",
            partial(best_collocation, solve, meshes(name, 5), accept),
        )


def yapss_searches(mission, name, accept):
    solve = partial(yapss_peer.value, mission)

    def smallest(patience, **rule):
        for segments in meshes(name, 2):
            run = tried(solve, patience, 1, segments=segments, **rule)
            if run is None or accept(run.value):
                return run
        return None

    for method, points in (("lgr", 4), ("lgl", 4), ("lgr", 10), ("lgl", 10)):
        yield (
            solve,
            "{method} {segments} x {points}",
            partial(smallest, method=method, points=points),
        )


def best_of(searches, entry, accept):
    """A timer of the fastest accurate run from any guess, and a note on its mesh; or None."""
    best, seconds = None, np.inf
    for mission in missions(entry):
        for solve, note, search in searches(mission, entry.name, accept):
            run = search(min(PATIENCE, 0.5 + 2 * seconds))
            if run and run.seconds < seconds:
                best = timer(solve, **run.settings), f" ({note.format(**run.settings)})"
                seconds = run.seconds
    return best


def prepared(name):
    """The contestants that succeed, and a note on each peer's mesh."""
    make = partial(gallery.get, name)
    entry, solution = make(), ours(make, repeats=1)[1]
    answers, contestants, notes = Answers(entry, solution), {}, {}
    if solution.converged and answers.accept(solution.value):
        contestants["pmpframe"] = lambda: ours(make, repeats=3)[0]
    for peer, searches in (("CasADi", casadi_searches), ("YAPSS", yapss_searches)):
        if best := best_of(searches, entry, answers.accept):
            contestants[peer], notes[peer] = best
    return contestants, notes


def row_of(name, notes, times):
    own, peers = times.get("pmpframe", np.inf), ("CasADi", "YAPSS")
    return {
        "problem": name,
        **{
            f"{each} ms": milliseconds(times.get(each)) + notes.get(each, "")
            for each in ("pmpframe", *peers)
        },
        **{f"{each}/ours": times.get(each, np.nan) / own for each in peers},
    }


def main():
    names, races, warm_up = sys.argv[1:] or list(GUESSES), [], gallery.get("lqr").problem
    pmp.solve(warm_up)
    for backend in BACKENDS:
        collocation_value(Mission(warm_up), backend, intervals=5)
    yapss_peer.value(Mission(warm_up), 2, 4, "lgr")
    for name in names:
        print(f"Finding the peers' best settings for {name}", flush=True)
        races.append(prepared(name))
    contestants, notes = zip(*races, strict=True)
    rows = list(map(row_of, names, notes, least_times(contestants, SPELLS)))
    print(Table(rows))
    print("The better CasADi back end's time over ours:", summary(rows, "CasADi/ours"))
    print("YAPSS's time over ours:", summary(rows, "YAPSS/ours"))


if __name__ == "__main__":
    main()
