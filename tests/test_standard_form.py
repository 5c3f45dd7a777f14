"""Whatever reduces to the standard form solves, in any units and with any fitting component."""

import numpy as np
import pytest
from disguises import in_phases
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ANY, assert_within, integrator, solved, untraced
from wide import PROBLEMS, steered

import pmpframe as pmp
from pmpframe import gallery
from pmpframe.plugin import components

UNITS = [(1, 1, 1), (1e3, 1e-2, 1e5), (1e-4, 3600, 1e-2)]


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_error_is_within_its_estimate(name, units):
    problem, true = PROBLEMS[name](*units)
    solution = pmp.solve(problem, atol=1e-9 * abs(true), time_limit=20)
    assert abs(solution.value - true) <= solution.error_estimate + 1e-14 * abs(true)
    assert solution.second_order == "minimum"


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_control_achieves_the_value_and_the_solution_serves_as_a_guess(name, tmp_path):
    problem, true = PROBLEMS[name](1, 1, 1)
    pmp.solve(problem).save(tmp_path / "run.npz")
    solution = pmp.load(tmp_path / "run.npz")
    recovery = solution.recover(problem)
    assert recovery.cost == pytest.approx(true, rel=1e-5)
    assert recovery.is_upper_bound or name == "bound_at_the_end"
    assert recovery.cost >= true or not recovery.is_upper_bound
    again = pmp.solve(problem, guess=solution)
    assert_within(again, true)
    assert again.history[0].strategies == ("guess",)
    assert again.history[0].newton_steps <= 3


CUT = ["lqr", "van_der_pol", "catalyst_mixing", "three_level_oscillator", "bryson_denham"]
CUT += ["hanging_chain", "log_utility", "late_burn", "singular"]


@pytest.mark.slow
@given(st.sampled_from(CUT), st.sets(st.integers(1, 999), min_size=1, max_size=5))
def test_cutting_a_problem_into_phases_keeps_its_value(name, cuts):
    entry = gallery.get(name)
    solution = pmp.solve(in_phases(entry.problem, np.sort(list(cuts)) / 1000), atol=entry.atol)
    assert abs(solution.value - entry.reference) <= solution.error_estimate + entry.accuracy
    assert solution.final_time == pytest.approx(entry.problem.horizon)


@pytest.mark.parametrize("name", ["lqr", "rayleigh", "van_der_pol", "log_utility"])
def test_a_cut_whose_time_is_free_changes_nothing(name):
    entry = gallery.get(name)
    first, last = in_phases(entry.problem, [0.3]).phases
    target, end = last.terminal_constraints or (lambda x, t: []), entry.problem.horizon
    last = last.replace(terminal_constraints=lambda x, t: [*target(x, t), t - end])
    phases = [phase.replace(horizon=pmp.Free(phase.horizon)) for phase in (first, last)]
    solution = pmp.solve(pmp.Multiphase(initial_state=entry.problem.initial_state, phases=phases))
    assert abs(solution.value - entry.reference) <= solution.error_estimate + entry.accuracy


def test_a_phase_does_not_vanish_because_its_control_is_blurred():
    entry, end = gallery.get("goddard_speed_limit"), solved("goddard_speed_limit").horizon
    shares = np.sort(np.random.default_rng(4).uniform(0.03, 0.97, 3))
    mission = in_phases(entry.problem.replace(horizon=0.8 * end), shares)
    *others, last = mission.phases
    mission = mission.replace(phases=[*others, last.replace(horizon=pmp.Free(last.horizon))])
    assert_within(pmp.solve(mission), entry.reference, atol=entry.accuracy)


@pytest.mark.parametrize("guess", [0, 1e-3, 10, 1000])
@pytest.mark.parametrize("count", [1, 4])
def test_nor_does_an_actuator(count, guess):
    # At full power the cost is 1.9 k + (k − 1)², and with the middle control it is 1.9 k + 1.
    phase = pmp.Phase(
        dynamics=lambda x, a, t, k: [k * a.sum() / 3],
        controls=pmp.Box([-1] * 3, 1),
        horizon=1 / count,
    )
    last = phase.replace(terminal_cost=lambda x, t, k: 1.9 * k + (x[0] - 1) ** 2)
    unknown, phases = {"k": pmp.Unknown(guess, lower=0)}, [*[phase] * (count - 1), last]
    solution = pmp.solve(pmp.Multiphase(initial_state=[0], parameters=unknown, phases=phases))
    assert_within(solution, 1.9 - 1.9**2 / 4)


def test_a_conjugate_point_in_a_later_phase_is_seen():
    # x = 0 is an extremal of ∫ a² − x² + x⁴, and a minimum until T = π/2.
    saddle = integrator(
        running_cost=lambda x, a, t: a @ a - x @ x + (x @ x) ** 2, initial_state=[0], horizon=2.5
    )
    whole, cut = pmp.solve(saddle), pmp.solve(in_phases(saddle, [0.4, 0.7]))
    assert whole.value < -0.05
    assert cut.value == pytest.approx(whole.value, rel=2e-6)


@pytest.mark.slow
def test_a_jump_that_an_unknown_moves_is_no_solution():
    problem = pmp.Problem(
        dynamics=lambda x, a, t, turn: [np.where(t < turn, 1, -1)],
        terminal_cost=lambda x, t, turn: x[0] ** 2 + (turn - 0.5) ** 2,
        initial_state=[0],
        horizon=2,
        parameters={"turn": pmp.Unknown(0.5, 0, 2)},
    )
    assert pmp.solve(problem, throw=False).status == "discontinuous"


def test_a_target_that_is_met_at_the_start_gives_no_scale():
    problem = integrator(
        running_cost=lambda x, a, t: a @ a,
        terminal_cost=lambda x, t: -2 * x[0],
        path_constraints=lambda x, a, t: -x,
        initial_state=[0],
    )
    assert_within(pmp.solve(problem), -1)


MIXED = ["rate_and_start", "periodic", "two_phases_vanish", "other_units_and_sizes", "distant_link"]


@pytest.mark.parametrize("solver", [each.name for each in components("linear_solver")])
@pytest.mark.parametrize("name", [*MIXED, "snell", "fuel_budget"])
def test_every_linear_solver_serves(name, solver):
    problem, true = PROBLEMS[name](1, 1, 1)
    assert_within(pmp.SolverBuilder().linear_solver(solver).build().solve(problem), true)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*MIXED, "chosen_start_time", "bound_at_the_start"])
def test_the_papers_mode_serves(name):
    problem, true = PROBLEMS[name](1, 1, 1)
    assert_within(pmp.solve(problem, mode="pa-softmin", time_limit=20), true, 1e-2, 1e-3)


@pytest.mark.filterwarnings("ignore::pmpframe.TracingWarning")
def test_a_reset_that_cannot_be_traced_serves():
    first = pmp.Phase(**steered(1, 1, 1))
    second = first.replace(
        reset=lambda x, t: 2 * untraced(x[0]), terminal_constraints=lambda x, t: x - 5
    )
    assert_within(pmp.solve(pmp.Multiphase(initial_state=[0], phases=[first, second])), 5)


class Marching:
    """Shoots across all blocks, and so needs every `right` to be regular."""

    def solve(self, system):
        w = system.rhs.shape[1]
        maps = [np.eye(w, w + 1)]
        for left, right, rhs in zip(system.left, system.right, system.rhs, strict=True):
            maps.append(np.linalg.solve(right, np.outer(rhs, np.eye(w + 1)[w]) - left @ maps[-1]))
        rows = np.vstack([system.start @ maps[0], system.end @ maps[-1]])
        first = np.linalg.solve(
            rows[:, :w], np.append(system.start_rhs, system.end_rhs) - rows[:, w]
        )
        return np.array(maps) @ np.append(first, 1)


def with_hamiltonian(**changes):
    return integrator(hamiltonian=lambda p, x, t: x @ x - p @ p / 4, **changes)


@pytest.mark.parametrize(
    ("builder", "problem", "message"),
    [
        (
            pmp.SolverBuilder().mode("pa-softmin"),
            PROBLEMS["simplex"](1, 1, 1)[0],
            r"path_equalities\[0\]",
        ),
        (
            pmp.SolverBuilder().mode("exact-smooth"),
            with_hamiltonian(initial_state=[pmp.Unknown(1)]),
            "Unknown",
        ),
        (
            pmp.SolverBuilder().mode("exact-smooth"),
            with_hamiltonian(terminal_inequalities=lambda x, t: x),
            "need a δ",
        ),
        (pmp.SolverBuilder().linear_solver(Marching()), in_phases(integrator(), [0.5]), "junction"),
    ],
)
def test_what_cannot_serve_is_refused_before_solving(builder, problem, message):
    reports = []
    listener = type("Listener", (), {"after_newton": staticmethod(reports.append)})()
    with pytest.raises(pmp.PluginError, match=message):
        builder.observer(listener).build().solve(problem)
    assert not reports


def test_the_papers_functions_serve_from_a_later_start():
    problem = integrator(
        running_cost=lambda x, a, t: t * a @ a + x @ x / t,
        hamiltonian=lambda p, x, t: x @ x / t - p @ p / (4 * t),
        start_time=1,
        horizon=4,
    )
    assert_within(pmp.solve(problem, mode="exact-smooth"), 12 / 13, 1e-2)
    assert_within(pmp.solve(problem), 12 / 13)
    assert_within(pmp.SolverBuilder().linear_solver(Marching()).build().solve(problem), 12 / 13)


@settings(max_examples=10)
@given(st.floats(0.5, 2), st.floats(0.2, 2), st.floats(-1, 1))
@pytest.mark.slow
def test_fixing_the_unknowns_at_their_optimum_keeps_the_value(weight, guess, target):
    def design(stiffness, speed, start):
        spring = pmp.Phase(
            dynamics=lambda x, a, t, k: [x[1], a[0] - k * x[0]],
            running_cost=lambda x, a, t: weight * a @ a + (t - 1) ** 2,
            terminal_cost=lambda x, t, x0: (x0[1] - target) ** 2,
            horizon=1,
            controls=ANY,
        )
        coast = pmp.Phase(
            dynamics=lambda x, a, t, k: [x[1], -k * np.sin(x[0])],
            terminal_cost=lambda x, t, k: x @ x + (k - 1) ** 2,
            horizon=0.5,
        )
        arguments = {"initial_state": [1, speed], "parameters": {"k": stiffness}}
        return pmp.Multiphase(phases=[spring, coast], start_time=start, **arguments)

    chosen = pmp.solve(design(pmp.Unknown(guess), pmp.Unknown(0), pmp.Unknown(0)), rtol=1e-9)
    best = chosen.parameters["k"], chosen.state(chosen.start_time)[1], chosen.start_time
    fixed = pmp.solve(design(*best), rtol=1e-9)
    assert fixed.value == pytest.approx(chosen.value, rel=2e-9)
    assert chosen.start_time == pytest.approx(0.5, abs=1e-5)
    assert fixed.parameter_gradient["k"] == pytest.approx(0, abs=1e-4)
    assert fixed.initial_state_gradient[1] == pytest.approx(0, abs=1e-4)
    assert fixed.initial_state_gradient == pytest.approx(chosen.initial_state_gradient, abs=1e-4)


def constrained(numbers, moved):
    """Every kind of constraint is active. `moved[argument]` is added to its quantity."""
    weight, goal = numbers

    def by(argument):
        return moved.get(argument, 0.0)

    climb = pmp.Phase(
        dynamics=lambda x, a, t, gain: [gain * a[0], a[1]],
        running_cost=lambda x, a, t: weight * a @ a - 3 * x[0],
        path_constraints=lambda x, a, t: a[0] - 0.8 + by("path_constraints"),
        path_equalities=lambda x, a, t: a[2] - a[1] - t + by("path_equalities"),
        terminal_inequalities=lambda x, t, x0: (
            1 - x[1] + 0.1 * x0[0] ** 2 + by("terminal_inequalities")
        ),
        controls=pmp.Box([-np.inf] * 3, np.inf),
        horizon=pmp.Free(0.9, upper=1 - by("horizon")),
    )
    cruise = pmp.Phase(
        reset=lambda x, t, gain: gain * x[0],
        dynamics=lambda x, a, t: a,
        running_cost=lambda x, a, t: a @ a - 8 * x[0],
        state_bounds=pmp.Box(-np.inf, 1.3 - by("state_bounds")),
        integrals=[pmp.Integral(lambda x, a, t: t * a[0], lower=-1.6 - by("integrals"))],
        terminal_constraints=lambda x, t: x - goal + by("terminal_constraints"),
        controls=ANY,
        horizon=2,
    )
    return pmp.Multiphase(
        initial_state=[0.2 + by("initial_state"), 0],
        parameters={"gain": pmp.Unknown(0.9, upper=1 + by("gain"))},
        phases=[climb, cruise],
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "argument",
    [
        *("path_constraints", "path_equalities", "state_bounds", "terminal_constraints"),
        *("terminal_inequalities", "integrals", "horizon", "gain", "initial_state"),
    ],
)
@settings(max_examples=3)
@given(numbers=st.tuples(st.floats(0.2, 0.5), st.floats(0.4, 0.5)))
def test_multipliers_are_the_values_differences(argument, numbers):
    solution, step = pmp.solve(constrained(numbers, {}), rtol=1e-8), 1e-3
    up, down = (
        pmp.solve(constrained(numbers, {argument: e}), rtol=1e-8, guess=solution).value
        for e in (step, -step)
    )
    gradients = solution.parameter_gradient | {"initial_state": solution.initial_state_gradient[0]}
    slope = (
        gradients[argument] if argument in gradients else solution.multipliers_of(argument).sum()
    )
    assert abs(slope) > 0.01
    assert slope == pytest.approx((up - down) / (2 * step), rel=2e-3)


def test_multipliers_at_all_times():
    # With a = z, the cost a² + (z − t)² has a = t/2, and the multiplier of a − z is −t.
    problem = integrator(
        dynamics=lambda x, a, t: a[:1],
        running_cost=lambda x, a, t: a[0] ** 2 + (a[1] - t) ** 2,
        path_equalities=lambda x, a, t: a[0] - a[1],
        controls=pmp.Box([-np.inf] * 2, np.inf),
        start_time=1,
    )
    t = np.linspace(1, 2, 7)
    assert pmp.solve(problem).multipliers_of("path_equalities", t)[:, 0] == pytest.approx(
        -t, abs=0.03
    )
    held = pmp.solve(PROBLEMS["bound_at_the_start"](1, 1, 1)[0])
    assert held.multipliers_of("state_bounds") == pytest.approx([2], abs=1e-3)


@pytest.mark.parametrize("name", ["snell", "simplex", "plus_or_minus_one", "algebraic_variable"])
def test_path_equalities_hold_between_the_nodes(name):
    problem = PROBLEMS[name](1, 1, 1)[0]
    solution, phase = pmp.solve(problem), getattr(problem, "phases", [problem])[0]
    t = np.linspace(0, solution.final_time, 1001)
    points = zip(solution.state(t), solution.control(t), t, strict=True)
    assert max(abs(phase.path_equalities(*point)) for point in points) < 2e-6


def test_rates_that_act_through_empty_states_are_fitted_from_zero():
    # The isomerisation of α-pinene, with the data and the least misfit that COPS publishes.
    times = [0, 1230, 3060, 4920, 7800, 10680, 15030, 22620, 36420]
    data = [[88.35, 7.3, 2.3, 0.4, 1.75], [76.4, 15.6, 4.5, 0.7, 2.8], [65.1, 23.1, 5.3, 1.1, 5.8]]
    data += [[50.4, 32.9, 6, 1.5, 9.3], [37.5, 42.7, 6, 1.9, 12], [25.9, 49.1, 5.9, 2.2, 17]]
    data += [[14, 57.4, 5.1, 2.6, 21], [4.5, 63.1, 3.8, 2.9, 25.7]]

    def rates(x, a, t, k):
        flows = k * x[[0, 0, 2, 2, 4]]
        net = flows[3] - flows[4]
        return [-flows[0] - flows[1], flows[0], flows[1] - flows[2] - net, flows[2], net]

    phases = [
        pmp.Phase(dynamics=rates, horizon=step, terminal_cost=lambda x, t, y=y: (x - y) @ (x - y))
        for step, y in zip(np.diff(times), np.array(data), strict=True)
    ]
    unknown = {"k": pmp.Unknown(np.zeros(5), lower=0)}
    fit = pmp.Multiphase(initial_state=[100, 0, 0, 0, 0], parameters=unknown, phases=phases)
    assert_within(pmp.solve(fit), 19.8721, atol=1e-4)


def test_a_flat_minimum_at_zero_is_no_saddle():
    # Schwartz's problem: the second phase can reach the origin in many ways.
    def rates(x, a, t):
        return [x[1], a[0] - 0.1 * (1 + 2 * x[0] ** 2) * x[1]]

    first = pmp.Phase(
        dynamics=rates,
        path_constraints=lambda x, a, t: 1 - 9 * (x[0] - 1) ** 2 - ((x[1] - 0.4) / 0.3) ** 2,
        state_bounds=pmp.Box([-np.inf, -0.8], np.inf),
        controls=pmp.Box(-1, 1),
        horizon=1,
    )
    second = pmp.Phase(
        dynamics=rates, terminal_cost=lambda x, t: 5 * x @ x, controls=pmp.Box(-20, 20), horizon=1.9
    )
    assert_within(pmp.solve(pmp.Multiphase(initial_state=[1, 1], phases=[first, second])), 0)


@pytest.mark.parametrize("guess", [5e-4, 1e-3, 2e-3])
def test_a_duration_guessed_far_too_short_is_no_proof_of_infeasibility(guess):
    rest_to_rest = pmp.Problem(
        dynamics=lambda x, a, t: [x[1], a[0]],
        terminal_cost=lambda x, t: t,
        terminal_constraints=lambda x, t: x,
        initial_state=[-1, 0],
        horizon=pmp.Free(guess),
        controls=pmp.Box(-1, 1),
    )
    assert_within(pmp.solve(rest_to_rest), 2.0)


def test_a_target_that_no_duration_reaches_is_still_infeasible():
    upstream = pmp.Problem(
        dynamics=lambda x, a, t: a - 2,
        terminal_cost=lambda x, t: t,
        terminal_constraints=lambda x, t: x - 2,
        initial_state=[0],
        horizon=pmp.Free(1),
        controls=pmp.Box(-1, 1),
    )
    assert pmp.solve(upstream, throw=False).status == "infeasible"
