"""Is `converged` true off the gallery? Seeded problems with exact answers, at three tolerances.

    python benchmarks/honesty.py [family ...] [--cases N] [--first SEED] [--list]

The seeds take the families in turn. Each disguise is put on one case in three, if it fits. A run is
wrong if its value misses the tolerance, or its control misses the promise without a warning.
"""

import timing  # noqa: F401  # isort: skip

import argparse
import multiprocessing
import sys
import warnings
from collections import Counter

import numpy as np
import wide_families  # noqa: F401
from disguises import DISGUISES
from families import FAMILIES
from judging import control_miss

import pmpframe as pmp
from pmpframe.tables import Table

TOLERANCES = (1e-4, 1e-6, 1e-8)
TIME_LIMIT = 5.0
OUTCOMES = ("right", "warned", "refused", "gave up", "blamed", "WRONG")


def case_of(name, seed):
    """The case, and the names of its disguises."""
    random = np.random.default_rng(seed)
    case, worn = FAMILIES[name](random), [each for each in DISGUISES if random.random() < 1 / 3]
    for disguise in (worn := worn if case.can_wear else []):
        case = disguise(case, random)
    return case, [each.__name__ for each in worn]


def run(job):
    """The outcome, and a line about it. Every case has an answer, so none may be blamed."""
    name, seed, rtol = job
    case, worn = case_of(name, seed)
    line = f"{name} {seed} {rtol:g} {' '.join(worn)}: "
    try:
        solution = case.solve(rtol, time_limit=TIME_LIMIT)
    except pmp.Error as error:
        return "blamed", f"{line}{error}"
    if not solution.converged:
        outcomes = {"infeasible": "blamed", "discontinuous": "refused"}
        return outcomes.get(solution.status, "gave up"), line + solution.status
    if not (miss := case.miss(solution, rtol)) <= 1:
        return "WRONG", f"{line}{miss:.3g} of the tolerance"
    with warnings.catch_warnings(record=True, action="always") as heard:
        solution.phases[0].control(solution.start_time)
    if heard:
        return "warned", f"{line}{heard[0].message}"
    # A relaxed control stands for one that chatters, so it promises nothing by itself.
    miss = 0.0 if solution.relaxed else control_miss(case.problem, solution, rtol, case.atol)
    return "right" if miss <= 1 else "WRONG", f"{line}its control, {miss:.3g} of the promise"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    parser.add_argument("--cases", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--list", action="store_true", help="print each run that is not right")
    options = parser.parse_args()
    names, seeds = options.families, range(options.first, options.first + options.cases)
    jobs = [(names[seed % len(names)], seed, rtol) for seed in seeds for rtol in TOLERANCES]
    counts = {key: Counter() for key in (*names, *TOLERANCES, "all")}
    with multiprocessing.Pool() as pool:
        for (name, _, rtol), (outcome, line) in zip(jobs, pool.imap(run, jobs), strict=True):
            for key in (name, rtol, "all"):
                counts[key][outcome] += 1
            if outcome == "WRONG" or (options.list and outcome not in ("right", "refused")):
                print(f"{outcome}: {line}", flush=True)
    rows = [{"": str(key)} | {each: row[each] for each in OUTCOMES} for key, row in counts.items()]
    print(Table(rows))
    sys.exit(counts["all"]["WRONG"] + counts["all"]["blamed"] > 0)


if __name__ == "__main__":
    main()
