"""A corner is one problem however it is spelled, and needs no great mesh."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ANY, assert_within, integrator

import pmpframe as pmp
from pmpframe import gallery
from pmpframe._calculus.function import stacked
from pmpframe._calculus.ranges import tightened
from pmpframe._calculus.symbols import Recorder

# Each is the positive part of u.
SPELLINGS = pytest.mark.parametrize(
    "plus",
    [
        lambda u: max(u, 0),
        lambda u: (abs(u) + u) / 2,
        lambda u: u if u > 0 else 0,
        lambda u: u - min(u, 0),
    ],
    ids=["max", "abs", "if", "min"],
)


@pytest.mark.parametrize(
    "beyond",
    [
        lambda u: max(u - 0.2, 0, -0.5 - u),
        lambda u: u - 0.2 if u > 0.2 else (-0.5 - u if u < -0.5 else 0.0),
        lambda u: 0.0 if -0.5 <= u <= 0.2 else abs(u + 0.15) - 0.35,
    ],
    ids=["max", "if", "range"],
)
def test_a_dead_band_in_the_cost(beyond):
    problem = integrator(
        running_cost=lambda x, a, t: beyond(x[0]), horizon=2, controls=pmp.Box(-1, 1)
    )
    assert_within(pmp.solve(problem), 0.8**2 / 2)


@pytest.mark.parametrize(
    "stored",
    [
        lambda u: 0.9 * u if u > 0 else u / 0.9,
        lambda u: min(0.9 * u, u / 0.9),
        lambda u: u * (0.9 if u >= 0 else 1 / 0.9),
        lambda u: u / np.where(u < 0, 0.9, 1 / 0.9),
        lambda u: 0.9 * max(u, 0) - max(-u, 0) / 0.9,
        lambda u: 0.45 * (u + abs(u)) + min(u, 0) / 0.9,
        lambda u: np.interp(u, [-1, 0, 1], [-1 / 0.9, 0, 0.9]),
        lambda u: u * (0.9 * (u > 0) + (u <= 0) / 0.9),
    ],
    ids=["if", "min", "factor", "where", "two max", "abs and min", "table", "mask"],
)
def test_a_store_loses_a_share_each_way(stored):
    # It fills at the price 1 and empties at 5. Each takes less than the time there is.
    price = pmp.Table([0, 3], [1, 5], "hold")
    problem = pmp.Problem(
        dynamics=lambda x, a, t: [stored(a[0])],
        running_cost=lambda x, a, t: price(min(t, 3)) * a[0],
        initial_state=[0.5],
        horizon=6,
        controls=pmp.Box(-1, 1),
        state_bounds=pmp.Box(0, 2),
    )
    solution, least = pmp.solve(problem), 1.5 / 0.9 - 5 * 2 * 0.9
    assert_within(solution, least)
    assert least - 1e-4 < solution.lower_bound() <= least  # So the kink was lifted.


@SPELLINGS
def test_a_dead_band_in_the_thrust(plus):
    # The thrust b costs (b + 0.2)², and is constant: 2 (b + 0.2) = 8 (1 − b) gives b = 0.76.
    problem = integrator(
        dynamics=lambda x, a, t: [plus(a[0] - 0.2)],
        running_cost=lambda x, a, t: a[0] ** 2,
        terminal_cost=lambda x, t: 4 * (x[0] - 1) ** 2,
        initial_state=[0],
        controls=pmp.Box(-1, 3),
    )
    assert_within(pmp.solve(problem), 0.96**2 + 4 * 0.24**2)


@SPELLINGS
def test_a_dead_band_on_both_sides_is_not_lifted(plus):
    # As above, since pushing back is of no use.
    problem = integrator(
        dynamics=lambda x, a, t: [plus(a[0] - 0.2) - plus(-a[0] - 0.2)],
        running_cost=lambda x, a, t: a[0] ** 2,
        terminal_cost=lambda x, t: 4 * (x[0] - 1) ** 2,
        initial_state=[0],
        controls=pmp.Box(-1, 3),
    )
    solution = pmp.solve(problem)
    assert_within(solution, 0.96**2 + 4 * 0.24**2)
    assert ("unlift",) not in [each.actions for each in solution.history]


@SPELLINGS
def test_a_kink_that_would_pay_without_limit_is_not_left_lifted(plus):
    # A unit of |a| gains 2. So a² + a / 2 − 2 |a| is least at −1.25, or else at 0.75.
    problem = integrator(
        dynamics=lambda x, a, t: [plus(a[0]) + plus(-a[0])],
        running_cost=lambda x, a, t: a[0] ** 2 + a[0] / 2,
        terminal_cost=lambda x, t: -2 * x[0],
        initial_state=[0],
        controls=pmp.Box(-3, 5),
    )
    assert_within(pmp.solve(problem), -(1.25**2))


def test_two_thrusters_burn_one_fuel():
    problem = pmp.Problem(
        dynamics=lambda x, a, t: [x[1], a[0] + 2 * a[1], -abs(a[0]) - 3 * abs(a[1])],
        terminal_cost=lambda x, t: -x[2],
        terminal_constraints=lambda x, t: x[:2],
        initial_state=[-1, 0, 5],
        horizon=4,
        controls=pmp.Box([-1, -1], 1),
    )
    # The second is dearer for what it gives, and the first has time enough.
    solution, least = pmp.solve(problem), 4 - np.sqrt(12) - 5
    assert_within(solution, least)
    assert least - 1e-4 < solution.lower_bound() <= least


@SPELLINGS
@pytest.mark.parametrize(
    "controls", [pmp.Box(0, 1), pmp.FiniteSet([0, 1]), pmp.FiniteSet([0, 0.4, 1])], ids=str
)
def test_a_kink_in_the_state_under_any_set(plus, controls):
    # Cooling takes x = 2 exp(−t) − 1 to 0 by t = ln 2, and from then on nothing is paid.
    problem = integrator(
        dynamics=lambda x, a, t: [1 - x[0] - 2 * a[0]],
        running_cost=lambda x, a, t: plus(x[0]),
        horizon=3,
        controls=controls,
    )
    assert_within(pmp.solve(problem), 1 - np.log(2))


@pytest.mark.parametrize("controls", [ANY, pmp.Box(-5, 5)], ids=["open", "bounded"])
@pytest.mark.parametrize(
    "limited", [lambda r: [abs(r) - 0.5], lambda r: [r - 0.5, -r - 0.5]], ids=["abs", "two"]
)
def test_a_rate_limit_with_or_without_a_box(controls, limited):
    # The lag's input climbs by a fifth of itself. Collocation on 800 intervals gives the value.
    problem = pmp.Problem(
        dynamics=lambda x, a, t: [0.6 * x[1] - 0.2 * x[0], a[0]],
        running_cost=lambda x, a, t: -x[0],
        path_constraints=lambda x, a, t: [
            *limited(0.6 * x[1] - 0.2 * x[0]),
            a[0] - x[1] / 5,
            -a[0] - x[1] / 5,
        ],
        initial_state=[0, 0.8],
        horizon=10,
        controls=controls,
        state_bounds=pmp.Box([-np.inf, 0.1], [2, 10]),
    )
    assert_within(pmp.solve(problem), -15.727412, atol=1e-6)


@pytest.mark.parametrize("count", [13, pytest.param(60, marks=pytest.mark.slow)])
def test_a_state_crosses_the_knots_of_a_linear_table(count):
    # A unit of way costs (1/a + a) / speed, which is least at a = 1.
    knots, speeds = np.linspace(0, 1, count), np.random.default_rng(1).uniform(1, 1.8, count)
    speed = pmp.Table(knots, speeds)
    problem = pmp.Problem(
        dynamics=lambda x, a, t: [speed(x[0]) * a[0]],
        running_cost=lambda x, a, t: 1 + a[0] ** 2,
        terminal_constraints=lambda x, t: x - 1,
        initial_state=[0],
        horizon=pmp.Free(1),
        controls=pmp.Box(0, 3),
    )
    solution = pmp.solve(problem)
    assert_within(solution, 2 * np.diff(knots) @ (np.diff(np.log(speeds)) / np.diff(speeds)))
    assert len(solution.mesh) < 60 * count


@given(up=st.floats(0.3, 1.2), down=st.floats(0.3, 1.2), is_table=st.booleans())
def test_a_chosen_start_moves_a_window_over_a_corner(up, down, is_table):
    # The window holds most when its ends are equally high.
    table = pmp.Table([0, 1.5, 3], [2 - 1.5 * up, 2, 2 - 1.5 * down])
    roof = table if is_table else lambda t: 2 - max(up * (1.5 - t), down * (t - 1.5))
    problem = pmp.Problem(
        dynamics=lambda x, a, t: a,
        path_constraints=lambda x, a, t: [a[0] - roof(t)],
        terminal_cost=lambda x, t: -x[0],
        initial_state=[0],
        start_time=pmp.Unknown(0.4, 0.1, 1.9),
        horizon=1,
        controls=pmp.Box(0, 5),
    )
    assert_within(pmp.solve(problem), up * down / (2 * (up + down)) - 2)


@pytest.mark.parametrize(
    "within",
    [
        lambda a, low, high: [low - a, a - high],
        lambda a, low, high: [abs(a - (low + high) / 2) - (high - low) / 2],
        lambda a, low, high: [(a - (low + high) / 2) ** 2 - ((high - low) / 2) ** 2],
    ],
    ids=["two", "abs", "square"],
)
def test_bounds_may_be_left_to_the_path_constraints(within):
    # At a temperature of zero, which is the middle of no bounds, no rate is defined.
    entry = gallery.get("batch_reactor")
    low, high = entry.problem.controls.lower[0], entry.problem.controls.upper[0]
    problem = entry.problem.replace(
        controls=ANY, path_constraints=lambda x, a, t: within(a[0], low, high)
    )
    assert_within(pmp.solve(problem), entry.reference, atol=entry.accuracy)


def test_such_a_constraint_keeps_its_multiplier():
    # The value is −2 top, and a limit that rises by e lowers it by 2 e.
    problem = integrator(
        running_cost=lambda x, a, t: -2 * a[0],
        path_constraints=lambda x, a, t, top: [a[0] - top, -a[0]],
        parameters={"top": 3.0},
    )
    solution = pmp.solve(problem)
    assert solution.multipliers_of("path_constraints") == pytest.approx([2, 0], abs=1e-4)
    assert solution.parameter_gradient["top"] == pytest.approx(-2, rel=1e-4)


def test_a_control_that_starts_on_a_curved_constraint_gets_its_size():
    # It fills at full rate while the price t − 1 is negative.
    problem = integrator(
        running_cost=lambda x, a, t: (t - 1) * a[0],
        path_constraints=lambda x, a, t: [(a[0] - 25) ** 2 - 625],
        state_bounds=pmp.Box(0, 400),
        initial_state=[0],
        horizon=2,
    )
    assert_within(pmp.solve(problem), -25.0)


BINARY = "({} + {})", "({} - {})", "({} * {})", "max({}, {})", "min({}, {})"
UNARY = "(({}) ** 2)", "abs({})", "(-{})", "np.sqrt(abs({}))", "({} / -3)", "np.sin({})"
TERMS = st.recursive(
    st.sampled_from(["u", "v", "w"]) | st.sampled_from([-2.0, -0.5, 0.3, 1.0]).map("({})".format),
    lambda part: st.tuples(
        st.sampled_from([*BINARY, *UNARY]),
        part,
        part,
    ).map(lambda parts: parts[0].format(*parts[1:])),
    max_leaves=6,
)


@settings(max_examples=8 * settings().max_examples)
@given(terms=st.lists(TERMS, min_size=1, max_size=3))
def test_implied_bounds_cut_off_no_feasible_point(terms):
    recorder, points = Recorder(), np.random.default_rng(0).uniform(-4, 4, (3, 500))
    names = dict(zip("uvw", recorder.inputs(3), strict=True))
    names |= {"np": np, "max": np.maximum, "min": np.minimum}
    tape = recorder.finish([eval(f"{term} - 1", names) for term in terms])
    lower, upper = tightened(tape, np.array([-np.inf, -4, -4]), np.array([np.inf, np.inf, 4]))
    inside = points.T[(stacked(tape.replay(list(points)), (500,)) <= 0).all(axis=1)]
    assert ((lower <= inside) & (inside <= upper)).all()


def test_a_limit_that_moves_with_the_state_is_a_clip_or_a_constraint():
    def tank(outflow, **more):
        return integrator(
            dynamics=lambda x, a, t: [1 + np.sin(t) / 2 - outflow(a[0], np.sqrt(x[0]))],
            running_cost=lambda x, a, t: (x[0] - 0.8) ** 2 + a[0] ** 2 / 100,
            initial_state=[2],
            horizon=10,
            controls=pmp.Box(0, 3),
            **more,
        )

    stated = tank(lambda a, most: a, path_constraints=lambda x, a, t: a - np.sqrt(x))
    solution = pmp.solve(tank(min))
    assert_within(solution, pmp.solve(stated, rtol=1e-8).value)
    assert ("relax",) not in [each.actions for each in solution.history]
