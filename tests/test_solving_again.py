"""Guesses, parameters, gradients and batches."""

import os

import joblib
import numpy as np
import pytest
from support import LQR, assert_within, integrator, published, solved

import pmpframe as pmp
from pmpframe import gallery


def test_a_solution_as_guess_brings_its_mesh_delta_and_bundle():
    for old, solve in (
        (published("lqr"), LQR.solve_as_published),
        (solved("van_der_pol"), lambda guess: pmp.solve(guess.problem, guess=guess)),
    ):
        (record,) = solve(guess=old).history
        assert record.strategies == ("guess",)
        assert record.mesh == pytest.approx(old.mesh)
        assert (record.delta, record.planes) == pytest.approx(
            (old.history[-1].delta, old.history[-1].planes)
        )


@pytest.mark.parametrize(
    "name", ["van_der_pol", "lotka_fishing", "goddard", "three_level_oscillator"]
)
def test_solving_again_gives_the_cold_answer(name):
    old = solved(name)
    problem = old.problem.replace(initial_state=1.01 * old.problem.initial_state + 0.001)
    assert pmp.solve(problem, guess=old).value == pytest.approx(pmp.solve(problem).value, rel=2e-6)


@pytest.mark.parametrize("change", [0.98, 0.99, 1.01, 1.02])
def test_moved_switches_take_fewer_steps_than_a_cold_solve(change):
    old = solved("lotka_fishing")
    problem = old.problem.replace(initial_state=change * old.problem.initial_state)
    warm, cold = (
        sum(record.newton_steps for record in pmp.solve(problem, guess=guess).history)
        for guess in (old, None)
    )
    assert warm < cold


def test_a_guess_crosses_modes_and_horizons():
    assert_within(pmp.solve(LQR.problem, guess=published("lqr")), LQR.reference)
    assert_within(LQR.solve_as_published(guess=solved("lqr")), LQR.reference, 1e-2)
    free = solved("double_integrator_time")
    fixed = pmp.solve(free.problem.replace(horizon=2.5), guess=free)
    assert_within(fixed, 2.5)
    assert_within(pmp.solve(free.problem, guess=fixed), 2.0)
    with pytest.raises(pmp.ProblemError, match="The guess has 2 states"):
        pmp.solve(integrator(), guess=free)


@pytest.mark.parametrize("mode", ["interior", "exact-smooth"])
@pytest.mark.parametrize(
    "guess",
    [
        pmp.Guess(state=[1, -2]),
        pmp.Guess(control=-3),
        pmp.Guess(state=lambda t: 1 - 3 * t),
        pmp.Guess(costate=0.55),
    ],
)
def test_a_rough_guess_chooses_the_well(guess, mode):
    solution = pmp.solve(gallery.get("double_well").problem, guess=guess, mode=mode)
    assert solution.value == pytest.approx(-1.8393583, abs=2e-6)


def weighted():
    """The value is x0² √(q r) tanh(T √(q/r)), plus the offset."""
    return integrator(
        running_cost=lambda x, a, t, weights: weights[0] * x[0] ** 2 + weights[1] * a[0] ** 2,
        terminal_cost=lambda x, t, offset: 2 * offset,
        parameters={"weights": [1.0, 1.0], "offset": 0.0},
    )


def test_new_numbers_need_no_compiling(monkeypatch):
    problem = weighted()
    first = pmp.solve(problem)
    monkeypatch.delattr("casadi.Function")
    changed = problem.replace(initial_state=[2], horizon=3, parameters={"weights": [4, 1]})
    assert_within(pmp.solve(changed), 8 * np.tanh(6))
    assert_within(pmp.solve(changed, guess=first), 8 * np.tanh(6))


@pytest.mark.parametrize(("mode", "accuracy"), [("interior", 1e-5), ("pa-softmin", 3e-2)])
def test_the_gradient_in_the_start_and_the_parameters(mode, accuracy):
    solution, tanh = pmp.solve(weighted(), mode=mode), np.tanh(1)
    expected = [(tanh + 1 - tanh**2) / 2, (tanh - 1 + tanh**2) / 2]
    assert solution.initial_state_gradient == pytest.approx([2 * tanh], abs=accuracy)
    assert solution.parameter_gradient["weights"] == pytest.approx(expected, abs=accuracy)
    assert solution.parameter_gradient["offset"] == pytest.approx(2)


def test_the_gradient_in_a_constraints_parameter():
    # Bryson and Denham's value is 4 / (9 limit).
    problem = gallery.get("bryson_denham").problem.replace(
        path_constraints=lambda x, a, t, limit: x[0] - limit, parameters={"limit": 1 / 9}
    )
    assert pmp.solve(problem).parameter_gradient["limit"] == pytest.approx(-36, rel=1e-3)


def batch():
    return [integrator(horizon=horizon) for horizon in (1.0, 2.0, 3.0)]


@pytest.mark.parametrize("n_jobs", [None, 2])
@pytest.mark.slow
def test_one_failure_loses_nothing_else(n_jobs):
    faulty = integrator(dynamics=lambda x, a, t: None)
    hopeless = integrator(terminal_constraints=lambda x, t: [x[0], x[0] - 1])
    bad, stuck, *good = pmp.solve_many([faulty, hopeless, *batch()], n_jobs=n_jobs)
    assert [each.value for each in good] == pytest.approx(np.tanh([1, 2, 3]), rel=1e-6)
    assert (bad.status, stuck.status) == ("error", "infeasible")
    assert "dynamics returned None" in str(bad)
    assert good[0].recover().is_upper_bound


@pytest.mark.slow
def test_a_worker_that_dies_loses_nothing_else():
    deadly = integrator(dynamics=lambda x, a, t: os._exit(1))
    solutions = pmp.solve_many([deadly, *batch()], n_jobs=2)
    assert [each.status for each in solutions] == ["error", *["converged"] * 3]


@pytest.mark.slow
def test_the_same_calls_run_on_a_dask_cluster():
    from dask.distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    here = os.getpid()
    remote = integrator(terminal_cost=lambda x, t: float(os.getpid() != here))
    with (
        LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            **options,
        ) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        solutions = pmp.solve_many([remote, *batch()])
        best = pmp.multistart(gallery.get("double_well").problem, starts=8).best
    assert [each.value for each in solutions] == pytest.approx(
        [np.tanh(1) + 1, *np.tanh([1, 2, 3])], rel=1e-6
    )
    assert best.value == pytest.approx(-1.8393583, abs=2e-6)


@pytest.mark.slow
def test_multistart_is_seeded_whatever_the_number_of_jobs():
    problem = gallery.get("pendulum_swing_up").problem
    one, other = (pmp.multistart(problem, starts=6, seed=3, n_jobs=n).solutions for n in (1, 2))
    assert [each.value for each in one] == [each.value for each in other]


def test_a_long_batch_shows_a_bar(capsys, monkeypatch):
    monkeypatch.setattr("pmpframe._compose.batch.QUIET_SECONDS", 0)
    pmp.solve_many(batch())
    assert "3/3" in capsys.readouterr().err
