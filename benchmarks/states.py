"""A Newton step's time on 200 intervals, as moving or constant states are added."""

from timing import fastest  # isort: skip

import numpy as np
from pmpframe._engine.equations.direction import NewtonDirection
from pmpframe._engine.equations.linear import Linear

import pmpframe as pmp
from pmpframe._engine.state import State
from pmpframe.tables import Table

INTERVALS, ROUNDS = 200, 5
SIZES = ((2, 0), (4, 0), (6, 0), (12, 0), (24, 0), (48, 0), (4, 2), (4, 8), (4, 20))


def ring(moving, constant):
    """Each state follows the one before it, and the first is steered. The constants are drifts."""
    spread = np.cos(np.outer(np.arange(1, moving + 1), np.arange(1, constant + 1)))

    def dynamics(x, a, t, k=()):
        return np.sin(np.roll(x, 1)) - x + a[0] * np.eye(moving)[0] + spread @ k

    return pmp.Problem(
        dynamics=dynamics,
        running_cost=lambda x, a, t, k=(): x @ x + a @ a + np.dot(k, k),
        parameters={"k": pmp.Unknown(np.zeros(constant))} if constant else None,
        initial_state=np.ones(moving),
        horizon=3.0,
        controls=pmp.Box(-1, 1),
    )


def first_solution(problem):
    points, ended = [], State.newton_ended
    State.newton_ended = lambda state, report, point: points.append(point)
    try:
        pmp.SolverBuilder().mesh(INTERVALS).build().solve(problem, max_iterations=0, throw=False)
    finally:
        State.newton_ended = ended
    return points[-1]


def main():
    points = [first_solution(ring(*size)) for size in SIZES]
    rounds = [
        [fastest(lambda at=at: NewtonDirection(Linear(at)).take(1.0), 5, 0.2)[0] for at in points]
        for _ in range(ROUNDS)
    ]
    pairs = zip(SIZES, np.min(rounds, axis=0), strict=True)
    print(Table([{"moving": d, "constant": c, "ms": 1e3 * seconds} for (d, c), seconds in pairs]))


if __name__ == "__main__":
    main()
