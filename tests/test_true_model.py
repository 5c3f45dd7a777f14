"""The model that is solved is the user's: as it is now, and as NumPy computes it."""

import warnings

import numpy as np
import pytest
from expressions import UNSIGNED, expressions, value_of
from hypothesis import assume, given, settings
from support import assert_within, integrator

import pmpframe as pmp
from pmpframe._calculus.symbols import ELEMENTWISE
from pmpframe.plugin import Model


def to_one(**changes):
    """From 0 to 1 with effort a², which costs 1."""
    parts = {"running_cost": lambda x, a, t: a @ a, "terminal_constraints": lambda x, t: x - 1}
    return integrator(**parts | {"initial_state": [0]} | changes)


@pytest.mark.parametrize("warm", [False, True])
def test_one_entry_of_a_table_changed_in_place_counts(warm):
    knots, table = np.linspace(0, 1, 101), np.zeros(101)
    problem = to_one(running_cost=lambda x, a, t: a @ a + np.interp(t, knots, table))
    first = pmp.solve(problem)
    table[37] = 20
    assert_within(pmp.solve(problem, guess=first if warm else None), 1.2)


@pytest.mark.parametrize("weights", [(0, 0.5, -0.5), (0.5, 0, -0.5), (-0.5, 0.5, 0)])
def test_a_kink_whose_weight_changes_sign_between_solves(weights):
    problem = integrator(
        running_cost=lambda x, a, t, w: a @ a + w * abs(a[0]),
        terminal_cost=lambda x, t: 2 * x[0],
        parameters={"w": 0.0},
    )
    for w in weights:
        assert_within(pmp.solve(problem.replace(parameters={"w": w})), 2 - (2 - w) ** 2 / 4)


def test_a_table_in_a_constraint_is_enforced_under_a_free_horizon():
    def around(centre):
        return integrator(
            running_cost=lambda x, a, t: 1 + a @ a,
            path_constraints=lambda x, a, t: 1 - (x[0] - centre(t)) ** 2 - (x[1] - 0.3) ** 2,
            terminal_constraints=lambda x, t: x - [6, 0],
            initial_state=[0, 0],
            horizon=pmp.Free(5, 1, 20),
            controls=pmp.Box([-3, -3], 3),
        )

    formula = pmp.solve(around(lambda t: 2 + t / 5))
    assert formula.value > 12.1  # The straight line costs 12.
    table = pmp.solve(around(lambda t: np.interp(t, [0, 50], [2, 12])))
    assert_within(table, formula.value, rtol=2e-6)


def test_a_kink_in_the_dynamics_cannot_burn_what_no_control_does():
    problem = to_one(
        dynamics=lambda x, a, t: [a[0], abs(a[0])],
        terminal_constraints=lambda x, t: x - [0, 0.6],
        initial_state=[0, 0],
        controls=pmp.Box(-1, 1),
    )
    assert_within(pmp.solve(problem, rtol=1e-3), 0.36, rtol=1e-3)


def test_a_trace_that_is_wrong_only_along_the_solution_is_dropped(monkeypatch):
    # With this stand-in a symbol sees no toll, and nor do the points near the start.
    monkeypatch.setitem(ELEMENTWISE, "fmax", lambda u, v: v)
    twin = to_one(running_cost=lambda x, a, t: a @ a + np.maximum(x[0] - 0.75, 0) ** 3)
    problem = to_one(running_cost=lambda x, a, t: a @ a + np.fmax(x[0] - 0.75, 0) ** 3)
    with pytest.warns(pmp.TracingWarning, match="arguments' values alone"):
        solution = pmp.solve(problem, rtol=1e-5)
    assert solution.value > 1.0005
    assert_within(solution, pmp.solve(twin).value, rtol=1e-5)


def test_a_trace_that_is_wrong_only_between_two_breaks_is_dropped(monkeypatch):
    monkeypatch.setitem(ELEMENTWISE, "square", lambda u: 0.5 * u)
    problem = integrator(
        running_cost=lambda x, a, t: a @ a + np.square(1.0 * ((t > 0.21) & (t < 0.24)))
    )
    with pytest.warns(pmp.TracingWarning, match="arguments' values alone"):
        assert_within(pmp.solve(problem, rtol=1e-3), 0.03, rtol=1e-3)


@pytest.mark.parametrize("end", ["terminal_cost", "terminal_constraints"])
def test_the_function_is_asked_before_a_region_counts_as_undefined(monkeypatch, end):
    monkeypatch.setitem(ELEMENTWISE, "fmax", ELEMENTWISE["maximum"])
    ends = {"terminal_cost": lambda x, t: 6 * x[0], "terminal_constraints": lambda x, t: x + 2}
    problem = integrator(
        running_cost=lambda x, a, t: a @ a + np.fmax(x[0] ** 2.5, 0),
        controls=pmp.Box(-9, 9),
        **{end: ends[end]},
    )
    twin = problem.replace(running_cost=lambda x, a, t: a @ a + np.maximum(x[0], 0) ** 2.5)
    with pytest.warns(pmp.TracingWarning, match="arguments' values alone"):
        assert_within(pmp.solve(problem, rtol=1e-4), pmp.solve(twin).value, rtol=1e-4)


def cost_model(cost):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = Model.of(integrator(running_cost=cost, initial_state=[0.3]))
    return model, not any(each.category is pmp.TracingWarning for each in caught)


POINTS = np.random.default_rng(0).uniform(-2, 2, (40, 3))
SPELLINGS = {
    "where=": lambda x, a, t: np.sum(np.append(x, a) ** 2, where=np.append(x, a) > 1),
    "initial=": lambda x, a, t: np.max(np.append(x, a), initial=1.0) + np.sum(x, initial=2),
    "out=": lambda x, a, t: np.add(x, a, out=np.ones_like(x), where=x > 1)[0],
    "unsigned table": lambda x, a, t: np.interp(x[0], [-1, 1, 1.5], UNSIGNED),
    "truth + truth": lambda x, a, t: 1.0 * ((x[0] > 1) + (a[0] > 1)),
    "truth × unsigned": lambda x, a, t: (x[0] > 1) * UNSIGNED[1] * UNSIGNED[0],
    "float32": lambda x, a, t: np.float32(0.1) * x[0] + (x[0] > 1) * np.float32(0.1) * 3,
    "nan_to_num": lambda x, a, t: np.nan_to_num(np.sqrt(1 - x[0])),
}


@pytest.mark.parametrize("name", SPELLINGS)
@np.errstate(all="ignore")
def test_a_spelling_is_honoured_or_refused(name):
    cost = SPELLINGS[name]
    found = cost_model(cost)[0].values(POINTS[:, :1], POINTS[:, 1:2], POINTS[:, 2])[1]
    assert found == pytest.approx([cost(row[:1], row[1:2], row[2]) for row in POINTS], rel=1e-12)


@pytest.mark.slow
@settings(max_examples=200)
@given(expressions)
def test_random_expressions_match_numpy_in_value_and_slope(expression):
    def at(points):
        return np.array([value_of(expression, row) for row in points])

    model, traced = cost_model(lambda x, a, t: value_of(expression, (x[0], a[0], t)))
    assume(traced)
    found = model.derivatives(0 * POINTS[:, :1], POINTS[:, :1], POINTS[:, 1:2], POINTS[:, 2])
    centre, slopes = at(POINTS), np.column_stack([found.gradient, found.rate])
    assert found.value == pytest.approx(centre, rel=1e-11, abs=1e-11)
    for step, slope in zip(1e-6 * np.eye(3), slopes.T, strict=True):
        ahead, behind = (at(POINTS + step) - centre) / 1e-6, (centre - at(POINTS - step)) / 1e-6
        # At a kink or a jump the two sides differ. At ∛0 the chain rule has no answer.
        smooth = (np.abs(ahead - behind) < 1e-3 * (1 + np.abs(ahead))) & np.isfinite(slope)
        assert slope[smooth] == pytest.approx((ahead + behind)[smooth] / 2, rel=1e-4, abs=1e-5)
