"""Conformance of schemes, on quadratic Hamiltonians, whose flow is a matrix exponential."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from hypothesis import strategies as st
from scipy.linalg import expm

from .._base.arguments import Array
from .._compose.builder import made
from .._model.values import Linearization, Smoothed
from .._protocols.components import Linking, Reusable, for_plain_smoother, missing_members
from ._running import expect, expect_shapes, for_all, untouched
from ._strategies import generators, meshes


def check_scheme(scheme: Any, *, examples: int = 10) -> None:
    """Check the linearisation, symplecticity, the order, dense output and the error bound.

    `scheme` is a `Scheme`, or its name. What it adds of `Linking`, `Reusable` and `Relaxable` is
    checked too.
    """
    scheme = made("scheme", scheme, {})
    _check_scheme(scheme, examples)
    if (relaxed := for_plain_smoother(scheme)) is not scheme:
        _check_scheme(made("scheme", relaxed, {}), examples)


def _check_scheme(scheme: Any, examples: int) -> None:
    points, weights = scheme.points, scheme.weights
    expect(np.diff([0, *points, 1]) >= 0, "the points do not increase within [0, 1]")
    expect(
        [*(weights > 0), np.isclose(weights.sum(), 1)], "the weights are not positive with sum 1"
    )
    for_all(st.tuples(st.integers(1, 3), meshes(), generators), examples, partial(_check, scheme))


def _check(scheme: Any, d: int, mesh: Array, random: np.random.Generator) -> None:
    # H = y·Sy/2, convex in x and concave in p.
    flow, weight, reach = random.normal(size=(3, d, d))
    hessian = np.block([[weight @ weight.T, flow.T], [flow, -reach @ reach.T]])
    hessian /= np.abs(np.linalg.eigvalsh(hessian)).max()
    turn = np.kron([[0, 1], [-1, 0]], np.eye(d))
    maps = _step_maps(scheme, np.diff(mesh), hessian)
    expect(np.abs(maps.mT @ turn @ maps - turn) < 1e-9, "the step is not symplectic")
    steps = np.array([0.8, 0.4]) if scheme.order > 2 else np.array([0.02, 0.01])
    exact = expm(steps[:, None, None] * turn @ hessian)
    long, short = np.abs(_step_maps(scheme, steps, hessian) - exact).max(axis=(1, 2))
    slope = np.log2(long / short) - 1
    expect(
        short < 1e-13 or slope > scheme.order - 0.4, f"its order is {slope:.1f}, not {scheme.order}"
    )

    # One Newton step from anywhere must solve these linear equations.
    n, s = len(mesh) - 1, len(scheme.points)
    nodes, stages = random.normal(size=(n + 1, 2 * d)), random.normal(size=(n, s, 2 * d))
    defects = scheme.defects(np.diff(mesh), nodes, stages, stages @ hessian)
    expect(np.shape(defects) == (n, s + 1, 2 * d), f"the defects have shape {np.shape(defects)}")
    hessians = np.tile(hessian, (n, s, 1, 1))
    with untouched(hessians, defects):
        linear = scheme.linearize(np.diff(mesh), hessians, defects)
    expect_shapes(linear, left=(n, 2 * d, 2 * d), right=(n, 2 * d, 2 * d), rhs=(n, 2 * d))
    _check_additions(scheme, np.diff(mesh), hessians, nodes, stages, random)
    nodes, stages = _stepped(linear, nodes, stages)
    left = scheme.defects(np.diff(mesh), nodes, stages, stages @ hessian)
    expect(np.abs(left) < 1e-8 * (1 + np.abs(nodes).max()), "linearize does not match defects")
    path = scheme.dense(mesh, nodes, stages)
    # A costate may jump at a node, and after the last one there is no interval to show it.
    expect(
        np.allclose(path(mesh[:-1]), nodes[:-1]) and np.allclose(path.last[:d], nodes[-1, :d]),
        "the dense output misses the nodes",
    )
    expect(
        np.allclose(scheme.sample(mesh, path), stages),
        "sampling the dense output gives other stages",
    )
    _check_errors(scheme, hessian, turn, path, nodes, stages)


def _stepped(linear: Linearization, nodes: Array, stages: Array) -> tuple[Array, Array]:
    """Both after Newton's step, with the first node held."""
    step = np.zeros_like(nodes)
    for i in range(len(stages)):
        step[i + 1] = np.linalg.solve(linear.right[i], linear.rhs[i] - linear.left[i] @ step[i])
    return nodes + step, stages + linear.stage_step(step)


def _check_additions(
    scheme: Any, steps: Array, hessians: Array, nodes: Array, stages: Array, random: Any
) -> None:
    """One step of each optional linearisation must solve linear equations too."""
    (n, s, w), links = stages.shape, None

    def defects(nodes: Array, stages: Array) -> Array:
        gradient = np.matvec(hessians, stages)
        if links is not None:
            gradient += np.matvec(links[0], np.matvec(links[1], stages.reshape(n, -1))[:, None])
        return np.asarray(scheme.defects(steps, nodes, stages, gradient))

    def expect_solved(linear: Linearization, name: str) -> None:
        found = _stepped(linear, nodes, stages)
        limit = 1e-8 * (1 + np.abs(found[0]).max())
        expect(np.abs(defects(*found)) < limit, f"{name} does not match defects")

    pushes = 0.2 * random.normal(size=(n, s, w, 2))
    both = [None, (pushes, pushes.reshape(n, s * w, 2).mT)]
    for links in both[: 1 if missing_members(scheme, Linking) else 2]:
        own = defects(nodes, stages)
        if links is not None:
            expect_solved(scheme.linearize_linked(steps, hessians, own, links), "linearize_linked")
        if not missing_members(scheme, Reusable):
            first = scheme.linearize_reusably(steps, hessians, own, links)[0]
            expect_solved(first, "linearize_reusably")
            again = scheme.linearize_reusably(steps, hessians, own[::-1] + 1, links)[1]
            expect_solved(again(own), "what linearize_reusably gives for other defects")


def _step_maps(scheme: Any, steps: Array, hessian: Array) -> Array:
    n, s, w = len(steps), len(scheme.points), len(hessian)
    linear = scheme.linearize(steps, np.tile(hessian, (n, s, 1, 1)), np.zeros((n, s + 1, w)))
    return -np.linalg.solve(linear.right, linear.left)


def _check_errors(
    scheme: Any, hessian: Array, turn: Array, path: Any, nodes: Array, stages: Array
) -> None:
    """Compare with the true value of the problem with this x(0) and the terminal cost p(T)·x."""
    mesh, d = path.mesh, len(hessian) // 2
    flat = stages.reshape(-1, 2 * d)

    def hamiltonian(y: Array, t: Array) -> Array:
        return np.vecdot(y, y @ hessian) / 2

    at_stages = Smoothed(hamiltonian(flat, mesh), flat @ hessian, np.zeros(0), np.zeros(len(flat)))
    errors = scheme.errors(path, at_stages, hamiltonian)
    expect_shapes(errors, **dict.fromkeys(("signed", "bound", "indicator"), (len(mesh) - 1,)))
    expect([errors.bound >= 0, errors.indicator >= 0], "a bound or an indicator is negative")
    first, last = nodes[[0, -1]]
    running = at_stages.value - np.vecdot(flat[:, d:], at_stages.gradient[:, d:])
    discrete = last[d:] @ last[:d] + np.outer(np.diff(mesh), scheme.weights).ravel() @ running
    flow = expm(mesh[-1] * turn @ hessian)
    costate = np.linalg.solve(flow[d:, d:], last[d:] - flow[d:, :d] @ first[:d])
    true = (costate @ first[:d] + last[d:] @ flow[:d] @ np.append(first[:d], costate)) / 2
    miss = abs(discrete - errors.signed.sum() - true)
    # On a very coarse mesh an estimate promises nothing.
    enough = len(mesh) > 5
    expect(
        not enough or miss <= 1.5 * errors.bound.sum() + 1e-11 * (1 + last @ last),
        "the error exceeds its bound",
    )
