"""Conformance of oracles and smoothers."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import attrs
import numpy as np
from hypothesis import strategies as st

from .._base.arguments import Array
from .._base.errors import PluginError
from .._compose.builder import made, usual_oracle
from .._model.model import Model
from .._protocols.components import Bundled, is_lifted, missing_members
from .._statement.geometry import confine
from .._statement.problem import Problem
from . import _strategies as strategies
from ._lifted import check_bundled, check_lifted
from ._running import expect, expect_shapes, for_all, untouched

_POINTS = 8
_STEP = 1e-5


def check_oracle(
    oracle: Any,
    problems: st.SearchStrategy[Problem] | None = None,
    *,
    tolerance: float = 1e-7,
    examples: int = 5,
) -> None:
    """Check that the control is admissible, attains the value and the drift, and is minimal.

    Args:
        oracle: a `HamiltonianOracle`, or its name.
        problems: by default `examples` of each kind. It may refuse some in `prepare`, but not all.
        tolerance: its accuracy, for an objective of size 1.
        examples: how many problems to draw.
    """
    _on_problems(partial(_oracle, made("oracle", oracle, {}), tolerance), problems, examples)


def check_smoother(
    smoother: Any,
    problems: st.SearchStrategy[Problem] | None = None,
    *,
    tolerance: float = 1e-4,
    examples: int = 5,
) -> None:
    """Check derivatives against differences, concavity in p, the bias and the limit in δ.

    So is all that it adds of `Bundled` and `Lifted`, with its expansion's optional protocols.
    The arguments are as for `check_oracle`; `tolerance` is relative, for the derivatives.
    """
    _on_problems(partial(_smoother, made("smoother", smoother, {}), tolerance), problems, examples)


def _on_problems(check: Callable[..., None], problems: Any, examples: int) -> None:
    refusals: list[str] = []
    accepted: list[Problem] = []

    def one(problem: Problem, random: np.random.Generator) -> None:
        model = Model.of(problem)
        p, x = (random.normal(size=(_POINTS, model.states)) for _ in range(2))
        x, t = model.initial_state + 0.3 * x, model.span * random.uniform(0.1, 0.9, _POINTS)
        x[:, problem.initial_state.size :] = model.initial_state[problem.initial_state.size :]
        try:
            with untouched(p, x, t):
                check(attrs.evolve(model, delta=0.1), p, x, t, random)
            accepted.append(problem)
        except PluginError as refusal:
            refusals.append(str(refusal))

    each_kind = [strategies.problems((kind,)) for kind in strategies.PROBLEM_KINDS]
    for source in each_kind if problems is None else [problems]:
        for_all(st.tuples(source, strategies.generators), examples, one)
    expect(bool(accepted), f"it refused every problem, the last with: {refusals[-1:]}")


def _oracle(
    oracle: Any, tolerance: float, model: Model, p: Array, x: Array, t: Array, random: Any
) -> None:
    ready, n, controls = oracle.prepare(model), len(t), model.controls
    found = ready.minimize(model, p, x, t)
    expect_shapes(found, value=(n,), drift=p.shape, control=(n, controls.size))
    value, drift, a = found
    slack = tolerance * (1 + np.abs(value))
    expect(np.abs(confine(controls, a) - a) <= tolerance, "the control is outside the control set")
    expect(
        np.abs(model.objective(p, x, a, t) - value) <= slack,
        "the control does not attain the value",
    )
    expect(slack >= np.abs(model.values(x, a, t)[0] - drift).T, "the drift is not the control's")
    rivals = np.broadcast_to(a, (n, *a.shape))
    if not getattr(ready, "narrows", False):
        others = strategies.admissible(controls, 200, random) - a[:, None]
        rivals = confine(controls, a[:, None] + np.hstack([others, 1e-2 * others]))
    lowest = model.objective(p[:, None], x[:, None], rivals, t[:, None]).min(axis=1)
    expect(value <= lowest + slack, "the minimiser is not minimal: another control is lower")
    alone = ready.minimize(model, p[:1], x[:1], t[:1]).value
    expect(np.abs(alone - value[0]) <= slack[0], "a point's value depends on the rest of its batch")


def _smoother(
    smoother: Any, tolerance: float, model: Model, p: Array, x: Array, t: Array, random: Any
) -> None:
    oracle = usual_oracle(model)
    ready, (n, d) = smoother.prepare(model, oracle), p.shape
    found = ready.evaluate(model, p, x, t)
    expect_shapes(found, value=(n,), gradient=(n, 2 * d), hessian=(n, 2 * d, 2 * d), rate=(n,))
    point = np.column_stack([x, p, t])

    def at(moved: Array) -> Array:
        there = ready.evaluate(model, moved[:, d:-1], moved[:, :d], moved[:, -1])
        return np.column_stack([there.value, there.gradient])

    steps = _STEP * np.eye(2 * d + 1)
    slopes = np.stack([at(point + step) - at(point - step) for step in steps], axis=1) / (2 * _STEP)
    for name, own, expected in (
        ("gradient", found.gradient, slopes[:, :-1, 0]),
        ("rate", found.rate, slopes[:, -1, 0]),
        ("Hessian", found.hessian, slopes[:, :-1, 1:]),
    ):
        misses = np.abs(own - expected).reshape(n, -1).max(axis=1)
        # One point may straddle a place where only the first derivative is continuous.
        wrong = misses > tolerance * (1 + np.abs(expected).reshape(n, -1).max(axis=1))
        expect(
            wrong.sum() <= 1, f"the {name} differs from finite differences by {misses.max():.2g}"
        )
    in_costate = found.hessian[:, d:, d:]
    expect(
        np.linalg.eigvalsh(in_costate) <= 1e-9 * (1 + np.abs(in_costate).max()),
        "it is not concave in p",
    )
    _limit(ready, model, oracle.minimize(model, p, x, t).value, p, x, t)
    if not missing_members(ready, Bundled):
        check_bundled(ready, model, p, x, t)
    if is_lifted(ready):
        check_lifted(ready, model, p, x, t)
        if model.states == model.problem.initial_state.size and not model.penalized:
            _check_with_rows(smoother, model, p, x, t)


def _check_with_rows(smoother: Any, model: Model, p: Array, x: Array, t: Array) -> None:
    held = attrs.evolve(Model.of(strategies.constrained(model.problem)), delta=model.delta)
    with suppress(PluginError):  # It may refuse them.
        ready = smoother.prepare(held, usual_oracle(held))
        if is_lifted(ready):
            check_lifted(ready, held, p, x, t)


def _limit(smoother: Any, model: Model, true: Array, p: Array, x: Array, t: Array) -> None:
    """Value plus gap must be the Hamiltonian to within the bound, or for a bundle above it."""
    slack, bounds = 1e-7 * (1 + np.abs(true)), []
    for factor in (1.0, 1e-4):
        refined = smoother.refined(factor)
        expect(
            np.isclose(refined.delta, factor * smoother.delta, atol=0),
            "refined does not scale delta",
        )
        bias = refined.bias(model, p, x, t)
        expect_shapes(bias, gap=t.shape, bound=t.shape)
        expect(bias.bound >= 0, "the bias's bound is negative")
        above = refined.evaluate(model, p, x, t).value + bias.gap - true
        expect(above >= -2 * bias.bound - slack, "value + gap lies below the Hamiltonian")
        # A bundle stays above H, and so may a local minimiser of a cost that is not convex.
        local = is_lifted(smoother) and model.control_degree > 2
        if missing_members(smoother, Bundled) and not local:
            expect(above <= 2 * bias.bound + slack, "value + gap lies above the Hamiltonian")
        bounds.append(bias.bound.max())
    expect(
        bounds[1] <= 0.1 * bounds[0] + 1e-2 * smoother.delta, "the bias does not fall with delta"
    )
