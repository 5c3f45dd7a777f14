"""Problems that have a Hamiltonian and no dynamics."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import solve_bvp
from support import assert_within, slope

import pmpframe as pmp
from pmpframe import gallery

TANH = np.tanh(1)


def alone(hamiltonian=lambda p, x, t: x @ x - p @ p / 4, **changes):
    """By default the integrator's, whose value is tanh 1."""
    return pmp.Problem(hamiltonian=hamiltonian, **{"initial_state": [1], "horizon": 1} | changes)


def test_the_control_is_the_velocity_and_the_solution_is_like_any_other(tmp_path):
    problem = alone(lambda p, x, t, k: x @ x - k**2 * p @ p / 4, parameters={"k": 1.0})
    solution, t = pmp.solve(problem.replace(control_names=["speed"])), np.linspace(0, 1, 9)
    assert_within(solution, TANH)
    assert solution.parameter_gradient["k"] == pytest.approx(1 - TANH**2 - TANH)
    solution.save(tmp_path / "run")
    speeds = pmp.load(tmp_path / "run").to_dataframe(t)["speed"]
    assert speeds.tolist() == pytest.approx(-np.sinh(1 - t) / np.cosh(1), abs=1e-5)
    plt.close(solution.plot())
    with pytest.raises(pmp.ProblemError, match="no dynamics"):
        solution.recover()
    with pytest.warns(UserWarning, match="Hamiltonian alone"):
        assert np.isnan(solution.gain(0.5)).all()


def test_it_converges_at_high_order():
    problem, sizes = alone(horizon=6), [3, 6, 12]
    solvers = (pmp.SolverBuilder().mesh(size).build() for size in sizes)
    values = [each.solve(problem, max_iterations=0, throw=False).discrete_value for each in solvers]
    assert slope(sizes, np.subtract(values, np.tanh(6))) > 5.5


@pytest.mark.parametrize("unit", [1, 1e-7])
def test_terminal_constraints_are_met_in_any_units(unit):
    problem = alone(
        lambda p, x, t: p[0] * x[1] - (unit * p[1]) ** 2 / 4,
        initial_state=[unit, 0],
        terminal_constraints=lambda x, t: x,
    )
    assert_within(pmp.solve(problem), 12)


def test_a_logarithm_of_the_costate_needs_no_guess():
    # Consumption c at the cost −log c, of which the least p·(−c) − log c is 1 + log(−p).
    problem = alone(lambda p, x, t: 1 + np.log(-p[0]), terminal_constraints=lambda x, t: x - 0.999)
    assert_within(pmp.solve(problem), np.log(1000))


def test_the_papers_singular_example_is_right():
    entry = gallery.get("singular")
    problem = entry.problem.replace(dynamics=None, running_cost=None, minimizer=None, controls=None)
    assert_within(pmp.solve(problem, atol=entry.atol), entry.reference, atol=entry.atol)


def test_so_is_its_nonsmooth_one_with_a_control_that_stays_admissible():
    entry = gallery.get("nonsmooth")
    problem = alone(lambda p, x, t: x[0] ** 10 - abs(p[0]), initial_state=[0.5])
    smoothed = entry.problem.smoothed_hamiltonian
    solution = pmp.solve(problem.replace(smoothed_hamiltonian=smoothed), atol=0)
    assert_within(solution, entry.reference, atol=0)
    a = solution.control(np.linspace(0, 1, 999))
    assert a[:200] == pytest.approx(-1, abs=1e-3)
    assert np.abs(a).max() < 1.01
    assert "give smoothed_hamiltonian" in pmp.solve(problem, throw=False).message


WEIGHTS, MIXING = np.random.default_rng(0).normal(size=(2, 6, 2))


def network(p, x, t):
    """Concave in p, as minus a sum of soft hinges is."""
    return x @ x - np.log1p(np.exp(WEIGHTS @ p + np.tanh(MIXING @ x))).sum() / 4


def network_slopes(p, x, t):
    inner = np.tanh(MIXING @ x)
    shares = 1 / (1 + np.exp(-(WEIGHTS @ p + inner))) / 4
    return -shares @ WEIGHTS, 2 * x - shares * (1 - inner**2) @ MIXING, 0.0


@pytest.mark.parametrize(
    "own", [network, pytest.param(pmp.External(network, network_slopes), marks=pytest.mark.slow)]
)
def test_so_is_a_small_network(own):
    def canonical(y):
        velocity, force, _ = network_slopes(y[2:4], y[:2], 0.0)
        return [*velocity, *-force, network(y[2:4], y[:2], 0.0) - y[2:4] @ velocity]

    true = solve_bvp(
        lambda t, y: np.array(list(map(canonical, y.T))).T,
        lambda first, last: [*(first[:2] - [1, 0]), *last[2:4], first[4]],
        np.linspace(0, 1, 20),
        np.zeros((5, 20)),
        tol=1e-6,
    )
    assert_within(pmp.solve(alone(own, initial_state=[1, 0])), true.y[4, -1])


def test_concavity_is_checked_along_the_way_and_only_there():
    def stated(edge):
        return alone(lambda p, x, t: x @ x - p @ p / 4 + 0.3 * np.maximum(p[0] - edge, 0) ** 3)

    assert_within(pmp.solve(stated(1.6)), TANH)
    solution = pmp.solve(stated(1.1), throw=False)
    assert solution.status == "not-minimal"
    assert "not concave in p near t = 0." in solution.message


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hamiltonian": lambda p, x, t: p @ p - x @ x}, r"convex in p.*-H\(-p, x, t\)"),
        ({"hamiltonian": None, "smoothed_hamiltonian": abs}, "needs hamiltonian"),
        ({"hamiltonian": None}, "dynamics must be a function"),
        ({"hamiltonian": lambda p, x, t: np.log(-x[0]) - p @ p}, "hamiltonian gives NaN"),
        ({"controls": pmp.Box(-1, 1)}, "cannot have controls"),
        ({"running_cost": lambda x, a, t: 1}, "cannot have running_cost"),
        ({"horizon": pmp.Free(1)}, "cannot have a Free horizon"),
        ({"initial_state": [pmp.Unknown(1)]}, "cannot have an Unknown"),
    ],
)
def test_what_does_not_go_with_it_is_refused(changes, message):
    with pytest.raises(pmp.ProblemError, match=message):
        pmp.solve(alone(**changes))
