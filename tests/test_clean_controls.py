"""The control as it is applied, its switches, and the error of the states."""

import itertools
import pickle

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from support import double_integrator, integrator, solved

import pmpframe as pmp
from pmpframe import gallery

# Gunn and Thomas's closed form, for the rates 1, 10 and 1.
_ROOT = np.sqrt(0.1)
# Each with its switching times and its total variation.
BANG_BANG = {
    "double_integrator_time": ([1.0], 2),
    "late_burn": ([2 - np.log(2)], 1),
    "insect_colony": ([205 + np.log(1 - 0.017 / 0.065) / 0.017], 1),
    "three_level_oscillator": (np.pi / 6 * np.array([1, 5, 7, 11, 13, 17]), 6),
    "catalyst_mixing": ([np.log((1.1 + _ROOT) / _ROOT) / 11, 1 - np.log(1 + _ROOT)], 1),
}


def sampled(solution):
    """The control at many times, which crowd around each switch."""
    near = np.outer([-1, 1], np.geomspace(1e-11, 0.03, 300)).ravel() * solution.horizon
    t = np.append(np.linspace(0, solution.horizon, 3000), solution.switching_times[:, None] + near)
    return solution.control(np.sort(t.clip(0, solution.horizon)))


def variation(solution):
    return np.abs(np.diff(sampled(solution), axis=0)).sum()


def simulated(problem, solution):
    """The last state under `control`."""
    x, times = problem.initial_state, [0, *solution.switching_times, solution.horizon]
    for start, end in itertools.pairwise(times):
        inside = start + 1e-12 * end, end - 1e-12 * end

        def rates(t, x, inside=inside):
            return problem.dynamics(x, solution.control(np.clip(t, *inside)), t)

        x = solve_ivp(rates, (start, end), x, rtol=1e-9, atol=1e-10).y[:, -1]
    return x


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-8])
@pytest.mark.parametrize("name", BANG_BANG)
def test_a_bang_bang_control_switches_once_and_on_time(name, rtol):
    solution, (times, total) = pmp.solve(gallery.get(name).problem, rtol=rtol), BANG_BANG[name]
    assert solution.switching_times == pytest.approx(times, abs=10 * rtol * solution.horizon)
    assert variation(solution) == pytest.approx(total, rel=1e-3)
    if name != "catalyst_mixing":
        assert set(sampled(solution).ravel()) <= {-1, 0, 1}


@given(st.floats(0.2, 5), st.floats(0, 2), st.floats(0.5, 3), st.floats(-4, 4))
def test_least_time_to_rest_has_its_closed_form_in_any_units(distance, speed, most, power):
    unit, speed = 10**power, -speed
    problem = double_integrator(
        dynamics=lambda x, a, t: [x[1], a[0] / unit],
        running_cost=lambda x, a, t: 1.0,
        terminal_constraints=lambda x, t: x,
        initial_state=[-distance, speed],
        horizon=pmp.Free(3),
        controls=pmp.Box(-most * unit, most * unit),
    )
    solution, top = pmp.solve(problem), np.sqrt(most * distance + speed**2 / 2)
    expected = pytest.approx([(top - speed) / most], abs=1e-5 * solution.horizon)
    assert solution.switching_times == expected
    assert set(sampled(solution).ravel()) == {-most * unit, most * unit}


def test_two_controls_keep_their_own_switches_however_close():
    problem = integrator(
        dynamics=lambda x, a, t: [(t - 0.4) * a[0] + (0.4003 - t) * a[1] + (t - 0.4) * a[2]],
        running_cost=None,
        terminal_cost=lambda x, t: x[0],
        controls=pmp.Box([-1, -1, 0], 1),
    )
    solution = pmp.solve(problem)
    assert solution.switching_times == pytest.approx([0.4, 0.4003], abs=1e-5)
    assert solution.control(0.40015).tolist() == [-1, -1, 0]


def test_a_singular_arc_does_not_ring_and_the_target_is_still_met():
    solution = solved("goddard")  # Its thrust only ever falls.
    assert variation(solution) == pytest.approx(193.044, rel=2e-3)
    assert len(solution.switching_times) == 2
    height, _, mass = simulated(solution.problem, solution)
    assert (height, mass) == pytest.approx((-gallery.get("goddard").reference, 1), rel=3e-6)


@pytest.mark.parametrize("lasts", [1.0, 0.03])
def test_a_boundary_arc_is_entered_and_left_by_a_jump(lasts):
    problem = double_integrator(
        running_cost=lambda x, a, t: 1.0,
        terminal_constraints=lambda x, t: x,
        state_bounds=pmp.Box(-np.inf, [np.inf, 1]),
        initial_state=[-1 - lasts, 0],
        horizon=pmp.Free(3),
    )
    solution = pmp.solve(problem)
    assert solution.switching_times == pytest.approx([1, 1 + lasts], abs=3e-5)
    assert variation(solution) == pytest.approx(2, rel=1e-3)


def test_a_thrust_in_a_ball_is_off_or_on_its_sphere():
    problem = pmp.Problem(
        dynamics=lambda x, a, t: [*x[2:], *a],
        running_cost=lambda x, a, t: np.linalg.norm(a),
        terminal_constraints=lambda x, t: x - [3, 4, 0, 0],
        initial_state=[0, 0, 0, 0],
        horizon=6,
        controls=pmp.ConvexSet(box=pmp.Box([-2, -2], 2), radius=1),
    )
    solution = pmp.solve(problem)
    assert solution.switching_times == pytest.approx([1, 5], abs=6e-5)
    assert solution.control([0.5, 3, 5.5]) == pytest.approx(
        np.outer([1, 0, -1], [0.6, 0.8]), abs=1e-5
    )


def test_a_smooth_control_lies_on_its_bound_until_it_leaves():
    # It is max(−1, −(2 − t)) for this cost.
    problem = integrator(
        running_cost=lambda x, a, t: x[0] + a[0] ** 2 / 2, horizon=2, controls=pmp.Box(-1, 1)
    )
    solution = pmp.solve(problem)
    assert solution.switching_times == pytest.approx([1], abs=1e-4)
    assert (solution.control(np.linspace(0, 0.999, 50)) == -1).all()


def test_a_control_that_only_tends_to_its_bound_has_no_switch():
    assert not solved("seir_vaccination").switching_times.size


def regulator(t):
    return (np.cosh(4 - t) / np.cosh(4))[:, None]


def bryson_denham(t):
    left = np.maximum(1 - 3 * np.minimum(t, 1 - t), 0)
    return np.column_stack([(1 - left**3) / 9, np.sign(0.5 - t) * left**2])


def late_burn(t):
    return np.maximum(1 - np.exp(2 - np.log(2) - t), 0)[:, None]


def brachistochrone(t):
    angle, radius = t * np.sqrt(32.174 * np.pi), 1 / np.pi
    depth = radius * (1 - np.cos(angle))
    return np.column_stack([radius * (angle - np.sin(angle)), depth, np.sqrt(64.348 * depth)])


def unpriced(t):
    return np.column_stack([regulator(t), np.sin(9 * t) / 9])


TRAJECTORIES = {
    regulator: integrator(horizon=4),
    # The value does not depend on the second state, so its tolerance says nothing of that.
    unpriced: integrator(
        dynamics=lambda x, a, t: [a[0], np.cos(9 * t)],
        running_cost=lambda x, a, t: x[0] ** 2 + a @ a,
        initial_state=[1, 0],
        horizon=4,
    ),
    **{
        exact: gallery.get(exact.__name__).problem
        for exact in (bryson_denham, late_burn, brachistochrone)
    },
}


def state_errors(solution, exact):
    t = np.union1d(solution.mesh, np.linspace(0, solution.horizon, 4000))
    return np.abs(solution.state(t) - exact(t)).max(axis=0), np.abs(exact(t)).max(axis=0)


@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
@pytest.mark.parametrize("exact", TRAJECTORIES)
def test_the_states_estimate_covers_their_error_and_is_near_it(exact, rtol):
    solution = pmp.solve(TRAJECTORIES[exact], rtol=rtol)
    errors, _ = state_errors(solution, exact)
    assert (errors <= solution.state_error_estimate).all()
    assert (solution.state_error_estimate <= 10 * errors).all()


@pytest.mark.parametrize("wanted", [1e-4, 1e-6])
@pytest.mark.parametrize("exact", TRAJECTORIES)
def test_the_states_can_be_asked_for_more_exactly(exact, wanted):
    errors, sizes = state_errors(
        pmp.solve(TRAJECTORIES[exact], rtol=1e-3, state_rtol=wanted), exact
    )
    assert (errors <= wanted * sizes).all()


def test_smooth_states_can_be_had_to_many_digits():
    errors, sizes = state_errors(pmp.solve(TRAJECTORIES[unpriced], state_rtol=1e-10), unpriced)
    assert (errors <= 1e-10 * sizes).all()


def test_states_beyond_the_round_off_of_a_switch_are_not_claimed():
    with pytest.raises(pmp.ConvergenceError, match=r"round-off.*state_rtol"):
        pmp.solve(TRAJECTORIES[late_burn], state_rtol=1e-7)


def test_what_waits_until_it_is_read_is_of_the_data_that_were_solved():
    price = pmp.Table([0, 1], [-0.3, 0.7])
    problem = integrator(running_cost=lambda x, a, t: price(t) * a[0], controls=pmp.Box(-1, 1))
    solution = pmp.solve(problem)
    price.values = [-0.6, 0.4]
    assert solution.switching_times == pytest.approx([0.3], abs=1e-5)


def test_a_pickled_solution_is_whole():
    solution = solved("van_der_pol")
    copy = pickle.loads(pickle.dumps(attrs.evolve(solution, problem=None)))
    assert np.array_equal(copy.gain(3.0), solution.gain(3.0))
    assert str(copy) == str(solution)


@pytest.mark.slow
def test_a_solution_from_another_process_finds_its_gains_when_asked():
    solution, _ = pmp.solve_many([integrator()] * 2, n_jobs=2)
    assert solution.gain(0.0)[0] == pytest.approx([-np.tanh(1)], rel=1e-4)
    assert 0 < solution.state_error_estimate < 1e-4


@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
def test_a_switch_that_the_cost_hardly_sees_is_one_jump_with_no_notch(rtol):
    # The exact control is −1 until x = 0, at t = 0.5, and then 0. The cost is x¹⁰.
    entry = gallery.get("nonsmooth")
    solution = pmp.solve(entry.problem, rtol=rtol, atol=entry.atol)
    assert len(solution.switching_times) == 1
    assert solution.control(0.46) < -0.5 < solution.control(0.54)
    assert variation(solution) == pytest.approx(1, abs=0.01)
