"""Terminal constraints, a free horizon and path constraints."""

import numpy as np
import pytest
from support import assert_within, double_integrator, integrator, solved

import pmpframe as pmp
from pmpframe import gallery


def test_terminal_multipliers_are_the_sensitivity_to_the_target():
    problem, step = gallery.get("cart_pole_swing_up").problem, 1e-3
    solution = pmp.solve(problem, rtol=1e-9)
    for multiplier, shift in zip(solution.multipliers, step * np.eye(4), strict=True):
        above, below = (
            problem.replace(terminal_constraints=lambda x, t, by=by: x - [1, np.pi, 0, 0] + by)
            for by in (shift, -shift)
        )
        change = [pmp.solve(each, rtol=1e-9, guess=solution).value for each in (above, below)]
        assert multiplier == pytest.approx((change[0] - change[1]) / (2 * step), rel=1e-3)


def test_the_signs_of_multipliers_and_costate():
    # The value is 6 x0² + 6 x0 v0 + 2 v0², from x0 = −1 and v0 = 0.
    solution = solved("double_integrator_energy")
    assert solution.initial_state_gradient == pytest.approx([-12, -6], rel=1e-5)
    assert solution.multipliers == pytest.approx(solution.costate(1.0), rel=1e-6)


@pytest.mark.parametrize(
    ("name", "horizon"),
    [("double_integrator_time", 2.0), ("brachistochrone", 0.31248), ("zermelo", 5.26493)],
)
def test_the_hamiltonian_vanishes_along_a_time_optimal_solution(name, horizon):
    solution, problem = solved(name), gallery.get(name).problem
    assert solution.horizon == pytest.approx(horizon, abs=1e-5)
    for t in np.linspace(0, solution.horizon, 40):
        drift = problem.dynamics(solution.state(t), solution.control(t), t)
        assert 1 + solution.costate(t) @ drift == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(
    ("free", "horizon"),
    [(pmp.Free(0.3), 1.0), (pmp.Free(0.5, upper=0.5), 0.5), (pmp.Free(5, lower=3), 3.0)],
)
def test_the_horizon_keeps_to_its_bounds(free, horizon):
    problem = integrator(
        running_cost=lambda x, a, t: 1 + a @ a, terminal_constraints=lambda x, t: x, horizon=free
    )
    solution = pmp.solve(problem)
    assert_within(solution, horizon + 1 / horizon)
    assert solution.horizon == pytest.approx(horizon, abs=1e-3)
    assert free.lower <= solution.horizon <= free.upper


def test_everything_may_depend_on_time_with_a_free_horizon():
    # At full throttle x = 1 + t²/2, which meets 5 − t at T = 2. The cost is T² + T.
    problem = integrator(
        dynamics=lambda x, a, t: t * a,
        running_cost=lambda x, a, t: 2 * t,
        terminal_cost=lambda x, t: t,
        terminal_constraints=lambda x, t: x - 5 + t,
        path_constraints=lambda x, a, t: x - 2 - t,
        horizon=pmp.Free(1),
        controls=pmp.Box(-1, 1),
    )
    assert_within(pmp.solve(problem), 6.0)


def test_the_active_arc_is_reported():
    (arcs,) = solved("bryson_denham").active_arcs
    assert arcs == pytest.approx(np.array([[1 / 3, 2 / 3]]), abs=0.03)


@pytest.mark.parametrize("name", ["double_integrator_time", "bryson_denham"])
@pytest.mark.parametrize("smoother", ["barrier", "soft-min"])
@pytest.mark.parametrize("scheme", ["gauss", "symplectic-euler"])
@pytest.mark.parametrize("linear", ["banded", "splu", "condensed-shooting", "multiple-shooting"])
def test_constraints_work_with_every_component(name, smoother, scheme, linear):
    entry = gallery.get(name)
    solver = pmp.SolverBuilder().smoother(smoother).scheme(scheme).linear_solver(linear).build()
    solution = solver.solve(entry.problem, rtol=3e-2, throw=False)
    if "shooting" in linear and not solution.converged:
        assert "'banded'" in solution.message
    else:
        assert_within(solution, entry.reference, rtol=3e-2)


def test_a_finite_set_takes_constraints():
    problem = gallery.get("double_integrator_time").problem.replace(controls=pmp.FiniteSet([-1, 1]))
    assert_within(pmp.solve(problem), 2.0)
    problem = integrator(
        running_cost=lambda x, a, t: -x[0],
        path_constraints=lambda x, a, t: x - 2,
        horizon=2,
        controls=pmp.FiniteSet([-1, 1]),
    )
    assert_within(pmp.solve(problem), -3.5)


@pytest.mark.parametrize("mode", ["exact-smooth", "analytic-smoothing"])
def test_a_combination_that_cannot_work_is_refused(mode):
    problem = gallery.get("nonsmooth").problem.replace(path_constraints=lambda x, a, t: -x)
    with pytest.raises(pmp.PluginError, match="path constraints"):
        pmp.solve(problem, mode=mode)


EFFORT = {"running_cost": lambda x, a, t: a @ a}
INFEASIBLE = {
    "far": (
        double_integrator(terminal_constraints=lambda x, t: [x[1], x[0] - 5], **EFFORT),
        r"terminal_constraints\[1\]",
    ),
    "just out of reach": (
        double_integrator(terminal_constraints=lambda x, t: x + np.array([0.749, 0]), **EFFORT),
        r"terminal_constraints\[0\]",
    ),
    "too little time": (
        double_integrator(
            terminal_cost=lambda x, t: t,
            terminal_constraints=lambda x, t: x,
            horizon=pmp.Free(1, upper=1.5),
        ),
        "terminal_constraints",
    ),
    "two targets": (
        integrator(terminal_constraints=lambda x, t: [x[0] - 1, x[0] - 2]),
        "terminal_constraints",
    ),
    "behind a wall": (
        integrator(terminal_constraints=lambda x, t: x - 3, path_constraints=lambda x, a, t: x - 2),
        "_constraints",
    ),
    "two walls": (
        integrator(path_constraints=lambda x, a, t: [a[0] + 1, 1 - a[0]]),
        "path_constraints",
    ),
}


@pytest.mark.parametrize("name", INFEASIBLE)
def test_infeasibility_is_named(name):
    problem, constraint = INFEASIBLE[name]
    with pytest.raises(
        pmp.ConvergenceError, match=f"Infeasibility is likely.*{constraint}"
    ) as caught:
        pmp.solve(problem)
    assert caught.value.solution.status == "infeasible"


def test_a_stall_is_not_blamed_on_the_problem():
    # Bryson and Denham's problem is feasible, but every start leaves this logarithm's domain.
    problem = pmp.Problem(
        dynamics=lambda x, a, t: [x[1], a[0]],
        running_cost=lambda x, a, t: a[0] ** 2 / 2 - 1e-4 * np.log(1 / 9 - x[0]),
        terminal_constraints=lambda x, t: [x[0], x[1] + 1],
        initial_state=[0, 1],
        horizon=1,
        controls=pmp.Box(-np.inf, np.inf),
    )
    assert pmp.solve(problem, throw=False).status in ("converged", "stalled")


def test_a_recovery_that_misses_claims_no_bound():
    problem = INFEASIBLE["far"][0]
    recovery = pmp.solve(problem, throw=False).recover()
    assert not recovery.is_upper_bound
    assert recovery.terminal_violation > 5
