"""The paper's runs with its settings, tracing included, beside the times of its authors' code.

Those times were given for this kind of machine. They are not measured in this run.
"""

from timing import fastest  # isort: skip

import pmpframe as pmp
from pmpframe import gallery
from pmpframe._calculus.traced import remembered
from pmpframe.tables import Table

AUTHORS_SECONDS = {"hypersensitive": 101, "lqr": 44, "nonsmooth": 10, "singular": 12}


def timed(name, oracle=None, **options):
    entry = gallery.get(name)

    def solve():
        remembered.cache_clear()  # So that compiling counts.
        builder = entry.paper.builder.oracle(oracle) if oracle else entry.paper.builder
        return builder.build().solve(
            entry.problem, tolerances=entry.paper.tolerances, throw=False, **options
        )

    return fastest(solve)[0]


def main():
    pmp.solve(gallery.get("attitude").problem)
    # The authors' singular run gives up after 19 solves, so ours stops there too.
    ours = {
        name: timed(name, max_iterations=18 if name == "singular" else 100)
        for name in AUTHORS_SECONDS
    }
    ours["total"] = sum(ours.values())
    theirs = AUTHORS_SECONDS | {"total": sum(AUTHORS_SECONDS.values())}
    print(
        Table(
            {
                "run": name,
                "seconds": ours[name],
                "authors": theirs[name],
                "ratio": round(theirs[name] / ours[name]),
            }
            for name in ours
        )
    )
    print(f"singular to convergence, 30 solves: {timed('singular'):.3f} s")
    for oracle in ("quadprog", "convex", "cvxpy"):
        print(f"attitude with the oracle {oracle}: {timed('attitude', oracle):.3f} s")


if __name__ == "__main__":
    main()
