"""Algebraic variables stay on their root, and path equalities on the state are differentiated."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.special import erf
from support import ANY, ROOT, assert_within, integrator, untraced

import pmpframe as pmp
from pmpframe import Algebraic
from pmpframe.plugin import Model

TANH = np.tanh(1)


def many_roots(seed, count, coupled):
    """A problem with three roots for each of `count` variables, its twin without them, and z.

    The roots move together, by many times the distance between them.
    """
    random = np.random.default_rng(seed)
    mixing, rows = np.eye(count) + coupled * random.uniform(-0.4, 0.4, (2, count, count)) / count
    units, picked = 10 ** random.uniform(-6, 6, count), random.integers(3, size=count)
    levels = np.cumsum(random.uniform(0.4, 1, (3, count)), axis=0)
    pulls, effects = random.normal(size=(count, 4)), random.normal(size=(2, count)) / count
    pulls[:, 2] *= 0.3 * random.integers(2, size=count)

    def drift(x, a, t):
        return pulls @ np.array([np.sin(x[0]), x[1], a[0], 3 * t])

    def equations(x, a, t, z):
        return rows @ np.prod(mixing @ (z / units) - drift(x, a, t) - levels, axis=0)

    def root(x, a, t):
        return units * (np.linalg.inv(mixing) @ (drift(x, a, t) + levels[picked, range(count)]))

    def dynamics(x, a, t, z):
        return np.array([x[1], a[0] - x[0]]) + 0.3 * effects @ (z / units)

    start = random.uniform(-1, 1, 2)
    twin = integrator(
        dynamics=lambda x, a, t: dynamics(x, a, t, root(x, a, t)),
        initial_state=start,
        controls=pmp.Box(-1, 1),
    )
    guess = root(start, [0.0], 0.0) + 0.05 * units * random.uniform(-1, 1, count)
    return twin.replace(dynamics=dynamics, algebraic=Algebraic(equations, guess)), twin, root


@given(st.integers(0, 10**6), st.integers(1, 4), st.booleans())
@settings(max_examples=settings().max_examples // 3)
def test_a_system_with_several_roots_matches_its_eliminated_form(seed, count, coupled):
    problem, twin, root = many_roots(seed, count, coupled)
    solution, t = pmp.solve(problem), np.linspace(0, 1, 7)
    assert_within(solution, pmp.solve(twin, rtol=1e-9).value)
    true = np.array(list(map(root, solution.state(t), solution.control(t), t)))
    assert (np.abs(solution.algebraic(t) - true) <= 1e-6 * np.abs(true).max(axis=0)).all()


@given(st.integers(0, 10**6), st.integers(1, 4), st.booleans())
@settings(max_examples=settings().max_examples // 3)
def test_its_derivatives_are_exact(seed, count, coupled):
    w = np.random.default_rng(seed).uniform(-1, 1, (5, 6))
    at = w[:, :2], w[:, 2:4], w[:, 4:5], np.abs(w[:, 5])
    own, other = (Model.of(each).derivatives(*at) for each in many_roots(seed, count, coupled)[:2])
    for one, two in zip(own, other, strict=True):
        np.testing.assert_allclose(one, two, atol=1e-8)


def by_rates(equations, guess, **changes):
    """The integrator, whose rate is the first algebraic variable."""
    parts = {"dynamics": lambda x, a, t, z: z[0], "algebraic": Algebraic(equations, guess)}
    return integrator(**parts | changes)


SQUARE = pmp.External(lambda u: u**2)
KNOTS = np.linspace(-9, 9, 40)
# Each has z[0] = a on the root that its guess picks.
SPELLINGS = {
    "linear": (lambda x, a, t, z: (2 + np.sin(x)) * (z - a), [0]),
    "a matrix": (lambda x, a, t, z: [z[1] * x[0] + z[0] - a[0], z[0] - a[0] - z[1]], [0, 0]),
    "in turn": (lambda x, a, t, z: [z[0] - np.log(z[1]), z[1] ** 2 - np.exp(2 * a[0])], [0, 1]),
    "a kink": (lambda x, a, t, z: z - a + 9 * (np.minimum(z, -0.3) - np.minimum(a, -0.3)), [0]),
    "a jump in time": (lambda x, a, t, z: np.sinh(z - a) * np.where(t < 0.4, 1, 30), [0.3]),
    "a table": (lambda x, a, t, z: np.interp(z, KNOTS, 2 * KNOTS) - 2 * a, [1]),
    "erf": (lambda x, a, t, z: erf(z - a), [0.5]),
    "outside code": (lambda x, a, t, z: SQUARE(z - a + 1) - 1, [0.5]),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_equations_may_be_written_in_any_way(name):
    solution = pmp.solve(by_rates(*SPELLINGS[name], controls=pmp.Box(-2, 2)))
    assert_within(solution, TANH)
    assert solution.algebraic(0.5)[0] == pytest.approx(-np.sinh(0.5) / np.cosh(1), abs=1e-3)


@pytest.mark.slow
def test_equations_need_not_be_traced():
    problem = by_rates(lambda x, a, t, z: untraced(z) - a, [1], controls=pmp.Box(-2, 2))
    with pytest.warns(pmp.TracingWarning, match="algebraic could not"):
        assert_within(pmp.solve(problem, rtol=1e-4), TANH, 1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_cheaper_root_is_not_taken(sign):
    problem = integrator(
        running_cost=lambda x, a, t, z: x @ x + a @ a + z[0],
        algebraic=Algebraic(lambda x, a, t, z: z**2 - 1, [0.4 * sign]),
    )
    assert_within(pmp.solve(problem), TANH + sign)


def test_two_roots_that_all_but_cross_are_kept_apart():
    # An acid's balance. Past x = 0 the negative root looks just as the positive one did before.
    balance = Algebraic(lambda x, a, t, z: z - 1e-14 / z + 1e-3 * x, [1e-2])
    model = Model.of(
        integrator(dynamics=lambda x, a, t, z: z, algebraic=balance, initial_state=[-1])
    )
    x = np.array([[1.0], [0.3], [-0.5]])
    found = model.values(x, 0 * x, np.zeros(3))[0]
    assert found == pytest.approx(1e-7 * np.exp(-np.arcsinh(5e3 * x)), rel=1e-8, abs=0)


@pytest.mark.parametrize("rate", [6.9, 7, 20])
def test_an_angle_counts_its_turns(rate):
    problem = integrator(
        dynamics=lambda x, a, t: [a[0], -rate * x[2], rate * x[1]],
        running_cost=lambda x, a, t, z: x[0] ** 2 + a @ a + z[0],
        algebraic=Algebraic(lambda x, a, t, z: x[1] * np.sin(z) - x[2] * np.cos(z), [0]),
        initial_state=[1, 1, 0],
    )
    solution = pmp.solve(problem, rtol=1e-3, max_iterations=20)
    assert_within(solution, TANH + rate / 2, 1e-3)
    assert solution.algebraic(1) == pytest.approx([rate], abs=1e-2)


def test_bounds_hold_at_all_times_and_have_multipliers():
    rooted = Algebraic(lambda x, a, t, z: z**2 - x, [2], lower=0.9, names=["root"])
    solution = pmp.solve(integrator(algebraic=rooted))
    twin = pmp.solve(integrator(state_bounds=pmp.Box(0.81, np.inf)), rtol=1e-8)
    assert_within(solution, twin.value)
    assert "root ≥ 0.9, for t = " in str(solution)
    true = 1.8 * twin.multipliers_of("state_bounds")
    assert solution.multipliers_of("algebraic") == pytest.approx(true, rel=1e-2)


def test_the_value_has_its_gradient_in_a_parameter_of_the_equations():
    problem = integrator(
        running_cost=lambda x, a, t, z: x @ x + a @ a + z[0],
        algebraic=Algebraic(lambda x, a, t, z, k: z**2 - k, [1]),
        parameters={"k": 4.0},
    )
    assert pmp.solve(problem).parameter_gradient["k"] == pytest.approx(0.25)


FAULTS = {
    r"algebraic\[0\] in z is singular at all times.*index": (lambda x, a, t, z: x - 1, [1]),
    r"algebraic\[0, 1\].*involve only z\[0\]": (lambda x, a, t, z: [z[0], z[0] - 1], [1, 1]),
    r"algebraic\[0, 1\].* singular at t = 0": (lambda x, a, t, z: [z.sum(), 2 * z.sum()], [1, 1]),
    r"algebraic\[0\].* singular at t = 0.*Move the guess": (lambda x, a, t, z: z**2 - x, [0]),
    "No regular root": (lambda x, a, t, z: z**2 + x, [1.3]),
    "undefined.*Change that guess": (lambda x, a, t, z: np.log(z) - x, [-1]),
    "returned 2 numbers, but must return 1": (lambda x, a, t, z: [z[0], z[0]], [0]),
    r"algebraic\[1\] in z is singular near t = 0\.6,": (
        lambda x, a, t, z: [z[0] - a[0] * z[1], z[1] ** 2 - (0.6 - t)],
        [0, 1],
    ),
}


@pytest.mark.parametrize("message", FAULTS)
def test_faulty_equations_are_named(message):
    with pytest.raises(pmp.ProblemError, match=message):
        pmp.solve(by_rates(*FAULTS[message]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: integrator(dynamics=lambda x, a, t, z: z), "give algebraic="),
        (lambda: by_rates(*SPELLINGS["linear"], dynamics=lambda x, a, t, T: T), "named z"),
        (lambda: by_rates(*SPELLINGS["linear"], parameters={"z": 1}), "Rename"),
        (lambda: by_rates(*SPELLINGS["linear"], terminal_cost=lambda x, t, z: z), "uses a z that"),
        (lambda: integrator(algebraic=abs), "must be a pmp.Algebraic"),
        (lambda: Algebraic(abs, [1], lower=2), "lower <= guess"),
        (lambda: Algebraic(abs, [1, 2], upper=[3, 3, 3]), "Give one each"),
        (lambda: Algebraic(abs, [1, 2], names="one"), "must be 2 texts"),
    ],
)
def test_so_is_a_faulty_statement(make, message):
    with pytest.raises(pmp.ProblemError, match=message):
        pmp.solve(make())


def test_a_solution_across_a_singular_point_has_not_converged():
    equations = Algebraic(lambda x, a, t, z: (t - 0.55) * z - x, [1])
    solution = pmp.solve(integrator(algebraic=equations), throw=False)
    assert solution.status == "singular"
    assert "algebraic[0] in z is singular near t = 0.5" in solution.message


@pytest.mark.slow
def test_nor_has_one_that_runs_into_a_fold():
    problem = integrator(
        dynamics=lambda x, a, t, z: [a[0] - z[1], -1],
        algebraic=Algebraic(lambda x, a, t, z: [z[0] - x[0], z[1] ** 2 - x[1]], [1, 1]),
        initial_state=[1, 0.6],
    )
    solution = pmp.solve(problem, throw=False)
    assert solution.status == "singular"
    time = solution.message.partition("algebraic[1] in z is singular near t = ")[2].split(",")[0]
    assert float(time) == pytest.approx(0.6, abs=0.05)


# Its roots are x ± 1. The guess picks the upper one at x = 1, and the lower one beyond x = 2.5.
BESIDE = Algebraic(lambda x, a, t, z: (z - x) ** 2 - 1, [2.5], names=["=beside"])


def climbing(*phases):
    parts = {"dynamics": lambda x, a, t: [3], "horizon": 1}
    return pmp.Multiphase(initial_state=[1], phases=[pmp.Phase(**parts | own) for own in phases])


def test_a_root_goes_on_through_phases_and_a_new_guess_picks_where_its_phase_begins():
    own = {"algebraic": BESIDE, "running_cost": lambda x, a, t, z: z[0] - x[0]}
    assert_within(pmp.solve(climbing(own, own)), 2)
    assert_within(pmp.solve(climbing({}, own)), -1)
    reset = {"reset": lambda x, t, z: z, "terminal_cost": lambda x, t: x[0]}
    assert_within(pmp.solve(climbing(own | {"terminal_cost": lambda x, t, z: z[0]}, reset)), 14)


def test_held_controls_and_samples_see_the_variables():
    def stated(z, **changes):
        samples = pmp.Samples([0.3, 1], cost=lambda x, a, t, **given: z(x, a, **given)[0] ** 3)
        return integrator(hold=0.25, controls=pmp.Box(-1, 1), samples=samples, **changes)

    rooted = Algebraic(lambda x, a, t, z: z**2 - (3 + x + a), [1])
    twin = stated(lambda x, a: np.sqrt(3 + x + a))
    assert_within(pmp.solve(stated(lambda x, a, z: z, algebraic=rooted)), pmp.solve(twin).value)


@pytest.mark.parametrize("hold", [None, 0.25])
def test_a_controller_keeps_its_root_and_leads_back_within_its_bounds(hold):
    problem = integrator(
        running_cost=lambda x, a, t, z: (z[0] - 7) ** 2 + a @ a,
        algebraic=Algebraic(BESIDE.equations, [2.5], upper=5),
        controls=pmp.Box(-9, 9),
        hold=hold,
    )
    controller = pmp.Controller(problem, rtol=1e-3)
    controls = [controller.step([x], 0.25 * k) for k, x in enumerate([1, 2, 3, 4.1])]
    assert controller.status == "converged"
    assert controls[0] > 0 > controls[-1]
    assert controller.plan.algebraic(1.5) == pytest.approx(controller.plan.state(1.5) + 1)


def test_linear_equations_leave_a_controller_that_can_be_exported(tmp_path):
    pmp.Controller(by_rates(*SPELLINGS["a matrix"], hold=0.25)).export(tmp_path / "linear")
    with pytest.raises(pmp.ProblemError, match="nonlinear algebraic equations"):
        pmp.Controller(by_rates(*SPELLINGS["in turn"], hold=0.25)).export(tmp_path / "other")


def test_a_fit_may_measure_them():
    t = np.linspace(0, 3, 20)
    x = solve_ivp(lambda t, x: t - 0.4 * np.sqrt(1.7 * x), (0, 3), [1], t_eval=t, rtol=1e-10).y[0]
    found = pmp.fit(
        lambda x, a, t, z, c: a - c * z,
        pmp.Experiment(t, np.sqrt(1.7 * x), [1], control=lambda t: t),
        {"k": pmp.Unknown(1, 0), "c": pmp.Unknown(0.5)},
        output=lambda x, a, t, z: z,
        algebraic=Algebraic(lambda x, a, t, z, k: z**2 - k * x, [1]),
    )
    assert [found.parameters["k"], found.parameters["c"]] == pytest.approx([1.7, 0.4], rel=1e-4)
    plt.close(found.plot())


def test_they_are_drawn_tabulated_and_saved(tmp_path):
    solution, t = pmp.solve(integrator(algebraic=BESIDE)), np.linspace(0, 1, 9)
    solution.save(tmp_path / "run")
    solution.to_csv(tmp_path / "run.csv", t)
    assert (tmp_path / "run.csv").read_text().splitlines()[0].endswith(",a[0],'=beside")
    for own in pmp.load(tmp_path / "run"), pmp.load(ROOT / "tests" / "data" / "format_5.npz"):
        assert own.algebraic(t)[:, 0] == pytest.approx(np.cosh(1 - t) / np.cosh(1) + 1, abs=1e-4)
        assert own.to_dataframe(t)["=beside"].tolist() == own.algebraic(t)[:, 0].tolist()
    figure = solution.plot()
    assert figure.axes[-1].get_ylabel() == "=beside"
    plt.close(figure)
    assert pmp.load(ROOT / "tests" / "data" / "format_4.npz").algebraic(t).shape == (9, 0)


def on_a_circle(**changes):
    """A quarter turn from rest to rest, at the least cost in the tangential force: 3π²/8."""
    parts = {
        "dynamics": lambda x, a, t: [*x[2:], *a],
        "running_cost": lambda x, a, t: (x[0] * a[1] - x[1] * a[0]) ** 2,
        "path_equalities": lambda x, a, t: x[0] ** 2 + x[1] ** 2 - 1,
        "terminal_constraints": lambda x, t: x[::2],
        "initial_state": [1, 0, 0, 0],
        "controls": pmp.Box([-20, -20], 20),
    }
    return integrator(**parts | {"horizon": 2} | changes)


@pytest.mark.parametrize("start", [[1, 0, 0, 0], [pmp.Unknown(0.8), 0, pmp.Unknown(0.1), 0]])
def test_an_equality_on_the_state_is_differentiated_and_holds_from_the_start(start):
    solution = pmp.solve(on_a_circle(initial_state=start))
    assert_within(solution, 3 * np.pi**2 / 8)
    assert solution.state(0) == pytest.approx([1, 0, 0, 0], abs=1e-4)
    miss = np.abs(np.square(solution.state(np.linspace(0, 2, 99))[:, :2]).sum(axis=1) - 1).max()
    assert miss < 1e-4
    assert miss / 30 < solution.path_violation


def test_an_earlier_phase_must_lead_onto_it():
    first = pmp.Phase(
        dynamics=lambda x, a, t: a, running_cost=lambda x, a, t: a @ a, controls=ANY, horizon=1
    )
    second = first.replace(path_equalities=lambda x, a, t: x - 2 * t)
    assert_within(pmp.solve(pmp.Multiphase(initial_state=[0], phases=[first, second])), 8)


@pytest.mark.parametrize("rest", [erf, lambda u: np.interp(u, KNOTS, KNOTS), pmp.External(np.sin)])
def test_it_is_differentiated_through_any_spelling(rest):
    problem = integrator(path_equalities=lambda x, a, t: rest(x[0] - t - 1), controls=pmp.Box(0, 3))
    assert_within(pmp.solve(problem), 1 + 7 / 3)


def test_one_that_the_model_keeps_by_itself_does_no_harm():
    problem = integrator(
        dynamics=lambda x, a, t: [-a[0] * x[1], a[0] * x[0]],
        running_cost=lambda x, a, t: a @ a,
        path_equalities=lambda x, a, t: x @ x - 1,
        terminal_cost=lambda x, t: -2 * np.arctan2(x[1], x[0]),
        initial_state=[1, 0],
    )
    assert_within(pmp.solve(problem), -1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial_state": [1.1, 0, 0, 0]}, r"path_equalities\[0\] is 0.21 at the start"),
        ({"initial_state": [1, 0, 1, 0]}, r"The rate of path_equalities\[0\] is 2 at the start"),
        ({"hold": 0.5}, "no held control can keep it"),
        ({"samples": pmp.Samples([1], jump=lambda x, a, t: 2 * x)}, "jumps will not leave it"),
        ({"path_equalities": lambda x, a, t: t}, "involves no control, and neither"),
    ],
)
def test_one_that_cannot_be_kept_is_refused(changes, message):
    with pytest.raises(pmp.ProblemError, match=message):
        pmp.solve(on_a_circle(**changes))
