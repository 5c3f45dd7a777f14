"""Gains, and the closed loop that they give."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from support import ANY, LQR, double_integrator, integrator, slope, solved

import pmpframe as pmp
from pmpframe import gallery

EXACT = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-13}


def riccati(a, b, q, r, last, start, end):
    """t ↦ (K, P), for the cost xᵀ q x + uᵀ r u."""

    def rates(t, flat):
        p = flat.reshape(last.shape)
        return (p @ b @ np.linalg.solve(r, b.T @ p) - a.T @ p - p @ a - q).ravel()

    found = solve_ivp(rates, (end, start), last.ravel(), dense_output=True, **EXACT).sol
    return lambda t: (-np.linalg.solve(r, b.T @ (p := found(t).reshape(last.shape))), p)


def assert_gains(solution, exact, times, share=1e-4):
    for t, found in zip(times, solution.gain(times), strict=True):
        assert np.abs(found - exact(t)).max() <= share * np.abs(exact(t)).max(), t


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 2), st.booleans(), st.floats(-3, 3))
def test_the_gain_is_riccatis(seed, d, m, at_rest, power):
    random, unit = np.random.default_rng(seed), 10**power
    a, b, r = (
        random.normal(size=(d, d)),
        random.normal(size=(d, m)) / unit,
        np.eye(m) / 10 / unit**2,
    )
    last = np.diag(random.uniform(0.1, 30, d))
    problem = pmp.Problem(
        dynamics=lambda x, u, t: a @ x + b @ u,
        running_cost=lambda x, u, t: x @ x + u @ r @ u,
        terminal_cost=lambda x, t: x @ last @ x,
        initial_state=random.normal(size=d) * (not at_rest),
        start_time=2.0,
        horizon=3.0,
        controls=pmp.Box(np.full(m, -np.inf), np.inf),
    )
    exact = riccati(a, b, np.eye(d), r, last, 2, 5)
    assert_gains(pmp.solve(problem), lambda t: exact(t)[0], np.linspace(2, 5, 200))


@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
def test_bounds_that_are_not_reached_leave_the_gain_as_it_is(rtol):
    a, b = np.array([[0.0, 1], [0, 0]]), np.array([[0.0], [1]])
    exact = riccati(a, b, np.eye(2), np.array([[0.01]]), np.eye(2), 0, 1)
    assert_gains(pmp.solve(LQR.problem, rtol=rtol), lambda t: exact(t)[0], np.linspace(0, 1, 200))


def test_the_gain_to_a_fixed_end_is_given_until_just_before_it():
    solution = solved("double_integrator_energy")
    times = np.append(np.linspace(0, 0.99, 100), 0.998)
    assert_gains(solution, lambda t: np.array([[-6 / (1 - t) ** 2, -4 / (1 - t)]]), times)
    with pytest.warns(UserWarning, match=r"no gain from t = 0\.999 to 1: .* fixed end"):
        assert np.isnan(solution.gain(1.0)).all()
    with pytest.warns(UserWarning, match="fixed end"):
        assert solution.feedback([3, 4], 1.0) == solution.control(1.0)


def test_the_gain_looks_across_a_junction_that_drops_a_state():
    first = pmp.Phase(
        dynamics=lambda x, a, t: [x[1], a[0]],
        running_cost=lambda x, a, t: x @ x + a @ a,
        horizon=1,
        controls=ANY,
    )
    second = first.replace(dynamics=lambda x, a, t: a, reset=lambda x, t: [x[0] + 2 * x[1]])
    solution = pmp.solve(pmp.Multiphase(phases=[first, second], initial_state=[1, 0]))
    a, b = np.array([[0.0, 1], [0, 0]]), np.array([[0.0], [1]])
    exact = riccati(a, b, np.eye(2), np.eye(1), np.tanh(1) * np.outer([1, 2], [1, 2]), 0, 1)
    assert_gains(solution, lambda t: exact(t)[0], np.linspace(0, 0.999, 30))
    assert_gains(solution, lambda t: -np.tanh(2 - t), np.linspace(1, 1.9, 30))
    with pytest.raises(pmp.ProblemError, match="each phase on its own"):
        solution.gain([0.5, 1.5])


@pytest.mark.parametrize("timed", [0.0, 1.0])
def test_a_free_duration_follows_the_state(timed):
    # With the cost ∫ a² + T + timed T², a = −x/s for the s left, and x² = s² (1 + 2 timed T).
    problem = integrator(
        running_cost=lambda x, a, t: a @ a,
        terminal_cost=lambda x, t: t + timed * t**2,
        terminal_constraints=lambda x, t: x,
        horizon=pmp.Free(1),
    )
    solution = pmp.solve(problem, rtol=1e-9)
    speed = np.sqrt(1 + 2 * timed * solution.horizon)
    for t in np.array([0, 0.4, 0.8]) * solution.horizon:
        expected = -timed / (speed**2 + timed * (solution.horizon - t))
        assert solution.gain(t)[0, 0] == pytest.approx(expected, abs=1e-4)


def costs_under(problem, law, starts, steps=500):
    """By Runge and Kutta's rule, from all starts (k, d) at once."""

    def rates(y, t):
        x = y[:-1]
        a = np.broadcast_to(law(x.T, t), (len(starts), 1)).T
        return np.array([*problem.dynamics(x, a, t), problem.running_cost(x, a, t)])

    y, h = np.vstack([starts.T, np.zeros(len(starts))]), problem.horizon / steps
    for t in h * np.arange(steps):
        k1 = rates(y, t)
        k2 = rates(y + h / 2 * k1, t + h / 2)
        k3 = rates(y + h / 2 * k2, t + h / 2)
        y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + rates(y + h * k3, t + h))
    return y[-1]


@pytest.mark.parametrize(
    ("name", "sizes"), [("rayleigh", [0.2, 0.1, 0.05]), ("van_der_pol", [0.1, 0.05, 0.025])]
)
def test_the_closed_loop_loses_at_fourth_order_and_the_open_loop_at_second(name, sizes):
    problem = gallery.get(name).problem.replace(controls=ANY, horizon=2.5)
    solution = pmp.solve(problem, rtol=1e-10)
    # Both ways together have no term of odd order, which would bend the slope.
    starts = problem.initial_state + np.outer(np.outer(sizes, [1, -1]), [0.6, 0.8])
    best = [pmp.solve(problem.replace(initial_state=x), rtol=1e-11, atol=0).value for x in starts]
    closed, opened = (
        -slope(sizes, (costs_under(problem, law, starts) - best).reshape(-1, 2).sum(axis=1))
        for law in (solution.feedback, lambda x, t: solution.control(t))
    )
    assert closed == pytest.approx(4, abs=0.15)
    assert opened == pytest.approx(2, abs=0.1)


def test_a_saturated_control_is_held_and_feedback_stays_in_the_set():
    solution = solved("van_der_pol")
    during = np.linspace(*solution.switching_times + np.array([1e-9, -1e-9]), 9)
    assert not solution.gain(during).any()
    assert (solution.feedback([5, -5], during) == 1).all()
    assert solution.feedback([[9, 9], [-9, -9]], 5.0).tolist() == [[-1], [1]]
    assert solution.feedback(solution.state(5.0), 5.0) == solution.control(5.0)


def test_a_smooth_control_has_its_gain_beside_a_bang_bang_one():
    problem = integrator(
        dynamics=lambda x, a, t: [a[0], (t - 0.5) * a[1]],
        running_cost=lambda x, a, t: x[0] ** 2 + a[0] ** 2,
        terminal_cost=lambda x, t: x[1],
        initial_state=[1, 0],
        controls=pmp.Box([-9, -1], [9, 1]),
    )
    assert_gains(
        pmp.solve(problem), lambda t: np.diag([-np.tanh(1 - t), 0]), np.linspace(0, 0.95, 40)
    )


def test_a_control_on_a_mixed_constraint_follows_it():
    problem = integrator(
        running_cost=lambda x, a, t: x @ x + 0.01 * a @ a,
        path_constraints=lambda x, a, t: [-a[0] - x[0] ** 2],
    )
    solution = pmp.solve(problem)
    assert solution.gain(0.3)[0, 0] == pytest.approx(-2 / 1.3, rel=1e-4)


@pytest.mark.parametrize(
    ("make", "t", "why"),
    [
        (lambda: solved("double_integrator_time"), 0.5, "bang-bang"),
        (lambda: solved("three_level_oscillator"), 1.0, "bang-bang"),
        (lambda: solved("bryson_denham"), 0.5, "constraint on the state"),
        (lambda: pmp.solve(LQR.problem, mode="pa-softmin"), 0.5, "mode 'interior'"),
        (
            lambda: pmp.solve(LQR.problem, rtol=1e-12, max_iterations=0, throw=False),
            0.5,
            "not converge",
        ),
    ],
)
def test_where_there_is_no_gain_it_says_why(make, t, why):
    solution = make()
    with pytest.warns(UserWarning, match=why) as caught:
        assert np.isnan(solution.gain(t)).all()
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("x", "why"),
    [([1.0], "Give 2 numbers"), ([1, np.nan], "NaN"), (np.ones((3, 2)), "for each time")],
)
def test_feedback_refuses_a_faulty_state(x, why):
    with pytest.raises(pmp.ProblemError, match=why):
        solved("lqr").feedback(x, [0.1, 0.2])


def test_a_problem_without_controls_has_an_empty_gain():
    solution = pmp.solve(double_integrator(dynamics=lambda x, a, t: -x, controls=None))
    assert solution.gain([0.1, 0.2, 0.3]).shape == (3, 0, 2)
    assert solution.feedback([1, 2], 0.5).shape == (0,)
