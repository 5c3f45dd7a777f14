"""Tables: their values, their knots in time, their cost and their faults."""

import pickle

import numpy as np
import pandas as pd
import pytest
from batteries import battery, linear_programme, prices
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, interpolate, optimize
from support import assert_within, integrator

import pmpframe as pmp
from pmpframe._calculus.traced import remembered
from pmpframe._compose import walking
from pmpframe.plugin import Model

KINDS = ("linear", "hold", "cubic")
HOURS, PRICES = np.arange(6.0), np.array([1.0, 3.0, 0.5, 2.0, 2.5, 1.5])


@st.composite
def grids(draw):
    random = np.random.default_rng(draw(st.integers(0, 999)))
    shape = draw(st.lists(st.integers(1, 6), min_size=1, max_size=3))
    knots = tuple(np.cumsum(random.uniform(0.1, 1, size)) - 1 for size in shape)
    return knots, random.normal(size=shape), random.uniform(-2, 3, (8, 3))


def along_each_axis(knots, values, kind, point):
    for own, u in zip(knots, point, strict=False):
        u = np.clip(u, own[0], own[-1])
        if kind == "hold" or len(own) == 1:
            values = values[(own <= u).sum() - 1]
        elif kind == "linear":
            values = interpolate.interp1d(own, values, axis=0)(u)
        else:
            values = interpolate.CubicSpline(own, values)(u)
    return float(values)


@pytest.mark.parametrize("kind", KINDS)
@given(grids())
def test_a_table_gives_scipys_values_on_numbers_and_when_traced(kind, grid):
    knots, values, points = grid
    table, count = pmp.Table(knots, values, kind), len(knots)
    expected = pytest.approx(
        [along_each_axis(knots, values, kind, own) for own in points], abs=1e-9
    )
    assert table(*points.T[:count]) == expected
    assert [table(*own[:count]) for own in points] == expected
    model = Model.of(integrator(running_cost=lambda x, a, t: table(*(x[0], a[0], t)[:count])))
    assert model.values(points[:, :1], points[:, 1:2], points[:, 2])[1] == expected


@pytest.mark.parametrize("kind", KINDS)
def test_a_table_of_rows_from_pandas(kind):
    frame = pd.DataFrame({"a": PRICES, "b": np.arange(6, dtype=np.uint8)[::-1]}, index=HOURS)
    table = pickle.loads(pickle.dumps(pmp.Table(frame.index, frame, kind)))
    assert table(HOURS) == pytest.approx(frame.to_numpy())
    assert table([-np.inf, 99]) == pytest.approx(frame.to_numpy()[[0, -1]])
    assert np.isnan(table(np.nan)).all()


def priced(cost, **changes):
    """With a cost of a² + 2 a q(t), the control is −q and the value −∫ q²."""
    return integrator(running_cost=cost, horizon=7.0, **changes)


def squared(table, end=7.0):
    return integrate.quad(lambda t: table(t) ** 2, 0, end, points=HOURS, limit=200)[0]


@pytest.mark.parametrize("kind", KINDS)
def test_knots_in_time_become_nodes(kind):
    table = pmp.Table(HOURS + 0.123, PRICES, kind)
    solution = pmp.solve(priced(lambda x, a, t: a @ a + 2 * a[0] * table(t)))
    assert np.isin(table.knots[1:], solution.mesh).all()
    exact = integrate.quad(lambda t: table(t) ** 2, 0, 7, points=table.knots)[0]
    assert_within(solution, -exact)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("way", ["assigned", "as a parameter", "as a parameter's values"])
def test_new_values_need_no_compiling(kind, way):
    table = pmp.Table(HOURS, PRICES, kind)

    def solve(values, **options):
        table.values = values
        if way == "assigned":
            return pmp.solve(priced(lambda x, a, t: a @ a + 2 * a[0] * table(t)), **options)
        if way == "as a parameter":
            problem = priced(lambda x, a, t, q: a @ a + 2 * a[0] * q(t), parameters={"q": table})
            return pmp.solve(problem, **options)
        return pmp.solve(
            priced(
                lambda x, a, t, q: a @ a + 2 * a[0] * pmp.Table(HOURS, q, kind)(t),
                parameters={"q": values},
            ),
            **options,
        )

    first = solve(PRICES)
    compiled = remembered.cache_info().misses
    assert_within(solve(PRICES[::-1] ** 2, guess=first), -squared(table))
    assert remembered.cache_info().misses == compiled


def test_a_solution_with_a_table_among_its_parameters_is_saved(tmp_path):
    parameters = {"q": pmp.Table(HOURS, PRICES, "hold"), "k": 2.0}
    problem = priced(lambda x, a, t, q, k: a @ a + k * a[0] * q(t), parameters=parameters)
    pmp.solve(problem).save(tmp_path / "s.npz")
    loaded = pmp.load(tmp_path / "s.npz")
    assert loaded.parameter_gradient == pytest.approx({"k": -squared(parameters["q"])})
    assert loaded.recover(problem).cost == pytest.approx(loaded.value, rel=1e-6)


@pytest.mark.parametrize("look_up", [lambda q, t: q[int(t)], lambda q, t: (2 * q)[int(t)] / 2])
def test_the_gradient_in_values_that_are_looked_up(look_up):
    problem = integrator(
        running_cost=lambda x, a, t, q: a @ a + 2 * a[0] * look_up(q, t),
        horizon=6,
        parameters={"q": PRICES},
    )
    assert pmp.solve(problem).parameter_gradient["q"] == pytest.approx(-2 * PRICES, rel=1e-5)


def test_a_look_up_has_as_many_operations_in_any_table():
    def operations(size):
        knots = np.linspace(0, 1, size)
        table, spline = pmp.Table(knots, np.sin(knots)), interpolate.CubicSpline(knots, knots**4)

        def cost(x, a, t):
            return table(x[0]) + spline(a[0]) + np.interp(t, knots, knots) + knots[int(9 * t)]

        return len(Model.of(integrator(running_cost=cost)).arc.stage.tape.nodes)

    assert operations(100) == operations(100_000)


def test_a_convex_table_of_the_control_is_solved_on_its_corner():
    problem = integrator(
        running_cost=lambda x, a, t: np.interp(a[0], [-2, -1, 0.5, 2], [4, 1, 0.25, 4]) + a[0],
        controls=pmp.Box(-2, 2),
    )
    assert_within(pmp.solve(problem), 0.0, atol=1e-9)


@pytest.mark.parametrize("start", [0, 1000, 1.8e9])
def test_data_may_end_with_the_horizon_however_late_it_starts(start):
    problem = integrator(
        running_cost=lambda x, a, t: a @ a + 2 * a[0] * PRICES[int((t - start) // 900)],
        start_time=start,
        horizon=6 * 900,
        controls=pmp.Box(-9, 9),
    )
    solution = pmp.solve(problem)
    assert_within(solution, -900 * PRICES @ PRICES)
    assert solution.recover().cost == pytest.approx(solution.value, rel=1e-6)


@pytest.mark.parametrize("table", [([-1, 0, 2], [3, 0, 8]), ([0, 2], [0, 8])])
def test_a_table_of_the_state_holds_it_on_a_corner(table):
    # At the end, a steady control costs 1/3. Along the way, a = 2 t − 2 costs 8/3 until t = 1.
    at_end = {
        "running_cost": lambda x, a, t: a @ a,
        "terminal_cost": lambda x, t: np.interp(x[0], *table),
    }
    assert_within(pmp.solve(integrator(horizon=3, controls=pmp.Box(-5, 5), **at_end)), 1 / 3)
    along = {"running_cost": lambda x, a, t: a @ a + np.interp(x[0], *table)}
    assert_within(pmp.solve(integrator(horizon=3, controls=pmp.Box(-5, 5), **along)), 8 / 3)


def test_a_table_that_clips_the_control_becomes_its_bounds():
    problem = integrator(
        dynamics=lambda x, a, t: [np.interp(a[0], [-1, 1], [-3, 3])],
        running_cost=lambda x, a, t: a @ a,
        terminal_cost=lambda x, t: 5 * x[0],
    )
    assert_within(pmp.solve(problem), 1 + 5 * (1 - 3))


def test_a_table_that_is_too_short_is_named():
    with pytest.raises(pmp.ProblemError, match=r"running_cost raised IndexError"):
        pmp.solve(priced(lambda x, a, t: a @ a + a[0] * PRICES[int(t)]))


@pytest.mark.parametrize("hours", [24, 168, pytest.param(876, marks=pytest.mark.slow)])
def test_a_battery_matches_the_linear_programme(hours):
    assert_within(pmp.solve(battery(prices(hours))), linear_programme(prices(hours)))


def test_a_bound_that_is_met_or_left_on_a_jump_needs_no_refinement():
    # In most hours the exact solution is a straight line. Refining at each jump takes 1,286 nodes.
    assert len(pmp.solve(battery(prices(168))).mesh) < 4 * 168


def test_a_battery_whose_losses_are_written_with_if():
    price = pmp.Table(np.arange(24), prices(24), "hold")
    problem = battery(prices(24)).replace(
        dynamics=lambda x, a, t: a,
        running_cost=lambda x, a, t: price(t) * (a[0] / 0.95 if a[0] > 0 else a[0] * 0.95),
        controls=pmp.Box(-1 / 0.95, 0.95),
    )
    assert_within(pmp.solve(problem), linear_programme(prices(24)))


def reaching(table, horizon, **changes):
    """To x = 5 at the cost 1 + q a². At best that costs the duration plus 25 / ∫ dt/q."""
    return integrator(
        running_cost=lambda x, a, t: 1 + table(t) * a[0] ** 2,
        terminal_constraints=lambda x, t: x - 5,
        initial_state=[0],
        horizon=horizon,
        **changes,
    )


@pytest.mark.parametrize("guess", [0.3, 30])
@pytest.mark.parametrize("kind", KINDS)
def test_a_free_horizon_ends_between_knots(kind, guess):
    table = pmp.Table(knots := np.arange(12.0), 1 + 0.3 * knots + 0.1 * np.sin(3 * knots), kind)

    def cost(end):
        inverse = integrate.quad(lambda t: 1 / table(t), 1.5, end, points=knots, limit=99)[0]
        return end - 1.5 + 25 / inverse

    best = optimize.minimize_scalar(cost, bounds=(5, 9), options={"xatol": 1e-9})
    solution = pmp.solve(reaching(table, pmp.Free(guess), start_time=1.5))
    assert_within(solution, best.fun)
    assert solution.final_time == pytest.approx(best.x, rel=2e-3)
    assert solution.state(solution.final_time) == pytest.approx([5], rel=1e-5)
    assert solution.control(4.5) * table(4.5) == pytest.approx(
        solution.control(2.5) * table(2.5), rel=1e-3
    )


def test_a_free_horizon_ends_on_a_jump():
    solution = pmp.solve(reaching(pmp.Table([0, 3, 7], [1, 9, 20], "hold"), pmp.Free(6)))
    assert_within(solution, 3 + 25 / 3)
    assert solution.multipliers_of("horizon") == pytest.approx([0], abs=1e-5)
    assert solution.recover().cost == pytest.approx(3 + 25 / 3, rel=1e-5)


def test_a_free_horizon_lasts_while_time_pays():
    reward = pmp.Table([0, 1, 2, 3], [1, -2, -1, 5], "hold")
    problem = integrator(
        running_cost=lambda x, a, t: reward(t) + a @ a,
        terminal_constraints=lambda x, t: x - 2,
        horizon=pmp.Free(1.5),
    )
    assert_within(pmp.solve(problem), -2 + 1 / 3)


def test_the_soonest_arrival_waits_out_a_calm():
    wind = pmp.Table(np.arange(8), [0, 0.5, 2, 0, 3, 0.2, 1, 1], "hold")
    problem = integrator(
        dynamics=lambda x, a, t: wind(t) * a,
        running_cost=lambda x, a, t: 1,
        terminal_constraints=lambda x, t: x - 7,
        horizon=pmp.Free(0.5),
        controls=pmp.Box(-1, 1),
    )
    solution = pmp.solve(problem)
    assert_within(solution, 6.3)
    assert np.abs(solution.mesh[:, None] - np.arange(7)).min(axis=0).max() < 1e-9


def test_jumps_after_a_free_phase_are_not_called_converged():
    table = pmp.Table(HOURS, PRICES, "hold")
    parts = {
        "dynamics": lambda x, a, t: a,
        "running_cost": lambda x, a, t: 1 + table(t) * a[0] ** 2,
        "controls": pmp.Box(-5, 5),
    }
    phases = [
        pmp.Phase(horizon=pmp.Free(1), terminal_constraints=lambda x, t: x - 0.5, **parts),
        pmp.Phase(horizon=3, terminal_constraints=lambda x, t: x - 2, **parts),
    ]
    solution = pmp.solve(pmp.Multiphase(initial_state=[0], phases=phases), throw=False)
    assert solution.status == "discontinuous"


DATES = pd.date_range("2026-01-01", periods=3, freq="h")
FAULTS = [
    (([0, 2, 1], [1, 2, 3]), "must rise, but row 2 has 1 after 2. Sort"),
    (([0, 1, 1], [1, 2, 3]), "repeat 1 in row 2. Drop"),
    (([0, np.nan, 2], [1, 2, 3]), r"knots have a gap \(NaN\) in row 1"),
    (([0, 1, 2], [1, None, 3]), r"values have a gap \(NaN\) in row 1. Fill"),
    (([0, 1, 2], pd.Series([1, 2, pd.NA], dtype="Int64")), "gap .* in row 2"),
    (([0, 1, 2], np.ma.masked_equal([1, 2, 3], 2)), "gap .* in row 1"),
    (([0, 1, 2], [1, 2, np.inf]), "infinity in row 2"),
    (([0, 1, 2], pd.Series(["1", "n/a", "3"])), "text in row 1: 'n/a'. Convert"),
    (([0, 1, 2], [1, 2, "3"]), "text in row 2"),
    (([0, 1, 2], [1, 2j, 3]), "real number in row 1"),
    ((DATES, [1, 2, 3]), r"date .* in row 0.*dates - dates\[0\]"),
    ((DATES.tz_localize("UTC").to_series(), [1, 2, 3]), "date .* in row 0"),
    ((DATES - DATES[0], [1, 2, 3]), "duration in row 0"),
    (([0, 1, 2], [1, 2]), r"shape \(2,\), but its knots need \(3,\)"),
    ((([0, 1], [1, 0]), np.eye(2)), "knots on axis 1 must rise, but row 1"),
    ((([0, 1], [0, 1]), [[1, 2], [3, np.nan]]), r"row 1, at \[1, 1\]"),
    (([], []), "flat list"),
    (([0, 1], [1, 2], "step"), "kind must be one of"),
]


@pytest.mark.parametrize(("arguments", "message"), FAULTS)
def test_faulty_data_name_the_row_and_the_remedy(arguments, message):
    with pytest.raises(pmp.ProblemError, match=message):
        pmp.Table(*arguments)


def test_faulty_new_values_lose_nothing():
    table = pmp.Table(HOURS, PRICES)
    with pytest.raises(pmp.ProblemError, match="row 0"):
        table.values = np.nan * PRICES
    assert table(1) == 3


@pytest.mark.slow
@pytest.mark.parametrize(("tries", "status"), [(8, "infeasible"), (1, "stalled")])
def test_a_target_is_out_of_reach_only_if_it_is_so_between_all_jumps(tries, status, monkeypatch):
    monkeypatch.setattr(walking, "MAX_FAILURES", tries)
    wind = pmp.Table([0, 2], [1, 2], "hold")
    problem = integrator(
        dynamics=lambda x, a, t: wind(t) * a,
        running_cost=lambda x, a, t: 1,
        terminal_constraints=lambda x, t: x - 60,
        horizon=pmp.Free(1, upper=5),
        controls=pmp.Box(-1, 1),
    )
    assert pmp.solve(problem, throw=False).status == status
