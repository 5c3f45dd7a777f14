"""A Newton step's time on each interval: factorising with the inertia, solving, and one trial."""

from functools import partial

from timing import fastest  # isort: skip

import large_models

import pmpframe as pmp
from pmpframe import gallery
from pmpframe._engine.state import State
from pmpframe.plugin import Regularization, create
from pmpframe.tables import Table

ROUNDS = 3
# Each with its number of intervals.
MODELS = {
    "Van der Pol": (lambda: gallery.get("van_der_pol").problem, 200),
    "Cart-pole": (lambda: gallery.get("cart_pole_swing_up").problem, 200),
    "Quadrotor": (large_models.quadrotor, 200),
    "Dense": (large_models.dense, 48),
    "Heat, 50": (partial(large_models.slab, 50), 48),
    "Heat, 100": (partial(large_models.slab, 100), 48),
    "Springs": (partial(large_models.springs, 50), 48),
}


def first_solution(problem, builder):
    points, ended = [], State.newton_ended
    State.newton_ended = lambda state, report, point: points.append(point)
    try:
        builder.build().solve(problem, max_iterations=0, throw=False)
    finally:
        State.newton_ended = ended
    return points[-1]


def stepper(name, point):
    step = create("step", name)
    trial = step.evaluate(point.system, point.iterate)

    def work():
        factors = step.factorize(trial, Regularization())
        factors.is_convex()
        factors.solve().take(1.0)

    return work


def main():
    rows = []
    for name, (make, intervals) in MODELS.items():
        point = first_solution(make(), pmp.SolverBuilder().mesh(intervals))
        works = [stepper(step, point) for step in ("compiled", "composed")]
        rounds = [[fastest(work, 20, 0.3)[0] for work in works] for _ in range(ROUNDS)]
        own, other = (
            1e6 * min(each) / point.system.intervals for each in zip(*rounds, strict=True)
        )
        states = point.system.models[0].states
        rows.append(
            {
                "model": name,
                "states": states,
                "compiled µs": own,
                "composed µs": other,
                "ratio": other / own,
            }
        )
    print(Table(rows))


if __name__ == "__main__":
    main()
