"""What should not matter to a start does not, and a guess is kept."""

from types import SimpleNamespace

import numpy as np
import pytest
from support import assert_within, double_integrator, integrator, solved

import pmpframe as pmp
from pmpframe import gallery


@pytest.mark.parametrize("factor", [1e-3, 1e3])
@pytest.mark.parametrize("name", ["double_integrator_time", "brachistochrone", "goddard"])
def test_a_duration_may_be_guessed_a_thousand_times_off(name, factor):
    entry = gallery.get(name)
    problem = entry.problem.replace(horizon=pmp.Free(factor * solved(name).horizon))
    assert_within(pmp.solve(problem, time_limit=30), entry.reference, atol=entry.accuracy)


@pytest.mark.slow
def test_a_target_that_moves_only_at_second_order_is_not_called_out_of_reach():
    # Brockett's integrator: a circle of area 1/2 is the quickest way, and its length is √(2π).
    problem = pmp.Problem(
        dynamics=lambda x, a, t: [a[0], a[1], x[0] * a[1] - x[1] * a[0]],
        terminal_cost=lambda x, t: t,
        terminal_constraints=lambda x, t: x - [0, 0, 1],
        initial_state=[0, 0, 0],
        horizon=pmp.Free(1e-3),
        controls=pmp.ConvexSet(box=pmp.Box([-2, -2], 2), radius=1),
    )
    assert_within(pmp.solve(problem, time_limit=30), np.sqrt(2 * np.pi))


@pytest.mark.parametrize("bound", [1e4, 1e9])
@pytest.mark.parametrize("name", ["rayleigh", "hanging_chain", "zermelo", "rao_mease"])
def test_bounds_that_stand_for_none_change_nothing(name, bound):
    entry, box = gallery.get(name), pmp.Box(-bound, bound)
    solution = pmp.solve(entry.problem.replace(controls=box, state_bounds=box), time_limit=30)
    assert_within(solution, entry.reference, atol=entry.accuracy)


@pytest.mark.parametrize("name", ["goddard", "catalyst_mixing", "bryson_denham", "fuller"])
def test_a_solution_sampled_on_200_points_serves_as_a_guess(name):
    entry, first = gallery.get(name), solved(name)
    t, free = np.linspace(0, first.horizon, 200), isinstance(entry.problem.horizon, pmp.Free)
    guess = pmp.Guess(
        state=first.state(t), control=first.control(t), horizon=t[-1] if free else None
    )
    again = pmp.solve(entry.problem, guess=guess, atol=entry.atol)
    assert_within(again, entry.reference, atol=entry.atol + entry.accuracy)
    assert again.history[0].strategies == ("guess",)
    assert again.message.endswith("The guess was used.")


def test_a_guess_in_a_narrow_well_stays_there():
    # The well at x = 3 is the deeper, but a barrier of the usual size would push the state out.
    problem = integrator(
        running_cost=lambda x, a, t: 1e-3 * a[0] ** 2,
        terminal_cost=lambda x, t: 0.01 * x[0] ** 2 - np.exp(-100 * (x[0] - 3) ** 2),
        initial_state=[0],
        controls=pmp.Box(-3.2, 3.2),
    )
    x = np.linspace(2.99, 3.01, 200_001)
    least = (0.011 * x**2 - np.exp(-100 * (x - 3) ** 2)).min()
    assert_within(pmp.solve(problem, guess=pmp.Guess(control=3.0)), least)


def test_an_unfinished_solve_returns_nothing_worse_than_a_feasible_guess():
    problem = double_integrator(
        terminal_cost=lambda x, t: t, terminal_constraints=lambda x, t: x, horizon=pmp.Free(1)
    )
    # This acceleration, 6 (1 − 2t/T) / T², arrives at T = 3.
    guess = pmp.Guess(control=[[2 / 3], [-2 / 3]], horizon=3)
    stopping = pmp.SolverBuilder().observer(SimpleNamespace(after_newton=lambda report: True))
    solution = stopping.build().solve(problem, guess=guess, throw=False)
    assert solution.value == pytest.approx(3, abs=1e-4)
    assert "This is the guess itself" in solution.message


def test_a_guess_outside_the_models_domain_is_no_harm():
    problem = integrator(running_cost=lambda x, a, t: a @ a + np.log(x[0] * (4 - x[0]) / 3) ** 2)
    assert_within(pmp.solve(problem, guess=pmp.Guess(state=[[-5], [-9]], control=0)), 0)


def test_a_guess_that_leads_nowhere_is_said_to_be_unused():
    # It lies across the pole at zero, which no trajectory can cross.
    problem = integrator(running_cost=lambda x, a, t: a @ a + (x[0] ** -2 - 1) ** 2)
    solution = pmp.solve(problem, guess=pmp.Guess(state=[[1], [-1], [-1], [1e300]], control=1e300))
    assert_within(solution, 0)
    assert solution.message.endswith("was not used.")


@pytest.mark.slow
def test_a_guess_that_leads_to_a_dead_end_is_dropped():
    # Dido's problem. No slope leads away from the straight line, which is too short.
    problem = integrator(
        running_cost=lambda x, a, t: -x[0],
        terminal_constraints=lambda x, t: x,
        integrals=[pmp.Integral(lambda x, a, t: np.sqrt(1 + a @ a), 2 * np.pi / 3, 2 * np.pi / 3)],
        initial_state=[0],
        horizon=2,
        controls=pmp.Box(-np.inf, np.inf),
    )
    solution = pmp.solve(problem, guess=pmp.Guess(state=[[0], [0]], control=0))
    # An arc of 60 degrees, with a radius of 2.
    assert_within(solution, np.sqrt(3) - 2 * np.pi / 3)


@pytest.mark.slow
def test_a_constant_guess_does_not_shrink_the_scales():
    entry = gallery.get("nonlinear_heat")
    guess = pmp.Guess(state=[entry.problem.initial_state] * 2, control=0.1)
    solution = pmp.solve(entry.problem, guess=guess, rtol=1e-3)
    assert solution.message.endswith("The guess was used.")
    assert solution.value == pytest.approx(entry.reference, rel=1e-3)
