"""Held controls beside CasADi, fits beside SciPy, their intervals' coverage, and how both grow.

`python benchmarks/sampled.py [part ...]` runs the parts named, or all. It fails on a missed target.
"""

import sys
import time
import warnings

import timing

# isort: split
import attrs
import numpy as np
from data import megabytes
from fit_models import BATCHES, CASES, OSCILLATOR
from held_models import collocated

import pmpframe as pmp
from pmpframe import gallery
from pmpframe._calculus.traced import remembered

RTOL, MOST_GROWTH, SETS = 1e-6, 12, 200


def reactor():
    """From model to answer. CasADi has the coarsest mesh that is within RTOL, and both solvers."""
    entry = gallery.get("held_reactor")

    def ours(reads):
        remembered.cache_clear()  # So that compiling counts.
        solution = pmp.solve(gallery.get("held_reactor").problem, rtol=RTOL)
        return solution.value, reads and solution.control(0.0)

    def error(value):
        return abs(value / entry.reference - 1)

    print(f"collocation on 128 intervals a piece: {collocated(entry.problem, 128)[0]:.8f}")
    needed = next(n for n in range(1, 33) if error(collocated(entry.problem, n)[0]) <= RTOL)
    works = {
        "pmpframe, the value": lambda: ours(False),
        "pmpframe, with the control": lambda: ours(True),
    } | {
        f"{solver}, {n} a piece": lambda n=n, solver=solver: collocated(entry.problem, n, solver)
        for n in dict.fromkeys((1, needed))
        for solver in ("ipopt", "fatrop")
    }
    times = {}
    for name, work in works.items():
        seconds, (value, *_) = timing.fastest(work, 15)
        print(f"{name:28} {1e3 * seconds:6.1f} ms, error {error(value):.0e}")
        times[name] = seconds if error(value) <= 2 * RTOL else np.inf
    _, own, *theirs = times.values()
    print(f"{min(theirs) / own:.1f} times as fast, with the control")
    return own < min(theirs)


def batches():
    """From guesses of 1. SciPy has the loosest integration with which χ² is within 1e-5."""
    data, guess = BATCHES.data(0), np.ones(8)
    _, errors, least = BATCHES.peer(data, BATCHES.truth, 1e-12, jac="3-point", diff_step=1e-5)

    def ours():
        remembered.cache_clear()
        found = BATCHES.fit(data, guess)
        return None, found.standard_errors["k"], found.chi_square

    def timed(name, work):
        seconds, (_, own, chi_square) = timing.fastest(work, 7, 8)
        misses = abs(chi_square / least - 1), np.abs(own / errors - 1).max()
        print(f"{name:26} {seconds:5.2f} s, χ² off by {misses[0]:.0e}, errors by {misses[1]:.0e}")
        return seconds if misses[0] <= 1e-5 and misses[1] <= 0.05 else np.inf

    own = timed("pmpframe", ours)
    theirs = min(
        timed(f"least_squares, rtol {rtol:g}", lambda rtol=rtol: BATCHES.peer(data, guess, rtol))
        for rtol in (1e-5, 1e-6, 1e-7, 1e-8)
    )
    print(f"{theirs / own:.1f} times as fast")
    return own < theirs


def coverage():
    exact, shares = BATCHES.simulated(BATCHES.truth), []
    for has_sigma in (True, False):
        fits = [BATCHES.fit(BATCHES.data(n, exact), np.ones(8), 0, has_sigma) for n in range(SETS)]
        scores = [(own.parameters["k"] - BATCHES.truth) / own.standard_errors["k"] for own in fits]
        holds = np.abs(scores) <= 1.96
        shares.append(holds.mean())
        print(f"sigma given: {has_sigma}. {holds.mean():.1%} hold the truth; {holds.mean(axis=0)}")
    return all(0.93 < share < 0.97 for share in shares)


def guesses():
    """How often each reaches the least χ², from ten guesses that are up to 100 times off."""
    counts = np.zeros(2, dtype=int)
    for name, case in CASES.items():
        data, random, size = case.data(0), np.random.default_rng(1), len(case.truth)
        least = case.peer(data, case.truth, 1e-12, jac="3-point", diff_step=1e-5)[2]
        factors = np.vstack(
            [
                np.outer([1.5, 100, 0.01, 10, 0.1], np.ones(size)),
                100.0 ** random.choice([-1, 1], (2, size)),
                100.0 ** random.uniform(-1, 1, (3, size)),
            ]
        )
        if name == "arrhenius":  # In its exponent that would leave no rate at all.
            factors[:, 1] **= 0.1
        found = [
            (
                case.fit(data, guess, throw=False).chi_square,
                timing.isolated(lambda c=case, y=data, k=guess: c.peer(y, k, 1e-8)[2], 15),
            )
            for guess in factors * case.truth
        ]
        own = (np.abs(np.array(found, dtype=float) / least - 1) < 1e-3).sum(axis=0)
        print(f"{name:12} pmpframe {own[0]:2}, least_squares {own[1]:2}", flush=True)
        counts += own
    print(f"of {10 * len(CASES)}: pmpframe {counts[0]}, least_squares {counts[1]}")
    return counts[0] >= counts[1]


def growth():
    def fitting(count):
        case = attrs.evolve(OSCILLATOR, times=np.linspace(0, 20, count + 1)[1:])
        data = case.data(0)
        return lambda: case.fit(data, [1, 1])

    def sampling(count):
        t = np.linspace(0, 20, count + 1)[1:]
        problem = pmp.Problem(
            dynamics=lambda x, a, t: [x[1], a[0] - np.sin(x[0])],
            running_cost=lambda x, a, t: a @ a,
            samples=pmp.Samples(
                t, lambda x, a, t, y: 100 / count * (x[0] - y) ** 2, data=np.cos(t / 2)
            ),
            initial_state=[0, 0],
            horizon=20,
            controls=pmp.Box(-1, 1),
        )
        return lambda: pmp.solve(problem).control(0.0)

    def holding(count):
        hold = pmp.Hold(pieces=count, max_move=200 / count, move_cost=count / 1e4, previous=300)
        problem = gallery.get("held_reactor").problem.replace(hold=hold)
        return lambda: pmp.solve(problem).control(0.0)

    def measured(work):
        before, start = megabytes(), time.perf_counter()
        work()
        return time.perf_counter() - start, megabytes() - before

    ratios = []
    for make, count in ((fitting, 1000), (sampling, 1000), (holding, 100)):
        make(50)()  # So that no import counts.
        works = make(count), make(10 * count)
        runs = [[timing.isolated(lambda w=w: measured(w), 300) for w in works] for _ in range(3)]
        few, many = np.min(runs, axis=0)
        ratios.extend(many / few)
        print(
            f"{make.__name__:9} {count:,} to {10 * count:,}: {few[0]:.3f} to {many[0]:.3f} s, "
            f"{few[1]:.0f} to {many[1]:.0f} MB; {ratios[-2]:.1f} and {ratios[-1]:.1f} times"
        )
    return max(ratios) <= MOST_GROWTH


PARTS = {part.__name__: part for part in (growth, reactor, batches, coverage, guesses)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", FutureWarning)  # CasADi's, about NumPy's functions.
    sys.exit(not all([PARTS[name]() for name in sys.argv[1:] or PARTS]))  # noqa: C419
