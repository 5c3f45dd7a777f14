"""No answer is converged and wrong."""

import numpy as np
import pytest
from disguises import Case, classical, other_units
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from support import assert_within, integrator, solved

import pmpframe as pmp
from pmpframe import gallery
from pmpframe_plugins.policies import error_budget

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
tolerances = st.sampled_from([1e-3, 1e-6, 1e-8])


@given(generators, st.integers(1, 4), st.integers(1, 2), tolerances)
def test_random_regulators_match_riccati(random, d, m, rtol):
    flow, steer, start = (
        random.normal(size=(d, d)),
        random.normal(size=(d, m)),
        random.normal(size=d),
    )
    effort, horizon = 10 ** random.uniform(-3, 1), 10 ** random.uniform(-1, 1)

    def riccati(t, flat):
        p = flat.reshape(d, d)
        return (flow.T @ p + p @ flow + np.eye(d) - p @ steer @ steer.T @ p / effort).ravel()

    to_go = solve_ivp(riccati, (0, horizon), np.eye(d).ravel(), "DOP853", rtol=1e-12, atol=1e-14)
    problem = pmp.Problem(
        dynamics=lambda x, a, t: flow @ x + steer @ a,
        running_cost=lambda x, a, t: x @ x + effort * (a @ a),
        terminal_cost=lambda x, t: x @ x,
        initial_state=start,
        horizon=horizon,
        controls=pmp.Box(np.full(m, -np.inf), np.inf),
    )
    assert_within(pmp.solve(problem, rtol=rtol), start @ to_go.y[:, -1].reshape(d, d) @ start, rtol)


@pytest.mark.slow
@given(generators, st.sampled_from([0.0, 0.03, 1.0]), tolerances)
def test_a_cost_built_around_a_known_control(random, effort, rtol):
    """With ℓ = −dV/dt + (a term that is least at a*), the value is V(x0, 0) plus that term's."""
    bend, rate, phase, weight = random.uniform(0.5, 2.0, 4) * [1, 3, 1, 1]
    horizon, start = random.uniform(1, 3), random.normal(size=2)

    def dynamics(x, a, t):
        return np.array([x[1], a[0] - bend * np.sin(x[0])])

    def potential(x, t):
        return weight * (np.cos(x[0]) + x[1] ** 2 / 2) + t * x[0]

    def wish(t):
        return 2 * np.sin(rate * t + phase)

    def running_cost(x, a, t):
        slope = np.array([t - weight * np.sin(x[0]), weight * x[1]])
        return effort * a[0] ** 2 / 2 - wish(t) * a[0] - slope @ dynamics(x, a, t) - x[0]

    t = np.linspace(0, horizon, 2_000_001)
    best = np.clip(wish(t) / (effort or 1e-300), -1, 1)
    true = potential(start, 0) + np.trapezoid(effort * best**2 / 2 - wish(t) * best, t)
    problem = pmp.Problem(
        dynamics=dynamics,
        running_cost=running_cost,
        terminal_cost=potential,
        initial_state=start,
        horizon=horizon,
        controls=pmp.Box(-1, 1),
    )
    assert_within(pmp.solve(problem, rtol=rtol), true, rtol)


@pytest.mark.slow
# A ball does not stay a ball when each control has its own unit.
@pytest.mark.parametrize("name", sorted(set(classical()) - {"attitude"}))
def test_units_change_neither_the_verdict_nor_the_value(name):
    entry, expected = gallery.get(name), solved(name)

    @settings(max_examples=8)
    @given(generators)
    def holds(random):
        case = other_units(Case(entry.problem, (expected.value,), entry.atol), random)
        solution = case.solve(1e-6, time_limit=20)
        assert solution.converged, solution.message
        assert case.miss(solution, 1e-6) <= 2

    holds()


def test_multistart_ranks_the_double_wells_minima():
    found = pmp.multistart(gallery.get("double_well").problem, starts=16, seed=0)
    assert [each.value for each in found.solutions] == pytest.approx(
        [-1.8393583, -5 / 12], abs=2e-6
    )
    assert found.best is found.solutions[0]


def test_the_double_wells_third_extremal_is_no_minimum():
    # p = g'(1 − p/γ), solved for the end state between the wells.
    end = sorted(np.roots([1, 1, -2 + 0.19, -0.19]).real)[1]
    guess = pmp.Guess(state=[1, end], control=end - 1, costate=0.19 * (1 - end))
    problem = gallery.get("double_well").problem
    there = pmp.solve(problem, mode="exact-smooth", guess=guess, max_iterations=0, throw=False)
    assert there.value == pytest.approx(0.1046417, abs=1e-7)
    assert (there.converged, there.second_order) == (False, "saddle")
    for mode in ("exact-smooth", "interior"):
        left = pmp.solve(problem, mode=mode, guess=guess)
        assert left.second_order == "minimum"
        assert min(abs(left.value - value) for value in (-1.8393583, -5 / 12)) < 1e-5


def test_a_symmetric_start_is_left_and_both_mirror_images_are_found():
    problem = integrator(
        running_cost=lambda x, a, t: a @ a,
        terminal_cost=lambda x, t: (x @ x - 1) ** 2,
        initial_state=[0],
    )
    solution = pmp.solve(problem)
    assert_within(solution, 0.75)
    assert any("saddle" in record.actions for record in solution.history)
    ends = [each.state(1.0)[0] for each in pmp.multistart(problem).solutions]
    assert sorted(ends) == pytest.approx([-(0.5**0.5), 0.5**0.5], abs=1e-3)


@pytest.mark.parametrize(("horizon", "status"), [(1.5, "converged"), (1.7, "saddle")])
def test_the_conjugate_point_at_half_pi_is_found(horizon, status):
    problem = integrator(
        running_cost=lambda x, a, t: a @ a - x @ x, initial_state=[0], horizon=horizon
    )
    assert pmp.solve(problem, throw=False).status == status


RELAXED = {
    "finite": (
        integrator(running_cost=lambda x, a, t: x @ x, horizon=2, controls=pmp.FiniteSet([-1, 1])),
        1 / 3,
    ),
    "concave": (
        integrator(running_cost=lambda x, a, t: x @ x - a @ a, horizon=2, controls=pmp.Box(-1, 1)),
        -5 / 3,
    ),
    "two wells": (
        integrator(
            running_cost=lambda x, a, t: x @ x + (1 - a @ a) ** 2 + 1,
            initial_state=[0],
            controls=pmp.Box(-2, 2),
        ),
        1.0,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RELAXED)
def test_a_chattering_optimum_says_so_and_is_recovered(name):
    problem, value = RELAXED[name]
    solution = pmp.solve(problem)
    assert_within(solution, value)
    assert solution.relaxed
    assert "relaxed" in str(solution)
    recovery = solution.recover()
    assert value <= recovery.cost <= value + 1e-4
    assert np.abs(recovery.control(np.linspace(0, 1, 777))) == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
def test_brief_chattering_is_reported_too():
    # Luus's example. Its cost is not convex in the control, but only during a short stretch.
    problem = integrator(
        dynamics=lambda x, a, t: [x[1], 16 * t - 8 - x[2] * a[0], a[0]],
        running_cost=lambda x, a, t: (
            x[:2] @ x[:2] + 5e-4 * (x[1] + 16 * t - 8 - 0.1 * x[2] * a[0] ** 2) ** 2
        ),
        initial_state=[0, -1, -np.sqrt(5)],
        controls=pmp.Box(-4, 10),
    )
    solution = pmp.solve(problem, rtol=1e-3)
    assert solution.relaxed
    assert solution.recover().cost == pytest.approx(solution.value, rel=1e-3)


def test_a_local_minimiser_in_the_control_is_not_accepted():
    # The well near a = 0.3 catches a descent from the middle, but the one near a = −2.8 is deeper.
    def cost(a):
        return -np.exp(-((a - 0.3) ** 2)) - 2 * np.exp(-20 * (a + 2.8) ** 2)

    problem = integrator(running_cost=lambda x, a, t: cost(a[0]), controls=pmp.Box(-3, 3))
    assert_within(pmp.solve(problem), cost(np.linspace(-2.81, -2.79, 20001)).min())


def test_a_jump_in_the_state_is_not_called_converged():
    problem = integrator(
        running_cost=lambda x, a, t: a @ a + np.where(x[0] < 1.5, 3, 0),
        terminal_cost=lambda x, t: 5 * (x[0] - 2) ** 2,
    )
    assert pmp.solve(problem, throw=False).status == "discontinuous"


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        integrator(
            dynamics=lambda x, a, t: x**2 + a, initial_state=[2], horizon=3, controls=pmp.Box(-1, 1)
        ),
        integrator(
            running_cost=lambda x, a, t: a @ a,
            terminal_constraints=lambda x, t: x,
            horizon=pmp.Free(1),
        ),
    ],
    ids=["every trajectory blows up", "longer is always better"],
)
def test_a_problem_without_an_optimum_does_not_converge(problem):
    assert not pmp.solve(problem, throw=False).converged


def test_a_wrong_hamiltonian_is_caught():
    problem = integrator(hamiltonian=lambda p, x, t: x @ x - p @ p / 2)
    with pytest.raises(pmp.ConvergenceError, match="hamiltonian"):
        pmp.solve(problem, mode="exact-smooth")


def test_a_tolerance_below_round_off_is_not_claimed():
    assert not pmp.solve(integrator(), rtol=1e-17, atol=0, throw=False).converged


def test_the_control_on_a_singular_arc_and_its_switches():
    solution = solved("catalyst_mixing")
    # The closed form: a = 0.2271 between t = 0.1363 and t = 0.7252.
    assert solution.control(np.linspace(0.2, 0.65, 300))[:, 0] == pytest.approx(0.2271, abs=5e-3)
    assert solution.switching_times == pytest.approx([0.1363, 0.7252], abs=2e-3)


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("three_level_oscillator", np.pi / 6 * np.array([1, 5, 7, 11, 13, 17])),
        ("double_integrator_time", [1.0]),
        ("late_burn", [2 - np.log(2)]),
        ("rayleigh", []),
    ],
)
def test_switching_times(name, times):
    assert solved(name).switching_times == pytest.approx(times, abs=1e-3)


def test_an_angle_does_not_jump_by_a_turn():
    solution = solved("zermelo")
    assert (
        np.abs(np.diff(solution.control(np.linspace(0, solution.horizon, 200))[:, 0])).max() < 0.2
    )


def test_a_kick_by_one_stage_is_charged_to_the_estimate(monkeypatch):
    # By this route the chain ends with a spike in its slope, which no reading of H shows.
    monkeypatch.setattr(error_budget, "_AFTER_EASY", 0.003)
    monkeypatch.setattr(error_budget, "_SHORT_MESH", 0)
    entry, box = gallery.get("hanging_chain"), pmp.Box(-1e4, 1e4)
    assert_within(pmp.solve(entry.problem.replace(controls=box, state_bounds=box)), entry.reference)


@pytest.mark.parametrize("rtol", [1e-6, 1e-8])
@pytest.mark.parametrize("horizon", [0.45, 0.82, 0.855, 1.15])
def test_a_flat_target_that_is_stated_twice_is_met(horizon, rtol):
    problem = pmp.Problem(
        dynamics=lambda x, a, t: [x[1], a[0]],
        running_cost=lambda x, a, t: a @ a,
        terminal_constraints=lambda x, t: [(x @ x) ** 2] * 2,
        initial_state=[1, 0],
        horizon=horizon,
        controls=pmp.Box(-np.inf, np.inf),
    )
    assert_within(pmp.solve(problem, rtol=rtol), 12 / horizon**3, rtol)
