"""Hypothesis strategies. Sizes shrink; the numbers come from a drawn seed, and so stay generic."""

from __future__ import annotations

from typing import Any

import numpy as np
from hypothesis import strategies as st

from .._base.arguments import Array
from .._base.errors import ProblemError
from .._model.values import BlockSystem
from .._statement.controls import Box, ControlSet, ConvexSet, FiniteSet
from .._statement.geometry import confine, middle
from .._statement.problem import Problem

PROBLEM_KINDS = ("box", "unbounded", "bang-bang", "nonconvex", "finite", "convex")

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)


@st.composite
def problems(draw: st.DrawFn, kinds: tuple[str, ...] = PROBLEM_KINDS) -> Problem:
    """Problems with up to three states and two controls, nonlinear in x and varying in t.

    Args:
        kinds: any of "box" and "unbounded" (strictly convex in the control, with a `minimizer`),
            "bang-bang" (affine, with a `smoothed_hamiltonian`), "nonconvex" (on a box),
            "finite" and "convex" (strictly convex, on a `ConvexSet`).
    """
    if unknown := set(kinds) - set(PROBLEM_KINDS):
        raise ProblemError(
            f"There is no kind {unknown.pop()!r}. Known: {', '.join(PROBLEM_KINDS)}."
        )
    kind, random = draw(st.sampled_from(kinds)), draw(generators)
    d, m = draw(st.integers(1, 3)), draw(st.integers(1, 2))
    flow, steer = 0.7 * random.normal(size=(d, d)), random.normal(size=(d, m))
    effort = random.uniform(0.2, 2.0, m) * (kind != "bang-bang")
    tilt, ripple = 0.3 * random.normal(size=m), 0.8 * (kind == "nonconvex")
    controls = _control_set(kind, m, random)

    def drift(x: Array, t: Any) -> Array:
        return flow @ np.sin(x) + 0.3 * np.cos(t)

    def gain(x: Array) -> Array:
        return steer * (1 + 0.2 * np.sin(x[0]))

    def state_cost(x: Array, t: Any) -> Any:
        return (1 + 0.3 * t) * (x @ x) / 2

    def running_cost(x: Array, a: Array, t: Any) -> Any:
        return state_cost(x, t) + effort @ a**2 / 2 + tilt @ a + ripple * np.cos(4 * a).sum()

    def minimizer(p: Array, x: Array, t: Any) -> Array:
        return np.clip(-(p @ gain(x) + tilt) / effort, controls.lower, controls.upper)

    def smoothed_hamiltonian(p: Array, x: Array, t: Any, delta: Any) -> Any:
        slope, reach = p @ gain(x) + tilt, (controls.upper - controls.lower) / 2
        held = p @ drift(x, t) + state_cost(x, t) + slope @ (controls.lower + reach)
        return held - np.sqrt((slope * reach) ** 2 + delta**2).sum()

    return Problem(
        dynamics=lambda x, a, t: drift(x, t) + gain(x) @ a,
        running_cost=running_cost,
        terminal_cost=lambda x, t: x @ x / 2,
        initial_state=random.uniform(0.3, 1.0, d) * random.choice([-1, 1], d),
        horizon=random.uniform(0.5, 2.0),
        controls=controls,
        minimizer=minimizer if kind in ("box", "unbounded") else None,
        smoothed_hamiltonian=smoothed_hamiltonian if kind == "bang-bang" else None,
    )


def constrained(problem: Problem) -> Problem:
    """One of `problems`, with a path constraint, a bound on a state, and a target."""
    start = problem.initial_state
    return problem.replace(
        path_constraints=lambda x, a, t: [x[0] + 0.1 * a[0] - start[0] - 1],
        state_bounds=Box(start - 5, np.inf),
        terminal_constraints=lambda x, t: [x[0] - 0.9 * start[0]],
        minimizer=None,
        smoothed_hamiltonian=None,
    )


def _control_set(kind: str, m: int, random: np.random.Generator) -> ControlSet:
    box = Box(-random.uniform(0.5, 2.0, m), random.uniform(0.5, 2.0, m))
    if kind == "finite":
        return FiniteSet(random.normal(size=(random.integers(2, 6), m)))
    if kind == "convex":
        faces = random.normal(size=(2, m)), random.uniform(0.3, 1.0, 2)
        return ConvexSet(box=box, inequalities=faces, radius=random.uniform(0.6, 1.5))
    return Box(np.full(m, -np.inf), np.inf) if kind == "unbounded" else box


@st.composite
def meshes(draw: st.DrawFn, horizon: float = 1.0, max_intervals: int = 20) -> Array:
    """Node times (N + 1,) from 0 to `horizon`, with steps that differ up to tenfold."""
    steps = draw(generators).uniform(0.1, 1.0, draw(st.integers(1, max_intervals)))
    return np.concatenate([[0.0], horizon * np.cumsum(steps)[:-1] / steps.sum(), [horizon]])


@st.composite
def bundles(draw: st.DrawFn, controls: ControlSet, max_planes: int = 12) -> Array:
    """Distinct admissible controls (M, m), to serve as planes."""
    return np.unique(
        admissible(controls, draw(st.integers(1, max_planes)), draw(generators)), axis=0
    )


def admissible(controls: ControlSet, count: int, random: np.random.Generator) -> Array:
    """Random controls (count, m) in the set, many of them on its boundary."""
    width = np.minimum(controls.upper - controls.lower, 6.0)
    spread = 0.4 * width * random.normal(size=(count, controls.size))
    return confine(controls, middle(controls, np.ones(controls.size)) + spread)


@st.composite
def block_systems(draw: st.DrawFn, max_intervals: int = 12, max_states: int = 3) -> BlockSystem:
    """Well-conditioned systems like those of a convex problem, with rows mixed in every block."""
    n, d = draw(st.integers(1, max_intervals)), draw(st.integers(1, max_states))
    random, identity, w = draw(generators), np.eye(2 * d), 2 * d

    def positive(*shape: int) -> Array:
        root = random.normal(size=(*shape, d, d))
        return root @ root.mT / d

    def mixed(rows: Array, rhs: Array) -> tuple[Array, Array]:
        turn = np.linalg.qr(random.normal(size=(*rows.shape[:-1], rows.shape[-2]))).Q
        return turn @ rows, np.matvec(turn, rhs)

    # x_{n+1} = F x_n − G p_{n+1} and p_n = Q x_n + Fᵀ p_{n+1}, on a short horizon.
    step, blocks = 0.5 / max(n, 3), np.zeros((n, w, 2 * w))
    flow = np.eye(d) + step * random.uniform(-1, 1, (n, d, d))
    blocks[:, :, d : w + d] = np.roll(identity, d, axis=1)
    blocks[:, :d, :d], blocks[:, :d, w + d :] = -flow, step * positive(n)
    blocks[:, d:, :d], blocks[:, d:, w + d :] = -step * positive(n), -flow.mT
    blocks, rhs = mixed(blocks, random.normal(size=(n, w)))
    start = mixed(np.hstack([np.eye(d), draw(st.booleans()) * positive()]), random.normal(size=d))
    end = mixed(np.hstack([-positive(), np.eye(d)]), random.normal(size=d))
    return BlockSystem(blocks[:, :, :w].copy(), blocks[:, :, w:].copy(), rhs, *start, *end)
