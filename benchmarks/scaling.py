"""Time per Newton step and peak memory at 10,000 and 100,000 intervals."""

from timing import isolated  # isort: skip

import resource
import time
import tracemalloc
from functools import partial

import numpy as np

import pmpframe as pmp
from pmpframe import gallery
from pmpframe.tables import Table

BUILDERS = {
    "pa-softmin, 30 planes": pmp.SolverBuilder()
    .mode("pa-softmin")
    .smoother("soft-min", planes=30, delta=0.01),
    "interior": pmp.SolverBuilder().mode("interior"),
}


class Clock:
    def __init__(self):
        self.steps, self.start = 0, time.perf_counter()

    def after_newton(self, report):
        self.steps += report.steps
        self.seconds = time.perf_counter() - self.start


def measure(builder, intervals):
    """Seconds per step; the most bytes that a solve holds; and the whole process's peak."""
    problem, options = gallery.get("lqr").problem, {"max_iterations": 0, "throw": False}
    builder.build().solve(problem, **options)
    per_step = np.inf
    for _ in range(3):
        clock = Clock()
        builder.mesh(intervals).observer(clock).build().solve(problem, **options)
        per_step = min(per_step, clock.seconds / clock.steps)
    process = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    tracemalloc.start()
    builder.mesh(intervals).build().solve(problem, **options)
    return np.array([per_step, tracemalloc.get_traced_memory()[1], process])


def main():
    rows = []
    for name, builder in BUILDERS.items():
        # The sizes take turns, since a machine's speed drifts.
        runs = [isolated(partial(measure, builder, n), 600) for n in (10_000, 100_000) * 3]
        small, large = np.min(runs[::2], axis=0), np.min(runs[1::2], axis=0)
        growth = large / small
        row = {
            "solver": name,
            "ms/step": f"{1e3 * small[0]:.0f} -> {1e3 * large[0]:.0f}",
            "time growth": growth[0],
        }
        row |= {
            "solve MB": f"{small[1] / 1e6:.0f} -> {large[1] / 1e6:.0f}",
            "memory growth": growth[1],
        }
        rows.append(row | {"process MB": round(large[2] / 1e6)})
    print(Table(rows))


if __name__ == "__main__":
    main()
