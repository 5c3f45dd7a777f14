"""Held controls and samples, against Riccati's recursion, quadratic programmes and closed forms."""

import numpy as np
import pandas as pd
import pytest
from held_models import Linear
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from support import ANY, assert_within, composed, double_integrator, integrator, untraced

import pmpframe as pmp
from pmpframe import gallery

seeds, scales = st.integers(0, 10**6), st.floats(-6, 6).map(lambda power: 10.0**power)
few = settings(max_examples=settings().max_examples // 2)
REACTOR = gallery.get("held_reactor")


def drawn(seed):
    """On uneven pieces, in units that span twelve decades."""
    random = np.random.default_rng(seed)
    ends = np.cumsum(random.uniform(0.05, 0.4, random.integers(1, 12)))
    return Linear(seed, *random.integers(1, [5, 3]), [0, *ends[:-1]], ends[-1], decades=12)


def solve(problem, **options):
    return pmp.solve(problem, rtol=1e-7, atol=0, **options)


def assert_exact(solution, true):
    assert_within(solution, true, 1e-7, 0)


@given(seeds)
def test_a_held_regulator_has_the_value_and_the_gains_of_the_discrete_one(seed):
    case = drawn(seed)
    solution, (value, gains) = solve(case.problem()), case.riccati()
    assert_exact(solution, value)
    plain = case.x / case.a[:, None]
    for times in (case.starts, case.starts + 0.04):
        assert solution.gain(case.t * times) * plain == pytest.approx(gains * plain, abs=1e-4)
    gradient = solution.initial_state_gradient @ (case.x * case.start)
    assert gradient == pytest.approx(2 * value, rel=1e-4)


@given(seeds, st.sampled_from([np.inf, 0.5]), st.sampled_from([np.inf, 0.1]), st.booleans())
def test_limits_and_costs_of_moves_give_the_quadratic_programme(seed, bound, max_move, follows):
    case, limits = drawn(seed), (bound, max_move, seed % 2 * 0.7, 0.3 if follows else None)
    solution, (value, controls) = solve(case.problem(*limits)), case.programme(*limits)
    assert_exact(solution, value)
    found = solution.control(case.t * case.starts) / case.a
    assert found == pytest.approx(controls / case.a, abs=5e-3)
    moves = np.diff(found, axis=0, prepend=0.3 if follows else found[:1])
    assert np.abs(moves).max() <= max_move * (1 + 1e-12)
    assert np.abs(found).max() <= bound * (1 + 1e-12)


@few
@given(seeds, scales, scales, scales)
def test_a_discrete_time_regulator(seed, unit, tick, price):
    random, count = np.random.default_rng(seed), 15
    onward, push, start = random.normal(size=(3, 3)) / 2, random.normal(size=3), np.ones(3)
    to_go, gains = np.eye(3), []
    for _ in range(count):
        gains.append(-(push @ to_go @ onward) / (1 + push @ to_go @ push))
        to_go = np.eye(3) + onward.T @ to_go @ (onward + np.outer(push, gains[-1]))
    steps = pmp.Samples(
        times := tick * np.arange(count),
        cost=lambda x, a, t: price * (x @ x / unit**2 + a @ a),
        jump=lambda x, a, t: onward @ x + unit * push * a[0],
    )
    solution = solve(
        pmp.Problem(
            samples=steps,
            hold=tick,
            terminal_cost=lambda x, t: price * x @ x / unit**2,
            initial_state=unit * start,
            horizon=tick * count,
            controls=ANY,
        )
    )
    assert_exact(solution, price * start @ to_go @ start)
    assert solution.gain(times)[:, 0] * unit == pytest.approx(np.array(gains[::-1]), abs=1e-4)
    assert solution.state(0.0) / unit == pytest.approx(start)


def dosing(count=6, gap=1.0, trough=1.0, decay=0.4):
    """The least drug that keeps each trough. It is e^decay for the first dose, then 1 less."""
    return pmp.Problem(
        dynamics=lambda x, a, t, decay: -decay / gap * x,
        samples=[
            pmp.Samples(gap * np.arange(count), lambda x, a, t: a[0], jump=lambda x, a, t: x + a),
            pmp.Samples(gap * np.arange(1, count + 1), constraints=lambda x, a, t: trough - x),
        ],
        hold=gap,
        initial_state=[0],
        horizon=gap * count,
        controls=pmp.Box(0, np.inf),
        parameters={"decay": decay},
    )


@few
@given(st.integers(1, 30), scales, scales, st.floats(0.1, 3))
def test_a_dosing_schedule(count, gap, trough, decay):
    solution, rise = solve(dosing(count, gap, trough, decay)), np.exp(decay)
    assert_exact(solution, trough * (count * (rise - 1) + 1))
    doses = solution.control(gap * np.arange(count))[:, 0] / trough
    assert doses == pytest.approx([rise] + [rise - 1] * (count - 1), rel=1e-4)
    assert solution.state(gap * np.arange(1, count + 1)) / trough == pytest.approx(1, rel=1e-4)
    prices = solution.multipliers_of("samples[1]")[:, 0]
    assert prices == pytest.approx([rise - 1] * (count - 1) + [rise], rel=1e-3)
    assert solution.parameter_gradient["decay"] == pytest.approx(trough * count * rise, rel=1e-4)


@few
@given(st.integers(2, 21), scales, scales)
def test_a_free_time_in_pieces(pieces, length, push):
    problem = double_integrator(
        terminal_cost=lambda x, t: t,
        terminal_constraints=lambda x, t: x,
        initial_state=[-length, 0],
        horizon=pmp.Free(3 * (length / push) ** 0.5),
        controls=pmp.Box(-push, push),
        hold=pmp.Hold(pieces=pieces),
    )
    # Of an odd number, the middle piece coasts.
    true = pieces * (length / push / (pieces // 2 * (pieces - pieces // 2))) ** 0.5
    assert_exact(solve(problem), true)


def resting(**changes):
    return integrator(**{"dynamics": lambda x, a, t: 0 * x, "hold": 0.25} | changes)


TENT = pmp.Table([0, 0.375, 1], [0, 0.375, -0.25])
CLOSED_FORMS = {
    # Each piece takes the table's mean, and leaves its variance.
    "table": (
        resting(running_cost=lambda x, a, t: (a[0] - TENT(t)) ** 2),
        (3 * 0.25**2 + 0.125**2) / 48,
    ),
    # Here it takes the median.
    "kink": (resting(running_cost=lambda x, a, t: abs(a[0] - t)), 0.25 / 4),
    "disc": (
        resting(
            running_cost=lambda x, a, t: a[0] * np.cos(2 * t) + a[1] * np.sin(2 * t),
            controls=pmp.ConvexSet(box=pmp.Box([-2, -2], [2, 2]), radius=1),
        ),
        -4 * np.sin(0.25),
    ),
    "equality on the controls": (
        resting(
            running_cost=lambda x, a, t: a[0] ** 2 + 3 * a[1] ** 2,
            path_equalities=lambda x, a, t: a[0] + a[1] - 1,
            controls=pmp.Box([-2, -2], [2, 2]),
        ),
        0.75,
    ),
    # It turns round after 0.4, which is within the only piece.
    "bound between the nodes": (
        double_integrator(
            running_cost=lambda x, a, t: a @ a,
            path_constraints=lambda x, a, t: x[0] - 0.2,
            initial_state=[0, 1],
            controls=ANY,
            hold=5,
        ),
        2.5**2,
    ),
    "bound just after each jump": (
        integrator(
            dynamics=lambda x, a, t: -x,
            running_cost=lambda x, a, t: -x[0],
            samples=pmp.Samples([0, 0.25, 0.5, 0.75], jump=lambda x, a, t: x + a),
            state_bounds=pmp.Box(-np.inf, 2),
            controls=pmp.Box(0, 9),
            hold=0.25,
        ),
        -8 * (1 - np.exp(-0.25)),
    ),
    "integral": (
        resting(
            running_cost=lambda x, a, t: -t * a[0],
            integrals=[pmp.Integral(lambda x, a, t: a @ a, upper=1)],
        ),
        -np.sqrt(1 / 3 - 0.25**2 / 12),
    ),
    # The line nearest to three points. One of them comes twice, and the rows are out of order.
    "unknowns and data": (
        pmp.Problem(
            dynamics=lambda x, a, t, slope: [slope],
            samples=pmp.Samples(
                [2, 0, 1, 1], lambda x, a, t, y: (x[0] - y) ** 2, data=[2, 0, 3, 3]
            ),
            initial_state=[pmp.Unknown(0)],
            horizon=2,
            parameters={"slope": pmp.Unknown(0)},
        ),
        4.0,
    ),
    "waypoint with no hold": (
        integrator(
            running_cost=lambda x, a, t: a @ a,
            samples=pmp.Samples([0.2], constraints=lambda x, a, t: 3 - x[0]),
        ),
        20.0,
    ),
    "short last piece": (
        resting(running_cost=lambda x, a, t: (a[0] - t) ** 2, start_time=7.0, hold=0.4),
        (2 * 0.4**3 + 0.2**3) / 12,
    ),
    "phases": (
        pmp.Multiphase(
            phases=[
                pmp.Phase(
                    dynamics=lambda x, a, t: 0 * x,
                    running_cost=lambda x, a, t: (a[0] - t) ** 2,
                    horizon=1,
                    controls=ANY,
                    hold=0.5,
                    samples=pmp.Samples([1], jump=lambda x, a, t: 3 * x),
                ),
                pmp.Phase(
                    dynamics=lambda x, a, t: a,
                    running_cost=lambda x, a, t: 1 + a @ a,
                    terminal_constraints=lambda x, t: x,
                    horizon=pmp.Free(1),
                    controls=ANY,
                    hold=pmp.Hold(pieces=3),
                ),
            ],
            initial_state=[1],
        ),
        0.5**2 / 12 + 6,
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms_on_both_steps_and_in_a_file(name, tmp_path):
    problem, true = CLOSED_FORMS[name]
    assert_within(composed().solve(problem, rtol=1e-6), true)
    assert_within(solution := pmp.solve(problem, rtol=1e-6), true)
    assert solution.recover().cost == pytest.approx(true, rel=1e-4)
    solution.save(tmp_path / "own.npz")
    loaded, t = pmp.load(tmp_path / "own.npz"), solution.start_time + np.linspace(0, 1, 9)
    for read in ("state", "costate", "control"):
        assert np.array_equal(getattr(loaded, read)(t), getattr(solution, read)(t))
    assert_within(pmp.solve(problem, rtol=1e-6, guess=loaded), true)


@pytest.mark.parametrize("name", ["splu", "multiple-shooting", "condensed-shooting"])
def test_every_linear_solver_crosses_events(name):
    solver, (mission, true) = (
        pmp.SolverBuilder().linear_solver(name).build(),
        CLOSED_FORMS["phases"],
    )
    assert_within(solver.solve(dosing(), rtol=1e-6), 6 * np.exp(0.4) - 5)
    assert_within(solver.solve(mission, rtol=1e-6), true)


def test_an_untraced_model_may_be_held():
    case = Linear(0, 1, 1, [0, 0.5], 1.0)
    problem = case.problem()
    problem = problem.replace(dynamics=lambda *xat, f=problem.dynamics: untraced(f(*xat[:3])))
    with pytest.warns(pmp.TracingWarning):
        assert_within(pmp.solve(problem, rtol=1e-6), case.riccati()[0])


def test_the_reactor_flies_under_scipy_at_its_value_and_within_its_limits():
    problem, starts = REACTOR.problem, 0.2 * np.arange(20)
    solution = pmp.solve(problem, rtol=1e-6)
    controls, y = solution.control(starts), np.append(problem.initial_state, 0.0)
    assert np.array_equal(solution.control(starts + 0.1999), controls)
    moves = np.diff(controls[:, 0], prepend=300)
    assert 10 - 1e-6 < np.abs(moves).max() <= 10
    assert (solution.multipliers_of("max_move")[:, 0] * moves).min() > -1e-6

    def rates(t, y, a):
        return [*problem.dynamics(y[:2], a, t), problem.running_cost(y[:2], a, t)]

    for a in controls:
        y = solve_ivp(rates, (0, 0.2), y, "DOP853", args=(a,), rtol=1e-11, atol=1e-12).y[:, -1]
    assert y[2] + 0.002 * moves @ moves == pytest.approx(REACTOR.reference, rel=1e-5)
    recovery = solution.recover()
    assert recovery.is_upper_bound
    assert recovery.cost >= REACTOR.reference - REACTOR.accuracy
    assert "max_move" in str(solution)


def test_held_and_free_solutions_are_guesses_for_each_other():
    free, held = integrator(), integrator(hold=0.25)
    first = pmp.solve(held, guess=pmp.solve(free))
    assert first.value == pytest.approx(pmp.solve(held).value, rel=1e-5)
    assert_within(pmp.solve(free, rtol=1e-6, guess=first), np.tanh(1))


def test_plots_and_tables_show_the_steps():
    solution = pmp.solve(dosing())
    line = next(each for each in solution.plot().axes if each.get_title() == "control").lines[0]
    assert np.unique(line.get_ydata().round(3)) == pytest.approx(np.exp(0.4) - [1, 0], abs=1e-3)
    assert solution.to_dataframe([0.5, 1.0]).iloc[1, 1] == pytest.approx(1, rel=1e-4)


def test_multistart_draws_held_controls():
    wells = resting(
        running_cost=lambda x, a, t: (a[0] ** 2 - 1) ** 2, controls=pmp.Box(-2, 2), hold=1
    )
    found = pmp.multistart(wells, starts=6)
    assert sorted(each.control(0)[0] for each in found.solutions) == pytest.approx(
        [-1, 1], abs=1e-3
    )


def test_data_and_pieces_change_together_on_a_late_clock():
    start, levels = 1.7e9, np.sin(np.arange(8))
    wanted = pmp.Table(start + 0.25 * np.arange(8), levels, "hold")
    problem = integrator(
        running_cost=lambda x, a, t: 1 + 1e3 * (a[0] - wanted(t)) ** 2,
        start_time=start,
        horizon=2,
        hold=0.25,
    )
    assert_within(pmp.solve(problem), 2.0)


def test_a_controller_takes_its_pieces_along_and_remembers_its_last_control():
    case, limits = Linear(3, 2, 1, [0, 0.1, 0.3, 0.6], 1.0), (0.5, 0.1, 0.7)
    controller, previous = pmp.Controller(case.problem(*limits, 0.3), rtol=1e-8), 0.3
    for k in range(4):
        a = controller.step(case.start, 0.1 * k)
        assert a == pytest.approx(case.programme(*limits, previous)[1][0], abs=1e-3)
        case.start, previous = next(case.pieces())[0] @ np.append(case.start, a), a[0]
    doser = pmp.Controller(dosing())
    assert [doser.step([x], t)[0] for t, x in enumerate([0, 1])] == pytest.approx(
        np.exp(0.4) - [0, 1], rel=1e-3
    )


def looks(times=(0.5,), **changes):
    return pmp.Samples(times, **{"cost": lambda x, a, t: x[0]} | changes)


FAULTS = {
    "period must be.*positive": lambda: integrator(hold=0),
    "exactly one of": lambda: pmp.Hold(0.1, pieces=3),
    "The limit is 2,000,000": lambda: integrator(hold=1e-9),
    "outside the horizon": lambda: integrator(samples=looks([0.5, 1.5])),
    "its horizon is Free": lambda: integrator(samples=looks(), horizon=pmp.Free(1)),
    r"Hold\(pieces=20\)": lambda: integrator(hold=0.1, horizon=pmp.Free(1)),
    "Raise max_move, or correct previous": lambda: double_integrator(
        hold=pmp.Hold(0.1, max_move=0.5, previous=2)
    ),
    "FiniteSet.*Hold a Box": lambda: integrator(hold=0.1, controls=pmp.FiniteSet([0, 1])),
    "2 entries for 1 controls": lambda: integrator(hold=pmp.Hold(0.1, max_move=[1, 2])),
    "Give the problem hold=": lambda: integrator(samples=looks(cost=lambda x, a, t: a[0])),
    "give the Samples data": lambda: integrator(samples=looks(cost=lambda x, a, t, y: y)),
    "no held control can": lambda: integrator(hold=0.1, path_equalities=lambda x, a, t: x + a),
    "do nothing": lambda: pmp.Samples([1]),
    r"gap \(NaN\) in row 1": lambda: looks([0, 1], data=[1, np.nan]),
    "date.* in row 0": lambda: looks(pd.date_range("2026-01-01", periods=2)),
    "one per state": lambda: integrator(samples=looks(jump=lambda x, a, t: [1, 2])),
}


@pytest.mark.parametrize("words", FAULTS)
def test_a_faulty_statement_is_named(words):
    with pytest.raises(pmp.ProblemError, match=words):
        pmp.solve(FAULTS[words]())


@pytest.mark.parametrize("mode", ["pa-softmin", "exact-smooth", "analytic-smoothing"])
@pytest.mark.parametrize("changes", [{"hold": 0.5}, {"samples": looks()}])
def test_the_papers_modes_refuse_by_name(mode, changes):
    with pytest.raises(pmp.Error, match=f"'{mode}'.* with {next(iter(changes))}"):
        pmp.solve(integrator(controls=pmp.Box(-1, 1), **changes), mode=mode)


def test_a_mission_with_hold_is_refused_by_a_controller():
    with pytest.raises(pmp.ProblemError, match=r"phases\[0\] has hold"):
        pmp.Controller(CLOSED_FORMS["phases"][0])


def test_samples_that_cannot_be_met_are_not_called_converged():
    far = looks(constraints=lambda x, a, t: 9 - x[0])
    solution = pmp.solve(integrator(samples=far, controls=pmp.Box(-1, 1), hold=0.25), throw=False)
    assert solution.status == "infeasible"
    assert "samples[0].constraints" in solution.message
