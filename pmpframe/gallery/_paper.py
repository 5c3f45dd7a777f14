"""The paper's examples."""

from typing import Any

import numpy as np

from .._compose.builder import SolverBuilder
from .._protocols.refinement import Tolerances
from .._statement.controls import Box, ConvexSet
from .._statement.problem import Problem
from ._entry import Entry, PaperRun


def _bundled(intervals: int, planes: int, delta: float) -> SolverBuilder:
    builder = SolverBuilder().mode("pa-softmin").mesh(intervals)
    return builder.smoother("soft-min", delta=delta, planes=planes)


def hypersensitive() -> Entry:
    return Entry(
        name="hypersensitive",
        about="two boundary layers and a steep terminal cost (the paper's Example 1)",
        problem=Problem(
            dynamics=lambda x, a, t: [a[0] - x[0] ** 3],
            running_cost=lambda x, a, t: x[0] ** 2 + a[0] ** 2,
            terminal_cost=lambda x, t: 1e6 * (x[0] - 1) ** 2,
            initial_state=[1.0],
            horizon=25.0,
            controls=Box(-1, 3),
        ),
        reference=2.295581321,
        accuracy=1e-9,
        smooth=True,
        paper=PaperRun(_bundled(29, 7, 0.02), Tolerances(5e-2, 1e-2, 1e-2)),
    )


def nonsmooth() -> Entry:
    builder = SolverBuilder().mode("analytic-smoothing").smoother("analytic", delta=0.02)
    return Entry(
        name="nonsmooth",
        about="a Hamiltonian with a kink, and a very flat cost (the paper's Example 2)",
        problem=Problem(
            dynamics=lambda x, a, t: [a[0]],
            running_cost=lambda x, a, t: x[0] ** 10,
            smoothed_hamiltonian=lambda p, x, t, delta: x[0] ** 10 - np.sqrt(p[0] ** 2 + delta**2),
            initial_state=[0.5],
            horizon=1.0,
            controls=Box(-1, 1),
        ),
        reference=0.5**11 / 11,
        accuracy=0.0,
        paper=PaperRun(builder.refinement("sequential").mesh(19), Tolerances(1e-6)),
    )


def singular() -> Entry:
    from scipy.special import hyp2f1

    peak, width, power, horizon = 5 / 3, 1e-10, 0.75, 4.0

    def spike(t: Any) -> Any:
        return ((t - peak) ** 2 + width**2) ** (power / 2)

    def tracked(t: float) -> float:
        shape = hyp2f1(0.5, power / 2, 1.5, -(((t - peak) / width) ** 2))
        return float(np.exp((t - peak) * width**-power * shape))

    target = tracked(horizon)
    return Entry(
        name="singular",
        about="dynamics that nearly blow up at one time (the paper's Example 3)",
        problem=Problem(
            dynamics=lambda x, a, t: [a[0] / spike(t)],
            running_cost=lambda x, a, t: ((a[0] - x[0]) / spike(t)) ** 2,
            terminal_cost=lambda x, t: (x[0] - target) ** 2,
            hamiltonian=lambda p, x, t: p[0] * x[0] / spike(t) - p[0] ** 2 / 4,
            minimizer=lambda p, x, t: [x[0] - p[0] * spike(t) / 2],
            initial_state=[tracked(0.0)],
            horizon=horizon,
            controls=Box(-np.inf, np.inf),
        ),
        reference=0.0,
        accuracy=0.0,
        atol=1e-6,
        paper=PaperRun(SolverBuilder().mode("exact-smooth").mesh(29), Tolerances(1e-4)),
    )


def lqr() -> Entry:
    return Entry(
        name="lqr",
        about="a regulated double integrator, known by Riccati (the paper's appendix)",
        problem=Problem(
            dynamics=lambda x, a, t: [x[1], a[0]],
            running_cost=lambda x, a, t: x @ x + 0.01 * a[0] ** 2,
            terminal_cost=lambda x, t: x @ x,
            initial_state=[1.0, 0.0],
            horizon=1.0,
            controls=Box(-11, 5),
            state_names=["position", "speed"],
            control_names=["force"],
        ),
        reference=1.113742492015,
        accuracy=1e-12,
        smooth=True,
        paper=PaperRun(_bundled(20, 9, 0.15), Tolerances(2e-2, 1e-2, 1e-2)),
    )


def attitude() -> Entry:
    b = np.array([1.0, 0.5, 0.3, 0.2])
    # Three orthonormal combinations of the actuators that give no torque.
    idle = np.zeros((3, 4))
    for k in (1, 2, 3):
        idle[k - 1, :k], idle[k - 1, k] = b[:k] * b[k], -b[:k] @ b[:k]
    idle /= np.linalg.norm(idle, axis=1, keepdims=True)
    slab = np.vstack([idle, -idle]), np.full(6, 0.3)
    return Entry(
        name="attitude",
        about="four actuators in a box, a slab and a ball (the paper's Example 4, with our data)",
        problem=Problem(
            dynamics=lambda x, a, t: [x[1], b @ a],
            running_cost=lambda x, a, t: (
                5 * (x[0] - 0.4 * np.sin(np.pi * t)) ** 2 + 0.005 * (a @ a)
            ),
            terminal_cost=lambda x, t: x @ x / 2,
            initial_state=[0.0, 0.0],
            horizon=1.0,
            controls=ConvexSet(box=Box(-1, 1), inequalities=slab, radius=1.5),
            state_names=["angle", "rate"],
        ),
        reference=0.169801905,
        accuracy=1e-9,
        smooth=True,
        paper=PaperRun(_bundled(32, 8, 0.5), Tolerances(5e-3, 1e-3, 1e-3)),
    )


def double_well() -> Entry:
    # The best control is constant, so the end state solves g'(x) + 0.19 (x − 1) = 0.
    end = float(np.roots([1, 1, 0.19 - 2, -0.19]).real.min())
    return Entry(
        name="double_well",
        about="a start that is already a local minimum (the paper's warning on sufficiency)",
        problem=Problem(
            dynamics=lambda x, a, t: [a[0]],
            running_cost=lambda x, a, t: 0.19 * a[0] ** 2 / 2,
            terminal_cost=lambda x, t: x[0] ** 4 / 4 + x[0] ** 3 / 3 - x[0] ** 2,
            initial_state=[1.0],
            horizon=1.0,
            controls=Box(-np.inf, np.inf),
        ),
        reference=end**4 / 4 + end**3 / 3 - end**2 + 0.19 * (end - 1) ** 2 / 2,
        accuracy=1e-14,
        other_minima=(-5 / 12,),
        smooth=True,
    )


MAKERS = (hypersensitive, nonsmooth, singular, lqr, attitude, double_well)
