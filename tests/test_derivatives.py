"""Derivatives exist wherever a function is smooth enough, and both ways to get them agree."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from large_models import heat, heat_value, network
from support import assert_within, integrator

import pmpframe as pmp
from pmpframe._base.kernels import IN_USE
from pmpframe._calculus.compiled import Compiled
from pmpframe._calculus.tape import BINARY, TESTS, UNARY, Tape
from pmpframe.plugin import Model
from pmpframe_plugins.schemes import collocation, sparse_stages
from pmpframe_plugins.schemes.radau import Radau

FLAT = {
    "a power of a clamp": lambda u: np.maximum(u, 0) ** 1.5,
    "a root of a clamp": lambda u: np.sqrt(np.maximum(0, u)),
    "a root of a clip": lambda u: np.sqrt(np.clip(u, 0, 9)),
    "a branch not taken": lambda u: np.where(u > 1, np.log(u - 1) + np.sqrt(u - 1), 0),
    "a saturated logistic": lambda u: 1 / (1 + np.exp(-900 * (u - 1))),
    "a far pulse": lambda u: 1 / np.cosh(900 * (u - 1)) ** 2,
}


@pytest.mark.parametrize("name", FLAT)
@np.errstate(all="ignore")
def test_a_flat_stretch_has_no_slope(name):
    problem = integrator(
        running_cost=lambda x, a, t, k: a @ a + k * FLAT[name](x[0] - 2 * k),
        terminal_cost=lambda x, t: x[0] ** 2,
        parameters={"k": 1.0},
    )
    x = np.array([[-3.0], [1.0], [2.0]])
    found = Model.of(problem).derivatives(0 * x, x, 0 * x, x[:, 0])
    assert found.gradient == pytest.approx(np.zeros((3, 2)))
    assert found.hessian == pytest.approx(np.tile([[0, 0], [0, 2]], (3, 1, 1)))
    solution = pmp.solve(problem)
    assert_within(solution, 0.5)
    assert solution.parameter_gradient["k"] == pytest.approx(0, abs=1e-6)


def test_quadratic_drag_from_rest():
    def towards(softening):
        return integrator(
            dynamics=lambda x, a, t: a - np.sqrt(x @ x + softening) * x,
            running_cost=lambda x, a, t: a @ a + (x[0] - 2) ** 2 + (x[1] + 1) ** 2,
            initial_state=[0, 0],
            controls=pmp.Box([-5, -5], 5),
        )

    assert_within(pmp.solve(towards(0.0)), pmp.solve(towards(1e-14)).value, rtol=2e-6)


@pytest.mark.parametrize("name", [*UNARY, *BINARY, *TESTS, "where"])
@settings(max_examples=5)
@given(st.integers(0, 999))
@np.errstate(all="ignore")
def test_layers_agree_with_casadi(name, seed):
    # The operation sees 2 u − t + 0.3, v c and u, and its result is squared.
    nodes = [*(("input", (i,)) for i in range(4)), ("constant", (0.3,)), ("add", (0, 0))]
    nodes += [("subtract", (5, 2)), ("add", (6, 4)), ("multiply", (1, 3))]
    nodes += [(name, (7, 8, 0)[: 1 if name in UNARY else 2 + (name == "where")])]
    compiled = Compiled(Tape([*nodes, ("multiply", (9, 9))], (9, 10)), 2, 1)
    random = np.random.default_rng(seed)
    points, weights = random.uniform(0, 1, (9, 4)), random.normal(size=(9, 2))
    arguments = points[:, :2], points[:, 2], points[:, 3:], weights
    expected = compiled.derivatives(*arguments)
    known = np.isfinite(expected.values).all(axis=1)
    for own, other in zip(compiled.layers.derivatives(points, weights, 2), expected, strict=True):
        assert own[known] == pytest.approx(other[known], rel=1e-8, abs=1e-10)
    gradient = compiled.layers.gradient(points, weights)[known, 3:]
    own = compiled.sensitivities(*(part[known] for part in arguments))
    assert gradient == pytest.approx(own, rel=1e-8, abs=1e-10)


def test_a_network_is_differentiated_by_layers_and_its_control_costs_its_value():
    problem = network(2, 1)
    assert Model.of(problem).arc.stage.compiled.is_layered
    solution = pmp.solve(problem, rtol=1e-5)
    assert solution.recover().cost == pytest.approx(solution.value, rel=1e-5)


@pytest.mark.parametrize("cells", [8, 32, pytest.param(100, marks=pytest.mark.slow)])
def test_a_sparse_heat_equation_has_riccatis_value(cells):
    assert_within(pmp.solve(heat(cells)), heat_value(cells))


@pytest.mark.parametrize("linked", [False, True])
@pytest.mark.parametrize("reach", [1, 30])
def test_sparse_stages_give_the_dense_equations(reach, linked, monkeypatch):
    random, d = np.random.default_rng(0), 30
    steer = random.normal(size=(2, 3, d, 2)) * (np.arange(d) < reach)[:, None]
    hessian = (
        np.kron([[1, 0], [0, 0]], np.eye(d)) + np.eye(2 * d, k=d + 1) + np.eye(2 * d, k=-d - 1)
    )
    hessian = hessian * random.uniform(1, 2, (2, 3, 1, 1))
    hessian[:, :, d:, d:] = -steer @ steer.mT
    links = (random.normal(size=(2, 3, 2 * d, 1)), random.normal(size=(2, 1, 6 * d)) / d)
    arguments = np.array([0.1, 0.3]), hessian, random.normal(size=(2, 4, 2 * d))
    arguments += (links if linked else None,)
    assert sparse_stages.thin(hessian, None) is not None
    twin = next(twin for twin, used in IN_USE.items() if used is collocation.eliminated)
    monkeypatch.setattr(collocation, "eliminated", twin)
    own = Radau().linearize_linked(*arguments)
    monkeypatch.setattr(sparse_stages, "_LARGE", np.inf)
    dense, step = Radau().linearize_linked(*arguments), random.normal(size=(3, 2 * d))
    for found, expected in zip(own[:3], dense[:3], strict=True):
        assert found == pytest.approx(expected, abs=1e-10)
    assert own.stage_step(step) == pytest.approx(dense.stage_step(step), abs=1e-10)
