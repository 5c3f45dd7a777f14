"""A sketch leads somewhere, a poor minimum is challenged, and `multistart` searches."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import ANY, assert_within, integrator

import pmpframe as pmp
from pmpframe._engine import loop, remedies
from pmpframe._engine.starts import escaping
from pmpframe._engine.verdict.fault import Fault


def swing(x, a, t):
    return [x[1], np.sin(x[0]) + a[0]]


def effort(x, a, t):
    return 2 * (1 - np.cos(x[0])) + (x[1] ** 2 + a[0] ** 2) / 10


# It is on its way up, and needs only to be caught. Left alone, it goes over the top.
RISING = pmp.Problem(
    dynamics=swing,
    running_cost=effort,
    initial_state=[np.pi / 2, -2],
    horizon=8,
    controls=pmp.Box(-0.7, 0.7),
)


def caught():
    """What a saturated PD law costs."""

    def rates(t, y):
        a = [np.clip(-3 * y[0] - 2.5 * y[1], -0.7, 0.7)]
        return [*swing(y, a, t), effort(y, a, t)]

    return solve_ivp(rates, (0, 8), [*RISING.initial_state, 0], rtol=1e-9).y[2, -1]


def test_a_minimum_where_h_is_concave_is_challenged(monkeypatch):
    solution = pmp.solve(RISING)
    assert solution.converged
    assert 0.99 * caught() < solution.value <= caught()
    assert ("rival",) in [each.actions for each in solution.history]
    monkeypatch.setattr(loop, "lower_rival", lambda *_: None)
    assert pmp.solve(RISING).value > 5 * caught()


def test_a_sketch_that_obeys_no_dynamics_is_used():
    solution = pmp.solve(RISING, guess=pmp.Guess(state=[[0, 0], [0, 0]]))
    assert solution.converged
    assert solution.value <= caught()
    assert solution.message.endswith("The guess was used.")


@pytest.mark.parametrize("guessed", [0.1, 7.0, 300.0])
def test_data_as_a_guess_lead_past_the_minima_of_an_oscillators_fit(guessed):
    t = np.linspace(0, 40, 801)
    problem = pmp.Problem(
        dynamics=lambda x, a, t, k: [x[1], -k * x[0]],
        running_cost=lambda x, a, t: 1e-3 + (x[0] - np.cos(2 * t)) ** 2,
        initial_state=[pmp.Unknown(1), pmp.Unknown(0)],
        parameters={"k": pmp.Unknown(guessed)},
        horizon=40,
    )
    data = np.column_stack([np.cos(2 * t), -2 * np.sin(2 * t)])
    solution = pmp.solve(problem, guess=pmp.Guess(state=data))
    assert_within(solution, 0.04)
    assert solution.parameters["k"] == pytest.approx(4, rel=1e-4)


def test_a_car_moves_sideways_without_driving_in_circles():
    def car(x, a, t):
        heading, steer, speed = x[2:]
        turn = speed * np.tan(steer) / 3
        return [speed * np.cos(heading), speed * np.sin(heading), turn, a[0], a[1] / 1400]

    lock = np.array([np.inf, np.inf, np.inf, 0.7, np.inf])
    problem = pmp.Problem(
        dynamics=car,
        running_cost=lambda x, a, t: 1e3 * a[0] ** 2 + a[1] ** 2,
        terminal_constraints=lambda x, t: x - [0, 2, 0, 0, 0],
        initial_state=np.zeros(5),
        horizon=30,
        controls=pmp.Box([-2, -1e4], [2, 1e4]),
        state_bounds=pmp.Box(-lock, lock),
    )
    solution = pmp.solve(problem)
    assert solution.converged
    assert np.abs(solution.state(np.linspace(0, 30, 200))[:, 2]).max() < np.pi / 2


def test_a_saddle_is_left_where_only_a_product_of_unknowns_matters():
    # Any p q = 2 lets x follow 2 t for nothing.
    problem = integrator(
        dynamics=lambda x, a, t, p: [p[0] * p[1] + a[0]],
        running_cost=lambda x, a, t: 3 + (x[0] - 2 * t) ** 2 + a[0] ** 2,
        initial_state=[0],
        parameters={"p": pmp.Unknown(np.array([1.0, -1.0, 1.0]))},
    )
    assert_within(pmp.solve(problem), 3.0)


def test_a_wholly_singular_control_needs_no_bounds():
    # A damper c matched to a force F sin t draws the mean power F² / 8c.
    problem = pmp.Problem(
        dynamics=lambda x, a, t: [x[1], (600 * np.sin(t) + a[0] - 150 * x[1] - 900 * x[0]) / 700],
        running_cost=lambda x, a, t: a[0] * x[1],
        terminal_constraints=lambda x, t, x0: x - x0,
        initial_state=[pmp.Unknown(0), pmp.Unknown(0)],
        horizon=2 * np.pi,
        controls=ANY,
    )
    assert_within(pmp.solve(problem), -2 * np.pi * 600**2 / (8 * 150))


@pytest.mark.parametrize("power", [2, 4])
def test_a_control_chatters_along_a_speed_limit_to_shed_mass(power):
    burn, limit, way = 0.02, 1.5, 8.0

    def thrusting(start, end):
        """The speed gained and the way covered from rest, with the mass 1 − burn t."""
        first, last = 1 - burn * start, 1 - burn * end
        gain = np.log(first / last) / burn
        return gain, (end - start - last * gain) / burn

    def until_limit(start):
        return (1 - (1 - burn * start) * np.exp(-burn * limit)) / burn

    def miss(brake):
        up, end = until_limit(0), until_limit(brake)
        return thrusting(0, up)[1] + limit * (end - up) - thrusting(brake, end)[1] - way

    problem = pmp.Problem(
        dynamics=lambda x, a, t: [x[1], a[0] / x[2], -burn * a[0] ** power],
        terminal_cost=lambda x, t: t,
        terminal_constraints=lambda x, t: [x[0] - way, x[1]],
        initial_state=[0, 0, 1],
        horizon=pmp.Free(7),
        controls=pmp.Box(-1, 1),
        state_bounds=pmp.Box(-np.inf, [np.inf, limit, np.inf]),
    )
    solution = pmp.solve(problem)
    assert_within(solution, until_limit(brentq(miss, 2, 10)))
    assert solution.relaxed


def test_shares_on_a_simplex_meet_a_tight_tolerance():
    # Source i costs (t − c_i)² + 9 − t², so the nearest c_i is the cheapest.
    centres = np.array([0.1, 0.3, 0.8])
    edges = np.array([0, 0.2, 0.55, 1.1])
    problem = pmp.Problem(
        dynamics=lambda x, a, t: [a @ (9 + centres * (centres - 2 * t))],
        terminal_cost=lambda x, t: x[0],
        path_equalities=lambda x, a, t: [np.sum(a) - 1],
        initial_state=[0],
        horizon=1.1,
        controls=pmp.Box(np.zeros(3), 1),
    )
    least = (9 + centres**2) @ np.diff(edges) - centres @ np.diff(edges**2)
    assert_within(pmp.solve(problem, rtol=1e-8), least, rtol=1e-8)


def ripples(u):
    """It has a minimum near each whole number. The least is 1, at 3."""
    return 2 - np.cos(2 * np.pi * u) + 0.05 * (u - 3) ** 2


def test_multistart_varies_the_duration():
    problem = integrator(
        running_cost=lambda x, a, t: a[0] ** 2,
        terminal_cost=lambda x, t: ripples(t),
        horizon=pmp.Free(2),
    )
    assert pmp.solve(problem).horizon == pytest.approx(2, abs=0.01)
    assert_within(pmp.multistart(problem, progress=False).best, 1.0)


def test_multistart_finishes_the_best_minima_and_drops_the_rest():
    problem = integrator(
        dynamics=lambda x, a, t, p: a,
        running_cost=lambda x, a, t, p: a[0] ** 2 + ripples(p),
        parameters={"p": pmp.Unknown(5, -4, 12)},
    )
    found = pmp.multistart(problem, starts=40, progress=False)
    assert_within(found.best, 1.0)
    assert 5 <= len(found.solutions) <= 6
    dropped = [each for each in found.failures if "dropped on a coarse mesh" in each.message]
    assert {each.status for each in dropped} == {"stopped"}
    assert min(each.value for each in dropped) > found.solutions[4].value - 1e-3


def test_multistart_sketches_states_that_no_random_control_reaches():
    # From here a plain solve lets the pendulum go round once more than it needs.
    problem = RISING.replace(initial_state=[2.09, -1])
    found = pmp.multistart(problem, starts=8, rtol=1e-4, progress=False)
    assert np.abs(found.best.state(np.linspace(0, 8, 50))[:, 0]).max() < 2.1


def test_a_transfer_of_several_burns_takes_few_steps():
    def orbit(x, a, t):
        r, up, on, mass = x
        rates = [on**2 / r - 1 / r**2, -up * on / r] + 0.05 * a / mass
        return [up, *rates, -0.05 * np.sqrt(a @ a)]

    problem = pmp.Problem(
        dynamics=orbit,
        terminal_cost=lambda x, t: -x[3],
        path_constraints=lambda x, a, t: [a @ a - 1],
        terminal_constraints=lambda x, t: x[:3] - [1.5, 0, 1.5**-0.5],
        initial_state=[1, 0, 1, 1],
        horizon=24,
        controls=pmp.Box([-1, -1], 1),
    )
    solution = pmp.solve(problem, rtol=1e-5)
    assert solution.converged
    # Two impulses, after Hohmann, keep the most mass. Burns of some length keep a little less.
    most = np.exp(1 - np.sqrt(1.2) - 1.5**-0.5 * (1 - np.sqrt(0.8)))
    assert most - 3e-4 < -solution.value < most
    assert sum(each.newton_steps for each in solution.history) < 400


@pytest.mark.slow
def test_a_cost_kept_as_a_state_is_not_said_to_have_no_minimum():
    step = np.repeat([1.0, 0.0], 12)

    def burgers(x, a, t):
        y, z = x[:-1], np.concatenate([[0], x[:-1], [0]])
        rates = 6.25 * (np.diff(z, 2) - z[2:] ** 2 + z[:-2] ** 2) + a
        return [*rates, ((y - step) @ (y - step) + a @ a / 20) / 50]

    problem = pmp.Problem(
        dynamics=burgers,
        terminal_cost=lambda x, t: x[-1],
        initial_state=[*step, 0],
        horizon=1,
        controls=pmp.Box(np.full(24, -np.inf), np.inf),
    )
    assert_within(pmp.solve(problem), 0.05413063727)  # By collocation on 100 intervals.


def test_blurring_that_leads_to_a_higher_minimum_is_done_again(monkeypatch):
    blurs, examine = [], remedies.examine

    def doubting(*given):
        return examine(*given)._replace(fault=Fault.LOCKED_SWITCH)

    def at_first_mirrored(system, iterate, seed):
        blurs.append(system.level)
        (own,), sign = iterate, -1 if len(blurs) == 1 else 1
        return (own._replace(**{k: sign * getattr(own, k) for k in ("nodes", "stages", "inner")}),)

    monkeypatch.setattr(remedies, "examine", doubting)
    monkeypatch.setattr(escaping, "perturbed", at_first_mirrored)
    problem = integrator(
        running_cost=lambda x, a, t: a[0] ** 2,
        terminal_cost=lambda x, t: 5 * (x[0] ** 2 - 1) ** 2 + x[0] / 2,
        initial_state=[0],
    )
    x = np.linspace(-1.1, -0.8, 100_001)
    least = (x**2 + 5 * (x**2 - 1) ** 2 + x / 2).min()
    assert_within(pmp.solve(problem, guess=pmp.Guess(control=-1.0)), least)
    assert blurs[1:] == [pytest.approx(blurs[0] / 10)]
