"""Predictive control of held problems: the warm loop, and what happens when it is not enough."""

import copy
import gc
import sys
import warnings
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import numpy as np
import pytest
from held_models import Linear
from hypothesis import given
from hypothesis import strategies as st
from plants import PLANTS
from receding import CASES, PERIOD, closed_loop, needs_library, oscillator, stated_at, tracking
from scipy.special import erf
from support import double_integrator, integrator

import pmpframe as pmp
from pmpframe._library import binding

WARM = "Newton's method has converged on the fixed grid."


def is_warm(controller):
    """Whether the last step was the loop's, where there is one."""
    return controller.status == "converged" and (not binding or controller.message.startswith(WARM))


@pytest.fixture
def quiet():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A step gave")
        yield


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 2), st.booleans())
def test_each_step_solves_its_quadratic_programme_in_any_units(seed, states, controls, even):
    starts = np.arange(8) / 8 if even else [0, 0.1, 0.3, 0.4, 0.7]
    case, limits = Linear(seed, states, controls, starts, 1.0, decades=8), (0.5, 0.15, 0.3)
    previous, random = np.full(controls, 0.2), np.random.default_rng(seed)
    controller = pmp.Controller(case.problem(*limits, previous), rtol=1e-8, atol=0)
    for k in range(5):
        a = controller.step(case.x * case.start, case.t * starts[1] * k) / case.a
        assert is_warm(controller) or not k
        assert a == pytest.approx(
            case.programme(*limits, previous[:, None])[1][0] / case.a, abs=3e-4
        )
        case.start = next(case.pieces())[0] @ np.append(case.start, a)
        case.start, previous = case.start + 0.1 * random.normal(size=states), a


@pytest.mark.parametrize("name", CASES)
def test_each_kind_of_problem_gets_the_control_of_a_whole_solve(name):
    case, previous = CASES[name], None
    controller = pmp.Controller(case.problem)
    for k, (x, t, given_now, a) in enumerate(closed_loop(case, controller, 6)):
        assert is_warm(controller) or not k
        if k in (1, 5):
            whole = pmp.solve(stated_at(case.problem, x, t, given_now, previous), rtol=1e-8)
            assert a == pytest.approx(whole.control(t), abs=3e-3)
        previous = a
    plan = controller.plan
    assert (plan.status, plan.start_time, controller.plan) == ("converged", t, plan)
    assert abs(plan.value - whole.value) <= plan.error_estimate + whole.error_estimate


@needs_library
def test_later_steps_trace_nothing_and_keep_nothing():
    case = CASES["a linear forecast"]
    steps, called, kept = closed_loop(case, pmp.Controller(case.problem), 2000), set(), []
    next(steps)
    sys.setprofile(lambda frame, *_: called.add(frame.f_code))
    try:
        deque(islice(steps, 20), 0)
    finally:
        sys.setprofile(None)
    assert case.problem.running_cost.__code__ not in called
    for _ in range(3):
        deque(islice(steps, 600), 0)
        gc.collect()
        kept.append(sys.getallocatedblocks())
    assert kept[2] - kept[1] < 100


def test_a_table_whose_values_are_assigned_is_a_new_forecast():
    table = pmp.Table([0, 9], [0.0, 0.0])
    problem = integrator(
        running_cost=lambda x, a, t, aim: (a[0] - aim(t)) ** 2, parameters={"aim": table}, hold=0.2
    )
    controller = pmp.Controller(problem)
    controller.step([0], 0.0)
    table.values = [3.0, 3.0]
    assert controller.step([0], 0.2) == pytest.approx([3], abs=1e-4)
    assert is_warm(controller)


LINE = pmp.Table([0, 1, 9], [3.0, 3.0, 3.0])
UNSERVED = {
    "more knots": (lambda aim, t: aim(t), pmp.Table(np.arange(9), np.full(9, 2.0))),
    "another kind": (lambda aim, t: aim(t), pmp.Table([0, 9], [2.0, 7.0], "hold")),
    "read at a number": (lambda aim, t: aim(0.5), pmp.Table([0, 1, 9], [2.0, 2.0, 2.0])),
    "asked for its values": (lambda aim, t: aim.values[0], pmp.Table([0, 1, 9], [2.0, 0, 0])),
}


@pytest.mark.parametrize("name", UNSERVED)
def test_a_forecast_that_the_trace_cannot_take_is_traced_anew(name):
    read, new = UNSERVED[name]
    controller = pmp.Controller(
        integrator(
            running_cost=lambda x, a, t, aim: (a[0] - read(aim, t)) ** 2,
            parameters={"aim": LINE},
            hold=0.2,
        )
    )
    for t, table, right in [(0.0, LINE, 3), (0.2, LINE, 3), (0.4, new, 2), (0.6, new, 2)]:
        assert controller.step([0], t, {"aim": table}) == pytest.approx([right], abs=1e-4)
    assert is_warm(controller)


def test_the_price_of_a_kink_may_change_its_sign():
    problem = integrator(
        running_cost=lambda x, a, t, price: (a[0] - 1) ** 2,
        path_constraints=lambda x, a, t, price: price * abs(a[0] - 0.9) - price / 2,
        parameters={"price": 1.0},
        controls=pmp.Box(1, 2),
        hold=0.5,
    )
    controller = pmp.Controller(problem)
    assert controller.step([0], 0.0) == pytest.approx([1], abs=2e-3)
    assert controller.step([0], 0.5, {"price": -1.0}) == pytest.approx([1.4], abs=2e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {"dynamics": lambda x, a, t: [x[1], a[0] - erf(x[0])]},
        {"horizon": pmp.Free(1, 0.5, 2), "hold": pmp.Hold(pieces=5)},
    ],
)
def test_what_the_loop_cannot_serve_is_solved_whole(changes):
    problem = oscillator(**changes)
    controller = pmp.Controller(problem)
    controller.step([1, 0], 0.0)
    whole = pmp.solve(problem.replace(initial_state=[0.9, -0.2]))
    assert controller.step([0.9, -0.2], 0.1) == pytest.approx(whole.control(0), abs=3e-3)


def test_a_start_at_rest_does_not_leave_the_grid_too_coarse():
    """The model turns by four radians in a piece, which a plan that rests does not show."""
    problem = oscillator(
        dynamics=lambda x, a, t: [40 * x[1], 40 * (a[0] - x[0])], initial_state=[0, 0], horizon=0.5
    )
    controller = pmp.Controller(problem)
    controller.step([0, 0], 0.0)
    whole = pmp.solve(problem.replace(initial_state=[1, 0]), rtol=1e-8)
    assert controller.step([1, 0], 0.1) == pytest.approx(whole.control(0), abs=3e-3)
    assert controller.status == "converged"


def test_data_that_jump_where_a_piece_begins_count_on_their_own_side():
    start, times = 1.7e9, 0.1 * np.arange(30)
    price = pmp.Table(start + times, np.arange(30) % 2, "hold")
    problem = integrator(running_cost=lambda x, a, t: (a[0] - price(t)) ** 2, hold=0.1)
    controller = pmp.Controller(problem, rtol=1e-4, atol=1e-4)
    for k, t in enumerate(start + times[:8]):
        assert controller.step([0], t) == pytest.approx([k % 2], abs=1e-3)


@pytest.mark.parametrize("times", [[0.1, 0.0, -5.0], [0.1, 0.7, 40.0], [0.0, 0.013, 0.04]])
def test_time_may_run_backwards_skip_or_stand_still(times):
    problem = tracking(1.0, lambda aim, t: aim * np.sin(t))
    controller = pmp.Controller(problem)
    controller.step([1, 0], 0.0)
    for t in times:
        whole = pmp.solve(problem.replace(initial_state=[0.8, 0.1], start_time=t))
        assert controller.step([0.8, 0.1], t) == pytest.approx(whole.control(t), abs=3e-3)
        assert is_warm(controller)


@pytest.mark.parametrize(("x", "aim"), [([np.nan, 0], 0.5), ([np.inf, 0], 0.5), ([1, 0], np.nan)])
def test_a_faulty_measurement_or_parameter_follows_the_plan(x, aim):
    problem = tracking(0.5, lambda aim, t: aim).replace(hold=pmp.Hold(PERIOD, max_move=0.05))
    controller = pmp.Controller(problem)
    last, plan = controller.step([1, 0], 0.0), controller.plan
    with pytest.warns(UserWarning, match=r"no new plan \(error\)") as caught:
        for t in (0.1, 0.2, 0.3):
            last = controller.step(np.array(x), t, {"aim": aim})
            assert last == pytest.approx(plan.control(t), abs=3e-3)
        assert abs(controller.step(x, 9.0, {"aim": aim}) - last) <= 0.05
    assert (len(caught), controller.status, controller.plan) == (2, "error", plan)
    controller.step([1, 0], 9.1)
    assert is_warm(controller)


@pytest.mark.parametrize("budget", [{}, {"max_steps": 10}])
def test_a_wild_measurement_leaves_no_trace(budget, quiet):
    problem = integrator(state_bounds=pmp.Box(0.9, np.inf), hold=0.2)
    controller, right = pmp.Controller(problem, **budget), pmp.solve(problem).control(0)
    controller.step([1], 0.0)
    controller.step([1e9], 0.2)
    for t in 0.2 * np.arange(2, 12):
        a = controller.step([1], t)
    assert (controller.status, a) == ("converged", pytest.approx(right, abs=3e-3))


@needs_library
def test_the_end_of_an_economic_plan_is_not_shifted():
    """At its steady state, the last plan is then the answer."""
    plant = PLANTS["reactor"]._replace(noise=np.zeros(4))
    controller = pmp.Controller(plant.problem(), rtol=1e-4, max_steps=1)
    with warnings.catch_warnings(action="ignore"):
        steps = plant.loop(lambda x, t, _: controller.step(x, t), 100)
        statuses = [controller.status for _ in steps]
    assert set(statuses[70:]) == {"converged"}


@needs_library
def test_a_plan_that_wastes_fuel_by_its_kink_is_not_taken(quiet):
    """Once fuel is a burden, a height above |a| would burn it at no cost."""
    problem = integrator(
        dynamics=lambda x, a, t: [a[0], -abs(a[0])],
        running_cost=lambda x, a, t: (a[0] - 0.5) ** 2,
        terminal_cost=lambda x, t, price: price * (x[1] + 2) + (x[1] + 2) ** 2 * (price > 0),
        initial_state=[0, 1],
        controls=pmp.Box(-1, 1),
        parameters={"price": -0.2},
        hold=0.25,
    )
    controller = pmp.Controller(problem, rtol=1e-4, time_limit=0.2)
    assert controller.step([0, 1], 0.0) == pytest.approx([0.4], abs=1e-2)
    a = controller.step([0, 1], 0.25, {"price": 0.2})
    assert controller.status != "converged" or a == pytest.approx([1], abs=1e-2)


@pytest.mark.parametrize("budget", [{"max_steps": 1}, {"time_limit": 1e-9}])
@needs_library
def test_unfinished_steps_add_up_and_warn_once(budget):
    plant = PLANTS["cart-pole"]._replace(max_move=4.0)
    free, short = (pmp.Controller(plant.problem(), **own) for own in ({}, budget))
    with pytest.warns(UserWarning, match="has not converged") as caught:
        runs = [
            list(plant.loop(lambda x, t, _, own=own: own.step(x, t), 59)) for own in (free, short)
        ]
    costs, controls = [sum(step[3] for step in run) for run in runs], [step[2] for step in runs[1]]
    assert (len(caught), costs[1]) == (1, pytest.approx(costs[0], rel=0.05))
    assert np.abs(controls).max() <= 10
    assert np.abs(np.diff(controls, axis=0)).max() <= 4


@needs_library
def test_one_step_a_period_still_flies_round_an_obstacle(quiet):
    """That fails unless a shortened step is followed by a damped one."""
    plant = PLANTS["obstacle"]

    def cost(**budget):
        own = pmp.Controller(plant.problem(), rtol=1e-4, atol=1e-6, **budget)
        steps = plant.loop(lambda x, t, aim: own.step(x, t, {"aim": aim}), 420)
        return sum(step[3] for step in steps)

    assert cost(max_steps=1) < 1.15 * cost()


@pytest.mark.parametrize("hold", [None, PERIOD])
def test_an_unfinished_step_is_gone_on_with(hold, quiet):
    problem, statuses = oscillator(hold=hold), []
    controller = pmp.Controller(problem, max_steps=2, rtol=1e-4)
    controller.step([1, 0], 0.0)
    while "converged" not in statuses[1:] and len(statuses) < 20:
        a = controller.step([-1.5, 1], 0.0)
        statuses.append(controller.status)
    assert (set(statuses[:-1]), statuses[-1]) == ({"max-steps"}, "converged")
    whole = pmp.solve(problem.replace(initial_state=[-1.5, 1]))
    assert a == pytest.approx(whole.control(0), abs=0.03)


PUSHED = {"running_cost": lambda x, a, t: (x[0] - 2) ** 2 + 0.1 * a @ a, "horizon": 2}


def test_noise_does_not_carry_the_state_ever_further_beyond_its_bound():
    problem = integrator(**PUSHED, controls=pmp.Box(-1, 1), state_bounds=pmp.Box(-9, 1), hold=0.05)
    controller, x = pmp.Controller(problem, rtol=1e-4), np.array([1.01])
    for t in 0.05 * np.arange(30):
        x = x + 0.05 * controller.step(x, t) + 0.002
        assert controller.status == "converged"
    assert 1 < x[0] < 1.005


@needs_library
@pytest.mark.parametrize(("x", "status"), [([0.9999, 0.05], "converged"), ([0.9, 2], "infeasible")])
def test_a_state_that_is_bound_to_leave_is_braked_as_hard_as_it_may_be(x, status, quiet):
    hold = pmp.Hold(0.05, max_move=0.6)
    problem = double_integrator(**PUSHED, state_bounds=pmp.Box(-9, [1, 9]), hold=hold)
    controller = pmp.Controller(problem, rtol=1e-4)
    before = controller.step([0.0, 0.0], 0.0)
    assert controller.step(x, 0.05) == pytest.approx(before - 0.6, abs=1e-3)
    assert (controller.status, "misses state_bounds[0]" in controller.message) == (status, True)
    assert controller.plan.converged
    controller.step([0.0, 0.0], 0.1)
    assert is_warm(controller)


def test_a_constraint_that_had_to_give_way_is_firm_again_at_once(quiet):
    bounds, x = pmp.Box(-np.inf, [1, np.inf]), [0.9, 0.2]
    problem = double_integrator(**PUSHED, state_bounds=bounds, hold=0.1)
    controller = pmp.Controller(problem, time_limit=0.1 if binding else 1)
    for t, own in enumerate([x, [0.9, 300], [0.9, 300], x]):
        a = controller.step(own, t / 10)
    whole = pmp.solve(problem.replace(initial_state=x))
    assert (controller.status, a) == ("converged", pytest.approx(whole.control(0), abs=3e-3))
    assert "misses" not in controller.message


def test_a_target_at_the_edge_of_its_reach_is_not_called_infeasible():
    problem = integrator(
        dynamics=lambda x, a, t: np.sin(a),
        running_cost=lambda x, a, t: a @ a,
        terminal_constraints=lambda x, t: x,
        initial_state=[0.5],
        hold=0.25,
    )
    controller = pmp.Controller(problem, rtol=1e-8)
    controller.step([0.5], 0.0)
    assert controller.step([0.9999], 0.25) == pytest.approx([-np.arcsin(0.9999)], abs=5e-3)
    assert is_warm(controller)


@needs_library
def test_a_whole_solve_recovers_a_loop_that_is_lost():
    """The last plan lies where the model is now undefined."""
    problem = integrator(
        running_cost=lambda x, a, t, floor: a @ a + x[0] - np.log(x[0] - floor),
        parameters={"floor": 0.0},
        hold=0.25,
    )
    controller = pmp.Controller(problem)
    controller.step([1.0], 0.0)
    whole = pmp.solve(problem.replace(initial_state=[10.5], parameters={"floor": 10.0}))
    assert controller.step([10.5], 0.25, {"floor": 10}) == pytest.approx(whole.control(0), abs=3e-3)
    assert controller.status == "converged"
    assert controller.message.startswith("A whole solve has recovered")
    controller.step([10.6], 0.5)
    assert is_warm(controller)


def test_two_controllers_on_two_threads_do_as_each_does_alone():
    def run(name):
        steps = closed_loop(CASES[name], pmp.Controller(CASES[name].problem), 200 if binding else 5)
        return np.array([a for *_, a in steps])

    names = ["a linear forecast", "a linear forecast", "moves", "an array"]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(run, names))
    assert all(map(np.array_equal, together, map(run, names)))


def test_a_copy_goes_on_as_the_controller_does():
    controller = pmp.Controller(CASES["moves"].problem)
    list(closed_loop(CASES["moves"], controller, 3))
    twin = copy.deepcopy(controller)
    assert twin.step([0.7, -0.3], 0.3) == pytest.approx(controller.step([0.7, -0.3], 0.3), abs=3e-3)


@pytest.mark.slow
@needs_library
@pytest.mark.parametrize("name", PLANTS)
def test_a_long_noisy_run_with_kicks_never_leaves_the_loop(name):
    controller = pmp.Controller(PLANTS[name].problem(), rtol=1e-4, atol=1e-6)
    steps = PLANTS[name].loop(lambda x, t, aim: controller.step(x, t, {"aim": aim}), 1000)
    next(steps)
    assert all(is_warm(controller) for _ in steps)
