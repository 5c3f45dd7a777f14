"""The C library against the composed step, on every width of vector."""

import copy
import gc
import logging
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache

import attrs
import numpy as np
import pytest
from chains import CONTROLS, FEATURES, Recipe, recipes
from hypothesis import assume, given
from hypothesis import strategies as st
from large_models import heat, heat_value, slab
from support import LQR, assert_within, double_integrator, integrator, solved

import pmpframe as pmp
from pmpframe import gallery
from pmpframe._base.deadline import Expired, deadline
from pmpframe._engine.accuracy.estimate import ArcEstimate
from pmpframe._engine.closer import flight
from pmpframe._engine.equations.compiled import step as compiled
from pmpframe._engine.starts import sweeps
from pmpframe._library import binding
from pmpframe._model.program import Program
from pmpframe.plugin import CompiledStep, ComposedStep, Curve, Model, Regularization, create
from pmpframe_plugins.schemes.radau import Radau

pytestmark = [
    pytest.mark.skipif(binding is None, reason="The library is not compiled."),
    pytest.mark.filterwarnings("ignore::pmpframe.TracingWarning", "ignore::RuntimeWarning"),
]
WIDTHS = binding.widths() if binding else [1]
ADDED = (
    Regularization(),
    Regularization(shift=3.0, singular_weight=1.0, proximal=1e-3, edges=True),
    Regularization(shift=1.0, restoring=True),
)


@contextmanager
def width(lanes):
    before = binding.use_width(lanes)
    try:
        yield
    finally:
        binding.use_width(before)


def on_each_width(system, iterate):
    """The library's trial for each, beside the composed one."""
    expected = ComposedStep().evaluate(system, iterate)
    for lanes in WIDTHS:
        with width(lanes):
            found = CompiledStep().evaluate(system.with_arcs(system.arcs), iterate)
            assert found.step == "compiled"
            yield found, expected


def both_linear(found, expected, added):
    return CompiledStep().factorize(found, added, True), ComposedStep().factorize(
        expected, added, True
    )


def assert_same_trial(found, expected, tolerance=1e-9):
    def numbers(trial):
        cost = trial.cost, trial.penalized_cost(1.0), trial.action()[0]
        return [*np.divide(cost, trial.system.cost), trial.violation, trial.total, trial.residual]

    assert (found.finite, found.defined) == (expected.finite, expected.defined)
    if expected.finite:
        assert numbers(found) == pytest.approx(numbers(expected), rel=tolerance, abs=tolerance)


def is_pivoted(direction):
    return isinstance(direction, compiled._Pivoted)  # noqa: SLF001


def is_clearly_better(found, expected):
    return found.take(1.0).residual < expected.take(1.0).residual / 10


def assert_same_direction(found, expected, tolerance):
    assert not is_pivoted(found)
    size = max(expected.size, expected.costate_size, 1e-7)  # The residuals have round-off too.
    for part in ("nodes", "stages"):
        changes = getattr(found, part), getattr(expected, part), found.point.system.arcs
        for own, other, arc in zip(*changes, strict=True):
            assert np.abs((own - other) / arc.units).max() <= tolerance * size
    for name in ("size", "state_size", "costate_size", "choice_size"):
        assert getattr(found, name) == pytest.approx(getattr(expected, name), abs=tolerance * size)


def assert_same_steps(found, expected, added, tolerance):
    own, other = both_linear(found, expected, added)
    for _ in range(2):  # The second time they are corrected.
        ours, theirs = own.solve(), other.solve()
        assert_same_direction(ours, theirs, tolerance)
        assert ours.curvature() == pytest.approx(
            theirs.curvature(), tolerance, tolerance * theirs.size**2
        )
        assert ours.longest() == pytest.approx(theirs.longest(), tolerance)
        length = theirs.longest() / max(2 * theirs.size, 1.0)
        assert_same_trial(here := ours.take(length), there := theirs.take(length), tolerance)
        if not there.finite:
            break
        assert ours.remainder(here) == pytest.approx(
            theirs.remainder(there), 10 * tolerance, tolerance
        )
        own, other = own.corrected(here, 0.5), other.corrected(there, 0.5)


def check_far_from_the_bounds(recipe):
    for found, expected in on_each_width(*recipe.near_solution(1e-2, 0.03)):
        assert_same_trial(found, expected)
        for own, other in zip(found.arcs, expected.arcs, strict=True):
            for name in ("value", "gradient", "rate", "control"):
                pair = (getattr(arc.expansion.smoothed, name) for arc in (own, other))
                np.testing.assert_allclose(*pair, 1e-9, 1e-9)
            np.testing.assert_allclose(own.expansion.bias(), other.expansion.bias(), 1e-8, 1e-12)
            np.testing.assert_array_equal(own.expansion.limits, other.expansion.limits)
            for ours, theirs in zip(own.repeats, other.repeats, strict=True):
                np.testing.assert_allclose(
                    ours.expansion.bias(), theirs.expansion.bias(), 1e-8, 1e-12
                )
        for added in ADDED:
            assert_same_steps(found, expected, added, 1e-5)


@pytest.mark.parametrize("kind", CONTROLS)
def test_each_kind_of_control_takes_the_composed_step(kind):
    check_far_from_the_bounds(Recipe(1, 3, 2, kind, frozenset({"target", "unknown"}), 5))


@pytest.mark.parametrize("feature", FEATURES)
def test_so_does_each_feature(feature):
    check_far_from_the_bounds(Recipe(2, 2, 2, "box", frozenset({feature}), 5))


@pytest.mark.parametrize("kind", ["box", "open", "ball", "linked", "kink", "singular"])
def test_so_does_each_kind_of_held_control(kind):
    features = frozenset({"moves", "samples", "jumps", "path", "target", "unknown"})
    check_far_from_the_bounds(recipe := Recipe(1, 3, 2, kind, features, 5))
    check_between_the_stages(recipe)


@pytest.mark.slow
def test_so_do_untraced_samples():
    check_far_from_the_bounds(
        Recipe(1, 2, 1, "box", frozenset({"samples", "jumps", "untraced"}), 5)
    )


def test_so_does_a_sparse_model():
    check_far_from_the_bounds(Recipe(3, 30, 2, "linked", frozenset({"target", "path", "edge"}), 3))
    check_far_from_the_bounds(Recipe(3, 30, 1, "linked", frozenset({"target", "hold", "jumps"}), 3))


@pytest.mark.slow
@given(recipes(features=FEATURES[:-1], states=(1, 2, 3, 5, 24)))
def test_so_do_their_combinations(recipe):
    check_far_from_the_bounds(recipe)


def arrays_of(iterate):
    return *iterate[:-1], *iterate.events


def check_between_the_stages(recipe):
    for found, expected in on_each_width(*recipe.near_solution(1e-3, 0.03)):
        for own, other in zip(found.arcs, expected.arcs, strict=True):
            assert (own.errors() is None) == bool({"table", "untraced"} & recipe.features)
            ours, theirs = ArcEstimate(own), ArcEstimate(other)
            # Settling stops at a share of δ, and then only the square of that is left.
            noise = 1e-6 * own.system.model.delta * own.system.model.span
            np.testing.assert_allclose(ours.time, theirs.time, 1e-6, noise)
            np.testing.assert_allclose(ours.smoothing, theirs.smoothing, 1e-8, 1e-12)
            assert ours.smoothing_bound == pytest.approx(theirs.smoothing_bound, 1e-8)
        system = found.system
        uneven = (arc.on(arc.model.span * np.linspace(0, 1, 12) ** 1.3) for arc in system.arcs)
        for other in (system.refined(0.1), system.subdivided(2), system.with_arcs(uneven)):
            moved = found.start_on(other)
            assert moved.step == "compiled"
            assert_same_trial(moved, expected.start_on(other))
            for own, wanted in zip(moved.iterate, expected.start_on(other).iterate, strict=True):
                for ours, theirs in zip(arrays_of(own), arrays_of(wanted), strict=True):
                    np.testing.assert_allclose(ours, theirs, 1e-9, 1e-11)


@pytest.mark.parametrize("kind", CONTROLS)
@pytest.mark.parametrize("feature", ["target", "wall", "table"])
def test_the_estimate_and_the_next_start_are_the_composed_ones(kind, feature):
    check_between_the_stages(Recipe(4, 2, 2, kind, frozenset({feature}), 9))


@pytest.mark.slow
@given(recipes(features=FEATURES[:-1]))
def test_so_are_those_of_random_chains(recipe):
    check_between_the_stages(recipe)


def test_so_is_the_error_of_a_spike():
    point = point_of(integrator(running_cost=lambda x, a, t: a @ a + x @ x), 5)
    own = copy.deepcopy(point.iterate[0])
    own.inner[7, 0], own.stages[2, 1] = 50.0, 3.0
    for found, expected in on_each_width(point.system, (own,)):
        ours, theirs = (ArcEstimate(each.arcs[0]).time for each in (found, expected))
        np.testing.assert_allclose(ours, theirs, 1e-9, 1e-12)


def check_at_a_small_delta(recipe, level, may_be_redundant=False):
    system, iterate = recipe.near_solution(level, 1e-3 * level**0.5)
    # Where the targets are out of reach their multipliers have no bound, and no step has digits.
    missed = max(ComposedStep().evaluate(system, iterate).misses.values(), default=0.0)
    reached = system.level < 3 * level * system.cost and missed < 1e-2
    for found, expected in on_each_width(system, iterate) if reached else ():
        assert_same_trial(found, expected)
        own, other = both_linear(found, expected, Regularization())
        ours, theirs = own.solve(), other.solve()
        # Constraints that say the same twice need pivoting, which then loses digits itself.
        if not (may_be_redundant and (is_pivoted(ours) or is_clearly_better(ours, theirs))):
            assert_same_direction(ours, theirs, 1e-3)
    return reached


@pytest.mark.parametrize(
    "features",
    [
        {"target"},
        {"wall"},
        {"free", "target"},
        {"path", "inequality", "unknown"},
        {"hold", "target"},
        {"moves", "samples", "jumps"},
    ],
)
def test_targets_junctions_and_state_constraints_hold_at_the_least_delta(features):
    assert check_at_a_small_delta(Recipe(6, 3, 3, "box", frozenset(features), 8), 1e-12)


@pytest.mark.slow
@given(
    # On a singular arc it is the composed step that loses its digits.
    recipes(("box", "open", "linked", "curved", "none"), FEATURES[:-1]),
    st.sampled_from([1e-6, 1e-9, 1e-12]),
)
def test_so_do_random_chains(recipe, level):
    assume(check_at_a_small_delta(recipe, level, may_be_redundant=True))


def test_a_target_that_only_an_earlier_phase_can_reach_needs_no_pivoting(caplog):
    steered = pmp.Phase(
        dynamics=lambda x, a, t: [x[1], a[0]],
        running_cost=lambda x, a, t: a @ a,
        controls=pmp.Box(-9, 9),
        horizon=1,
    )
    coasting = pmp.Phase(
        dynamics=lambda x, a, t: [x[1], 0],
        terminal_constraints=lambda x, t: [x[0] + x[1] - 3],
        horizon=1,
    )
    with caplog.at_level(logging.DEBUG, "pmpframe"):
        found = pmp.solve(
            pmp.Multiphase(phases=[steered, coasting], initial_state=[0, 0]), rtol=1e-11, atol=0
        )
    # The target is ∫ (3 − t) a dt = 3.
    assert_within(found, 27 / 19, 1e-11, 0)
    assert "pivoting" not in caplog.text


def point_of(problem, intervals):
    return FixedRecipe(problem, intervals).first_solution()[1]


@attrs.frozen
class FixedRecipe:
    own: pmp.Problem
    intervals: int
    first_solution = Recipe.first_solution

    def problem(self):
        return self.own


@given(st.floats(0.3, 7), st.booleans(), st.sampled_from([0.0, 0.2]))
def test_the_inertia_finds_the_conjugate_point_of_an_oscillator(horizon, fixed_end, margin):
    # ∫ a² − x² has a minimum until T = π with a fixed end, and until π/2 with a free one.
    limit = np.pi / (1 if fixed_end else 2) * np.sqrt(1 - margin)
    assume(abs(horizon / limit - 1) > 0.02)
    problem = integrator(
        running_cost=lambda x, a, t: a @ a - x @ x,
        terminal_constraints=(lambda x, t: x) if fixed_end else None,
        initial_state=[0],
        horizon=horizon,
    )
    point = point_of(problem, 40)
    for pair in on_each_width(point.system.at_level(1e-12 * point.system.cost), point.iterate):
        for linear in both_linear(*pair, Regularization()):
            assert linear.is_minimum(margin) == (horizon < limit)


@pytest.mark.parametrize("states", [2, 30])
def test_indefinite_equations_are_solved_and_need_the_same_shift(states):
    recipe = Recipe(5, states, 2, "open", frozenset({"target"}), 8)
    system, iterate = recipe.near_solution(1e-3, 0.01)
    # Large costates of the wrong sign bend the Lagrangian down.
    factors = np.repeat([1.0, -3000.0], system.models[0].states)
    bent = tuple(
        own._replace(nodes=own.nodes * factors, stages=own.stages * factors) for own in iterate
    )
    shifts = [0.0, *np.geomspace(0.1, 1e7, 9)]
    for found, expected in on_each_width(system, bent):
        pairs = [both_linear(found, expected, Regularization(shift)) for shift in shifts]
        convex = [own.is_convex() for own, _ in pairs]
        assert convex == sorted(convex) == [other.is_convex() for _, other in pairs]
        assert (convex[0], convex[-1]) == (False, True)
        assert_same_direction(*(each.solve() for each in pairs[0]), 1e-6)


@pytest.mark.parametrize("states", [3, 30])
def test_responses_gains_and_switches_are_the_composed_ones(states):
    system, iterate = Recipe(
        6, states, 2, "box", frozenset({"target", "unknown"}), 5
    ).near_solution(1e-4, 0)
    random = np.random.default_rng(0)
    forces = [random.normal(size=(len(arc.mesh), arc.model.states)) for arc in system.arcs]
    slopes = [random.normal(size=(len(arc.times), 2 * arc.model.states)) for arc in system.arcs]
    for found, expected in on_each_width(system, iterate):
        own, other = both_linear(found, expected, Regularization())
        for ours, theirs in zip(
            own.response(forces) + own.to_go(), other.response(forces) + other.to_go(), strict=True
        ):
            assert np.abs(ours - theirs).max() <= 1e-6 * np.abs(theirs).max()
        assert own.tilted(forces, 1e9).state_size == pytest.approx(
            other.tilted(forces, 1e9).state_size, 1e-6
        )
        for curvature, is_convex in ((1e-2, False), (1e5, True)):
            switches = [np.column_stack([each, np.full(len(each), curvature)]) for each in slopes]
            assert own.is_minimum(0.0, switches) == other.is_minimum(0.0, switches) == is_convex


def test_a_singular_stage_matrix_falls_back_to_pivoting(caplog):
    # On intervals of this length, Radau's rule for x' = x has its pole.
    pole = 1 / np.linalg.eigvals(Radau().rules.tables[0, :-1]).real.max()
    point = point_of(
        integrator(dynamics=lambda x, a, t: x + a, controls=pmp.Box(-9, 9), horizon=4 * pole), 4
    )
    system = point.system.with_arcs([point.system.arcs[0].on(pole * np.arange(5))])
    for found, expected in on_each_width(system, sweeps.at_rest(system)):
        caplog.clear()
        with caplog.at_level(logging.DEBUG, "pmpframe"):
            own, other = both_linear(found, expected, Regularization())
            here, there = own.solve().take(1.0), other.solve().take(1.0)
        assert "pivoting" in caplog.text
        assert here.step == "compiled"
        assert_same_trial(here, there)
        assert_same_trial(
            own.corrected(here, 1.0).solve().take(1.0),
            other.corrected(there, 1.0).solve().take(1.0),
        )
        assert own.is_convex()


@given(
    st.integers(0, 1),
    st.integers(0, 4),
    st.integers(0, 10**6),
    st.sampled_from([np.nan, np.inf, -np.inf, 1e300]),
)
def test_a_number_that_is_not_finite_spoils_both_trials(arc, part, place, value):
    system, iterate = rich()
    parts = copy.deepcopy(list(iterate[arc]))
    parts[part].flat[place % parts[part].size] = value
    spoilt = (*iterate[:arc], iterate[arc]._make(parts), *iterate[arc + 1 :])
    for found, expected in on_each_width(system, spoilt):
        assert found.finite == expected.finite or np.isfinite(value)
        assert not (found.finite and np.isnan(value))
        for added in ADDED:
            linear = CompiledStep().factorize(found, added)
            try:
                assert linear.is_convex() in (True, False)
                assert np.isfinite(linear.solve().state_size)
            except np.linalg.LinAlgError:
                assert added.restoring or not found.residual < 1e100


@cache
def rich():
    return Recipe(
        7, 2, 2, "linked", frozenset({"target", "inequality", "path", "edge"}), 5
    ).near_solution(1e-2, 0.01)


@pytest.mark.parametrize("part", range(5))
def test_misshapen_iterates_and_empty_meshes_are_refused(part):
    system, iterate = rich()
    parts = list(iterate[0])
    parts[part] = parts[part][:-1]
    with pytest.raises(ValueError, match="shape"):
        CompiledStep().evaluate(system, (iterate[0]._make(parts), iterate[1]))
    with pytest.raises(ValueError, match="shape"):
        CompiledStep().evaluate(
            system.with_arcs(arc.on(arc.mesh[:1]) for arc in system.arcs), iterate
        )


@pytest.mark.parametrize("count", [0, 1, 25])
@pytest.mark.parametrize("kind", ["box", "open", "ball", "curved", "linked", "kink", "singular"])
def test_the_library_settles_controls_as_numpy_does(kind, count, monkeypatch):
    arc = (
        Recipe(8, 2, 1, kind, frozenset({"wall", "table"}), 5)
        .first_solution()[1]
        .system.arcs[0]
        .refined(1e-3)
    )
    random, model = np.random.default_rng(0), arc.model
    p, x, t = (
        3 * random.normal(size=(count, 2)),
        random.uniform(0.5, 1, (count, 2)),
        random.random(count),
    )
    start = arc.smoother.lift(model, x, np.zeros((count, 2)), t)
    found = []
    for lanes in WIDTHS:
        with width(lanes):
            found.append(arc.smoother.settle(model, p, x, t, start))
    monkeypatch.setattr(Program, "settled", lambda *_: None)
    for own in found:
        for ours, theirs in zip(own, arc.smoother.settle(model, p, x, t, start), strict=True):
            np.testing.assert_allclose(ours, theirs, 1e-6, 1e-10)


@pytest.mark.parametrize("name", ["cart_pole_swing_up", "goddard", "rao_mease", "slab"])
def test_the_sparse_flight_is_the_dense_one(name, monkeypatch):
    point = point_of(slab(12) if name == "slab" else gallery.get(name).problem, 12).arcs[0]
    mesh = np.linspace(0, point.system.model.span, 50)
    arguments = point.system.model, point.path, Curve.linear(mesh, point.inner_at(mesh)[:, :1])
    found = flight.fly(*arguments)
    monkeypatch.setattr(flight, "_Sparse", flight._Dense)  # noqa: SLF001
    for ours, theirs in zip(found, flight.fly(*arguments), strict=True):
        np.testing.assert_allclose(ours, theirs, 1e-7, 1e-12)


@pytest.mark.parametrize("rate", [1.0, 1e3, 1e7])
def test_a_forward_sweep_follows_a_model_however_stiff(rate):
    problem = integrator(
        dynamics=lambda x, a, t: [rate * (np.sin(t) + a[0] - x[0]) + np.cos(t) + 1, x[0]],
        initial_state=[0, 1],
        horizon=6,
    )
    model, times = Model.of(problem), np.linspace(0, 6, 40)
    found = sweeps.simulate(model, model.initial_state, times, times[:, None])
    exact = np.column_stack([np.sin(times) + times, 2 - np.cos(times) + times**2 / 2])
    assert (np.abs(found.states - exact) <= 0.05 * (model.scales.state + exact)).all()
    assert found.steps[-1] == 6


def test_a_forward_sweep_holds_the_state_from_where_it_is_undefined():
    model = Model.of(
        integrator(dynamics=lambda x, a, t: a - 1 + 0 * x + 1e-9 * np.log(x), horizon=2)
    )
    times = np.linspace(0, 2, 21)
    found = sweeps.simulate(model, model.initial_state, times, np.zeros((21, 1)))
    assert found.states[:, 0] == pytest.approx(np.maximum(1 - times, 0.1), abs=0.11)


def test_a_long_factorization_ends_at_the_deadline():
    system = (point := point_of(heat(40), 400)).system
    with deadline(-1.0), pytest.raises(Expired):
        binding.Equations(point.trial, 0.0, 0.0, 0.0, False)
    assert (
        CompiledStep()
        .factorize(CompiledStep().evaluate(system, point.iterate), Regularization())
        .is_convex()
    )


def test_a_solve_that_has_halted_keeps_no_buffers():
    solver = pmp.SolverBuilder().mesh(10_000).build()
    solved("lqr")
    gc.disable()
    tracemalloc.start()
    try:
        solver.solve(LQR.problem, max_iterations=0, throw=False)
        assert tracemalloc.get_traced_memory()[0] < 1e6
    finally:
        tracemalloc.stop()
        gc.enable()


def test_threads_may_share_a_trial():
    point, together = point_of(slab(20), 100), threading.Barrier(2)

    def size(shift):
        return CompiledStep().factorize(point, Regularization(shift)).solve().size

    def sizes(shifts):
        together.wait()
        return list(map(size, shifts))

    shifts = np.arange(20.0).reshape(2, -1)
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(sizes, shifts)) == [list(map(size, each)) for each in shifts]


@pytest.mark.slow
def test_three_hundred_states_reach_riccatis_value():
    assert_within(pmp.solve(heat(300), rtol=1e-5), heat_value(300), 1e-5)


def steps_in(solution):
    return {record.step for record in solution.history}


def test_the_default_mode_takes_the_compiled_step():
    assert steps_in(solved("lqr")) == steps_in(solved("cannonball")) == {"compiled"}
    assert steps_in(pmp.SolverBuilder().oracle("box").mesh(7).build().solve(LQR.problem)) == {
        "compiled"
    }
    assert "Newton steps (compiled)" in str(solved("lqr"))


@pytest.mark.parametrize(("name", "points"), [("fuller", [-1, 1]), ("late_burn", [0, 1])])
def test_so_does_an_on_off_control_with_or_without_a_kink(name, points):
    entry = gallery.get(name)
    found = pmp.solve(entry.problem.replace(controls=pmp.FiniteSet(points)))
    assert steps_in(found) == {"compiled"}
    assert_within(found, entry.reference)


@pytest.mark.parametrize(
    ("kind", "name"), [("smoother", "barrier"), ("scheme", "radau"), ("linear_solver", "banded")]
)
def test_a_named_component_gets_the_composed_step(kind, name):
    solver = getattr(pmp.SolverBuilder(), kind)(name).build()
    assert steps_in(solver.solve(LQR.problem)) == {"composed"}


def test_so_do_a_subclass_another_order_and_a_soft_minimum():
    class Counted(Radau):
        calls = []  # noqa: RUF012

        def defects(self, *arguments):
            self.calls.append(None)
            return super().defects(*arguments)

    builder = pmp.SolverBuilder().step("compiled")
    for scheme in (Counted(), create("scheme", "radau", stages=2)):
        assert steps_in(builder.scheme(scheme).build().solve(LQR.problem)) == {"composed"}
    assert Counted.calls
    switched = double_integrator(
        running_cost=lambda x, a, t: x @ x, controls=pmp.FiniteSet([-1, 0, 1])
    )
    assert steps_in(pmp.solve(switched, rtol=1e-3)) == {"composed"}
