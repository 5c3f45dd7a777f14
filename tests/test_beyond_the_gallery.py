"""Problems of other kinds, each with a value known in closed form."""

import numpy as np
import pytest
from numpy import cos, exp, pi, sin, sqrt
from support import ANY, assert_within, double_integrator, integrator

import pmpframe as pmp

PLANE = {"initial_state": [0, 0], "controls": pmp.Box([-np.inf] * 2, np.inf)}
EFFORT = {"running_cost": lambda x, a, t: a @ a}
SOONEST = {"running_cost": lambda x, a, t: 1.0, "horizon": pmp.Free(3)}
UNIT = pmp.Box(-1, 1)

CASES = {
    "moon landing": (
        double_integrator(
            dynamics=lambda x, a, t: [x[1], a[0] - 1.5],
            running_cost=lambda x, a, t: a[0],
            terminal_constraints=lambda x, t: x,
            initial_state=[10, -2],
            horizon=pmp.Free(3),
            controls=pmp.Box(0, 3),
        ),
        2 * sqrt(17),
    ),
    "dubins car": (
        integrator(
            dynamics=lambda x, a, t: [cos(x[2]), sin(x[2]), a[0]],
            terminal_constraints=lambda x, t: x - [4, 4, pi / 2],
            initial_state=[0, 0, 0],
            controls=UNIT,
            **SOONEST,
        ),
        pi / 2 + 3 * sqrt(2),
    ),
    "an obstacle dead ahead": (
        integrator(
            terminal_constraints=lambda x, t: x - [4, 0],
            path_constraints=lambda x, a, t: 1 - (x[0] - 2) ** 2 - x[1] ** 2,
            **PLANE | EFFORT,
        ),
        (2 * sqrt(3) + pi / 3) ** 2,
    ),
    "to a circle from its centre": (
        integrator(terminal_constraints=lambda x, t: x @ x - 4, **PLANE | EFFORT),
        4.0,
    ),
    "not controllable at the start": (
        integrator(
            dynamics=lambda x, a, t: [a[0], a[1], x[0] * a[1] - x[1] * a[0]],
            terminal_constraints=lambda x, t: x - [0, 0, 1],
            **PLANE | EFFORT | {"initial_state": [0, 0, 0]},
        ),
        2 * pi,
    ),
    "dido": (
        integrator(
            dynamics=lambda x, a, t: [cos(a[0]), sin(a[0])],
            running_cost=lambda x, a, t: -x[1] * cos(a[0]),
            terminal_constraints=lambda x, t: x[1],
            initial_state=[0, 0],
            horizon=pi,
        ),
        -pi / 2,
    ),
    "a moving target": (
        integrator(
            dynamics=lambda x, a, t: [2 * cos(a[0]), 2 * sin(a[0])],
            terminal_constraints=lambda x, t: [x[0] - t, x[1] - 3],
            initial_state=[0, 0],
            **SOONEST,
        ),
        sqrt(3),
    ),
    "unstable for a long time": (
        integrator(dynamics=lambda x, a, t: 5 * x + a, horizon=50),
        5 + sqrt(26),
    ),
    "a narrow pulse": (
        integrator(
            dynamics=lambda x, a, t: a + 200 * exp(-(((t - 0.613) / 0.002) ** 2)),
            terminal_cost=lambda x, t: x @ x,
            initial_state=[0],
            **EFFORT,
        ),
        0.08 * pi,
    ),
    "a step in time": (
        integrator(
            running_cost=lambda x, a, t: (a[0] - np.where(t > 0.37, 2, 0)) ** 2, controls=UNIT
        ),
        0.63,
    ),
    "a kink in the state": (
        integrator(running_cost=lambda x, a, t: abs(x[0]), horizon=2, controls=UNIT),
        0.5,
    ),
    "least fuel": (
        double_integrator(
            running_cost=lambda x, a, t: abs(a[0]), terminal_constraints=lambda x, t: x, horizon=3
        ),
        3 - sqrt(5),
    ),
    "a speed limit": (
        double_integrator(
            terminal_constraints=lambda x, t: x - [9, 0],
            path_constraints=lambda x, a, t: x[1] - 2,
            **SOONEST,
        ),
        7.0,
    ),
    "a constraint on the control": (
        integrator(running_cost=lambda x, a, t: x[0], path_constraints=lambda x, a, t: a @ a - 4),
        0.0,
    ),
    "a mixed constraint": (
        integrator(running_cost=lambda x, a, t: -a[0], path_constraints=lambda x, a, t: a - x),
        1 - np.e,
    ),
    "quartic effort": (
        integrator(running_cost=lambda x, a, t: a[0] ** 4, terminal_constraints=lambda x, t: x - 3),
        16.0,
    ),
    "a root of the control": (
        integrator(
            dynamics=lambda x, a, t: -a,
            running_cost=lambda x, a, t: -sqrt(a[0]) * exp(-t),
            terminal_constraints=lambda x, t: x,
            controls=pmp.Box(0, np.inf),
        ),
        -sqrt((1 - exp(-2)) / 2),
    ),
    "bounds that stand for infinity": (integrator(controls=pmp.Box(-1e9, 1e9)), np.tanh(1)),
    "a pinned control": (
        integrator(dynamics=lambda x, a, t: a[0] * a[1], controls=pmp.Box([-5, 1], [5, 1])),
        np.tanh(1) + 1,
    ),
    "redundant controls and targets": (
        integrator(
            dynamics=lambda x, a, t: a[0] + a[1],
            running_cost=lambda x, a, t: (a[0] + a[1]) ** 2,
            terminal_constraints=lambda x, t: [x[0] - 2, 2 * x[0] - 4],
            controls=pmp.Box([-1, -1], 1),
        ),
        1.0,
    ),
    "no cost at all": (double_integrator(terminal_constraints=lambda x, t: x, horizon=3), 0.0),
    "an unbounded control that does nothing": (
        integrator(dynamics=lambda x, a, t: -x, running_cost=lambda x, a, t: x[0], controls=ANY),
        1 - exp(-1),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_it_finds_the_value(name):
    problem, value = CASES[name]
    atol = 1e-9 if value else 1e-6
    assert_within(pmp.solve(problem, rtol=1e-6, atol=atol), value, atol=atol)
