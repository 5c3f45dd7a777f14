"""The lower bound of a convex problem is never above its minimum, and is close when converged."""

import json
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from support import ANY, ROOT, double_integrator, integrator

import pmpframe as pmp
from pmpframe import gallery


def regulator(random):
    d = random.integers(1, 4)
    drift, push, x = random.normal(size=(d, d)), random.normal(size=(d, 1)), random.normal(size=d)
    flow = expm(np.block([[drift, -push @ push.T], [-np.eye(d), -drift.T]]))
    problem = integrator(dynamics=lambda x, a, t: drift @ x + push @ a, initial_state=x)
    return problem, -x @ np.linalg.solve(flow[d:, d:], flow[d:, :d] @ x)


def wall(random):
    """Bryson and Denham's, with an arc along the bound."""
    room = random.uniform(0.05, 0.16)
    problem = double_integrator(
        running_cost=lambda x, a, t: a[0] ** 2 / 2,
        terminal_constraints=lambda x, t: x - [0, -1],
        path_constraints=lambda x, a, t: [x[0] - room],
        initial_state=[0, 1],
        controls=ANY,
    )
    return problem, 4 / (9 * room)


def fuel(random):
    """Push, coast and brake. Each burn b has b (T − b) = way."""
    way, span = random.uniform(0.2, 2), random.uniform(3, 5)
    problem = double_integrator(
        running_cost=lambda x, a, t: abs(a[0]),
        terminal_constraints=lambda x, t: x,
        initial_state=[-way, 0],
        horizon=span,
    )
    return problem, span - np.sqrt(span**2 - 4 * way)


def norm(random):
    """The same in the plane, along the straight way."""
    start, span = random.uniform(0.2, 1.4, 2) * random.choice([-1, 1], 2), random.uniform(3, 5)
    problem = pmp.Problem(
        dynamics=lambda x, a, t: [*x[2:], *a],
        running_cost=lambda x, a, t: np.linalg.norm(a),
        terminal_constraints=lambda x, t: x,
        initial_state=[*start, 0, 0],
        horizon=span,
        controls=pmp.ConvexSet(box=pmp.Box([-np.inf] * 2, np.inf), radius=1),
    )
    return problem, span - np.sqrt(span**2 - 4 * np.linalg.norm(start))


def kink(random):
    """Full speed to the kink, and rest there."""
    way, speed = random.uniform(0.3, 1.5), random.uniform(0.8, 3)
    problem = integrator(
        running_cost=lambda x, a, t: max(x[0], -3 * x[0]),
        initial_state=[way],
        horizon=2,
        controls=pmp.Box(-speed, speed),
    )
    return problem, way**2 / (2 * speed)


def ball(random):
    price = random.normal(size=2)
    problem = integrator(
        running_cost=None,
        terminal_cost=lambda x, t: price @ x,
        initial_state=[0, 0],
        controls=pmp.ConvexSet(box=pmp.Box([-np.inf] * 2, np.inf), radius=2),
    )
    return problem, -2 * np.linalg.norm(price)


def held(random):
    """One held push a costs 1 + a + a²/3 + w a²."""
    weight = random.uniform(0.1, 3)
    problem = integrator(running_cost=lambda x, a, t: x @ x + weight * a @ a, hold=1.0)
    return problem, 1 - 1 / (4 * (1 / 3 + weight))


def chosen(random):
    """The start s costs (s − c)², and then s² tanh 1."""
    centre = random.uniform(-3, 3)
    problem = integrator(
        initial_state=[pmp.Unknown(0.3)], terminal_cost=lambda x, t, x0: (x0[0] - centre) ** 2
    )
    return problem, centre**2 * np.tanh(1) / (1 + np.tanh(1))


def unstable(random):
    """The least energy that brings x' = k x + a to rest. Its costate falls by up to exp(−30)."""
    rate, span = random.uniform(2, 3), random.uniform(7, 10)
    problem = integrator(
        dynamics=lambda x, a, t: rate * x + a,
        running_cost=lambda x, a, t: a @ a,
        terminal_constraints=lambda x, t: x,
        horizon=span,
        controls=ANY,
    )
    return problem, 2 * rate / (1 - np.exp(-2 * rate * span))


def peak(random):
    """The weakest motor pushes for half the time, and brakes for the rest."""
    way, span = random.uniform(0.5, 2, 2)
    problem = double_integrator(
        running_cost=None,
        terminal_cost=lambda x, t, most: most,
        path_constraints=lambda x, a, t, most: [a[0] - most, -a[0] - most],
        terminal_constraints=lambda x, t: x - [way, 0],
        parameters={"most": pmp.Unknown(1.0)},
        initial_state=[0, 0],
        horizon=span,
        controls=ANY,
    )
    return problem, 4 * way / span**2


KINDS = [regulator, wall, fuel, norm, kink, ball, held, chosen, unstable, peak]
FAMILIES = pytest.mark.parametrize("family", KINDS)
SEEDS = st.integers(0, 2**32).map(np.random.default_rng)
FEW = settings(max_examples=max(settings().max_examples // 6, 1))


@FAMILIES
@FEW
@given(random=SEEDS, rtol=st.sampled_from([1e-2, 1e-4, 1e-6, 1e-8]))
def test_it_is_just_under_the_minimum(family, random, rtol):
    problem, least = family(random)
    bound = pmp.solve(problem, rtol=rtol).lower_bound()
    assert least - 10 * (1e-9 + rtol * abs(least)) <= bound <= least


@FAMILIES
@FEW
@given(random=SEEDS, iterations=st.integers(0, 1), intervals=st.integers(1, 6))
def test_it_holds_however_poor_the_solution(family, random, iterations, intervals):
    problem, least = family(random)
    solver = pmp.SolverBuilder().mesh(intervals).build()
    poor = solver.solve(problem, rtol=1e-9, max_iterations=iterations, throw=False)
    assert poor.lower_bound() <= least


@pytest.mark.parametrize(("family", "seed"), [(fuel, 389), (kink, 56)])
def test_controls_that_are_slightly_off_at_a_switch_get_a_finer_mesh(family, seed):
    problem, least = family(np.random.default_rng(seed))
    solution = pmp.solve(problem, rtol=1e-8)
    assert least - 1e-7 < solution.lower_bound() <= least
    assert ("relax",) not in [each.actions for each in solution.history]


@pytest.mark.parametrize("family", [unstable, peak])
@pytest.mark.parametrize("seed", range(3))
def test_multipliers_that_give_a_poor_bound_are_mended(family, seed):
    problem, least = family(np.random.default_rng(seed))
    assert (1 - 1e-5) * least < pmp.solve(problem).lower_bound() <= least


@pytest.mark.slow
def test_many_switches_leave_room_to_refine():
    springs = np.eye(7, k=1) + np.eye(7, k=-1) - 2 * np.eye(7)
    problem = pmp.Problem(
        dynamics=lambda x, a, t: [*x[7:], *(springs @ x[:7] + a)],
        running_cost=lambda x, a, t: abs(a).sum(),
        terminal_constraints=lambda x, t: x,
        initial_state=[*np.linspace(0, 1, 7), *np.zeros(7)],
        horizon=8,
        controls=pmp.Box(np.full(7, -0.3), 0.3),
    )
    solution = pmp.solve(problem)
    assert solution.lower_bound() == pytest.approx(solution.recover().cost, rel=1e-5)


def test_with_the_recovered_cost_it_brackets_the_optimum():
    solution = pmp.solve(integrator())
    assert solution.lower_bound() <= np.tanh(1) <= solution.recover().cost + 1e-12
    assert "global, since the problem is convex" in str(solution)


@pytest.mark.parametrize(
    "problem",
    [
        gallery.get("double_well").problem,
        integrator(dynamics=lambda x, a, t: [a[0] - x[0] ** 3]),
        integrator(running_cost=lambda x, a, t: a[0] ** 2 - 0.1 * abs(x[0])),
        integrator(
            dynamics=lambda x, a, t: a[:1],
            running_cost=lambda x, a, t: x @ x + np.sqrt(a[0] ** 2 + (a[1] ** 2 - 1) ** 2),
            controls=pmp.Box([-1, 0], [1, 2]),
        ),
        integrator(path_constraints=lambda x, a, t: [0.8 - x[0] ** 2]),
        integrator(terminal_cost=lambda x, t: (t - 1) ** 2, horizon=pmp.Free(1)),
    ],
    ids=["wells", "curved dynamics", "concave kink", "curved norm", "keep out", "free horizon"],
)
def test_there_is_none_without_a_proof_of_convexity(problem):
    solution = pmp.solve(problem)
    assert solution.lower_bound() == -np.inf
    assert "global" not in str(solution)


def test_it_is_saved_and_sent(tmp_path):
    solution = pmp.solve(integrator())
    solution.save(tmp_path / "run")
    fixture = ROOT / "tests" / "data" / "format_6.npz"
    assert json.loads(str(np.load(fixture)["header"]))["format"] == 6
    sent = pickle.loads(pickle.dumps(pmp.load(tmp_path / "run")))
    assert sent.lower_bound() == solution.lower_bound()
    for own in sent, pmp.load(fixture):
        assert np.tanh(1) - 1e-5 < own.lower_bound() <= np.tanh(1)
        assert "global" in str(own)
    assert pmp.load(fixture.with_name("format_5.npz")).lower_bound() == -np.inf
