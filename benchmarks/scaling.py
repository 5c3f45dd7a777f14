"""Time per Newton step and peak memory at 10,000 and 100,000 intervals."""

from timing import fastest, isolated  # isort: skip

import time
import tracemalloc
from functools import partial

import numpy as np
from states import first_solution, stepper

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
    """Seconds for a step, and for a first solve over its steps; the most bytes that it holds."""
    problem, options = gallery.get("lqr").problem, {"max_iterations": 0, "throw": False}
    builder.build().solve(problem, **options)
    per_step, builder = np.inf, builder.mesh(intervals)
    for _ in range(3):
        clock = Clock()
        builder.observer(clock).build().solve(problem, **options)
        per_step = min(per_step, clock.seconds / clock.steps)
    tracemalloc.start()
    point = first_solution(problem, builder)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([fastest(stepper(point.step, point), 6, 5.0)[0], per_step, peak])


def main():
    rows = []
    for name, builder in BUILDERS.items():
        # The sizes take turns, since a machine's speed drifts.
        runs = [isolated(partial(measure, builder, n), 600) for n in (10_000, 100_000) * 3]
        small, large = np.min(runs[::2], axis=0), np.min(runs[1::2], axis=0)
        units = {"step ms": 1e-3, "with setup, ms": 1e-3, "MB": 1e6}
        sizes = {
            title: f"{a / unit:.0f} -> {b / unit:.0f} ({b / a:.1f})"
            for (title, unit), a, b in zip(units.items(), small, large, strict=True)
        }
        rows.append({"solver": name, **sizes})
    print(Table(rows))


if __name__ == "__main__":
    main()
