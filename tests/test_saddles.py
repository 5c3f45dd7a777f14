"""No saddle or slope passes for a minimum, and each is left downhill."""

import numpy as np
import pytest
from support import assert_within, double_integrator, integrator

import pmpframe as pmp

UNIT, PLANE = pmp.Box(-1, 1), pmp.Box([-np.inf, -np.inf], np.inf)


def from_zero(**changes):
    return integrator(**{"running_cost": None, "initial_state": [0], "controls": UNIT} | changes)


def tent(level):
    return from_zero(
        running_cost=lambda x, a, t: level - x @ x, terminal_constraints=lambda x, t: x, horizon=2
    )


def maier_stein(x, a, t):
    u, v = x
    return (a[0] - u + u**3 + 10 * u * v**2) ** 2 + (a[1] + (1 + u**2) * v) ** 2


# The two values without a closed form are from Radau collocation in CasADi, on 50 and 100 cells.
CASES = {
    "a constant in the cost": (tent(10), 20 - 2 / 3),
    "an inflection": (from_zero(terminal_cost=lambda x, t: 1 + x[0] ** 3), 0.0),
    "an inflection in the horizon": (
        from_zero(
            running_cost=lambda x, a, t: a @ a,
            terminal_cost=lambda x, t: 2 + (t - 1) ** 3,
            horizon=pmp.Free(1, 0.5, 1.5),
        ),
        2 - 1 / 8,
    ),
    "a flat top": (from_zero(running_cost=lambda x, a, t: 3 - x[0] ** 4), 2.8),
    "a flat top, on a finite set": (
        from_zero(terminal_cost=lambda x, t: -(x[0] ** 4), controls=pmp.FiniteSet([-1, 1])),
        -1.0,
    ),
    "one state buckles while another moves": (
        from_zero(
            running_cost=lambda x, a, t: a @ a - 14 * x[1] ** 2 + x[1] ** 4,
            terminal_constraints=lambda x, t: x - [1, 0],
            initial_state=[0, 0],
            controls=PLANE,
        ),
        -1.8755522088,
    ),
    "the straight path of Maier and Stein": (
        from_zero(
            running_cost=maier_stein,
            terminal_constraints=lambda x, t: x - [1, 0],
            initial_state=[-1, 0],
            horizon=5,
            controls=PLANE,
        ),
        0.85713996,
    ),
    "a gentle slope to a distant horizon": (
        integrator(
            running_cost=lambda x, a, t: a @ a,
            terminal_cost=lambda x, t: 200,
            terminal_constraints=lambda x, t: x,
            horizon=pmp.Free(1, upper=2000),
        ),
        200.0005,
    ),
    "least time on a finite set": (
        double_integrator(
            running_cost=lambda x, a, t: 1,
            terminal_constraints=lambda x, t: x,
            initial_state=[0.7, -1],
            horizon=pmp.Free(3),
            controls=pmp.FiniteSet([-1, 0, 1]),
        ),
        2 * np.sqrt(1.2) - 1,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_way_down_is_followed_to_its_end(name):
    problem, value = CASES[name]
    assert_within(pmp.solve(problem, atol=1e-8), value, atol=1e-8)


def test_a_saddle_of_value_zero_is_left_without_an_absolute_tolerance():
    problem = from_zero(
        running_cost=lambda x, a, t: a @ a,
        terminal_cost=lambda x, t: x[0] ** 4 - 2 * x[0] ** 2,
        controls=pmp.Box(-np.inf, np.inf),
    )
    assert_within(pmp.solve(problem, rtol=1e-6, atol=0), -0.25, atol=0)


@pytest.mark.parametrize(
    ("horizon", "power", "rtol"),
    [(0.5, 1, 1e-4), (0.7, 1, 1e-4), (1.5, 1, 1e-4), (0.33, 3, 1e-3), (0.4, 3, 1e-3)],
)
def test_a_target_with_no_multiplier(horizon, power, rtol):
    problem = double_integrator(
        running_cost=lambda x, a, t: a @ a,
        terminal_constraints=lambda x, t: (x @ x) ** power,
        horizon=horizon,
        controls=pmp.Box(-np.inf, np.inf),
    )
    assert_within(pmp.solve(problem, rtol=rtol), 12 / horizon**3, rtol=rtol)


def test_a_saddle_in_the_switching_times_is_left_although_the_mesh_holds_it():
    # Out, across and back, with both switches on nodes. Lengthening either tooth gains.
    def teeth(t):
        return np.interp(t, [0, 0.5, 1.5, 2], [0, 0.5, -0.5, 0])

    guess = pmp.Guess(state=teeth, control=lambda t: 1.0 if abs(t - 1) > 0.5 else -1.0)
    assert_within(pmp.solve(tent(1000), guess=guess, rtol=1e-5), 2000 - 2 / 3, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [30, 80, 100, 300, 1000, 1e4])
def test_conjugate_points_closer_than_the_nodes_are_found(rate):
    problem = integrator(running_cost=lambda x, a, t: a @ a - rate**2 * x @ x, initial_state=[0])
    # The cost has no lower bound. Rest is an extremal, and it must be seen to be a saddle.
    solution = pmp.solve(problem, throw=False, max_iterations=0)
    assert (solution.status, solution.second_order) == ("max-iterations", "saddle")


@pytest.mark.parametrize(
    "problem",
    [
        from_zero(terminal_cost=lambda x, t: 1 + x[0] ** 4),
        from_zero(running_cost=lambda x, a, t: 1),
        # All ways onto the circle at full speed cost the same.
        from_zero(
            running_cost=lambda x, a, t: a @ a,
            terminal_constraints=lambda x, t: x @ x - 1,
            initial_state=[0, 0],
            controls=PLANE,
        ),
    ],
    ids=["a flat bottom", "nothing to gain", "a curved valley"],
)
def test_a_flat_minimum_is_still_a_minimum(problem):
    assert_within(pmp.solve(problem), 1.0)


def test_a_wide_bound_counts_where_nothing_else_shows_a_controls_size():
    units = np.array([1e8, 1e8, 1e-3])
    problem = pmp.Problem(
        dynamics=lambda x, a, t: a / units,
        terminal_cost=lambda x, t: x[0] * x[1] * x[2],
        initial_state=[0, 0, 0],
        horizon=1.0,
        controls=pmp.Box(-units, units),
    )
    assert_within(pmp.solve(problem), -1.0)
