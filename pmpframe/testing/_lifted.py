"""Conformance of what a smoother may add: `Lifted` with its expansion, and `Bundled`."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.arguments import Array
from .._model.model import Model
from .._protocols.components import (
    Blended,
    Bundled,
    Correctable,
    Expansion,
    InnerStep,
    Response,
    Restorable,
    Smoother,
    missing_members,
)
from .._statement.geometry import confine
from ._running import expect, expect_members, expect_shapes

# The size of a step along which a linearisation is compared with what it predicts.
_STEP = 1e-6
# What must agree may differ by this share. Settling leaves a little, and so do differences.
_SLACK = 1e-2
_SETTLINGS = 4


def check_bundled(smoother: Any, model: Model, p: Array, x: Array, t: Array) -> None:
    """Its planes must be admissible, and their shares a mixture."""
    planes = smoother.bundle
    expect(np.shape(planes)[1:] == (model.controls.size,), "the bundle has the wrong shape")
    expect(np.abs(confine(model.controls, planes) - planes) < 1e-6, "a plane is not admissible")
    _expect_mixture(smoother.mixture(model, p, x, t), len(t), len(planes))
    again = smoother.with_bundle(planes)
    expect(np.array_equal(again.bundle, planes), "with_bundle does not keep the planes")


def _expect_mixture(shares: Array, *shape: int) -> None:
    expect(np.shape(shares) == shape, f"the shares have shape {np.shape(shares)}, not {shape}")
    expect(
        [shares.min() >= -1e-12, np.allclose(shares.sum(axis=1), 1)], "the shares are no mixture"
    )


def check_lifted(smoother: Any, model: Model, p: Array, x: Array, t: Array) -> None:
    """Its settled expansion must be what `evaluate` gives, and its steps must follow that."""
    expect_members(smoother.relaxed(), Smoother, "what relaxed returns")
    (n, d), first = p.shape, smoother.lift(model, x, np.tile(model.centre, (len(t), 1)), t)
    expect(np.ndim(first) == 2 and len(first) == n, f"lift gives shape {np.shape(first)}")
    inner = first
    for _ in range(_SETTLINGS):
        inner, value = smoother.settle(model, p, x, t, inner)
    found, whole = smoother.expand(model, p, x, t, inner), smoother.evaluate(model, p, x, t)
    expect_members(found, Expansion, "the expansion")
    expect_shapes(found, flow=(n, 2 * d), cost=(n,), violation=(n,))
    expect(np.shape(found.limits) == (2, n, model.penalized), "limits has the wrong shape")
    _expect_near(value, whole.value, "settle's value differs from evaluate's")
    _expect_near(
        found.flow, whole.gradient, "the expansion's flow differs from evaluate's gradient"
    )
    _expect_near(found.smoothed.gradient, found.flow, "the flow is not the gradient of smoothed")
    _expect_near(found.bias().gap, smoother.bias(model, p, x, t).gap, "the two biases differ")
    mixed = smoother.expand(model, p, x, t, (first + inner) / 2)
    expect(np.isfinite(mixed.cost), "a mean of two sets of unknowns is not valid")
    _, hessian, respond = found.condense(0.0)
    _expect_near(hessian, whole.hessian, "condense's Hessian differs from evaluate's")

    step = _STEP * np.cos(np.arange(2 * n * d)).reshape(n, 2 * d)
    move = respond(step)
    expect_members(move, InnerStep, "the inner step")
    after = smoother.expand(model, p + step[:, d:], x + step[:, :d], t, move.advance(1.0))
    still = smoother.expand(model, p, x, t, respond(0 * step).advance(1.0))
    change, predicted = (after.flow - still.flow) / _STEP, np.matvec(hessian, step) / _STEP
    _expect_near(change, predicted, "the inner step does not follow condense's Hessian")
    expect([np.shape(move.curvature()), np.shape(move.remainder(after))] == [(n,)] * 2, _SHAPES)
    if not (missing_members(smoother, Bundled) or missing_members(found, Blended)):
        _expect_mixture(found.shares, n, len(smoother.bundle))
    if not missing_members(found, Restorable):
        _check_response(smoother, model, found, p, x, t)
    if not missing_members(found, Correctable):
        _check_misses(smoother, model, found, p, x, t)


_SHAPES = "the inner step's curvature or remainder does not have shape (n,)"


def _check_response(smoother: Any, model: Model, found: Any, p: Array, x: Array, t: Array) -> None:
    def controls(move: Any) -> Array:
        return np.asarray(smoother.expand(model, p, x, t, move.advance(1.0)).smoothed.control)

    (n, d), m, answer = p.shape, model.controls.size, found.condense(0.0)[2]
    expect_members(answer, Response, "condense's answer")
    step = _STEP * np.cos(np.arange(2 * n * d)).reshape(n, 2 * d)
    force = _STEP * np.sin(np.arange(n * m)).reshape(n, m)
    change = controls(answer(step, force)) - controls(answer(0 * step))
    predicted = np.matvec(answer.gain[:, :m], step) - np.matvec(answer.inverse[:, :m, :m], force)
    _expect_near(change / _STEP, predicted / _STEP, "the controls do not follow gain and inverse")
    gradient, hessian, respond = found.restoring(1.0)
    expect(np.shape(hessian) == (n, 2 * d, 2 * d), "restoring's Hessian has the wrong shape")
    # Its constraints are met already, so with the cost dropped nothing is left to do.
    _expect_near(gradient[:, d:], found.flow[:, d:], "restoring does not give the drift")
    _expect_near(controls(respond(0 * step)), found.smoothed.control, "restoring follows the cost")


def _check_misses(smoother: Any, model: Model, found: Any, p: Array, x: Array, t: Array) -> None:
    shift = _STEP * np.ones(np.shape(found.misses))
    other = found.with_misses(found.misses + shift)
    (_, hessian, respond), rest = other.condense(0.0), np.zeros((len(t), 2 * model.states))
    _expect_near(hessian, found.condense(0.0)[1], "with_misses changes the Hessian")
    after, usual = (
        smoother.expand(model, p, x, t, each(rest).advance(1.0)).misses
        for each in (respond, found.condense(0.0)[2])
    )
    _expect_near((usual - after) / _STEP, shift / _STEP, "its step ignores with_misses")


def _expect_near(found: Array, expected: Array, fault: str) -> None:
    """At all points but one, which may lie where the minimiser jumps."""
    expect(np.shape(found) == np.shape(expected), f"{fault}: it has shape {np.shape(found)}")
    misses, sizes = (np.abs(each).reshape(len(each), -1) for each in (found - expected, expected))
    near = misses.max(axis=1, initial=0.0) <= _SLACK * (1 + sizes.max(axis=1, initial=0.0))
    expect(np.count_nonzero(~near) <= 1, fault)
