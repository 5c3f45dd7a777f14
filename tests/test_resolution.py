"""Nothing narrow is stepped over, and what is reported about jumps is right or withheld."""

import numpy as np
import pytest
from support import assert_within, integrator

import pmpframe as pmp

WIDTH = 1e-3
PULSES = {
    "square": lambda u: np.where((u > 0) & (u < 1e-7), 1e7, 0),
    "square, by abs": lambda u: np.where(abs(u) < 1e-7, 0.5e7, 0),
    "square, by a square": lambda u: np.where(u * u < 1e-14, 0.5e7, 0),
    "triangle": lambda u: np.maximum(1 - abs(u) / 1e-6, 0) * 1e6,
    "bell": lambda u: np.exp(-((u / WIDTH) ** 2)) / (WIDTH * np.sqrt(np.pi)),
}


def to_one(toll, **changes):
    """From 0 to 1 with effort a², which costs 1, and a toll."""
    parts = {
        "running_cost": lambda x, a, t, c: a @ a + toll(x[0], t, c),
        "terminal_constraints": lambda x, t: x - 1,
        "initial_state": [0],
        "parameters": {"c": 0.2},
    }
    return integrator(**parts | changes)


@pytest.mark.parametrize("name", PULSES)
def test_a_pulse_is_found_cold_and_warm_and_on_a_given_mesh(name):
    problem = to_one(lambda x, t, c: PULSES[name](t - c))
    moved, first = problem.replace(parameters={"c": 0.7713}), pmp.solve(problem)
    assert_within(first, 2)
    assert_within(pmp.solve(moved, guess=first), 2)
    assert_within(pmp.SolverBuilder().mesh(5).build().solve(moved), 2)
    assert 2 <= first.recover(moved).cost <= 2 + 1e-4


def test_the_papers_mode_finds_a_pulse_too():
    problem = to_one(lambda x, t, c: PULSES["square"](t - c), controls=pmp.Box(-2, 2))
    assert_within(pmp.solve(problem, mode="pa-softmin"), 2, rtol=1e-2, atol=1e-3)


def gate(steep):
    return integrator(
        running_cost=lambda x, a, t: a @ a,
        path_constraints=lambda x, a, t: 1 - steep * (t - 0.4321) ** 2 - x[0],
        initial_state=[0],
    )


@pytest.mark.parametrize("steep", [1e5, 1e7, 1e10])
def test_a_gate_is_passed_and_recovery_claims_no_less(steep):
    # A taut string: straight to the tangent, and along the parabola to its top.
    touch = np.sqrt(0.4321**2 - 1 / steep)
    left = 1 / (steep * (0.4321 + touch))
    true, solution = 4 * steep**2 * (left**2 * touch + left**3 / 3), pmp.solve(gate(steep))
    assert_within(solution, true)
    recovery = solution.recover()
    assert not recovery.is_upper_bound or recovery.cost >= true


def test_recovery_sees_a_gate_that_the_solution_never_knew():
    recovery = pmp.solve(gate(1e10).replace(path_constraints=None)).recover(gate(1e10))
    assert not recovery.is_upper_bound
    assert recovery.path_violation == pytest.approx(1)


def toll(u, c):
    return np.where(abs(u - c) < 1e-6, 1e5, 0) + 1


def test_a_thin_wall_in_the_state_is_not_called_converged():
    solution = pmp.solve(to_one(lambda x, t, c: toll(x, c)), throw=False, max_intervals=500)
    assert solution.status in ("discontinuous", "max-intervals")


def test_a_thin_wall_in_time_is_paid_for_under_a_free_horizon():
    # T + 1/T is least at T = 1, and the wall costs 0.2. Ending before it would cost more.
    assert_within(pmp.solve(to_one(lambda x, t, c: toll(t, c), horizon=pmp.Free(1.2))), 2.2)


@pytest.mark.parametrize("c", [0.25, 0.5, 0.613])
def test_the_gradient_in_the_time_of_a_jump(c):
    # The effort is dearer after c, so the value is 1 / (c + (1 − c)/4).
    problem = to_one(
        None, running_cost=lambda x, a, t, c: np.where(t > c, 4, 1) * a @ a, parameters={"c": c}
    )
    expected = -0.75 / (c + (1 - c) / 4) ** 2
    assert pmp.solve(problem).parameter_gradient["c"] == pytest.approx(expected, rel=1e-4)


def test_the_gradient_in_the_place_of_a_kink():
    # The control sits on the kink a = c, so the value is c², although |a − c| has slope ±1.
    problem = to_one(
        None,
        running_cost=lambda x, a, t, c: a @ a + abs(a[0] - c),
        terminal_constraints=None,
    )
    assert pmp.solve(problem).parameter_gradient["c"] == pytest.approx(0.4, rel=1e-4)


def test_a_gradient_that_cannot_be_known_is_withheld():
    problem = to_one(
        lambda x, t, c: 0,
        path_constraints=lambda x, a, t, c: np.where(t > c, 1 - x[0], -1),
        terminal_cost=lambda x, t, level: level,
        parameters={"c": 0.5, "level": 0.0},
    )
    gradient = pmp.solve(problem, rtol=1e-4).parameter_gradient
    assert np.isnan(gradient["c"])
    assert gradient["level"] == pytest.approx(1)


@pytest.mark.parametrize("rtol", [1e-2, 1e-4])
@pytest.mark.parametrize("controls", [pmp.Box(-1, 1), pmp.FiniteSet([-1, 1])])
def test_every_fast_switch_is_listed(controls, rtol):
    rate, horizon = 64.0, 2.57
    problem = integrator(
        dynamics=lambda x, a, t: [x[1], a[0] - rate**2 * x[0]],
        running_cost=None,
        terminal_cost=lambda x, t: x[0],
        initial_state=[0, 0],
        horizon=horizon,
        controls=controls,
    )
    expected = horizon - np.pi / rate * np.arange(52, 0, -1)
    found = pmp.solve(problem, rtol=rtol).switching_times
    assert found == pytest.approx(expected, abs=0.1 * np.pi / rate)


@pytest.mark.parametrize(
    ("rate", "friction", "price"), [(140, 0, 1.4e-5), (620, 1, 2e-4), (500, 5, 3e-4)]
)
def test_an_oscillation_that_the_rule_would_damp_away_still_counts(rate, friction, price):
    problem = integrator(
        dynamics=lambda x, a, t: [a[0], *(rate * x[[2, 1]] * [1, -1] - friction * x[1:])],
        running_cost=lambda x, a, t: x[0] ** 2 + a @ a + price * x[1:] @ x[1:],
        initial_state=[1, 1, 0],
        controls=pmp.Box(-2, 2),
    )
    life = -np.expm1(-2 * friction) / (2 * friction) if friction else 1
    assert_within(pmp.solve(problem, rtol=1e-6), np.tanh(1) + price * life)


def test_one_that_nothing_excites_needs_no_mesh():
    problem = integrator(
        dynamics=lambda x, a, t: [a[0], 1e6 * x[2], -1e6 * x[1]],
        initial_state=[1, 0, 0],
        controls=pmp.Box(-2, 2),
    )
    assert_within(solution := pmp.solve(problem, rtol=1e-6), np.tanh(1))
    assert len(solution.mesh) < 100


def test_a_held_control_finds_a_pulse_that_it_multiplies():
    problem = integrator(
        dynamics=lambda x, a, t: 1e3 * a * np.exp(-((1e3 * (t - 0.3137)) ** 2)),
        running_cost=lambda x, a, t: a @ a,
        terminal_cost=lambda x, t: x @ x,
        hold=0.25,
    )
    assert_within(pmp.solve(problem, rtol=1e-3), 1 / (1 + 4 * np.pi), 1e-3)
