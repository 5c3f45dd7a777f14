"""Limits hold, and no failure of ours reaches the user as an exception or a NaN."""

import itertools
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from support import assert_within, integrator, untraced

import pmpframe as pmp
from pmpframe.plugin import Model, create


@pytest.mark.filterwarnings("ignore::pmpframe.TracingWarning")
@pytest.mark.parametrize("mode", ["interior", "pa-softmin"])
@pytest.mark.parametrize("limit", [0.01, 0.3, 1, 3])
def test_the_time_limit_holds_wherever_the_time_goes(mode, limit, monkeypatch, tmp_path):
    # The clock counts the model's calls, a millisecond each, so the test is not a timed one.
    calls = [0]
    monkeypatch.setattr(time, "perf_counter", lambda: calls[0] / 1000)

    def dynamics(x, a, t):
        calls[0] += 1
        return -untraced(x) + np.sin(a[0])

    problem = integrator(dynamics=dynamics, initial_state=np.ones(4), controls=pmp.Box(-1, 1))
    solution = pmp.solve(problem, mode=mode, rtol=1e-9, time_limit=limit, throw=False)
    assert solution.status == "time-limit"
    assert limit <= calls[0] / 1000 <= 1.1 * limit + 0.5
    assert not np.isnan([solution.value, *solution.state(0.5), *solution.control(0.5)]).any()
    solution.save(tmp_path / "a.npz")
    assert "time_limit" in str(pmp.load(tmp_path / "a.npz"))
    resumed = problem.replace(dynamics=lambda x, a, t: -x + np.sin(a[0]))
    assert pmp.solve(resumed, guess=solution).converged


HOSTILE = {
    "a ratio that Newton makes singular": integrator(
        dynamics=lambda x, a, t: a - 0.1 * x,
        running_cost=lambda x, a, t: -np.exp(-0.15 * t) * (0.2 * x - a - x * (a / x - 0.1) ** 2),
        horizon=120,
    ),
    "a cost that overflows": integrator(
        dynamics=lambda x, a, t: 40 * x + a,
        running_cost=lambda x, a, t: np.exp(x @ x) + a @ a,
        controls=pmp.Box(-1, 1),
        horizon=20,
    ),
    "numbers near the end of floating point": integrator(initial_state=[1e153]),
    "numbers near its beginning": integrator(initial_state=[1e-170]),
}


@pytest.mark.parametrize("mode", ["interior", "pa-softmin"])
@pytest.mark.parametrize("name", HOSTILE)
def test_a_hostile_problem_gets_a_status(name, mode):
    solution = pmp.solve(HOSTILE[name], mode=mode, throw=False, time_limit=1)
    assert solution.message
    assert not np.isnan([solution.value, solution.error_estimate]).any()


def test_a_library_that_fails_inside_a_component_ends_as_stalled():
    class Failing:
        def decide(self, indicators, tolerances):
            return np.linalg.inv(np.zeros((2, 2)))

    solution = pmp.SolverBuilder().refinement(Failing()).build().solve(integrator(), throw=False)
    assert solution.status == "stalled"
    assert "Singular matrix" in solution.message


@pytest.mark.parametrize("name", ["cvxpy", "quadprog"])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_an_oracle_takes_controls_of_unlike_size(name, unit):
    problem = integrator(
        dynamics=lambda x, a, t: a[0] / unit + a[1],
        running_cost=lambda x, a, t: (a[0] / unit) ** 2 + a[1] ** 2,
        controls=pmp.Box([-0.3 * unit, -0.3], [0.3 * unit, 0.3]),
    )
    model, p = Model.of(problem), np.linspace(-1, 1, 6)[:, None]
    found = create("oracle", name).prepare(model).minimize(model, p, p, np.zeros(6))
    best = np.clip(-p / 2, -0.3, 0.3)
    assert found.control / [unit, 1] == pytest.approx(np.hstack([best, best]), abs=1e-3)


@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "sequential"])
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_joblibs_other_back_ends(backend):
    with joblib.parallel_config(backend=backend, n_jobs=2):
        found = pmp.solve_many([integrator(horizon=1), integrator(horizon=2)], progress=False)
    for solution, horizon in zip(found, (1, 2), strict=True):
        assert_within(solution, np.tanh(horizon))


@pytest.mark.slow
def test_recovery_of_a_stiff_model_is_the_same_in_threads():
    stiff = integrator(dynamics=lambda x, a, t: [3e3 * (x[1] - x[0]), a[0]], initial_state=[1, 1])
    solution = pmp.solve(stiff, rtol=1e-3)
    alone, filters = solution.recover().cost, list(warnings.filters)
    with ThreadPoolExecutor(3) as pool:
        costs = [
            each.cost for each in pool.map(pmp.Solution.recover, itertools.repeat(solution, 3))
        ]
    assert costs == [alone] * 3
    assert warnings.filters == filters
