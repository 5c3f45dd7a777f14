"""The paper's runs, and the properties of its method."""

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import LQR, assert_within, integrator, published, slope

import pmpframe as pmp
from pmpframe import gallery, tables
from pmpframe.plugin import Model, create
from pmpframe.testing import bundles, problems


def test_hypersensitive():
    solution = published("hypersensitive")
    last = solution.history[-1]
    assert solution.value == pytest.approx(2.295581321, abs=1e-3)
    assert 250 <= last.intervals <= 350
    assert 22 <= last.planes <= 38


def test_nonsmooth_is_exactly_the_papers():
    solution = published("nonsmooth")
    last = solution.history[-1]
    assert (len(solution.history), last.intervals) == (26, 275)
    assert last.delta == pytest.approx(7.63e-8, rel=1e-3)
    assert last.eta_time == pytest.approx(2.56e-9, rel=2e-3)
    assert solution.value == pytest.approx(0.5**11 / 11, abs=2e-6)


def test_singular_passes_through_the_papers_last_solve():
    history = published("singular").history
    assert history[18].intervals == 2122
    assert history[18].eta_time == pytest.approx(3.90e-6, rel=2e-3)
    assert (len(history), history[-1].intervals) == (30, 2181)
    assert abs(history[-1].value) < 1e-4


def test_a_spent_budget_ends_with_a_final_solve():
    solution = gallery.get("singular").solve_as_published(max_iterations=18, throw=False)
    assert (solution.status, len(solution.history)) == ("max-iterations", 19)
    assert len(solution.mesh) - 1 == 2122


def test_lqr():
    solution = published("lqr")
    assert solution.value == pytest.approx(1.113742492015, abs=3e-3)
    assert 80 <= solution.history[-1].intervals <= 120


@pytest.mark.parametrize("oracle", ["convex", "quadprog", "cvxpy"])
def test_attitude(oracle):
    entry = gallery.get("attitude")
    solver = entry.paper.builder.oracle(oracle).build()
    solution = solver.solve(entry.problem, tolerances=entry.paper.tolerances)
    assert solution.value == pytest.approx(0.169801905, abs=2e-4)
    assert solution.history[0].planes == 8


@pytest.mark.parametrize("density", ["gradient", "derivative-free"])
def test_the_density_sees_time(density):
    problem = integrator(
        running_cost=lambda x, a, t: (x[0] - np.sin(3 * t)) ** 2 + 0.1 * a[0] ** 2 + 5 * t,
        initial_state=[0],
        horizon=2,
        controls=pmp.Box(-3, 3),
    )
    solver = pmp.SolverBuilder().mode("pa-softmin").scheme("symplectic-euler", density=density)
    solution = solver.build().solve(problem, tolerances=pmp.Tolerances(1e-2))
    assert solution.value == pytest.approx(10.399887083, abs=1e-2)
    assert solution.discrete_value == pytest.approx(10.399887083, abs=3e-2)


@pytest.mark.parametrize(("name", "ratio"), [("hypersensitive", 11.6), ("nonsmooth", 5.60)])
def test_the_gain_from_adapting_is_the_papers(name, ratio):
    assert tables.efficiency(published(name)).rows[-1]["R_raw"] == pytest.approx(ratio, rel=0.25)


@pytest.mark.parametrize("policy", ["overload-ratio", "sequential", "error-budget"])
@pytest.mark.parametrize(
    ("mode", "name"),
    [("pa-softmin", "lqr"), ("exact-smooth", "lqr"), ("analytic-smoothing", "nonsmooth")],
)
def test_rtol_works_in_every_mode(mode, name, policy):
    entry = gallery.get(name)
    solver = pmp.SolverBuilder().mode(mode).refinement(policy).build()
    assert_within(solver.solve(entry.problem, rtol=1e-2), entry.reference, rtol=1e-2)


@pytest.mark.parametrize(
    ("name", "mode"),
    [("lqr", "pa-softmin"), ("nonsmooth", "analytic-smoothing"), ("singular", "exact-smooth")],
)
def test_the_mode_follows_what_is_supplied(name, mode):
    problem = gallery.get(name).problem
    assert pmp.solve(problem, tolerances=pmp.Tolerances(1e-2)).mode == mode
    assert pmp.solve(problem, atol=1e-3).mode == "interior"


def on_mesh(builder, problem, intervals):
    solver = builder.mesh(intervals).build()
    return solver.solve(problem, tolerances=pmp.Tolerances(np.inf))


def test_euler_is_first_order_and_its_corrected_value_second():
    sizes, builder = [20, 40, 80, 160], pmp.SolverBuilder().mode("exact-smooth")
    runs = [on_mesh(builder, integrator(), n) for n in sizes]
    assert slope(sizes, [run.discrete_value - np.tanh(1) for run in runs]) == pytest.approx(
        1, abs=0.1
    )
    assert slope(sizes, [run.value - np.tanh(1) for run in runs]) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("stages", [1, 2, 3])
def test_gauss_has_order_twice_its_stages(stages):
    builder = pmp.SolverBuilder().mode("exact-smooth").scheme("gauss", stages=stages)
    sizes, problem = [4, 8, 16], integrator(horizon=2)
    errors = [on_mesh(builder, problem, n).discrete_value - np.tanh(2) for n in sizes]
    assert slope(sizes, errors) == pytest.approx(2 * stages, abs=0.15)


@pytest.mark.parametrize("stages", [1, 2, 3])
def test_radau_has_one_order_less(stages):
    builder = pmp.SolverBuilder().mode("exact-smooth").scheme("radau", stages=stages)
    sizes, problem = [16, 32, 64], integrator(horizon=2)
    errors = [on_mesh(builder, problem, n).discrete_value - np.tanh(2) for n in sizes]
    assert slope(sizes, errors) == pytest.approx(2 * stages - 1, abs=0.15)


@given(problems(), st.data(), st.sampled_from([1e-12, 1e-3, 1.0]), st.sampled_from([1, 1e4]))
def test_the_bundle_and_its_soft_minimum_bracket_the_hamiltonian(problem, data, delta, size):
    model, planes = Model.of(problem), data.draw(bundles(problem.controls))
    kind = {pmp.Box: "box", pmp.FiniteSet: "enumeration", pmp.ConvexSet: "convex"}
    oracle = create("oracle", kind[type(problem.controls)]).prepare(model)
    smoother = create("smoother", "soft-min", delta=delta).with_bundle(planes)
    p, q, x = np.random.default_rng(0).normal(size=(3, 10, model.states))
    p, q, t = size * p, size * q, np.linspace(0, model.span, 10)
    with np.errstate(all="ignore"):
        true = oracle.minimize(model, p, x, t).value
    lowest = model.objective(p[:, None], x[:, None], planes, t[:, None]).min(axis=1)
    at_p, at_q, between = (smoother.evaluate(model, y, x, t).value for y in (p, q, (p + q) / 2))
    slack = 1e-8 * size
    assert (true <= lowest + slack).all()
    assert (lowest - at_p >= 0).all()
    assert (lowest - at_p <= delta * np.log(len(planes)) + slack).all()
    assert (between >= (at_p + at_q) / 2 - slack).all()


def test_tolerances_must_be_comparable():
    with pytest.raises(pmp.ProblemError, match="twice the time tolerance"):
        LQR.solve_as_published(tolerances=pmp.Tolerances(1e-3, 1e-2, 1e-3))


def test_a_layer_that_is_switched_off_is_never_refined():
    tolerances = attrs.evolve(LQR.paper.tolerances, smoothing=np.inf)
    history = LQR.solve_as_published(tolerances=tolerances).history
    assert {record.delta for record in history} == {0.15}


def test_enrichment_follows_its_five_steps():
    rounds = [record for record in published("hypersensitive").history if record.candidates]
    for record in rounds:
        added = [each for each in record.candidates if each.verdict == "added"]
        assert 1 <= len(added) <= np.ceil(0.1 * record.planes)
        assert min(each.score for each in added) >= 0.2 * record.bundle_gaps.max()
        assert published("hypersensitive").history[record.index + 1].planes == record.planes + len(
            added
        )
    verdicts = {each.verdict for record in rounds for each in record.candidates}
    assert {"added", "below the floor", "too close in time", "batch is full"} <= verdicts


@pytest.mark.parametrize(
    ("name", "slack"),
    [
        pytest.param("hypersensitive", 2e-2, marks=pytest.mark.slow),
        ("lqr", 3e-3),
        ("nonsmooth", 1e-7),
    ],
)
def test_the_recovered_cost_is_a_close_upper_bound(name, slack):
    recovery, reference = published(name).recover(), gallery.get(name).reference
    assert recovery.is_upper_bound
    assert reference <= recovery.cost <= reference + slack
