"""Each mistake is named, with its remedy."""

import numpy as np
import pytest
from support import LQR, integrator

import pmpframe as pmp
from pmpframe import gallery

PROBLEMS = [
    ({"dynamics": lambda x, a, t: [1, 2]}, "dynamics returned 2 numbers, but must return 1"),
    (
        {"dynamics": lambda x, a, t: np.ones((2, 2))},
        r"dynamics returned an array of shape \(2, 2\)",
    ),
    ({"running_cost": lambda x, a, t: None}, "running_cost returned None"),
    ({"terminal_cost": lambda x, t: "cheap"}, "terminal_cost returned 'cheap'"),
    ({"minimizer": lambda p, x, t: None}, "minimizer returned None"),
    ({"dynamics": lambda x, a, t: a[3]}, "dynamics raised IndexError"),
    ({"dynamics": lambda x, a: a}, r"dynamics must be a function of \(x, a, t\)"),
    ({"dynamics": lambda x, a, t: np.sqrt(-x) + a}, r"dynamics gives NaN at t = 0, x = \[1.\]"),
    (
        {"running_cost": lambda x, a, t: a @ a + np.log(0.5 - t)},
        "running_cost gives NaN at t = 0.5",
    ),
    ({"terminal_cost": lambda x, t: np.nan}, "terminal_cost .*NaN.* at t = 1"),
    ({"horizon": 0}, "horizon must be a positive number"),
    ({"horizon": np.inf}, "horizon holds NaN or infinity"),
    ({"initial_state": [np.nan]}, "initial_state holds NaN"),
    ({"controls": (-1, 1)}, "controls must be a Box"),
    ({"state_names": ["a", "b"]}, "state_names has 2 entries"),
    ({"parameters": {"mass": 1}}, "No function takes the parameter 'mass'"),
    ({"running_cost": lambda x, a, t: x @ x}, "Hamiltonian has no minimum"),
    ({"running_cost": lambda x, a, t: -a @ a}, "Hamiltonian has no minimum"),
    ({"running_cost": lambda x, a, t: a[0] ** 3}, "Hamiltonian has no minimum"),
]


@pytest.mark.parametrize("mode", ["interior", "pa-softmin"])
@pytest.mark.parametrize(("changes", "message"), PROBLEMS)
def test_a_faulty_problem(changes, message, mode):
    with pytest.raises(pmp.ProblemError, match=message):
        pmp.solve(integrator(**changes), mode=mode)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pmp.Box(1, -1), "empty"),
        (lambda: pmp.Box([0, 0], [1, 1, 1]), "one of each"),
        (lambda: pmp.FiniteSet([]), "at least one point"),
        (lambda: pmp.ConvexSet(box=pmp.Box(0, 1), inequalities=([[1]], [-1])), "empty"),
        (lambda: pmp.ConvexSet(box=pmp.Box([1, 1], 2), radius=1.2), "empty"),
        (lambda: pmp.Free(1, lower=2), "lower <= guess"),
        (lambda: pmp.Tolerances(-1), "time must be a positive"),
        (lambda: pmp.SolverBuilder().mesh([0, 2, 1]), "rise from 0 to T"),
        (
            lambda: pmp.SolverBuilder().mesh([0, 5]).build().solve(integrator()),
            "End it at the horizon",
        ),
        (lambda: pmp.solve(integrator()).state(2.0), r"t must lie in \[0, 1\]"),
    ],
)
def test_a_faulty_part(make, message):
    with pytest.raises(pmp.ProblemError, match=message):
        make()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rtol": -1}, "rtol must be"),
        ({"rtol": 0, "atol": 0}, "both zero"),
        ({"rtol": 1e-3, "tolerances": pmp.Tolerances(1)}, "not both"),
        ({"max_iterations": 2.5}, "max_iterations must be a whole number"),
        ({"guess": [1, 2]}, "guess must be a Solution or"),
        ({"guess": pmp.Guess(state=[1, 2, 3])}, "state has rows of shape"),
    ],
)
def test_a_faulty_argument(options, message):
    with pytest.raises(pmp.ProblemError, match=message):
        pmp.solve(LQR.problem, **options)


@pytest.mark.parametrize(
    ("minimizer", "message"),
    [
        (lambda p, x, t: np.clip(p / 2, -1, 1), "Check its signs"),
        (lambda p, x, t: -p / 2, "outside"),
    ],
)
def test_a_faulty_minimizer(minimizer, message):
    with pytest.raises(pmp.ProblemError, match=message):
        pmp.solve(
            integrator(minimizer=minimizer, controls=pmp.Box(-0.2, 0.2))
            if "outside" in message
            else integrator(minimizer=minimizer),
            mode="pa-softmin",
        )


@pytest.mark.parametrize(
    ("builder", "message"),
    [
        (
            pmp.SolverBuilder().mode("fast"),
            "no mode named 'fast'. Known: analytic-smoothing, exact",
        ),
        (pmp.SolverBuilder().scheme("rk4"), "Known: gauss, radau, symplectic-euler"),
        (pmp.SolverBuilder().scheme("gauss", order=4), "Known: stages"),
        (pmp.SolverBuilder().oracle("enumeration"), "cannot search a Box. Use the oracle 'box'"),
        (pmp.SolverBuilder().oracle("closed-form"), "needs Problem.minimizer"),
        (pmp.SolverBuilder().mode("analytic-smoothing"), "needs Problem.smoothed_hamiltonian"),
    ],
)
def test_a_faulty_composition(builder, message):
    with pytest.raises(pmp.PluginError, match=message):
        builder.build().solve(LQR.problem)


@pytest.mark.parametrize(
    ("limit", "value"), [("max_iterations", 1), ("max_intervals", 14), ("time_limit", 1e-9)]
)
def test_a_limit_ends_with_the_best_solution_so_far(limit, value):
    with pytest.raises(pmp.ConvergenceError, match=limit) as caught:
        pmp.solve(gallery.get("lotka_fishing").problem, **{limit: value})
    solution = caught.value.solution
    assert solution.status == limit.replace("_", "-")
    assert abs(solution.value - 1.344081198154) <= solution.error_estimate
    assert solution.state([0.0, 1.0]).shape == (2, 2)
    assert "NOT converged" in str(solution)
