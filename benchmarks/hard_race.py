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

PEERS = *BACKENDS, "yapss"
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


def best_yapss(solve, name, accept, patience):
    """The fastest of the smallest accurate meshes, for each rule and number of points."""
    runs = []
    for method, points in (("lgr", 4), ("lgl", 4), ("lgr", 10), ("lgl", 10)):
        for segments in meshes(name, 2):
            run = tried(
                solve, _to_beat(runs, patience), 1, segments=segments, points=points, method=method
            )
            if run is None or accept(run.value):
                runs += [run] if run else []
                break
    return min(runs, key=lambda run: run.seconds, default=None)


def _to_beat(runs, patience=PATIENCE):
    return min([patience, *(0.5 + 2 * run.seconds for run in runs)])


def best_run(peer, entry, accept):
    """Over all guesses. Its settings hold the mission."""
    runs = []
    for mission in missions(entry):
        if peer == "yapss":
            run = best_yapss(partial(yapss_peer.value, mission), entry.name, accept, _to_beat(runs))
        else:
            solve = partial(collocation_value, mission, peer)
            run = best_collocation(solve, meshes(entry.name, 5), accept, _to_beat(runs))
        runs += [run._replace(settings=run.settings | {"mission": mission})] if run else []
    return min(runs, key=lambda run: run.seconds, default=None)


def prepared(name):
    """The contestants that succeed, and a note on each one's mesh."""
    make = partial(gallery.get, name)
    entry, solution = make(), ours(make, repeats=1)[1]
    answers, contestants, notes = Answers(entry, solution), {}, {}
    if solution.converged and answers.accept(solution.value):
        contestants["pmpframe"] = lambda: ours(make, repeats=3)[0]
    for peer in PEERS:
        if run := best_run(peer, entry, answers.accept):
            own = run.settings
            if peer == "yapss":
                contestants[peer], mesh = timer(yapss_peer.value, **own), "{segments} x {points}"
            else:
                contestants[peer], mesh = (
                    timer(collocation_value, backend=peer, **own),
                    "{intervals}",
                )
            notes[peer] = f" ({mesh.format(**own)})"
    return contestants, notes


def row_of(name, notes, times):
    own = times.get("pmpframe", np.inf)
    casadi = min((times[each] for each in BACKENDS if each in times), default=np.nan)
    names = "pmpframe", *PEERS
    return {
        "problem": name,
        **{f"{each} ms": milliseconds(times.get(each)) + notes.get(each, "") for each in names},
        "CasADi/ours": casadi / own,
        "YAPSS/ours": times.get("yapss", np.nan) / own,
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
