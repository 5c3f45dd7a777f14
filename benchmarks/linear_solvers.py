"""The four linear solvers on one Newton system, over N and d: milliseconds, and times `banded`."""

from timing import fastest  # isort: skip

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


def main():
    rows = []
    for d in (2, 8, 32):
        for intervals in (20, 200, 2000):
            blocks, row = system(intervals, d), {"d": d, "N": intervals}
            base, expected = fastest(
                lambda blocks=blocks: create("linear_solver", "banded").solve(blocks)
            )
            for name in (each.name for each in components("linear_solver")):
                solver = create("linear_solver", name)
                try:
                    seconds, found = fastest(
                        lambda solver=solver, blocks=blocks: solver.solve(blocks)
                    )
                except pmp.PluginError:
                    row[name] = "refused"
                    continue
                assert np.allclose(found, expected)
                row[name] = f"{1e3 * seconds:.2f}" + f" ({seconds / base:.1f}x)" * (
                    name != "banded"
                )
            rows.append(row)
    print(Table(rows))


if __name__ == "__main__":
    main()
