"""Conformance of steps, against the composed one."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from hypothesis import strategies as st

from .._compose.builder import Recipe, made
from .._engine.equations.composed.step import ComposedStep
from .._engine.newton.perturbation import perturbed
from .._engine.setup import origin_of
from .._engine.starts.sweeps import at_rest
from .._model.model import Model
from .._protocols.step import Direction, Factorization, Regularization, Trial
from .._statement.problem import Problem
from . import _strategies as strategies
from ._running import expect, expect_members, for_all, untouched

_REGULARIZATIONS = (
    Regularization(),
    Regularization(shift=10.0, singular_weight=1.0, proximal=1e-3, edges=True),
    Regularization(shift=1.0, restoring=True),
    Regularization(least_squares=1e-3),
)


def check_step(
    step: Any,
    problems: st.SearchStrategy[Problem] | None = None,
    *,
    tolerance: float = 1e-6,
    examples: int = 8,
) -> None:
    """Check its residuals, inertia, directions and corrections against those of `ComposedStep`.

    Args:
        step: a `Step`, or its name.
        problems: each gets the default mode's other components. By default they are those of
            `problems`, with and without constraints.
        tolerance: how far it may differ, as a share of each quantity.
        examples: how many problems to draw.
    """
    if problems is None:
        problems = strategies.problems() | strategies.problems().map(strategies.constrained)
    for_all(st.tuples(problems), examples, partial(_check, made("step", step, {}), tolerance))


def _check(step: Any, tolerance: float, problem: Problem) -> None:
    def agree(found: Any, expected: Any, *names: str) -> None:
        for name in names:
            own, wanted = (getattr(each, name) for each in (found, expected))
            own, wanted = (each() if callable(each) else each for each in (own, wanted))
            expect(np.allclose(own, wanted, tolerance, tolerance), f"{name} is {own}, not {wanted}")

    def same_trial(found: Any, expected: Trial) -> None:
        expect_members(found, Trial, "its trial")
        agree(found, expected, "cost", "violation", "total", "residual", "action", "defined")
        expect(
            np.isclose(found.penalized_cost(1.0), expected.penalized_cost(1.0)),
            "the penalty differs",
        )

    system = origin_of([Model.of(problem)], Recipe()([problem], False).parts, familiar=True)
    iterate, reference = perturbed(system, at_rest(system), 0), ComposedStep()
    with untouched(*iterate[0][:-1], *iterate[0].events):
        points = step.evaluate(system, iterate), reference.evaluate(system, iterate)
        same_trial(*points)
        for added in _REGULARIZATIONS:
            if added.restoring and not points[0].can_restore:
                continue
            own, usual = (
                step.factorize(points[0], added, True),
                reference.factorize(points[1], added),
            )
            expect_members(own, Factorization, "its factorization")
            agree(own, usual, "is_convex")
            for _ in range(1 + points[0].can_restore):  # The second time it is corrected.
                found, expected = own.solve(), usual.solve()
                expect_members(found, Direction, "its direction")
                agree(found, expected, "size", "state_size", "costate_size", "curvature", "longest")
                length = expected.longest() / max(2 * expected.size, 1.0)
                same_trial(trial := found.take(length), there := expected.take(length))
                left = found.remainder(trial), expected.remainder(there)
                expect(np.isclose(*left, tolerance, tolerance), "the remainder differs")
                if points[0].can_restore:
                    own, usual = own.corrected(trial, 0.5), usual.corrected(there, 0.5)
