"""Each start, fallback and remedy does its job. Those that are not here have tests elsewhere."""

from types import SimpleNamespace

import attrs
import honesty
import numpy as np
import pytest
from support import assert_within, integrator

import pmpframe as pmp
from pmpframe import gallery
from pmpframe._engine import advance, moving_mesh, options, remedies
from pmpframe._engine.equations.point import Weights, point_at
from pmpframe._engine.newton import acceptance, iteration
from pmpframe._engine.newton.line_search import LineSearch
from pmpframe._engine.newton.regularization import Candidate, Regularizer
from pmpframe._engine.restoration import corrections, restoring, trusted_length
from pmpframe._engine.solving.adapting import attempt
from pmpframe._engine.starts import keeping, sweeps
from pmpframe._engine.starts.cold import STARTS
from pmpframe.plugin import ComposedStep, Regularization, create


class Watch:
    """A step and an observer, which note what Newton asks for and how its solves end."""

    def __init__(self):
        self.reports, self.added, self.corrected = [], [], []
        self.after_newton, self.evaluate = self.reports.append, ComposedStep().evaluate

    def factorize(self, trial, regularization, reusable=False):
        self.added.append(regularization)
        own = ComposedStep().factorize(trial, regularization, reusable)

        def corrected(*given):
            self.corrected.append(regularization)
            return own.corrected(*given)

        return SimpleNamespace(is_convex=own.is_convex, solve=own.solve, corrected=corrected)

    def solve(self, problem, **options):
        return pmp.SolverBuilder().step(self).observer(self).build().solve(problem, **options)


def starting_by(*starts):
    class Only(type(create("mode", "interior"))):
        def strategy(self, usual, lifted):
            return super().strategy(starts, lifted)

    return pmp.SolverBuilder().mode(Only())


def at_rest(problem, step=None):
    """The state of a solve that is about to start, and its resting point."""
    found = []
    start = SimpleNamespace(name="none", run=found.append)
    starting_by(start).step(step or ComposedStep()).build().solve(problem, throw=False)
    return found[0].state, point_at(found[0].system, sweeps.at_rest(found[0].system))


def on_case(family, seed, rtol, watch=None):
    case = honesty.case_of(family, seed)[0]
    solution = (watch.solve if watch else pmp.solve)(case.problem, rtol=rtol, atol=case.atol)
    assert case.miss(solution, rtol) <= 1
    return solution


def merit_search(point, effort=options.COLD):
    system = point.system
    directions = Regularizer(system, Weights(), 0.0, strict=True, warm=effort.warm, careful=True)
    return LineSearch(system, acceptance.Merit(system, effort), directions, effort)


CURVED = integrator(dynamics=lambda x, a, t: a * np.exp(x), controls=pmp.Box(-3, 3))
HILLTOP = integrator(running_cost=lambda x, a, t: a @ a - 10 * x @ x + x[0] ** 4, initial_state=[0])
SHUTTLE = gallery.get("shuttle_crossrange")


# Newton's loop and its line search.


def test_newton_solves_the_problem_that_it_is_given_or_says_why_not():
    _, point = at_rest(CURVED)

    def outcome(steps, interrupts=False):
        search = merit_search(point)
        return iteration.solve(point.system, point, 1e-9, search, steps, lambda _: interrupts)

    assert (found := outcome(50)).status is iteration.Status.SOLVED
    assert found.point.system is point.system
    assert outcome(1).status is iteration.Status.STALLED
    assert outcome(50, interrupts=True)[::2][:2] == (iteration.Status.INTERRUPTED, 1)


@pytest.fixture(scope="module")
def shuttle():
    watch = Watch()
    return watch, watch.solve(SHUTTLE.problem)


@pytest.mark.slow
def test_a_hard_start_is_solved_under_the_merit_which_then_leads(shuttle):
    watch, solution = shuttle
    assert_within(solution, SHUTTLE.reference, atol=SHUTTLE.accuracy)
    assert {each.damping for each in watch.reports if each.solved} == {"merit"}
    deltas = np.array([record.delta for record in solution.history])
    assert (deltas[1:] > 0.099 * deltas[:-1]).all()  # And δ falls gently.


@pytest.mark.slow
def test_corrections_reuse_newtons_factors_and_those_of_restoration(shuttle):
    assert {added.restoring for added in shuttle[0].corrected} == {False, True}


def test_a_trial_that_newtons_factors_cannot_correct_is_projected():
    _, point = at_rest(CURVED)
    direction = ComposedStep().factorize(point, Regularization()).solve()

    asked = []

    def useless(trial, weight):
        asked.append(trial)
        raise np.linalg.LinAlgError

    candidate = Candidate(direction, Regularization(), SimpleNamespace(corrected=useless))
    search = merit_search(point)
    for _ in range(4):
        straight, *corrected = search._trials(point, candidate, 0.5, is_first=True)  # noqa: SLF001
        assert corrected[-1].violation < 0.01 * straight.violation
    assert len(asked) == 2  # Then they are no longer tried.


def test_a_step_of_no_length_has_no_corrections():
    _, point = at_rest(CURVED)
    factors = ComposedStep().factorize(point, Regularization(), True)
    assert not list(corrections(factors, point, 0.0))


def test_one_factorisation_serves_several_restoring_steps():
    _, point = at_rest(CURVED, watch := Watch())
    far = ComposedStep().factorize(point, Regularization()).solve().take(0.5)
    assert len(list(restoring(point.system, far, steps=1))) > 2 * len(watch.added)


def astray(point, state, costate):
    """`point` with this added to its stages' states, and that to all its costates."""
    nodes, stages, *rest = point.iterate[0]
    moved = np.add(nodes, [0.0, costate]), np.add(stages, [state, costate]), *rest
    return point_at(point.system, (point.iterate[0]._make(moved),))


@pytest.mark.parametrize("effort", [options.COLD, options.WARM], ids=["cold", "warm"])
def test_restoration_fits_new_costates_unless_they_solve_a_nearby_problem(effort):
    point = astray(at_rest(CURVED)[1], 0.5, 1e3)
    search = merit_search(point, effort)
    while point.violation > options.RESTORED_SHARE * options.MERIT_ROOM:
        point = search.move(point).point
    costates = np.abs(point.iterate[0].nodes[:, 1])
    assert costates.min() > 990 if effort.warm else costates.max() < 10


@pytest.mark.parametrize("effort", [options.COLD, options.WARM], ids=["cold", "warm"])
def test_a_warm_start_gets_newtons_step_before_any_restoration(effort):
    point = astray(at_rest(CURVED, watch := Watch())[1], 0.01, 0.0)
    assert point.violation > options.MERIT_ROOM
    merit_search(point, effort).move(point)
    assert watch.added[0].restoring is not effort.warm


def test_newton_leaves_an_exact_ridge():
    _, point = at_rest(HILLTOP)
    assert np.abs(merit_search(point).move(point).point.arcs[0].states).max() > 0


def test_a_step_goes_no_further_than_its_linearisation_holds():
    _, point = at_rest(CURVED)
    huge = SimpleNamespace(state_size=300.0, longest=lambda: 1.0)
    assert trusted_length(point.system, point, huge) == options.TRUSTED_SIZE / 300


def trial(violation, cost):
    return SimpleNamespace(
        violation=violation, cost=cost, penalized_cost=lambda _: cost, action=lambda: (cost, 0.0)
    )


LONG = Candidate(
    SimpleNamespace(size=1.0, costate_size=0.0, curvature=lambda: 0.0), Regularization(1.0)
)


def test_the_filter_does_not_return_to_a_point_that_it_has_left():
    rule = acceptance.Filter(at_rest(CURVED)[1].system, options.COLD)
    first, second = trial(0.2, 1.0), trial(0.1, 2.0)
    assert rule.judge(first, LONG)(second, 1.0) is acceptance.Ruling.ACCEPT
    rule.accepted(first, LONG, second, 1.0)
    assert rule.judge(second, LONG)(trial(0.3, 1.5), 1.0) is acceptance.Ruling.SHORTEN


@pytest.mark.parametrize(("violation", "goes_on"), [(0.5, True), (500.0, False)])
def test_tiny_steps_end_a_brief_start_sooner_far_from_the_dynamics(violation, goes_on):
    rule, here = acceptance.Filter(at_rest(CURVED)[1].system, options.BRIEF), trial(violation, 0.0)
    for _ in range(3):
        rule.judge(here, LONG)
        rule.accepted(here, LONG, here, 0.01)
    assert rule.admits(here) is goes_on


def test_shifted_steps_that_keep_gaining_nothing_count_as_convergence():
    rule = acceptance.Merit(at_rest(CURVED)[1].system, options.COLD)
    here, lower = trial(0, 0), trial(0, -1e-9)
    assert rule.judge(here, LONG)(lower, 1.0) is acceptance.Ruling.ACCEPT
    gains = [rule.accepted(here, LONG, lower, 1.0) for _ in range(6)]
    assert gains == [np.inf] * 5 + [pytest.approx(6e-9)]


# The regulariser.


def test_each_further_direction_is_shorter_than_the_last():
    _, point = at_rest(CURVED)
    candidates = merit_search(point).directions.candidates(point)
    sizes = [next(candidates).direction.size for _ in range(3)]
    assert sizes[0] > 2 * sizes[1] > 4 * sizes[2]


def test_a_singular_arc_raises_its_penalty():
    (watch := Watch()).solve(gallery.get("goddard").problem)
    assert {each.damping for each in watch.reports} == {"cost"}  # The merit begins with it.
    weights = {added.singular_weight for added in watch.added}
    assert {options.IDLE_SINGULAR_WEIGHT, options.SINGULAR_WEIGHT} <= weights


def test_the_shift_holds_a_step_back_more_near_an_edge_of_the_domain():
    near_edge = integrator(
        dynamics=lambda x, a, t: [a[0], np.sqrt(1 - x @ x + x[1] ** 2)],
        running_cost=lambda x, a, t: a @ a - x[0],
        initial_state=[0.999, 0],
    )
    _, point = at_rest(near_edge)
    plain, held = (
        ComposedStep().factorize(point, Regularization(1.0, edges=edges)).solve().take(1.0)
        for edges in (False, True)
    )
    assert np.ptp(held.arcs[0].states[:, 0]) < np.ptp(plain.arcs[0].states[:, 0]) / 2


def test_a_choice_is_held_back_while_the_constraints_are_far_from_met():
    priced = integrator(
        running_cost=lambda x, a, t, k: a @ a + k,
        terminal_constraints=lambda x, t: x - 5,
        parameters={"k": pmp.Unknown(1.0)},
    )
    assert ComposedStep().factorize(at_rest(priced)[1], Regularization()).solve().choice_size < 1


def test_a_flat_valley_gets_a_proximal_term_which_is_released_if_its_slope_is_real():
    on_case("gentle_slope", 1500089, 1e-4, watch := Watch())
    weights = {added.proximal for added in watch.added} - {0.0}
    assert min(weights) < max(weights) == options.PROXIMAL_WEIGHT


# Newton's caller.


def test_scales_grow_with_the_trajectory():
    runaway = integrator(
        dynamics=lambda x, a, t: [a[0], 1e3 * x[0] ** 4],
        running_cost=lambda x, a, t: a @ a - 100 * x[0],
        initial_state=[0, 0],
    )
    state, point = at_rest(runaway)
    small = [attrs.evolve(own, state=own.state / 100) for own in point.system.scales]
    start = point_at(point.system.with_scales(small), point.iterate)
    found = attempt(state, start, 1e-3 * start.system.cost, options.COLD).solved
    assert (found.point.system.scales[0].state > 2 * small[0].state).any()


def test_a_bound_that_a_warm_start_is_jammed_against_is_softened_at_once():
    state, point = at_rest(integrator(state_bounds=pmp.Box(0.9, 2)))
    inner = point.iterate[0].inner.copy()
    inner[:, 3:5] *= 1e9  # The bounds' multipliers.
    start = point_at(point.system, (point.iterate[0]._replace(inner=inner),))
    state.observers = [watch := Watch()]
    assert not attempt(state, start, 1e-3, options.WARM).solved.point.system.models[0].walls
    assert all(report.solved for report in watch.reports)


# From one mesh and δ to the next.


def test_the_scales_are_measured_again_while_delta_shapes_the_solution(monkeypatch):
    scales, needed = [], remedies.needed

    def noting(state, estimate, final):
        scales.append(estimate.system.scales[0].state)
        return needed(state, estimate, final)

    monkeypatch.setattr(remedies, "needed", noting)
    pmp.solve(gallery.get("van_der_pol").problem)
    assert not np.array_equal(*scales[:2])


def test_newton_solves_more_exactly_while_delta_falls_gently(monkeypatch):
    shares, tolerance = {}, advance._tolerance  # noqa: SLF001

    def noting(state, estimate, system):
        found = tolerance(state, estimate, system)
        left = estimate.errors["smoothing"] * system.level / estimate.system.level
        shares.setdefault(state.caution.gentle_delta, found / left)
        return found

    monkeypatch.setattr(advance, "_tolerance", noting)
    for name in ("van_der_pol", "insect_colony"):
        pmp.solve(gallery.get(name).problem)
    assert shares[True] < shares[False] / 5


def test_a_mesh_that_gains_nothing_by_moving_is_tried_ever_more_seldom(monkeypatch):
    tried = set()

    def futile(state, point, *_):
        tried.add(len(state.records))
        return False

    monkeypatch.setattr(moving_mesh, "_gives_way", futile)
    monkeypatch.setattr(moving_mesh, "_SUSPECT", np.inf)
    monkeypatch.setattr(moving_mesh, "_MIN_SPREAD", 0.0)
    solution = pmp.solve(gallery.get("insect_colony").problem)
    assert len(solution.history) > 5
    assert {index for index in tried if index < 5} == {0, 1, 3}


def test_a_mesh_that_chases_a_moving_corner_is_stopped_on_the_way(monkeypatch):
    monkeypatch.setattr(remedies, "_CORNER_PERIOD", 1)
    gated = integrator(
        running_cost=lambda x, a, t, c: a @ a + 0.1 * (c - 0.3) ** 2,
        path_constraints=lambda x, a, t, c: 2 - 9 * abs(t - c) - x,
        parameters={"c": pmp.Unknown(0.5, 0.2, 0.9)},
    )
    solution = pmp.solve(gated, throw=False)
    assert solution.status == "discontinuous"
    assert "corners" not in {action for record in solution.history for action in record.actions}


def test_after_the_filter_fails_the_merit_tries_a_larger_delta():
    on_case("speed_bump", 1500163, 1e-4, watch := Watch())
    first = next(k for k, each in enumerate(watch.reports[1:], 1) if not each.solved)
    history = [(each.damping, each.delta) for each in watch.reports[first : first + 2]]
    assert [name for name, _ in history] == ["cost", "merit"]
    assert history[1][1] > history[0][1]


@pytest.mark.slow
def test_a_soft_minimum_is_rescaled_and_its_mesh_halved_where_delta_cannot_fall():
    case = honesty.case_of("flat_saddle", 1500152)[0]
    solution = case.solve(1e-4, max_iterations=20)
    assert solution.converged
    assert case.miss(solution, 1e-4) <= 1


def test_a_switch_that_is_held_on_a_node_does_not_hide_a_saddle():
    on_case("tent", 1500154, 1e-4)


def test_the_oracles_control_is_taken_before_chattering_is_allowed(monkeypatch):
    monkeypatch.setattr(remedies, "_SLIGHT", 0.0)  # A finer mesh would come first.
    solution = on_case("slack", 1500009, 1e-8)
    assert "controls" in {action for record in solution.history for action in record.actions}


@pytest.mark.parametrize("heading", [0.3, 0.5])
def test_a_control_in_a_worse_well_is_replaced_before_the_mesh_is_moved(heading):
    problem = pmp.Problem(
        dynamics=lambda x, a, t: [np.cos(a[0]), np.sin(a[0])],
        running_cost=lambda x, a, t: 1,
        terminal_constraints=lambda x, t: x - [np.cos(heading), np.sin(heading)],
        initial_state=[0, 0],
        horizon=pmp.Free(1),
        controls=pmp.Box(0, 2 * np.pi),
    )
    # The second leg is pressed against the upper bound, beyond which the right heading lies.
    solution = pmp.solve(problem, guess=pmp.Guess(control=lambda t: 6.2 if t > 0.5 else 1.0))
    assert_within(solution, 1)
    actions = {action for record in solution.history for action in record.actions}
    assert actions & {"wells", "warp"} == {"wells"}


@pytest.mark.slow
def test_a_singular_control_that_breaks_into_spikes_gets_a_firmer_penalty():
    """An insurance contract, from Bocop's examples. Its control has a pulse, which a mesh pins."""

    def density(t):
        return np.exp(-t / 4) / 4 + np.exp(-2.5) / 10

    def equations(x, a, t, z, premium):
        revenue, health, utility, slope = z
        return [
            revenue - (1 - premium + x[0] - x[1]),
            health - 1.5 + 0.2 * t / (1 + x[1] ** 2),
            utility - 1 + np.exp(-10 * revenue) - health,
            slope - 10 * np.exp(-10 * revenue),
        ]

    problem = pmp.Problem(
        dynamics=lambda x, a, t, z: [
            (1 - 0.4 * t * x[1] / (1 + x[1] ** 2) ** 2 / z[3]) * a[0],
            a[0],
            x[0] * density(t),
        ],
        running_cost=lambda x, a, t, z: -z[2] * density(t),
        algebraic=pmp.Algebraic(equations, [0.1] * 4, lower=[0, 0, 0, 1e-8]),
        terminal_constraints=lambda x, t, premium: premium - x[2],
        parameters={"premium": pmp.Unknown(0.1, lower=0)},
        initial_state=[0, 1e-3, 0],
        horizon=10,
        controls=pmp.Box(0, 25),
        state_bounds=pmp.Box([0, 0, -np.inf], [1.1, 1.1, np.inf]),
    )
    solution = pmp.solve(problem, rtol=5e-5)
    # That is IPOPT's on 1,000 and 2,000 pieces, extrapolated.
    assert_within(solution, -2.059938, 5e-5)
    assert solution.phases[0].trajectory.singular_weight > options.MAX_SINGULAR_WEIGHT


def test_an_angle_is_unwound():
    turned = pmp.Guess(control=lambda t: 2 * np.pi * (t > 1) + 2)
    solution = pmp.solve(gallery.get("zermelo").problem, guess=turned)
    assert np.ptp(solution.control(solution.mesh)) < np.pi


# Starts.


@pytest.mark.parametrize("start", STARTS[:5], ids=lambda start: start.name)
def test_each_start_solves_alone(start):
    entry = gallery.get("bryson_denham")
    assert_within(starting_by(start).build().solve(entry.problem), entry.reference)


def test_the_straight_way_to_a_target_replaces_a_dearer_one():
    # The current carries the boat to the left of an island, and the line passes on its right.
    river = pmp.Problem(
        dynamics=lambda x, a, t: [a[0] + 3, a[1] + 2 * (1 - t)],
        running_cost=lambda x, a, t: 0.1 * a @ a + 3 * x[1] ** 2,
        path_constraints=lambda x, a, t: 0.1 - (x[1] - 0.4) ** 2 - 0.05 * x[0] ** 2,
        terminal_constraints=lambda x, t: x - [3, 0],
        initial_state=[-3, 0],
        horizon=2,
        controls=pmp.Box([-9, -9], 9),
    )
    forward_sweep = next(start for start in STARTS if start.name == "forward sweep")
    solution = starting_by(forward_sweep).build().solve(river, rtol=1e-3)
    assert solution.history[0].strategies == ("forward sweep", "straight line")
    assert solution.state(1.0)[1] < 0.4


def test_a_saddle_is_left_from_the_first_solution():
    solution = pmp.solve(HILLTOP.replace(controls=pmp.Box(-9, 9)))
    after = 1 + next(record.index for record in solution.history if "saddle" in record.actions)
    assert solution.history[after].delta == solution.history[0].delta


def test_a_saddle_with_no_known_way_down_is_left_at_random(monkeypatch):
    monkeypatch.setattr("pmpframe._engine.verdict.minimality.way_down", lambda *_: None)
    problem = integrator(
        running_cost=lambda x, a, t: a @ a,
        terminal_cost=lambda x, t: x[0] ** 4 - 2 * x[0] ** 2,
        initial_state=[0],
    )
    assert_within(pmp.solve(problem), -0.25)


def test_a_minimum_above_a_feasible_guess_is_left_for_the_guess(monkeypatch):
    # The well at x = 3 is the deeper. Newton is made to lose the guess in it, and so finds x = 0.
    problem = integrator(
        running_cost=lambda x, a, t: 1e-3 * a[0] ** 2,
        terminal_cost=lambda x, t: 0.01 * x[0] ** 2 - np.exp(-100 * (x[0] - 3) ** 2),
        initial_state=[0],
        controls=pmp.Box(-3.2, 3.2),
    )
    monkeypatch.setattr(keeping, "_TRAJECTORY_LEVELS", ())
    x = np.linspace(2.99, 3.01, 200_001)
    solution = pmp.solve(problem, guess=pmp.Guess(control=3.0))
    assert_within(solution, (0.011 * x**2 - np.exp(-100 * (x - 3) ** 2)).min())
    assert ("guess",) in [record.actions for record in solution.history]
    # A solve that ends before it has gone back returns the guess, which costs 0.099 − 1.
    early = pmp.solve(problem, guess=pmp.Guess(control=3.0), max_iterations=0, throw=False)
    assert early.value == pytest.approx(0.099 - 1, abs=1e-5)
    assert "This is the guess itself" in early.message


def test_a_switch_that_must_move_far_is_resumed_at_a_larger_delta():
    entry = gallery.get("double_integrator_time")
    first = pmp.solve(entry.problem)
    start = 0.5 * entry.problem.initial_state + [0, 0.4]
    again = pmp.solve(entry.problem.replace(initial_state=start), guess=first)
    assert first.history[-1].delta < again.history[0].delta < 0.2 * first.history[0].delta
    assert again.history[0].intervals < 0.7 * first.history[-1].intervals


def test_a_series_of_solves_sheds_nodes_that_it_no_longer_needs():
    entry = gallery.get("van_der_pol")
    last = (
        pmp.SolverBuilder().mesh(400).build().solve(entry.problem, guess=pmp.solve(entry.problem))
    )
    moved = pmp.solve(entry.problem.replace(initial_state=[0, 1.2]), guess=last)
    assert len(moved.history) > 1
    assert pmp.solve(moved.problem, guess=moved).history[0].intervals < len(moved.mesh) - 1


def test_the_filter_keeps_its_ceiling_on_a_short_step():
    # From rest, the first step moves only the costate, which throws a soft minimum's control.
    found = pmp.solve(gallery.get("three_level_oscillator").problem)
    assert found.history[0].strategies == ("constant",)
