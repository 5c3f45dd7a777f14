"""The second-order tests, against the dense Hessian of a linear-quadratic problem."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from support import integrator

from pmpframe._calculus.even_powers import is_sum_of_even_powers
from pmpframe._engine.equations.composed.riccati import (
    Quadratic,
    convex_along_sweep,
    convex_with_slip,
)
from pmpframe.plugin import Model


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


def random_chain(seed, sizes):
    """Arcs of (states, known) with random junctions; and the least curvature in all unknowns."""
    random, arcs, steps = np.random.default_rng(seed), [], 3
    total = sum(steps + d - known for d, known in sizes)
    hessian, unused, response = (
        np.zeros((total, total)),
        iter(np.eye(total)),
        np.zeros((sizes[0][1], total)),
    )
    for (d, known), (_, onward) in zip(sizes, [*sizes[1:], (0, 0)], strict=True):
        flow = np.eye(d) + 0.2 * random.normal(size=(steps, d, d))
        steer = 0.5 * random.normal(size=(steps, d, 1))
        weight = 0.15 * random.normal(size=(steps + 1, d, d))
        weight, row = weight + weight.mT, random.normal(size=(1, d))
        response = np.vstack([response, *(next(unused) for _ in range(d - known))])
        for n in range(steps):
            control = next(unused)[None]
            hessian += response.T @ weight[n] @ response + control.T @ control
            response = flow[n] @ response + steer[n] @ control
        hessian += response.T @ (weight[-1] + row.T @ row / 0.01) @ response
        one, zero = np.tile(np.eye(d), (steps, 1, 1)), np.zeros((steps, d, d))
        left = np.block([[-flow, zero], [-weight[:-1], one]])
        right = np.block([[one, steer @ steer.mT], [zero, -flow.mT]])
        reset = random.normal(size=(onward, d))
        arcs.append(Quadratic(left, right, weight[-1], row, np.full(1, 0.01), known, reset))
        response = reset @ response
    return arcs, np.linalg.eigvalsh(hessian)[0]


ARC_SIZES = st.tuples(st.integers(1, 3), st.integers(0, 2)).map(lambda pair: (sum(pair), pair[0]))


@settings(max_examples=200)
@given(st.integers(0, 10**6), st.lists(ARC_SIZES, min_size=1, max_size=4))
def test_they_do_so_across_junctions_with_choices(seed, sizes):
    arcs, least = random_chain(seed, sizes)
    assume(abs(least) > 1e-2)
    assert convex_along_sweep(arcs) == (least > 0)
    assert convex_with_slip(arcs) == (least > 0)


@pytest.mark.parametrize(
    ("cost", "convex"),
    [
        (lambda x, a, t: x[0] ** 10, True),
        (lambda x, a, t: 2 * (x[0] - np.sin(t) * a[0]) ** 4 / 3 + a[0] ** 2 - x[0] + t**3, True),
        (lambda x, a, t: (x[0] ** 6 + a[0] ** 2) * 0.5, True),
        (lambda x, a, t: x[0] ** 3, False),
        (lambda x, a, t: x[0] ** 4 - a[0] ** 2, False),
        (lambda x, a, t: -2 * x[0] ** 6, False),
        (lambda x, a, t: (x[0] ** 2 - 1) ** 2, False),
        (lambda x, a, t: x[0] ** 2 * a[0] ** 2, False),
        (lambda x, a, t: np.cos(t) * x[0] ** 4, False),
        (lambda x, a, t: x[0] ** -2, False),
        (lambda x, a, t: x[0] ** 0.7 * x[0] ** 1.3 + x[0] ** 5, False),
        (lambda x, a, t: 2 / x[0] ** 4, False),
    ],
)
def test_only_sums_of_even_powers_pass_for_convex(cost, convex):
    stage = Model.of(integrator(running_cost=cost, initial_state=[0.3])).arc.stage
    assert is_sum_of_even_powers(stage.tape, 1, range(2)) == convex
