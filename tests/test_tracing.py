"""However a model is written, its derivatives are right."""

import math
import subprocess
import sys
import warnings

import numpy as np
import pytest
from hypothesis import given
from support import LQR, assert_within, integrator, untraced

import pmpframe as pmp
from pmpframe.plugin import Model
from pmpframe.testing import problems

A, B = np.array([[0.0, 1.0], [0.0, 0.0]]), np.array([[0.0], [1.0]])


def by_assignment(x, a, t):
    rates = np.zeros(2)
    rates[0], rates[1] = x[1], a[0]
    return rates


def in_place(x, a, t):
    x[0], x[1] = x[1], a[0]
    return x


def with_an_if(x, a, t):
    if x[0] > 100:
        return [0, 0]
    return [x[1], a[0]]


TRACED = {
    "list": lambda x, a, t: [x[1], a[0]],
    "tuple": lambda x, a, t: (x[1], a[0]),
    "arrays": lambda x, a, t: A @ x + B @ a,
    "matrices": lambda x, a, t: np.asmatrix(A) @ x.reshape(2, 1) + np.asmatrix(B) * a[0],
    "column": lambda x, a, t: np.array([[x[1]], [a[0]]]),
    "ragged": lambda x, a, t: [x[1], a],
    "in place": in_place,
    "solve": lambda x, a, t: np.linalg.solve([[0, 2], [1, 0]], np.concatenate([2 * a, x[1:]])),
    "maximum": lambda x, a, t: np.maximum(A @ x + B @ a, -1e3),
    "assignment": by_assignment,
    "math": lambda x, a, t: [math.log(math.exp(x[1])), a[0]],
    "float": lambda x, a, t: np.array([x[1], a[0]], dtype=float),
    "if": with_an_if,
}


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("name", TRACED)
def test_these_spellings_are_traced(name):
    assert_within(pmp.solve(LQR.problem.replace(dynamics=TRACED[name])), LQR.reference)


def test_what_is_not_traced_warns_once_and_solves():
    problem = LQR.problem.replace(dynamics=lambda x, a, t: [x[1], untraced(a[0])])
    with pytest.warns(pmp.TracingWarning, match=r"support.py, line \d+.*np.where") as caught:
        solution = pmp.solve(problem)
    assert len(caught) == 1
    assert_within(solution, LQR.reference)


@pytest.mark.slow
def test_the_papers_mode_works_by_differences_too():
    with pytest.warns(pmp.TracingWarning):
        problem = integrator(dynamics=lambda x, a, t: untraced(a[0]), controls=pmp.Box(-1, 1))
        assert_within(pmp.solve(problem, mode="pa-softmin", rtol=5e-2), np.tanh(1), 5e-2)


def assert_derivatives_match_differences(problem):
    model, step = Model.of(problem), 1e-5
    d, random = model.states, np.random.default_rng(1)
    p, points = (
        random.normal(size=(5, d)),
        random.uniform(0.2, 0.8, (5, d + problem.controls.size + 1)),
    )

    def at(w):
        found = model.derivatives(p, w[:, :d], w[:, d:-1], w[:, -1])
        own = [problem.running_cost(*np.split(row[:-1], [d]), row[-1]) for row in w]
        assert found.value - np.vecdot(p, found.drift) == pytest.approx(own)
        return found, np.column_stack([found.value, found.gradient, found.drift])

    shifts = step * np.eye(points.shape[1])
    slopes = np.stack([at(points + by)[1] - at(points - by)[1] for by in shifts], axis=2) / (
        2 * step
    )
    found = at(points)[0]
    assert np.column_stack([found.gradient, found.rate]) == pytest.approx(
        slopes[:, 0], rel=1e-6, abs=1e-7
    )
    assert np.hstack([found.hessian, found.jacobian]) == pytest.approx(
        slopes[:, 1:, :-1], rel=1e-6, abs=1e-7
    )


@given(problems())
def test_derivatives_match_differences(problem):
    assert_derivatives_match_differences(problem)


@pytest.mark.parametrize(
    "function",
    [
        *(np.sin, np.cos, np.tan, np.arcsin, np.arccos, np.arctan, np.sinh, np.cosh, np.tanh),
        *(np.arcsinh, np.arctanh, np.exp, np.expm1, np.exp2, np.log, np.log1p, np.log2, np.log10),
        *(np.sqrt, np.cbrt, np.square, np.reciprocal, np.abs, np.deg2rad),
        lambda u: np.hypot(u, 2) + np.arctan2(u, 1 - u) + u**2.5 + 2**u + u**-2 + u % 0.9,
        lambda u: np.clip(u, 0.1, 0.3) + np.interp(u, [0, 0.3, 1], [1, 3, 2]),
        lambda u: np.where((u > 0.2) & (u < 0.9), u**3, -u) + np.sign(u) + np.heaviside(u, 0),
        lambda u: np.linalg.norm([u, 2 * u, 1]) + np.sum(np.cross([u, 1, 2], [1, u, u])),
    ],
)
def test_numpy_functions_are_differentiated(function):
    assert_derivatives_match_differences(
        integrator(running_cost=lambda x, a, t: function(x[0] * a[0] + t / 9))
    )


def test_a_function_that_reads_changed_data_is_traced_again():
    settings = {"weight": 1.0}
    problem = integrator(running_cost=lambda x, a, t: settings["weight"] * (x @ x + a @ a))
    assert_within(pmp.solve(problem), np.tanh(1))
    settings["weight"] = 3.0
    assert_within(pmp.solve(problem), 3 * np.tanh(1))


def test_importing_loads_no_optional_or_heavy_package():
    heavy = "cvxpy quadprog matplotlib joblib hypothesis scipy.optimize scipy.integrate"
    code = f"import sys, pmpframe; print([name for name in {heavy.split()} if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_solving_is_silent(capfd):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pmp.solve(LQR.problem).recover()
    assert capfd.readouterr() == ("", "")
