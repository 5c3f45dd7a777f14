"""The second-order tests, against the dense Hessian of a linear-quadratic problem."""

import numpy as np
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from pmpframe._engine.equations.riccati import Quadratic, convex_along_sweep, convex_with_slip


def random_problem(seed, count, d, m, targets):
    """x' = F x + B u with cost (x·Qx + u·u)/2, as a `Quadratic`; and its least curvature in u."""
    random = np.random.default_rng(seed)
    flow = np.eye(d) + 0.2 * random.normal(size=(count, d, d))
    steer = 0.5 * random.normal(size=(count, d, m))
    weight = 0.15 * random.normal(size=(count + 1, d, d))
    weight, rows, give = (
        weight + weight.mT,
        random.normal(size=(targets, d)),
        np.full(targets, 0.01),
    )
    one, zero = np.tile(np.eye(d), (count, 1, 1)), np.zeros((count, d, d))
    left = np.block([[-flow, zero], [-weight[:-1], one]])
    right = np.block([[one, steer @ steer.mT], [zero, -flow.mT]])
    response, hessian = np.zeros((d, count * m)), np.eye(count * m)
    for n in range(count):
        response = flow[n] @ response
        response[:, n * m : (n + 1) * m] = steer[n]
        hessian += response.T @ weight[n + 1] @ response
    hessian += (rows @ response).T / give @ (rows @ response)
    return Quadratic(left, right, weight[-1], rows, give, d, np.zeros((0, d))), np.linalg.eigvalsh(
        hessian
    )[0]


@settings(max_examples=200)
@given(*(st.integers(*span) for span in ((0, 10**6), (1, 12), (1, 4), (1, 3), (0, 2))))
def test_both_tests_tell_a_minimum_from_a_saddle(seed, count, d, m, targets):
    model, least = random_problem(seed, count, d, m, targets)
    assume(abs(least) > 1e-2)
    assert convex_along_sweep([model]) == (least > 0)
    assert convex_with_slip([model]) == (least > 0)
