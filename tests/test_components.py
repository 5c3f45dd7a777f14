"""The shipped components, through the conformance kit, and the kit against broken ones."""

import sys

import attrs
import numpy as np
import pytest
from hypothesis import given
from support import LQR, assert_within, composed, integrator

import pmpframe as pmp
from pmpframe import gallery, testing
from pmpframe._engine.equations import arc_point
from pmpframe.plugin import Model, Refinement, components, create
from pmpframe_plugins.smoothers.barrier import parted

CHECKS = {
    "oracle": testing.check_oracle,
    "smoother": testing.check_smoother,
    "scheme": testing.check_scheme,
    "linear_solver": testing.check_linear_solver,
    "refinement": testing.check_policy,
    "step": testing.check_step,
}
LINEAR_SOLVERS = [each.name for each in components("linear_solver")]


@pytest.mark.parametrize(
    ("kind", "name"), [each[:2] for each in components() if each.kind in CHECKS]
)
def test_every_installed_component_conforms(kind, name):
    CHECKS[kind](name)


@pytest.mark.parametrize("stages", [1, 2, 4])
def test_gauss_conforms_with_other_stages(stages):
    testing.check_scheme(create("scheme", "gauss", stages=stages))


class Tampered:
    """A shipped component whose one method passes its result and arguments through `fault`."""

    def __init__(self, inner, method, fault):
        self.inner, self.method, self.fault = inner, method, fault

    def __getattr__(self, name):
        found = getattr(self.inner, name)
        if name in ("prepare", "refined"):
            return lambda *given: Tampered(found(*given), self.method, self.fault)
        return (lambda *given: self.fault(found(*given), *given)) if name == self.method else found


def at_centre(found, model, p, x, t):
    a = np.tile(model.centre, (len(t), 1))
    return type(found)(model.objective(p, x, a, t), model.values(x, a, t)[0], a)


def scribbling(found, system):
    system.rhs[0] = 0
    return found


def impatient(found, indicators, tolerances):
    return found if indicators.eta_bundle > tolerances.bundle else Refinement()


BROKEN = [
    ("oracle", "box", "minimize", lambda found, *_: found._replace(drift=-found.drift), "drift"),
    ("oracle", "box", "minimize", at_centre, "not minimal"),
    (
        "smoother",
        "soft-min",
        "evaluate",
        lambda found, *_: found._replace(gradient=-found.gradient),
        "gradient",
    ),
    (
        "smoother",
        "barrier",
        "evaluate",
        lambda found, *_: found._replace(hessian=0.9 * found.hessian),
        "Hessian",
    ),
    (
        "smoother",
        "analytic",
        "bias",
        lambda found, *_: found._replace(bound=0 * found.bound, gap=0 * found.gap),
        "below",
    ),
    (
        "scheme",
        "gauss",
        "linearize",
        lambda found, *_: found._replace(rhs=-found.rhs),
        "does not match",
    ),
    (
        "scheme",
        "gauss",
        "linearize",
        lambda found, *_: found._replace(left=1.01 * found.left),
        "symplectic",
    ),
    (
        "scheme",
        "symplectic-euler",
        "errors",
        lambda found, *_: found._replace(signed=-found.signed),
        "exceeds",
    ),
    ("linear_solver", "banded", "solve", scribbling, "altered its input"),
    ("linear_solver", "banded", "solve", lambda found, _: -found, "wrong by"),
    ("refinement", "error-budget", "decide", impatient, "stops early"),
]


@pytest.mark.parametrize(("kind", "name", "method", "fault", "message"), BROKEN)
def test_the_kit_rejects_a_broken_component(kind, name, method, fault, message):
    with pytest.raises(AssertionError, match=message):
        CHECKS[kind](Tampered(create(kind, name), method, fault))


def test_a_policy_that_stops_early_cannot_make_a_wrong_answer_converged():
    class Lazy:
        def decide(self, indicators, tolerances):
            return Refinement()

    assert_within(pmp.SolverBuilder().refinement(Lazy()).build().solve(LQR.problem), LQR.reference)


@given(testing.block_systems(max_intervals=40))
def test_all_linear_solvers_take_the_same_step(system):
    first, *others = (create("linear_solver", name).solve(system) for name in LINEAR_SOLVERS)
    for other in others:
        assert other == pytest.approx(first, abs=1e-9)


@pytest.mark.parametrize(
    "builder", [LQR.paper.builder, pmp.SolverBuilder()], ids=["paper", "interior"]
)
def test_all_linear_solvers_give_the_same_value(builder):
    values = [
        builder.linear_solver(name).build().solve(LQR.problem).value for name in LINEAR_SOLVERS
    ]
    assert np.ptp(values) <= 1e-8


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("condensed-shooting", {}, "lost its accuracy.*'banded'"),
        ("multiple-shooting", {"segments": 1}, "lost its accuracy.*'banded'"),
        ("condensed-shooting", {"max_unknowns": 5}, "max_unknowns = 5.*'banded'"),
    ],
)
def test_shooting_says_when_it_is_the_wrong_tool(name, options, message):
    unstable = integrator(dynamics=lambda x, a, t: 5 * x + a, horizon=30)
    solver = pmp.SolverBuilder().linear_solver(name, **options).mesh(200).build()
    with pytest.raises(pmp.ConvergenceError, match=message):
        solver.solve(unstable)


def test_least_squares_rescues_a_solver_that_finds_the_system_singular():
    def singular(*_):
        raise np.linalg.LinAlgError

    broken = Tampered(create("linear_solver", "banded"), "solve", singular)
    solver = pmp.SolverBuilder().mode("exact-smooth").linear_solver(broken).build()
    assert_within(solver.solve(integrator()), np.tanh(1), 1e-2)


def test_delta_is_raised_after_a_stall():
    class Deltas(list):
        def after_newton(self, report):
            self.append((report.delta, report.solved))

    seen, entry = Deltas(), gallery.get("double_integrator_time")
    builder = pmp.SolverBuilder().smoother("soft-min", delta=1e-4, planes=2).observer(seen)
    assert_within(builder.build().solve(entry.problem, rtol=1e-3), 2.0, 1e-3)
    stall = [solved for _, solved in seen].index(False)
    assert any(solved and delta > seen[stall][0] for delta, solved in seen[stall:])


def test_the_box_oracle_is_global_with_coupled_controls_and_open_sides():
    def cost(x, a, t):
        return np.cos(3 * a[0] + a[1]) + 0.05 * (a[0] - 2) ** 2 + abs(a[1] - 0.7)

    controls = pmp.Box([-np.inf, 0], [np.inf, np.inf])
    model = Model.of(
        integrator(dynamics=lambda x, a, t: a[0] + a[1], running_cost=cost, controls=controls)
    )
    p = np.linspace(-0.3, 0.3, 7)[:, None]
    with np.errstate(all="ignore"):
        found = create("oracle", "box").minimize(model, p, p, np.zeros(7))
    grid = np.stack(
        np.meshgrid(np.linspace(-8, 10, 1801), np.linspace(0, 3, 301)), axis=-1
    ).reshape(-1, 2)
    lowest = model.objective(p[:, None], p[:, None], grid, 0.0).min(axis=1)
    assert (found.value <= lowest + 1e-6).all()


def test_quadprog_and_cvxpy_agree_with_each_constraint_active():
    problem = gallery.get("attitude").problem
    # Smaller weights on two actuators bring the box and the slab into play before the ball.
    problem = problem.replace(running_cost=lambda x, a, t: [0.002, 0.005, 0.005, 0.02] @ a**2)
    model, controls = Model.of(problem), problem.controls
    p = np.column_stack([np.zeros(40), np.geomspace(1e-3, 1, 40)])
    one, other, own = (
        create("oracle", name).prepare(model).minimize(model, p, 0 * p, np.zeros(40))
        for name in ("quadprog", "cvxpy", "convex")
    )
    for rival in (other, own):
        assert rival.value == pytest.approx(one.value, abs=1e-7)
        assert rival.control == pytest.approx(one.control, abs=2e-3)
    assert np.isclose(np.abs(one.control), 1).any()
    assert np.isclose(one.control @ controls.inequalities[0].T, 0.3).any()
    assert np.isclose(np.linalg.norm(one.control, axis=1), 1.5).any()


@pytest.mark.parametrize("name", ["quadprog", "cvxpy"])
@pytest.mark.parametrize("cost", [lambda x, a, t: np.cosh(a[0]), lambda x, a, t: -a @ a])
def test_the_qp_oracles_refuse_other_problems(name, cost):
    solver = pmp.SolverBuilder().oracle(name).build()
    with pytest.raises(pmp.PluginError, match="Use the oracle 'box'"):
        solver.solve(integrator(running_cost=cost, controls=pmp.Box(-1, 1)))


def test_cvxpy_takes_its_own_constraints():
    import cvxpy as cp

    problem = integrator(running_cost=lambda x, a, t: x[0] + 1e-3 * a @ a, controls=pmp.Box(-1, 1))
    builder = pmp.SolverBuilder().oracle("cvxpy", constraints=lambda a: [cp.norm(a, 1) <= 0.5])
    solution = builder.mode("pa-softmin").build().solve(problem)
    assert_within(solution, 0.75025, 1e-2)
    assert np.abs(solution.recover().control(np.linspace(0, 1, 99))).max() <= 0.5 + 1e-6
    with pytest.raises(pmp.PluginError, match="Use the smoother 'soft-min'"):
        builder.build().solve(problem)
    with pytest.raises(pmp.ProblemError, match="empty"):
        builder.oracle("cvxpy", constraints=lambda a: [a >= 2]).build().solve(problem)


@pytest.mark.parametrize("name", ["quadprog", "cvxpy"])
def test_a_missing_extra_names_its_install_command(name, monkeypatch):
    monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(pmp.PluginError, match=rf"pip install \"pmpframe\[{name}\]\""):
        pmp.SolverBuilder().oracle(name).build()


def test_components_are_frozen():
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        create("smoother", "barrier").delta = 1.0


@pytest.mark.parametrize("name", ["catalyst_mixing", "bryson_denham", "insect_colony", "attitude"])
def test_working_in_parts_as_a_large_mesh_does_changes_no_result(name, monkeypatch):
    entry = gallery.get(name)
    whole = composed().solve(entry.problem, rtol=1e-4)
    monkeypatch.setattr(parted, "_KEPT", 0)
    monkeypatch.setattr(parted, "_PART", 3000)
    monkeypatch.setattr(arc_point, "_MAX_READINGS", 100)
    in_parts = composed().solve(entry.problem, rtol=1e-4)
    assert in_parts.value == pytest.approx(whole.value, rel=1e-9)
    assert in_parts.error_estimate == pytest.approx(whole.error_estimate, rel=1e-3)
