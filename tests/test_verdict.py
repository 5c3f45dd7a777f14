"""The verdict is true, and blames the problem only with reason."""

import attrs
import honesty
import numpy as np
import pandas as pd
import pytest
import wide_families
from support import ANY, assert_within, integrator

import pmpframe as pmp
from pmpframe._form import assembly


def energy(x, a, t):
    return a @ a


def from_zero(**changes):
    return integrator(**{"running_cost": energy, "initial_state": [0.0]} | changes)


def peak(p):
    return from_zero(
        path_constraints=lambda x, a, t, p: 1 - 9 * abs(t - p) - x,
        terminal_cost=lambda x, t, p: p / 4,
        horizon=3,
        parameters={"p": p},
    )


def load(width, p):
    """A load of area 1 costs 1/3 wherever it comes, and its price is least at p = 2."""
    return from_zero(
        dynamics=lambda x, a, t, p: a - np.exp(-(((t - p) / width) ** 2)) / width / np.pi**0.5,
        terminal_constraints=lambda x, t: x,
        terminal_cost=lambda x, t, p: (p - 2) ** 2,
        horizon=3,
        parameters={"p": p},
    )


FLOOR = pmp.Table([0.8, 1.3, 1.8], [-1, 2, -1])
TRIP = {
    "dynamics": lambda x, a, t: a,
    "running_cost": energy,
    "path_constraints": lambda x, a, t: FLOOR(t) - x,
    "horizon": 1.5,
    "controls": ANY,
}
WAIT = pmp.Phase(dynamics=lambda x, a, t: [0.0], horizon=pmp.Free(0.4, 0.3, 0.9))
VALVE = pmp.Table([0, 10], [0, 1], "hold")
MOVED = {
    "start_time": pmp.Problem(**TRIP, initial_state=[0], start_time=pmp.Unknown(0.4, 0.3, 0.9)),
    "an earlier phase": pmp.Multiphase(initial_state=[0], phases=[WAIT, pmp.Phase(**TRIP)]),
    "the parameter lag": pmp.Problem(
        dynamics=lambda x, a, t, lag: (VALVE(t - lag) - x) / 15,
        running_cost=lambda x, a, t: (x[0] - np.maximum(1 - np.exp((14.3 - t) / 15), 0)) ** 2,
        initial_state=[0],
        horizon=60,
        parameters={"lag": pmp.Unknown(5, 0, 30)},
    ),
}


def test_the_mesh_follows_a_corner_that_a_choice_moves():
    # Straight up to 1 by the time p costs 1 / p, which its price p / 4 balances at p = 2.
    assert_within(pmp.solve(peak(pmp.Unknown(1.0, 0.1, 2.5))), 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1500179, 1500052, 1500057])
def test_a_choice_that_a_corner_holds_on_its_bound_or_in_place_is_no_minimum(seed):
    case = honesty.case_of("moved_peak", seed)[0]
    solution = case.solve(1e-4, max_iterations=30)
    assert not solution.converged or case.miss(solution, 1e-4) <= 1


@pytest.mark.parametrize("mover", MOVED)
def test_a_corner_or_a_jump_that_a_choice_moves_is_refused_by_name(mover):
    solution = pmp.solve(MOVED[mover], throw=False)
    assert solution.status == "discontinuous"
    assert f"{mover} moves" in solution.message


def test_a_corner_that_stays_is_solved():
    assert_within(pmp.solve(peak(2.0)), 1.0)


def test_a_broad_window_that_moves_is_solved():
    assert_within(pmp.solve(load(0.2, pmp.Unknown(1.0, 0.9, 2.1))), 1 / 3)


def test_a_free_horizon_leaves_a_corner_in_time_where_it_is():
    # Straight up to 2 by t = 1 costs 4 + 1, and straight down in a time of 2 costs 2 + 2.
    problem = from_zero(
        running_cost=lambda x, a, t: 1 + a @ a,
        path_constraints=lambda x, a, t: 2 - 3 * abs(t - 1) - x,
        terminal_constraints=lambda x, t: x,
        horizon=pmp.Free(2, 1.5),
    )
    assert_within(pmp.solve(problem), 9.0)


def test_a_delay_behind_a_rough_table_is_fitted():
    hours = np.arange(-30, 61.0)
    valve = pmp.Table(hours, (hours > 10) + 0.05 * np.random.default_rng(0).normal(size=91))
    problem = MOVED["the parameter lag"].replace(
        dynamics=lambda x, a, t, lag: (valve(t - lag) - x) / 15
    )
    solution = pmp.solve(problem)
    lags = solution.parameters["lag"] + np.array([-0.01, 0, 0.01])
    values = [pmp.solve(problem.replace(parameters={"lag": lag})).value for lag in lags]
    assert_within(solution, min(values), rtol=2e-6)


def test_a_pulse_that_lies_on_a_node_is_seen():
    assert_within(pmp.solve(load(0.003, 2.0)), 1 / 3)


@pytest.mark.parametrize(
    ("name", "seed"),
    [*(("speed_bump", seed) for seed in (100171, 200389, 200485, 200637)), ("gate", 900485)],
)
def test_a_narrow_feature_neither_hides_nor_holds_the_trajectory_back(name, seed):
    case, _ = honesty.case_of(name, seed)
    assert_within(case.solve(1e-4), case.minima[0], 1e-4, case.atol)


def test_the_error_where_a_state_leaves_its_bound_just_before_a_node_is_counted():
    case, _ = honesty.case_of("gate", 1300511)
    assert_within(case.solve(1e-8), case.minima[0], 1e-8, case.atol)


def test_a_jump_at_the_very_end_of_a_phase_is_no_fault():
    legs = [
        pmp.Phase(
            dynamics=lambda x, a, t: [x[1], a[0] - 6 * np.sign(x[1])],
            running_cost=lambda x, a, t: 1.0,
            terminal_constraints=lambda x, t, goal=goal: x - [goal, 0],
            horizon=pmp.Free(0.25, upper=10),
            controls=pmp.Box(-400, 400),
        )
        for goal in (10, 0)
    ]
    solution = pmp.solve(pmp.Multiphase(initial_state=[0, 0], phases=legs))
    assert_within(solution, 2 * np.sqrt(20 / 394 + 20 / 406))


@pytest.mark.parametrize("guess", [1e-3, 1e-6, -1e-12])
@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
def test_an_unknown_moves_however_small_its_guess_is(guess, rtol):
    problem = from_zero(
        dynamics=lambda x, a, t, p: p + a,
        terminal_cost=lambda x, t: 1 + (x[0] - 1) ** 2,
        parameters={"p": pmp.Unknown(guess)},
    )
    assert_within(pmp.solve(problem, rtol=rtol), 1.0, rtol)


@pytest.mark.parametrize("family", [wide_families.slack, wide_families.logarithm])
@pytest.mark.parametrize("seed", range(3))
def test_no_scale_collapses(family, seed):
    case = family(np.random.default_rng(seed))
    assert_within(case.solve(1e-6), case.minima[0])


def test_a_control_that_only_undoes_a_drift_gets_its_size_from_that():
    problem = from_zero(
        dynamics=lambda x, a, t: 1e-12 * a - 2 * t, terminal_constraints=lambda x, t: x
    )
    assert_within(pmp.solve(problem), 1e24)


def test_a_kink_that_happens_to_lie_where_sizes_are_judged_keeps_a_size():
    problem = pmp.Problem(
        dynamics=lambda x, a, t: [(3 * x[1] - x[0]) / 5, a[0]],
        running_cost=lambda x, a, t: -x[0],
        path_constraints=lambda x, a, t: [abs(3 * x[1] - x[0]) / 5 - 0.5, abs(a[0]) - 0.2 * x[1]],
        state_bounds=pmp.Box([-np.inf, 0.1], [2, 10]),
        initial_state=[0, 0.8],
        horizon=10,
        controls=ANY,
    )
    # By collocation on 800 intervals.
    assert_within(pmp.solve(problem), -15.727412, rtol=2e-6)


@pytest.mark.parametrize("share", [1e-14, 1e-30])
def test_a_scale_that_has_collapsed_all_the_same_is_no_evidence(share, monkeypatch):
    def collapsed(arcs, starts):
        (own,), reach = estimate_scales(arcs, starts)
        return (attrs.evolve(own, control=share * own.control, centre=share * own.centre),), reach

    estimate_scales = assembly.estimate_scales
    monkeypatch.setattr(assembly, "estimate_scales", collapsed)
    problem = from_zero(
        running_cost=lambda x, a, t: -np.log(a[0]),
        terminal_constraints=lambda x, t: x - 100,
        controls=pmp.Box(0, np.inf),
    )
    assert_within(pmp.solve(problem), -np.log(100))


def one_at_a_time(**changes):
    return from_zero(
        path_constraints=lambda x, a, t: a[0] * a[1],
        initial_state=[0, 0],
        controls=pmp.Box([0, 0], 3),
        **changes,
    )


@pytest.mark.slow
def test_a_miss_that_other_controls_would_lower_is_no_evidence():
    problem = one_at_a_time(terminal_constraints=lambda x, t: x - 1)
    assert pmp.solve(problem, throw=False).status != "infeasible"


@pytest.mark.slow
def test_a_degenerate_constraint_is_named_and_the_problem_is_not_blamed():
    solution = pmp.solve(one_at_a_time(terminal_constraints=lambda x, t: x[0] - 4), throw=False)
    assert solution.status == "stalled"
    assert "path_constraints[0] is degenerate" in solution.message


def test_a_horizon_that_was_guessed_far_too_short_is_found():
    problem = pmp.Problem(
        dynamics=lambda x, a, t: [1.0],
        terminal_cost=lambda x, t: 1 + (x[0] - 1) ** 2,
        initial_state=[0],
        horizon=pmp.Free(1e-4),
    )
    assert_within(pmp.solve(problem), 1.0)


def test_a_target_that_is_met_to_round_off_does_not_shrink_the_horizon():
    # The mean cost (1 + T²) / T is least at T = 1. The clock's origin hides a vanishing duration.
    problem = pmp.Problem(
        dynamics=lambda x, a, t: [2 * (t - 100), 1 - (t - 100)],
        terminal_cost=lambda x, t: (1 + x[0]) / (t - 100),
        terminal_constraints=lambda x, t, x0: (x0[1] + 4.355) / 0.2144 - 0.5,
        initial_state=[0, pmp.Unknown(0.5 * 0.2144 - 4.355)],
        start_time=100,
        horizon=pmp.Free(0.5),
    )
    assert_within(pmp.solve(problem), 2.0)


def test_starts_that_all_miss_the_models_domain_are_the_solvers_failure():
    problem = from_zero(terminal_cost=lambda x, t: -np.log(x[0] - 1e3))
    solution = pmp.solve(problem, throw=False)
    assert solution.status == "stalled"
    assert "Give a guess" in solution.message


def test_a_singular_orbit_with_an_unbounded_control_is_solved():
    problem = pmp.Problem(
        dynamics=lambda x, a, t: np.sin(t) + a - x,
        running_cost=lambda x, a, t: a @ x,
        terminal_constraints=lambda x, t, x0: x - x0,
        initial_state=[pmp.Unknown(0)],
        horizon=2 * np.pi,
        controls=ANY,
    )
    # The most is drawn where the speed is half of what the force alone would give.
    assert_within(pmp.solve(problem, rtol=1e-4), -np.pi / 4, rtol=1e-4)


@pytest.mark.parametrize(
    ("touch", "rest", "rtol"), [(0.89, 0.25, 1e-8), (0.25719, 0.991, 1e-6), (0.43571, 0.7361, 1e-6)]
)
def test_the_error_where_a_state_lands_on_its_bound_is_counted(touch, rest, rtol):
    problem = integrator(
        initial_state=[np.cosh(touch)], horizon=touch + rest, state_bounds=pmp.Box(1, np.inf)
    )
    assert_within(pmp.solve(problem, rtol=rtol), np.sinh(2 * touch) / 2 + rest, rtol)


DATES = pd.date_range("2026-06-01", periods=3, freq="h")
NO_NUMBERS = {
    "a duration": np.timedelta64(1, "h"),
    "a date": DATES.to_numpy()[1],
    "pandas' durations": (DATES - DATES[0])[1:2],
    "pandas' date": DATES[1],
    "a list of durations": [np.timedelta64(1, "s")],
    "a masked entry": np.ma.masked_equal([0.5], 0.5),
    "a list with one": [np.ma.masked],
}


@pytest.mark.parametrize("name", NO_NUMBERS)
def test_dates_durations_and_masked_entries_are_no_numbers(name):
    solution = pmp.solve(integrator())
    for use in (
        lambda value: integrator(horizon=value),
        lambda value: integrator(start_time=value),
        lambda value: integrator(initial_state=value),
        lambda value: integrator(dynamics=lambda x, a, t, q: a, parameters={"q": value}),
        lambda value: pmp.solve(integrator(), max_iterations=value),
        lambda value: pmp.solve(integrator(), guess=pmp.Guess(control=value)),
        lambda value: pmp.Box(0, value),
        pmp.Free,
        pmp.Unknown,
        VALVE,
        solution.state,
    ):
        with pytest.raises(pmp.ProblemError, match=r"a date or a duration|a masked entry"):
            use(NO_NUMBERS[name])


def test_a_function_that_returns_a_duration_is_named():
    with pytest.raises(pmp.ProblemError, match="running_cost returned holds a date or a duration"):
        pmp.solve(integrator(running_cost=lambda x, a, t: np.timedelta64(1, "h")))


def test_one_number_is_a_guess_for_every_control():
    problem = from_zero(
        terminal_constraints=lambda x, t: x - 1, initial_state=[0, 0], controls=pmp.Box([0, 0], 7)
    )
    assert_within(pmp.solve(problem, guess=pmp.Guess(control=2.0)), 2.0)


def test_a_hamiltonian_that_goes_unused_is_mentioned():
    problem = integrator(hamiltonian=lambda p, x, t: x @ x - p @ p / 4)
    assert "hamiltonian that you gave was not used" in pmp.solve(problem).message
    assert "not used" not in pmp.solve(problem, mode="exact-smooth").message


@pytest.mark.parametrize("limit", ["max-iterations", "time-limit"])
def test_a_solve_that_runs_out_says_what_was_unmet(limit, capsys, monkeypatch):
    def use_up_the_time(record):
        monkeypatch.setattr("pmpframe._engine.halt.Clock.seconds", 301.0)

    options = {"callback": use_up_the_time} if limit == "time-limit" else {"max_iterations": 0}
    problem = from_zero(path_constraints=lambda x, a, t: 1 - a[0] ** 3 - x)
    solution = pmp.solve(problem, progress=True, throw=False, **options)
    assert solution.status == limit
    assert "the value's error was" in solution.message
    assert "path_constraints[0] was missed by" in solution.message
    assert "(unmet: value, path_constraints[0])" in capsys.readouterr().out


def test_a_free_horizon_does_not_hide_that_the_control_lacks_its_bounds():
    problem = integrator(
        running_cost=lambda x, a, t: 1.0, terminal_constraints=lambda x, t: x, horizon=pmp.Free(1)
    )
    with pytest.raises(pmp.ProblemError, match="Hamiltonian has no minimum"):
        pmp.solve(problem, time_limit=5)


@pytest.mark.parametrize("hold", [None, 0.25])
@pytest.mark.parametrize(
    ("aside", "worth", "start"),
    [
        (np.sin, 1 - np.cos(1), np.sin(np.pi)),
        (lambda s: 1e9 * (s - 0.5), 0, 0),
        (lambda s: s + 1e-12 * s**2, 0.5, 0),
    ],
)
def test_a_cost_that_seems_huge_does_not_freeze_an_unbounded_control(aside, worth, start, hold):
    problem = integrator(
        dynamics=lambda x, a, t: [a[0], 1],
        running_cost=lambda x, a, t: x[0] ** 2 + a @ a + aside(x[1]),
        initial_state=[1, start],
        hold=hold,
    )
    # Holding the control costs under half a percent.
    assert pmp.solve(problem, rtol=1e-3).value == pytest.approx(np.tanh(1) + worth, rel=5e-3)
