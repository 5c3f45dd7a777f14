"""Model-predictive control."""

import gc
import weakref

import numpy as np
import pytest
from plants import PLANTS
from support import ANY, double_integrator, integrator

import pmpframe as pmp


def run(controller, rates, x, times, disturb=lambda t: 0.0, parameters=lambda t: None):
    """The states under a control that is held between the steps."""
    states = [np.array(x, dtype=float)]
    for t, period in zip(times, np.diff(times), strict=False):
        x, a = states[-1], controller.step(states[-1], t, parameters=parameters(t))
        middle = x + period / 2 * np.array(rates(x, a, t))
        states.append(x + period * np.array(rates(middle, a, t + period / 2)) + disturb(t))
    return np.array(states)


def test_each_step_gives_the_optimal_control_of_its_own_horizon():
    controller = pmp.Controller(integrator(), rtol=1e-8)
    for t, x in [(0.0, 1.0), (0.1, 0.9), (0.15, -2.0), (7.0, 0.5), (3.0, 0.4)]:
        assert controller.step([x], t) == pytest.approx([-np.tanh(1) * x], rel=1e-3)
        assert (controller.plan.start_time, controller.plan.horizon) == (t, 1)


def test_with_a_period_it_gives_the_mean_over_that():
    problem = integrator(running_cost=lambda x, a, t: (t - 0.03) * a[0], controls=pmp.Box(-1, 1))
    assert pmp.Controller(problem).step([0], 0.0) == 1
    assert pmp.Controller(problem, period=0.1, rtol=1e-8).step([0], 0.0) == pytest.approx(
        [-0.4], abs=0.01
    )


def test_a_forecast_is_read_on_the_clock_and_lasts_until_the_next():
    problem = integrator(
        running_cost=lambda x, a, t, wanted: (a[0] - wanted(t)) ** 2,
        parameters={"wanted": pmp.Table([0, 9], [0, 0])},
    )
    controller = pmp.Controller(problem)
    assert controller.step([0], 1.0) == pytest.approx([0], abs=1e-6)
    assert controller.step([0], 2.0, {"wanted": pmp.Table([0, 9], [0, 18])}) == pytest.approx(
        [4], abs=1e-4
    )
    assert controller.step([0], 2.5) == pytest.approx([5], abs=1e-4)


@pytest.mark.parametrize("effort", [0.05, 0.0])
@pytest.mark.slow
def test_the_mesh_does_not_grow_and_old_plans_are_let_go(effort):
    def rates(x, a, t):
        return [x[1], a[0] - x[0]]

    problem = double_integrator(
        dynamics=rates,
        running_cost=lambda x, a, t, aim: (x[0] - aim(t)) ** 2 + 0.1 * x[1] ** 2 + effort * a @ a,
        horizon=2,
        parameters={"aim": pmp.Table([0, 1], [0, 0])},
    )
    controller, random, sizes, plans = (
        pmp.Controller(problem, rtol=1e-4),
        np.random.default_rng(0),
        [],
        [],
    )

    def forecast(t):
        if controller.plan:
            sizes.append(len(controller.plan.mesh))
            plans.append(weakref.ref(controller.plan.phases[0].trajectory))
        knots = np.floor(t) + np.arange(4)
        return {"aim": pmp.Table(knots, 0.8 * np.sign(np.sin(np.pi / 2 * knots + 1)), "hold")}

    run(
        controller,
        rates,
        [0, 0],
        0.1 * np.arange(161),
        lambda t: 0.01 * random.normal(size=2),
        forecast,
    )
    assert np.mean(sizes[-40:]) < 1.25 * np.mean(sizes[40:80])
    gc.collect()
    assert sum(each() is not None for each in plans) <= 1


def test_the_mesh_is_kept_as_fine_as_the_control_needs():
    """Otherwise most steps would solve once more for their control's check."""
    plant = PLANTS["quadrotor"]
    controller = pmp.Controller(plant.problem(held=False), period=plant.period, rtol=1e-4)
    plans = [controller.plan for _ in plant.loop(lambda x, t, _: controller.step(x, t), 25)]
    assert np.median([plan.errors["time"] / plan.value for plan in plans]) < 1e-4 / 50


@pytest.mark.filterwarnings("ignore:A step gave")
def test_one_newton_step_a_period_controls_nearly_as_well():
    plant = PLANTS["cart-pole"]

    def cost(**budget):
        own = pmp.Controller(plant.problem(held=False), period=plant.period, rtol=1e-4, **budget)
        return sum(step[3] for step in plant.loop(lambda x, t, _: own.step(x, t), 45))

    assert cost(max_steps=1) < 1.1 * cost()


def steered(**changes):
    """x' = gain a, with |a| ≤ 1, from near 1 to 0 in a time of 2. It fails for a gain under 0.5."""
    return integrator(
        dynamics=lambda x, a, t, gain: gain * a,
        terminal_constraints=lambda x, t: x,
        horizon=2,
        controls=pmp.Box(-1, 1),
        parameters={"gain": 1.0},
        **changes,
    )


@pytest.mark.parametrize(
    ("x", "gain", "status"),
    [(0.9, 0.1, "infeasible"), (np.nan, 1.0, "error"), (0.9, np.nan, "error")],
)
def test_a_failed_step_follows_the_last_good_plan_and_the_next_recovers(x, gain, status):
    controller = pmp.Controller(steered())
    controller.step([1.0], 0.0)
    plan = controller.plan
    with pytest.warns(UserWarning, match=f"no new plan \\({status}\\)"):
        assert controller.step([x], 0.1, {"gain": gain}) == plan.control(0.1)
    assert (controller.plan, controller.status) == (plan, status)
    with pytest.warns(UserWarning, match="no new plan"):
        assert controller.step([x], 5.0, {"gain": gain}) == plan.control(2.0)
    assert controller.step([0.5], 5.1, {"gain": 1.0}) == pytest.approx(
        [-0.5 / np.tanh(2)], rel=1e-2
    )
    assert controller.status == "converged"


def test_a_step_that_runs_out_of_time_follows_the_last_plan():
    slow = pmp.Controller(steered(), time_limit=1e-6)
    slow.step([1.0], 0.0)  # With no plan to fall back on, the first step takes what it needs.
    plan = slow.plan
    with pytest.warns(UserWarning, match="time-limit"):
        assert slow.step([0.9], 0.1) == plan.control(0.1)


@pytest.mark.filterwarnings("ignore:A step gave")
@pytest.mark.parametrize("hold", [None, 0.1])
def test_the_plan_may_be_set(hold):
    controller = pmp.Controller(integrator(hold=hold))
    first, plan = controller.step([1], 0.0), controller.plan
    controller.step([-2], 0.0)
    controller.plan = plan
    assert controller.plan is plan
    assert controller.step([np.nan], 0.0) == pytest.approx(first, rel=1e-3)
    assert controller.step([2], 0.1) == pytest.approx(2 * first, rel=1e-3)
    controller.plan = None
    with pytest.raises(pmp.ProblemError, match="holds NaN"):
        controller.step([np.nan], 0.2)
    for t in (0.2, 0.3):
        assert controller.step([-1], t) == pytest.approx(-first, rel=1e-3)
    with pytest.raises(pmp.ProblemError, match="Solution or None"):
        controller.plan = 3


def test_a_first_step_that_fails_raises():
    with pytest.raises(pmp.ConvergenceError):
        pmp.Controller(steered()).step([1.0], 0.0, {"gain": 0.1})


@pytest.mark.parametrize(
    ("call", "why"),
    [
        (lambda: pmp.Controller(steered(), rtoll=1e-3), "no option 'rtoll'"),
        (lambda: pmp.Controller(steered(), time_limit=0), "time_limit"),
        (lambda: pmp.Controller(steered(), max_steps=0), "max_steps"),
        (lambda: pmp.Controller(steered()).step([1, 2], 0), "2 entries"),
        (lambda: pmp.Controller(steered()).step([1], [0, 1]), "one number"),
        (lambda: pmp.Controller(steered()).step([1], 0, {"gian": 1}), "no parameter 'gian'"),
    ],
)
def test_a_faulty_call_is_refused(call, why):
    with pytest.raises(pmp.ProblemError, match=why):
        call()


PUSHED = {"running_cost": lambda x, a, t: (x[0] - 2) ** 2 + 0.1 * a @ a, "horizon": 2}
LIMITS = {"state_bounds": pmp.Box(-np.inf, 1), "path_constraints": lambda x, a, t: [x[0] ** 3 - 1]}


@pytest.mark.parametrize("kind", LIMITS)
def test_noise_does_not_carry_the_state_ever_further_beyond_its_bound(kind):
    problem = integrator(**PUSHED, controls=pmp.Box(-1, 1), **{kind: LIMITS[kind]})
    controller = pmp.Controller(problem, rtol=1e-4)
    states = run(controller, problem.dynamics, [1.01], 0.05 * np.arange(40), lambda t: 0.002)
    assert controller.status == "converged"
    assert 1 < states[-1, 0] < 1.005


@pytest.mark.parametrize("speed", [-0.02, 0.0, 0.02])
def test_a_position_just_beyond_its_bound_is_led_back(speed):
    problem = double_integrator(**PUSHED, state_bounds=pmp.Box(-np.inf, [1, 9]))
    controller = pmp.Controller(problem, rtol=1e-4)
    controller.step([1.002, speed], 0.0)
    assert controller.plan.state(0.0) == pytest.approx([1.002, speed])
    assert controller.plan.state(np.linspace(1, 2, 20))[:, 0].max() < 1 + 1e-4


def mission(horizon, **more):
    out = pmp.Phase(
        dynamics=lambda x, a, t, drift: a + drift,
        running_cost=lambda x, a, t: 1 + a @ a,
        terminal_constraints=lambda x, t: x - 1,
        horizon=horizon,
        controls=ANY,
        state_names=["place"],
        **more,
    )
    back = pmp.Phase(
        reset=lambda x, t: [x[0], 0],
        dynamics=lambda x, a, t: [a[0], 1],
        running_cost=lambda x, a, t: a @ a,
        terminal_constraints=lambda x, t: x[0],
        horizon=2,
        controls=ANY,
    )
    return pmp.Multiphase(phases=[out, back], initial_state=[0], parameters={"drift": 0.0})


@pytest.mark.parametrize("horizon", [1.0, pmp.Free(3, 0.5, 9)])
def test_a_mission_keeps_its_clock_and_drops_the_phases_that_are_over(horizon):
    controller = pmp.Controller(mission(horizon))
    for t in (0.0, 0.3, 0.9):
        assert controller.step([t], t) == pytest.approx([1], rel=1e-3)
        assert controller.plan.final_time == pytest.approx(3, abs=1e-3)
    assert controller.step([0.9, 0.5], 1.5) == pytest.approx([-0.6], rel=1e-3)
    assert (controller.phase, len(controller.plan.phases)) == (1, 1)
    with pytest.warns(UserWarning, match="ended"):
        assert controller.step([0, 2], 3.5) == pytest.approx([-0.6], rel=1e-3)


def test_a_mission_with_a_budget_is_refused_since_each_step_would_spend_it_anew():
    with pytest.raises(pmp.ProblemError, match="Make it a state"):
        pmp.Controller(mission(1.0, integrals=[pmp.Integral(lambda x, a, t: a @ a, upper=4)]))
