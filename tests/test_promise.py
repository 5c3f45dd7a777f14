"""Under the model, control(t) does what the solution says, or reading it warns."""

import json

import honesty
import judging
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import interpolate, linalg
from support import ANY, ROOT, integrator

import pmpframe as pmp
from pmpframe._base.curve import Curve
from pmpframe._engine.closer import candidate, delivery

seeds, tolerances = st.integers(0, 2**32 - 1), st.sampled_from([1e-3, 1e-6, 1e-8])


def tracker(seed):
    """A random linear model follows a sine, or rests at zero. Also its exact gain, and its flow.

    The sine is two more states z, so that the control is K(t) (x, z) by Riccati's equation.
    """
    random = np.random.default_rng(seed)
    d, m, horizon = random.integers(1, 5), random.integers(1, 3), random.choice([0.5, 3.0, 20.0])
    A, B, effort = random.normal(size=(d, d)), random.normal(size=(d, m)), random.uniform(0.1, 3)
    rate, way = random.uniform(0.3, 2), random.normal(size=d) * random.integers(2)
    problem = pmp.Problem(
        dynamics=lambda x, a, t: A @ x + B @ a,
        running_cost=lambda x, a, t: np.sum((x - way * np.sin(rate * t)) ** 2) + effort * a @ a,
        initial_state=random.normal(size=d),
        horizon=horizon,
        controls=pmp.Box([-np.inf] * m, np.inf),
    )
    F, G = linalg.block_diag(A, [[0, rate], [-rate, 0]]), np.vstack([B, np.zeros((2, m))])
    miss = np.column_stack([np.eye(d), -way, np.zeros(d)])
    times = np.linspace(0, horizon, 201)
    back = linalg.expm(-times[1] * np.block([[F, -G @ G.T / effort], [-miss.T @ miss, -F.T]]))
    P, gains, flows = np.zeros((d + 2, d + 2)), [np.zeros((m, d + 2))], []
    for _ in times[1:]:
        X, Y = np.split(back @ np.vstack([np.eye(d + 2), P]), 2)
        flows.insert(0, np.linalg.inv(X))
        P = Y @ flows[0]
        gains.insert(0, -G.T @ P / effort)
    states = [np.append(problem.initial_state, [0, 1])]
    for flow in flows:
        states.append(flow @ states[-1])
    return problem, times, np.array(states)[:, :d], np.matvec(np.array(gains), np.array(states))


@given(seeds, tolerances)
def test_the_control_of_a_regulator_or_a_tracker_is_the_exact_one(seed, rtol):
    problem, times, _, exact = tracker(seed)
    found = pmp.solve(problem, rtol=rtol).control(times)
    assert np.abs(found - exact).max() <= 3 * np.sqrt(rtol) * np.abs(exact).max()


@pytest.mark.slow
@settings(max_examples=settings().max_examples // 2)
@given(seeds, tolerances)
@example(1862, 1e-3)
@example(38, 1e-3)  # The control gains less than the tolerance, so δ must fall for its sake.
def test_so_is_each_step_of_a_controller(seed, rtol):
    problem, times, states, exact = tracker(seed)
    names = "dynamics", "running_cost", "horizon", "controls"
    phase = pmp.Phase(**{name: getattr(problem, name) for name in names})
    controller = pmp.Controller(pmp.Multiphase(phases=[phase], initial_state=states[0]), rtol=rtol)
    for i in range(0, 200, 23):
        found = controller.step(states[i], times[i])
        assert np.abs(found - exact[i]).max() <= 3 * np.sqrt(rtol) * np.abs(exact).max()


@pytest.mark.parametrize(
    ("seed", "rtol"), [(1300267, 1e-6), (1300960, 1e-8), (1100749, 1e-8), (600796, 1e-8)]
)
def test_a_far_origin_does_not_stop_the_refining(seed, rtol):
    case, _ = honesty.case_of("long_regulator", seed)
    assert judging.control_miss(case.problem, case.solve(rtol), rtol, case.atol) <= 1


def test_a_control_is_refined_although_its_value_is_exact_on_any_mesh():
    knots = np.linspace(0, 1, 25)
    weight = interpolate.CubicSpline(knots, 1.5 + 0.5 * np.sin(np.arange(25) ** 2))
    problem = integrator(
        running_cost=lambda x, a, t: a[0] ** 2 / weight(t), terminal_constraints=lambda x, t: x - 2
    )
    t = np.linspace(0, 1, 1001)
    found = pmp.solve(problem, rtol=1e-9).control(t)[:, 0]
    assert found == pytest.approx(weight(t) / weight.integrate(0, 1), rel=2e-4)


@pytest.mark.slow
def test_no_short_burn_is_cleaned_away():
    turns, towards = 20, np.array([0.9999, np.sqrt(1 - 0.9999**2)])
    problem = integrator(
        dynamics=lambda x, a, t: [(1 - 0.5 * np.cos(t)) * (towards @ a)],
        running_cost=lambda x, a, t: np.linalg.norm(a),
        terminal_constraints=lambda x, t: x - 1 - turns * (np.pi + 1),
        horizon=2 * np.pi * turns,
        controls=pmp.ConvexSet(box=pmp.Box([-1, -1], 1), radius=1),
    )
    solution, t = pmp.solve(problem, rtol=1e-4), np.linspace(0, problem.horizon, 40_001)
    fuel = np.trapezoid(np.linalg.norm(solution.control(t), axis=1), t)
    assert fuel == pytest.approx(np.pi * turns, rel=1e-2)


def test_an_on_off_control_is_not_relaxed_and_recovery_keeps_its_switches():
    problem = integrator(
        dynamics=lambda x, a, t: [x[1], 100 * (a[0] - x[0])],
        running_cost=None,
        terminal_cost=lambda x, t: x[0],
        initial_state=[0, 0],
        controls=pmp.FiniteSet([-1, 1]),
    )
    solution, t = pmp.solve(problem, rtol=1e-5), np.linspace(0, 1, 2001)
    assert not solution.relaxed
    assert solution.switching_times == pytest.approx(1 - np.pi / 10 * np.arange(3, 0, -1), abs=2e-3)
    assert np.array_equal(solution.recover().control(t), solution.control(t))


BOUNDED = integrator(terminal_cost=lambda x, t: 3 * x[0], controls=pmp.Box(-1.5, 1.5))


def test_a_cleaning_that_breaks_the_promise_is_dropped(monkeypatch):
    def spoilt(*arguments):
        found = cleaned(*arguments)
        return found._replace(control=Curve(found.control.mesh, 0 * found.control.coefficients))

    cleaned = candidate.cleaned
    monkeypatch.setattr(candidate, "cleaned", spoilt)
    assert judging.control_miss(BOUNDED, pmp.solve(BOUNDED), 1e-6, 1e-9) <= 1


def test_a_promise_that_cannot_be_kept_warns_also_from_a_file(monkeypatch, tmp_path):
    monkeypatch.setattr(delivery, "_MAX_ROUNDS", 0)
    solution = pmp.solve(integrator(dynamics=lambda x, a, t: x + a, horizon=60, controls=ANY))
    with pytest.warns(UserWarning, match=r"leaves state\(t\) by [\d.]+ of a state's range"):
        solution.control(0.0)
    solution.save(tmp_path / "run.npz")
    with pytest.warns(UserWarning, match="Under the model"):
        pmp.load(tmp_path / "run.npz").control(0.0)


def test_a_solve_that_is_asked_only_for_its_value_flies_nothing(monkeypatch):
    monkeypatch.setattr(candidate, "fly", None)
    assert pmp.solve(BOUNDED).converged


def test_a_file_with_an_array_cut_short_is_refused(tmp_path):
    pmp.solve(BOUNDED).save(path := tmp_path / "run.npz")
    arrays = dict(np.load(path))
    for name in [name for name, array in arrays.items() if array.ndim and len(array)][::5]:
        np.savez(path, **arrays | {name: arrays[name][:0]})
        with pytest.raises(pmp.ProblemError):
            pmp.load(path)


def test_format_4_opens_whole():
    path = ROOT / "tests" / "data" / "format_4.npz"
    assert json.loads(str(np.load(path)["header"]))["format"] == 4
    # x' = a with the cost x² + a² from x = 1, until T = 20.
    solution, t = pmp.load(path), np.linspace(0, 5, 51)
    assert solution.value == pytest.approx(1)
    assert solution.control(t)[:, 0] == pytest.approx(-np.exp(-t), abs=3e-3)
    assert solution.state(t)[:, 0] == pytest.approx(np.exp(-t), abs=3e-3)
    assert solution.history[0].unmet == ("value",)
    assert not solution.relaxed
