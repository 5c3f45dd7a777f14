"""The four linear solvers on one Newton system, over N and d: their time over that of `banded`."""

from timing import fastest  # isort: skip

from functools import partial

import numpy as np

import pmpframe as pmp
from pmpframe.plugin import BlockSystem, components, create
from pmpframe.tables import Table


def system(intervals, d):
    """Symplectic Euler on a random linear-quadratic problem over a unit horizon."""
    random, one, zero = np.random.default_rng(0), np.eye(d), np.zeros((d, d))
    flow = random.normal(size=(d, d)) / np.sqrt(d)
    hessian = np.broadcast_to(np.block([[one, flow.T], [flow, -one]]), (intervals, 1, 2 * d, 2 * d))
    defects = random.normal(size=(intervals, 2, 2 * d)) / intervals
    linear = create("scheme", "symplectic-euler").linearize(
        np.full(intervals, 1 / intervals), hessian, defects
    )
    return BlockSystem(
        *linear[:3], np.hstack([one, zero]), np.ones(d), np.hstack([-one, one]), np.zeros(d)
    )


def row(d, intervals):
    blocks, runs = system(intervals, d), {}
    for name in (each.name for each in components("linear_solver")):
        try:
            runs[name] = fastest(partial(create("linear_solver", name).solve, blocks))
        except pmp.PluginError:
            runs[name] = None
    base, expected = runs["banded"]
    assert all(np.allclose(run[1], expected) for run in runs.values() if run)
    cells = {name: f"{run[0] / base:.1f}x" if run else "refused" for name, run in runs.items()}
    return {"d": d, "N": intervals} | cells | {"banded": f"{1e3 * base:.2f} ms"}


def main():
    print(Table(row(d, intervals) for d in (2, 8, 32) for intervals in (20, 200, 2000)))


if __name__ == "__main__":
    main()
