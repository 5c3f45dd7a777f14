"""Small models of the kinds that people ask about, against closed forms."""

import numpy as np
import pytest
from support import assert_within, double_integrator, integrator

import pmpframe as pmp

POSITIVE = pmp.Box(0, np.inf)


def floor(**changes):
    """Decay from 2 to the floor at 1, which takes ln 2, and then pay 1 to stay there."""
    parts = {
        "dynamics": lambda x, a, t: a - x,
        "running_cost": lambda x, a, t: a[0],
        "initial_state": [2],
        "horizon": 3,
        "controls": pmp.Box(0, 2),
        "state_bounds": pmp.Box(1, np.inf),
    }
    return pmp.Problem(**parts | changes)


def least_time(**changes):
    parts = {
        "terminal_cost": lambda x, t: t,
        "terminal_constraints": lambda x, t: x,
        "horizon": pmp.Free(1),
    }
    return double_integrator(**parts | changes)


def effort(**changes):
    return integrator(**{"running_cost": lambda x, a, t: a @ a} | changes)


BOUNDS = {
    "a floor at the final time": (floor(), 3 - np.log(2)),
    "a bound touched only at the end": (
        floor(
            dynamics=lambda x, a, t: a,
            running_cost=lambda x, a, t: (1 + t) * a[0],
            initial_state=[1],
            controls=pmp.Box(-1, 1),
            state_bounds=POSITIVE,
        ),
        -4.5,
    ),
    "a start on the bound, which must be left gently": (
        least_time(state_bounds=pmp.Box([-1, 0], np.inf)),
        2,
    ),
    "the logarithm of an unbounded control": (
        integrator(
            dynamics=lambda x, a, t: -a,
            running_cost=lambda x, a, t: -np.log(a[0]),
            horizon=2,
            state_bounds=POSITIVE,
        ),
        2 * np.log(2),
    ),
    # The extraction falls as exp(−0.1 t).
    "a stock used up under a root": (
        integrator(
            dynamics=lambda x, a, t: -a,
            running_cost=lambda x, a, t: -np.exp(-0.05 * t) * np.sqrt(a[0]),
            initial_state=[100],
            horizon=30,
            controls=POSITIVE,
            state_bounds=POSITIVE,
        ),
        -np.sqrt(1000 * (1 - np.exp(-3))),
    ),
}

NONSMOOTH = {
    # Burn for 5 − √20 at each end.
    "the root of a square": (
        double_integrator(
            running_cost=lambda x, a, t: np.sqrt(a[0] ** 2),
            terminal_constraints=lambda x, t: [x[0] - 4, x[1]],
            horizon=10,
        ),
        10 - np.sqrt(80),
    ),
    "the same along a diagonal, with a norm": (
        integrator(
            dynamics=lambda x, a, t: [x[2], x[3], a[0], a[1]],
            running_cost=lambda x, a, t: np.linalg.norm(a),
            terminal_constraints=lambda x, t: x - [4, 3, 0, 0],
            initial_state=np.zeros(4),
            horizon=10,
            controls=pmp.ConvexSet(box=pmp.Box([-2, -2], 2), radius=1),
        ),
        10 - np.sqrt(80),
    ),
    "a clipped control": (
        least_time(dynamics=lambda x, a, t: [x[1], np.clip(a[0], -1, 1)], controls=pmp.Box(-5, 5)),
        2,
    ),
    "a clip that it pays to go beyond": (
        integrator(
            dynamics=lambda x, a, t: np.clip(a, -1, 1),
            running_cost=lambda x, a, t: (a[0] - 2) ** 2,
            terminal_cost=lambda x, t: -x[0],
            controls=pmp.Box(0, 5),
        ),
        -2,
    ),
    "an end on a kink": (effort(terminal_cost=lambda x, t: 5 * abs(x[0])), 1),
    "an end short of it": (effort(terminal_cost=lambda x, t: abs(x[0])), 0.75),
    "an end on the tip of a norm": (
        effort(
            terminal_cost=lambda x, t: 20 * np.linalg.norm(x),
            initial_state=[3, 4],
            controls=pmp.Box([-9, -9], 9),
        ),
        25,
    ),
    "an end inside a diamond": (
        effort(
            terminal_inequalities=lambda x, t: abs(x).sum() - 1,
            initial_state=[2, 0.5],
            controls=pmp.Box([-9, -9], 9),
        ),
        1.25,
    ),
    "two controls and a free horizon": (
        least_time(initial_state=[1, -2], controls=pmp.FiniteSet([-1, 1])),
        4,
    ),
    "three, with a limit on the speed": (
        least_time(
            initial_state=[-3, 0],
            controls=pmp.FiniteSet([-1, 0, 1]),
            state_bounds=pmp.Box([-np.inf, -1], [np.inf, 1]),
        ),
        4,
    ),
}


@pytest.mark.parametrize("name", [*BOUNDS, *NONSMOOTH])
def test_it_solves_from_no_guess(name):
    problem, true = (BOUNDS | NONSMOOTH)[name]
    solution = pmp.solve(problem, time_limit=20)
    assert_within(solution, true)
    assert abs(solution.value - true) <= solution.error_estimate


def test_a_switch_that_holds_a_floor_chatters():
    solution = pmp.solve(floor(controls=pmp.FiniteSet([0, 2])))
    assert_within(solution, 3 - np.log(2))
    assert solution.relaxed


@pytest.mark.parametrize("max_iterations", [1, 2, 100])
def test_a_state_bound_holds_at_every_node_of_every_iterate(max_iterations):
    solution = pmp.solve(floor(), max_iterations=max_iterations, throw=False)
    assert solution.state(solution.mesh).min() >= 1


def test_no_step_crosses_a_pole():
    # Behind the pole at −0.01 the substrate could be consumed without end.
    def rate(x, a):
        return a[0] * x[0] / (0.01 + x[0])

    problem = integrator(
        dynamics=lambda x, a, t: [-rate(x, a)],
        running_cost=lambda x, a, t: 0.1 * a[0] ** 2 - rate(x, a),
        horizon=3,
        controls=pmp.Box(0, 10),
    )
    solution = pmp.solve(problem, time_limit=20)
    # A steady effort u leaves s with 1 − s − 0.01 ln s = 3u, and costs 0.3 u² − (1 − s).
    s = np.geomspace(1e-6, 1e-2, 100_001)
    assert_within(solution, ((1 - s - 0.01 * np.log(s)) ** 2 / 30 - (1 - s)).min())


def test_a_control_that_turns_on_a_circle_stays_inside_it_between_the_stages():
    problem = integrator(
        dynamics=lambda x, a, t: [a[0] * np.cos(t) + a[1] * np.sin(t)],
        running_cost=None,
        terminal_cost=lambda x, t: -x[0],
        path_constraints=lambda x, a, t: a @ a - 1,
        horizon=6,
        controls=pmp.Box([-2, -2], 2),
    )
    solution = pmp.solve(problem)
    assert_within(solution, -7)
    assert np.linalg.norm(solution.control(np.linspace(0, 6, 4001)), axis=1).max() <= 1 + 1e-6


@pytest.mark.slow
def test_a_stiff_reactor_with_a_singular_feed():
    # Ethanol fermentation, by Chen and Hwang. The value is that of adaptive Radau collocation.
    def dynamics(x, a, t):
        cells, sugar, ethanol, volume = x
        growth = 0.408 / (1 + ethanol / 16) * sugar / (0.22 + sugar)
        output, dilution = sugar / ((1 + ethanol / 71.5) * (0.44 + sugar)), a[0] / volume
        return [
            (growth - dilution) * cells,
            dilution * (150 - sugar) - 10 * growth * cells,
            output * cells - dilution * ethanol,
            a[0],
        ]

    problem = pmp.Problem(
        dynamics=dynamics,
        terminal_cost=lambda x, t: -x[2] * x[3],
        initial_state=[1, 150, 0, 10],
        state_bounds=pmp.Box(0, [np.inf, np.inf, np.inf, 200]),
        horizon=63,
        controls=pmp.Box(0, 12),
    )
    assert_within(pmp.solve(problem, time_limit=60), -20842.2833, atol=0.05)


@pytest.mark.slow
def test_a_pulse_is_not_left_where_the_mesh_pinned_it():
    # An epidemic held at a cap on infections, from the examples of InfiniteOpt.jl. The best control
    # of the form "none, full, along the cap, full, none" costs 29.4356047, by shooting over its
    # switching times. Where the first meshes put the last pulse, it costs 10 tolerances more.
    def dynamics(x, a, t):
        susceptible, exposed, infected, _ = x
        new = (1 - a[0]) * 0.727 * susceptible * infected
        return [-new, new - 0.3 * exposed, 0.3 * exposed - 0.303 * infected, 0.303 * infected]

    problem = pmp.Problem(
        dynamics=dynamics,
        running_cost=lambda x, a, t: a[0],
        initial_state=[0.99999, 1e-5, 0, 0],
        state_bounds=pmp.Box(0, [np.inf, np.inf, 0.02, np.inf]),
        horizon=200,
        controls=pmp.Box(0, 0.8),
    )
    assert_within(pmp.solve(problem, time_limit=120), 29.4356047)


OUT_OF_REACH = {
    "a decay": {"dynamics": lambda x, a, t: [a[0] - x[0], 0], "initial_state": [-2, 1]},
    "a current": {"dynamics": lambda x, a, t: [a[0] - 2, -x[1]]},
    "a wall in the way": {"path_constraints": lambda x, a, t: x[0] + 0.5},
    "too little time": {"horizon": pmp.Free(1, 0, 1.5)},
    "a finite set": {"horizon": 1, "controls": pmp.FiniteSet([-1, 0, 1])},
}


@pytest.mark.parametrize("name", OUT_OF_REACH)
@pytest.mark.slow
def test_a_target_out_of_reach_is_named(name):
    solution = pmp.solve(least_time(**OUT_OF_REACH[name]), throw=False, time_limit=30)
    assert solution.status == "infeasible"
    assert "terminal_constraints" in solution.message


@pytest.mark.parametrize("power", [4, 10])
def test_a_target_that_is_only_dear_is_not_out_of_reach(power):
    problem = integrator(
        running_cost=lambda x, a, t: (a[0] + 1) ** power,
        terminal_constraints=lambda x, t: x - 1e6,
    )
    assert_within(pmp.solve(problem), 1e6**power)
