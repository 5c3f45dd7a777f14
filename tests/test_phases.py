"""Stating phases and unknowns, guessing at them, and reading and keeping their solutions."""

import csv
import functools
import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import ANY, ROOT, assert_within, integrator, solved, untraced
from wide import PROBLEMS, steered

import pmpframe as pmp
from pmpframe import gallery, plots, tables
from pmpframe._cli import main

ROCKET = gallery.get("staged_rocket")


def two_phases(initial_state=(0, 0), first=None, **changes):
    parts = {"dynamics": lambda x, a, t: [x[1], a[0]], "controls": pmp.Box(-1, 1), "horizon": 1}
    phases = [pmp.Phase(**parts | (first or {})), pmp.Phase(**parts | changes)]
    return pmp.Multiphase(initial_state=initial_state, phases=phases)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: two_phases(reset=lambda x, t: [1, 2, 3]),
            r"phases\[1\].dynamics returned 2.*phases\[1\].reset",
        ),
        (
            lambda: two_phases(reset=lambda x, t: x[0]),
            r"phases\[1\].dynamics raised IndexError.*phases\[1\].reset",
        ),
        (lambda: two_phases(reset=lambda x, t: x[5]), r"phases\[1\].reset raised IndexError"),
        (lambda: two_phases(reset=lambda x, t: []), r"phases\[1\].reset returned no numbers"),
        (
            lambda: two_phases(reset=lambda x: x),
            r"phases\[1\].reset must be a function of \(x, t\)",
        ),
        (
            lambda: two_phases(first={"reset": lambda x, t: x}),
            r"phases\[0\].reset has no phase before",
        ),
        (
            lambda: two_phases(path_equalities=lambda x, a, t: [a[0], t]),
            r"phases\[1\].path_equalities\[1\] involves no",
        ),
        (
            lambda: two_phases(state_bounds=pmp.Box([0] * 3, 1)),
            r"phases\[1\].state_bounds has 3 entries",
        ),
        (
            lambda: two_phases(state_bounds=pmp.Box([0, 1], 1)),
            r"phases\[1\].state_bounds has equal bounds",
        ),
        (lambda: two_phases(state_names=["x"]), r"phases\[1\].state_names has 1 entries"),
        (
            lambda: two_phases(integrals=[pmp.Integral(lambda x, a, t: x)]),
            r"phases\[1\].integrals\[0\] returned 2",
        ),
        (
            lambda: two_phases(running_cost=lambda x, a, t, k: k),
            r"phases\[1\].running_cost must be a function",
        ),
        (
            lambda: two_phases([0, 2], {"state_bounds": pmp.Box(0, 1)}),
            r"initial_state\[1\] = 2 .*phases\[0\].state_bounds",
        ),
        (
            lambda: two_phases([0, pmp.Unknown(2, upper=1)]),
            r"initial_state\[1\] is Unknown.*lower <= guess",
        ),
        (lambda: two_phases([0, pmp.Free(1)]), r"initial_state\[1\] is Free.*pmp.Unknown"),
        (lambda: two_phases().replace(phases=[integrator()]), r"phases\[0\] must be a pmp.Phase"),
        (lambda: two_phases().replace(phases=[]), "phases has 0 entries"),
        (lambda: two_phases().replace(parameters={"k": 1}), "No function takes the parameter 'k'"),
        (
            lambda: integrator(state_bounds=pmp.Box(2, 3)),
            r"initial_state\[0\] = 1 lies outside state_bounds",
        ),
        (lambda: integrator(state_bounds=(0, 3)), "state_bounds must be a Box"),
        (lambda: integrator(start_time=pmp.Free(1)), "start_time is Free"),
        (lambda: integrator(start_time=[0, 1]), "start_time must be one number"),
        (lambda: integrator(horizon=pmp.Unknown(1)), "pmp.Free"),
        (
            lambda: integrator(parameters={"k": pmp.Unknown([0, 3], 0, 2)}),
            r"parameters\['k'\]\[1\] is Unknown",
        ),
        (
            lambda: integrator(integrals=[lambda x, a, t: 1]),
            "integrals must be a list of pmp.Integral",
        ),
        (lambda: integrator(dynamics=lambda x, a, t, x0: a), "dynamics must be a function"),
        (lambda: pmp.Integral(abs, 2, 1), "lower <= upper"),
        (lambda: pmp.Unknown([1, 2], [0, 0, 0]), "shapes"),
    ],
)
def test_a_faulty_statement_names_the_phase_and_the_argument(make, message):
    with pytest.raises(pmp.ProblemError, match=message):
        pmp.solve(make())


@pytest.mark.parametrize(
    ("guess", "message"),
    [
        ([None], "1 entries for 2 phases"),
        ([None, pmp.Guess(state=[1, 2, 3])], r"state for phases\[1\]"),
        (pmp.Guess(horizon=2), "list"),
        (pmp.solve(integrator()), "1 phases"),
    ],
)
def test_a_faulty_guess(guess, message):
    with pytest.raises(pmp.ProblemError, match=message):
        pmp.solve(two_phases(), guess=guess)


@pytest.mark.filterwarnings("ignore::pmpframe.TracingWarning")
@pytest.mark.slow
def test_an_equality_that_cannot_be_traced_is_differentiated_if_it_ignores_the_control():
    assert_within(pmp.solve(integrator(path_equalities=lambda x, a, t: untraced(x[0]) - 1)), 1)
    assert_within(pmp.solve(integrator(path_equalities=lambda x, a, t: untraced(a[0]))), 1)


def test_a_missed_constraint_is_named_with_its_phase():
    solution = pmp.solve(two_phases(terminal_inequalities=lambda x, t: 5 - x[0]), throw=False)
    assert solution.status == "infeasible"
    assert "phases[1].terminal_inequalities[0]" in solution.message


def test_x0_is_the_users_own_where_it_was_before():
    def collecting(x, t, **others):
        return len(others) * x[0]

    for changes in (
        {"terminal_cost": lambda x, t, x0=0.0: x0 * x[0]},
        {"terminal_cost": functools.partial(lambda x, t, x0: x0 * x[0], x0=0.0)},
        {"terminal_cost": lambda x, t, x0: x0 * x[0], "parameters": {"x0": 0.0}},
        {"terminal_cost": collecting},
    ):
        assert_within(pmp.solve(integrator(**changes)), np.tanh(1))


def test_a_parameter_may_mix_numbers_and_unknowns():
    problem = integrator(
        terminal_cost=lambda x, t, k: ((k - np.array([[1, 2], [3, 4]])) ** 2).sum(),
        parameters={"k": [[1, pmp.Unknown(0)], [pmp.Unknown(0, upper=2), 3]]},
    )
    solution = pmp.solve(problem.replace(initial_state=[0]))
    assert solution.parameters["k"] == pytest.approx(np.array([[1, 2], [2, 3]]), abs=1e-4)
    assert solution.parameter_gradient["k"] == pytest.approx(np.array([[0, 0], [-2, -2]]), abs=1e-4)


def test_reading_a_solution_with_phases():
    solution = solved("staged_rocket")
    boost, upper, coast = solution.phases
    assert [boost.final_time, upper.horizon] == pytest.approx([56, 280 / 3], rel=1e-5)
    assert upper.start_time == pytest.approx(boost.final_time, rel=1e-12)
    assert boost.state(boost.final_time)[2] == pytest.approx(500)
    assert solution.state(upper.start_time)[2] == pytest.approx(350)
    assert solution.state([0, 100]).shape == (2, 3)
    assert solution.control([200, 300]).shape == (2, 0)
    assert coast.state(solution.final_time) == pytest.approx(
        [-solution.value, 0], rel=1e-6, abs=1e-2
    )
    assert (np.diff(solution.mesh) > 0).all()
    assert np.array_equal(solution.history[-1].mesh, solution.mesh)
    assert upper.state_names == ("height", "speed", "mass")
    assert "phases end at [56" in str(solution)
    assert "radius = 0.0418" in str(solved("cannonball"))
    for read, message in (
        (lambda: solution.state([0, 300]), r"\.phases\[0\]"),
        (lambda: upper.state(10), r"t must lie in \[56"),
        (lambda: solution.multipliers_of("dynamics"), "Known: terminal_constraints"),
    ):
        with pytest.raises(pmp.ProblemError, match=message):
            read()


def test_a_spreadsheet_has_both_sides_of_each_junction(tmp_path):
    solved("staged_rocket").to_csv(tmp_path / "run.csv")
    with open(tmp_path / "run.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    dropped = [float(row["mass"]) for row in rows if abs(float(row["t"]) - 56) < 1e-3]
    assert dropped == pytest.approx([500, 350])
    assert [rows[-1][name] for name in ("phase", "mass", "throttle")] == ["2", "", ""]


@pytest.mark.parametrize("name", sorted(set(plots.__all__) - {"anchors"}))
@pytest.mark.parametrize("source", ["staged_rocket", "gas_oil_fit"])
def test_each_picture_draws(name, source):
    figure = getattr(plots, name)(solved(source))
    figure.canvas.draw()
    assert any(panel.lines for panel in figure.axes)
    plt.close(figure)
    assert tables.efficiency(solved(source)).rows


def test_a_picture_follows_each_state_through_the_phases():
    figure = solved("staged_rocket").plot()
    curves = {
        panel.get_ylabel(): [each for each in panel.lines if len(each.get_xdata()) > 2]
        for panel in figure.axes
        if not panel.get_ylabel().startswith("costate of")
    }
    assert {name: len(lines) for name, lines in curves.items()} == {
        "height": 3,
        "speed": 3,
        "mass": 2,
        "throttle": 2,
    }
    plt.close(figure)


def test_guesses_for_phases():
    burn = pmp.Guess(control=0.9, horizon=60)
    for guess in (
        [burn, None, pmp.Guess(state=[[2e5, 3e3], [7e5, 0]], horizon=300)],
        pmp.Guess(control=0.9),
    ):
        solution = pmp.solve(ROCKET.problem, guess=guess)
        assert_within(solution, ROCKET.reference)
        assert solution.history[0].strategies == ("guess",)


def wells(start):
    return pmp.Problem(
        **steered(1, 1, 1),
        terminal_cost=lambda x, t: (x[0] ** 2 - 1) ** 2 + 0.1 * x[0],
        integrals=[pmp.Integral(lambda x, a, t: x[0])],
        initial_state=[start],
    )


def test_a_guessed_state_chooses_the_start():
    problem = wells(pmp.Unknown(1))
    assert pmp.solve(problem).state(0) > 0.9
    assert pmp.solve(problem, guess=pmp.Guess(state=-0.8)).integrals < -0.9


@pytest.mark.slow
def test_multistart_varies_the_unknowns():
    problem = wells(pmp.Unknown(1, -2, 2))
    found = pmp.multistart(problem, starts=6, progress=False)
    assert [np.sign(each.state(0)[0]) for each in found.solutions] == [-1, 1]
    assert found.best.problem is problem
    assert_within(pmp.multistart(ROCKET.problem, starts=3, progress=False).best, ROCKET.reference)


def test_a_solution_serves_a_problem_that_is_stated_differently():
    cannon = gallery.get("cannonball")
    fixed = cannon.problem.replace(parameters={"radius": 0.042})
    first = pmp.solve(fixed, guess=solved("cannonball"))
    again = pmp.solve(cannon.problem.replace(start_time=5), guess=first)
    assert first.value > again.value
    assert_within(again, cannon.reference, atol=cannon.accuracy)
    assert again.history[0].newton_steps <= 4
    assert again.final_time == pytest.approx(5 + solved("cannonball").horizon, rel=1e-4)


def test_a_first_mesh_for_phases():
    problem, _ = PROBLEMS["distant_link"](1, 1, 1)
    for mesh, expected in ((2, np.arange(9) / 2), ([0, 0.5, 1, 3.5, 4], [0, 0.5, 1, 2, 3, 3.5, 4])):
        solution = pmp.SolverBuilder().mesh(mesh).build().solve(problem)
        assert solution.history[0].mesh == pytest.approx(expected)


def test_a_solve_that_ends_early_keeps_its_phases(tmp_path):
    pmp.solve(ROCKET.problem, time_limit=1e-9, throw=False).save(tmp_path / "run.npz")
    loaded = pmp.load(tmp_path / "run.npz")
    assert (loaded.status, len(loaded.phases), loaded.error_estimate) == ("time-limit", 3, np.inf)
    broken = two_phases(reset=lambda x, t: None)
    assert [each.status for each in pmp.solve_many([broken, two_phases()])] == [
        "error",
        "converged",
    ]


def test_the_command_reports_what_was_chosen(capsys):
    assert main(["solve", "cannonball", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["parameters"]["radius"] == pytest.approx(
        0.041868, rel=1e-4
    )


def fixture_problem():
    """What `format_2.npz` solves: x' = a + k from a chosen start, then a coast with a clock."""
    first = pmp.Phase(
        dynamics=lambda x, a, t, k: a + k,
        running_cost=lambda x, a, t, k: a @ a + k**2,
        terminal_cost=lambda x, t, x0: x0 @ x0,
        terminal_inequalities=lambda x, t: 3 - x,
        integrals=[pmp.Integral(lambda x, a, t: a[0], upper=5)],
        horizon=1,
        controls=ANY,
        state_names=["position"],
    )
    second = pmp.Phase(
        reset=lambda x, t: [2 * x[0], 0],
        dynamics=lambda x, a, t: [0, 1],
        terminal_cost=lambda x, t: (x[1] - 2) ** 2,
        horizon=pmp.Free(1),
    )
    unknowns = {"initial_state": [pmp.Unknown(0)], "parameters": {"k": pmp.Unknown(0)}}
    return pmp.Multiphase(phases=[first, second], start_time=10, **unknowns)


def test_format_2_opens_whole():
    # The start, the control and k share the distance of 3 equally, each at the cost of its square.
    solution = pmp.load(ROOT / "tests" / "data" / "format_2.npz")
    assert_within(solution, 3)
    near = functools.partial(pytest.approx, abs=1e-3)
    assert [solution.parameters["k"], solution.start_time, solution.final_time] == near([1, 10, 13])
    assert [*solution.state(10.5), *solution.control(10.5), *solution.state(12)] == near(
        [2, 1, 6, 1]
    )
    assert [*solution.multipliers_of("terminal_inequalities"), *solution.integrals] == near([2, 1])
    assert solution.state_names == ("position",)
    assert solution.history[-1].intervals == len(solution.mesh) - 1
    assert_within(pmp.solve(fixture_problem(), guess=solution), 3)
    assert solution.recover(fixture_problem()).cost == pytest.approx(3, abs=1e-5)


@pytest.mark.parametrize("name", ["format_1", "format_1_free"])
def test_the_migration_of_format_1_loses_nothing(name, tmp_path):
    path = ROOT / "tests" / "data" / f"{name}.npz"
    with np.load(path) as arrays:
        old = json.loads(
            str(arrays["header"]),
            object_hook=lambda one: arrays[one["array"]] if "array" in one else one,
        )
    assert old["format"] == 1
    pmp.load(path).save(tmp_path / "again.npz")
    for solution in (pmp.load(path), pmp.load(tmp_path / "again.npz")):
        for field, value in old["solution"].items():
            np.testing.assert_equal(getattr(solution, field), value)
        np.testing.assert_equal(solution.parameter_gradient, dict(old["parameter_gradient"]))
        assert len(solution.history) == len(old["history"])
        mesh, d = (
            old["curves"]["mesh"] * old["trajectory"]["time_unit"],
            old["trajectory"]["states"],
        )
        x, p = np.hsplit(old["curves"]["path"][:, 0], 2)
        assert np.array_equal(solution.mesh, mesh)
        assert solution.state(mesh[:-1]) == pytest.approx(x[:, :d], abs=1e-12)
        assert solution.costate(mesh[:-1]) == pytest.approx(p[:, :d], abs=1e-12)
        assert np.array_equal(solution.initial_state_gradient, p[0, :d])
        assert (solution.start_time, solution.final_time, len(solution.phases)) == (0, mesh[-1], 1)


def test_format_1_with_a_free_horizon_serves_as_a_guess():
    solution = pmp.load(ROOT / "tests" / "data" / "format_1_free.npz")
    problem = pmp.Problem(
        dynamics=lambda x, a, t, push: [x[1], push * a[0]],
        running_cost=lambda x, a, t: 1.0,
        terminal_constraints=lambda x, t: x,
        initial_state=[-1, 0],
        horizon=pmp.Free(3),
        controls=pmp.Box(-1, 1),
        parameters={"push": 1.0},
    )
    assert_within(pmp.solve(problem, guess=solution), 2)
    assert solution.recover(problem).cost == pytest.approx(2, abs=1e-4)
