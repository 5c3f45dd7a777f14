"""One Newton step: assemble the block system in scaled units, and solve it."""

from __future__ import annotations

import math
from functools import cache

import attrs
import numpy as np
from scipy.linalg import lapack

from ..._base.arguments import Array
from ..._base.deadline import keep_time
from ..._model.values import BlockSystem
from ..._statement.problem import Free
from .point import RIPPLE_FELT, Point
from .riccati import Quadratic
from .system import Iterate

# A step may take a free horizon this share of the way to a bound.
_TO_BOUND = 0.995
# The scaled curvature that holds a free horizon back at a violation of 1. It fades with its square.
_HORIZON_INERTIA = 20.0
# Conjugate points are π apart in the angle by which the flow turns, so this much hides none.
_TURN = 2.5


@cache
def _selecting(d: int, states: int) -> Array:
    """The rows (d, 2d) that pick the first `states` states, and the costates of the others."""
    rows = np.eye(2 * d)[[*range(states), *range(d + states, 2 * d)]]
    rows.flags.writeable = False
    return rows


class Linear:
    """Newton's equations at a point, with `shift` added to the curvature in states and controls.

    `ripple` adds the slope of `Point.penalized_cost`, and a curvature in the controls to match.
    `bend` (N s, 2d, 2d) is added to the Hamiltonian's Hessian.

    Attributes:
        blocks: the block system, for y divided by its typical sizes.
        end_hessian: the Hessian of g + μ·ψ, scaled alike.
        targets: ∂ψ/∂x, scaled alike.
        give: ε of the terminal constraints, scaled alike.
    """

    def __init__(
        self, point: Point, shift: float = 0.0, ripple: float = 0.0, bend: Array | None = None
    ) -> None:
        self.point, self.shift, self.ripple = point, shift, ripple
        system, (nodes, stages, _, _) = point.system, point.iterate
        model, units, scales = system.model, system.units, system.model.scales
        d, given = model.states, model.problem.initial_state.size
        held: Array | float = shift
        unit, force = scales.cost / model.span, None
        if ripple >= RIPPLE_FELT:
            held = shift + ripple * system.coarseness
            force = ripple * unit * system.coarseness[:, None] * point.zigzag / scales.control
        gradient, hessian, self.respond = point.expansion.condense(held * unit, force)
        hessian, defects = hessian if bend is None else hessian + bend, point.defects
        if system.lifted is not None:
            gradient = gradient.reshape(stages.shape)
            defects = system.scheme.defects(system.steps, nodes, stages, gradient)
        # Scaling x and p inversely keeps the system Hamiltonian, and makes pivoting meaningful.
        squares = system.squares
        hessian, self.end_hessian = hessian * squares, point.end.hessian * squares[:d, :d]
        if shift:
            hessian[:, :d, :d] += shift / model.span * np.eye(d)
            self.end_hessian += shift * np.eye(d)
        if given < d:
            # Far from feasible, the cost would shorten a free horizon with nothing to stop it.
            self.end_hessian[-1, -1] += _HORIZON_INERTIA * min(point.violation, 1.0) ** 2
        self._hessian = hessian
        keep_time()
        left, right, rhs, self.stage_step = system.scheme.linearize(
            system.steps, hessian.reshape(*stages.shape, 2 * d), defects / units
        )
        # A given state stays as it is. A free horizon may start anywhere, so its costate is zero.
        start, start_rhs = _selecting(d, given), np.zeros(d)
        if given < d:
            start_rhs[-1] = -nodes[0, -1] / units[-1]
        self.targets, self.give = point.end.jacobian[1:], model.program.target_give
        self.blocks = BlockSystem(left, right, rhs, start, start_rhs, *self._end_rows())

    def _end_rows(self) -> tuple[Array, Array]:
        """p = ∇g + μ·∇ψ and ψ = εμ, as d rows without μ."""
        point, (q, d), scales = self.point, self.targets.shape, self.point.system.model.scales
        rows = np.zeros((d + q, 2 * d + 1))
        rows[:d, :-1], rows[:d, :d] = _selecting(d, 0), -self.end_hessian
        rows[:d, -1] = -point.transversality / point.system.units[d:]
        if q:
            self.targets = self.targets * scales.state / scales.targets[:, None]
            self.give = self.give * (scales.cost / scales.targets**2)
            rows[d:, :d], rows[d:, -1] = self.targets, -point.miss / scales.targets
            # Rotating, unlike dividing by ε, stays accurate however small ε is.
            columns = np.concatenate([self.targets.T, np.diag(self.give)])
            factors, reflectors, _, _ = lapack.dgeqrf(columns)
            rows = lapack.dormqr("L", "T", factors, reflectors, rows, 64 * (2 * d + 1))[0]
            self._solved_for_multipliers, rows = (factors[:q], rows[:q]), rows[q:]
        rows = rows / np.abs(rows[:, :-1]).max(axis=1, keepdims=True)
        return rows[:, :-1], rows[:, -1]

    @property
    def quadratic(self) -> Quadratic:
        """What the second-order test needs of these equations."""
        blocks, given = self.blocks, self.point.system.model.problem.initial_state.size
        ends = self.end_hessian, self.targets, self.give
        return Quadratic(blocks.left, blocks.right, *ends, given)

    def is_aliased(self) -> bool:
        """Whether negative curvature may turn the flow so fast that an interval hides it.

        The second-order test counts conjugate points at the nodes, and misses a pair between two.
        """
        system, d = self.point.system, self.point.system.model.states
        hessian = self._hessian[len(system.scheme.points) // 2 :: len(system.scheme.points)]
        flow = system.steps[:, None, None] * np.concatenate([hessian[:, d:], -hessian[:, :d]], 1)
        fast = np.abs(flow @ flow).sum(axis=(1, 2)) > _TURN**2
        if not fast.any() or not np.isfinite(flow).all():
            return False
        curvatures = np.linalg.eigvalsh(hessian[fast, :d, :d])
        turns = np.linalg.eigvals(flow[fast][curvatures[:, 0] < -1e-9 * curvatures[:, -1]])
        return bool((np.abs(turns.imag) > np.maximum(_TURN, 10 * np.abs(turns.real))).any())

    def multiplier_step(self, last: Array) -> Array:
        """The scaled step in μ that goes with the last node's step (2d,)."""
        if not len(self.targets):
            return np.zeros(0)
        triangle, rows = self._solved_for_multipliers
        return lapack.dtrtrs(triangle, rows[:, :-1] @ last - rows[:, -1])[0]

    def solve(self) -> Step:
        """Newton's step. Raises `LinAlgError` if there is none."""
        keep_time()
        nodes = self.point.system.linear_solver.solve(self.blocks)
        keep_time()
        if not math.isfinite(nodes.sum()):
            raise np.linalg.LinAlgError("The Newton system is singular.")
        return Step(self, nodes)

    def response(self, forces: Array) -> Array:
        """How the nodes (N + 1, 2d) move if the scaled cost tilts by `forces` (N + 1, d) there.

        The result is scaled so that the largest move of a state is 1.
        """
        blocks, d = self.blocks, forces.shape[1]
        # A force makes the costate jump. Each node keeps the one that the interval before it sees.
        rhs = np.matvec(blocks.left[:, :, d:], forces[:-1])
        rhs[-1] -= blocks.right[-1, :, d:] @ forces[-1]
        tilted = attrs.evolve(blocks, rhs=rhs, start_rhs=np.zeros(d), end_rhs=np.zeros(d))
        nodes = self.point.system.linear_solver.solve(tilted)
        if not (math.isfinite(nodes.sum()) and nodes[:, :d].any()):
            raise np.linalg.LinAlgError("The states do not respond.")
        nodes[-1, d:] += forces[-1]
        return nodes / np.abs(nodes[:, :d]).max()

    def least_squares(self, damping: float) -> Step:
        """The step that minimises |residual|² + damping |step|² (Levenberg–Marquardt), sparsely."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        matrix = self.blocks.matrix()
        normal = matrix.T @ matrix
        normal = normal + damping * sparse.diags_array(np.maximum(normal.diagonal(), 1.0))
        if not np.isfinite(normal.data).all():
            raise np.linalg.LinAlgError("The Newton system is not finite.")
        try:
            nodes = splu(normal.tocsc()).solve(matrix.T @ self.blocks.vector())
        except RuntimeError as error:  # SuperLU's word for a singular matrix.
            raise np.linalg.LinAlgError(str(error)) from None
        return Step(self, nodes.reshape(self.point.iterate.nodes.shape))


class Step:
    """A change of every unknown, from the scaled change of the nodes. `stages` is not scaled."""

    def __init__(self, linear: Linear, nodes: Array) -> None:
        self.linear, self.system = linear, linear.point.system
        self._nodes, self._stages = nodes, linear.stage_step(nodes)
        self._multipliers = linear.multiplier_step(nodes[-1])
        self.stages = self._stages * self.system.units
        self._inner = linear.respond(self.stages.reshape(-1, nodes.shape[1]))
        d = self.system.model.states
        self._largest = np.abs(np.concatenate([nodes, self._stages.reshape(-1, 2 * d)]))
        self.state_size = float(self._largest[:, :d].max())

    @property
    def costate_size(self) -> float:
        """The largest scaled change of a costate."""
        return float(self._largest[:, self.system.model.states :].max())

    @property
    def size(self) -> float:
        """The largest scaled change of a state or a control."""
        return max(self.state_size, self._inner.size())

    def curvature(self) -> float:
        """The scaled second derivative of the shifted Lagrangian along the step."""
        system, linear = self.system, self.linear
        model, last = system.model, self._nodes[-1, : system.model.states]
        total = system.weights @ self._inner.curvature() / model.scales.cost
        if linear.shift:
            moved = system.split(self._stages)[1]
            total += linear.shift * system.weights @ np.vecdot(moved, moved) / model.span
        if linear.give.size:
            total += linear.give @ self._multipliers**2
        return float(total + last @ linear.end_hessian @ last)

    def longest(self) -> float:
        """The longest step length up to 1 that keeps a free horizon inside its bounds."""
        horizon, d = self.system.model.problem.horizon, self.system.model.states
        if not isinstance(horizon, Free):
            return 1.0
        now = self.linear.point.iterate.nodes[0, d - 1]
        change = self._nodes[0, d - 1] * self.system.units[d - 1]
        # T multiplies everything, so halving or doubling it is as far as a step can be trusted.
        room = min(_TO_BOUND * (horizon.upper - now), now)
        if change < 0:
            room = min(_TO_BOUND * (now - horizon.lower), now / 2)
        return 1.0 if abs(change) <= room else room / abs(change)

    def take(self, length: float) -> Point:
        """The point this share of the way."""
        system, (nodes, stages, multipliers, _) = self.system, self.linear.point.iterate
        if multipliers.size:
            scales = system.model.scales
            multipliers = multipliers + length * scales.cost / scales.targets * self._multipliers
        nodes, given = (
            nodes + length * system.units * self._nodes,
            system.model.problem.initial_state,
        )
        # The round-off of a huge step must not move the start, which no later step would mend.
        nodes[0, : given.size] = given
        stages = stages + length * self.stages
        return Point(system, Iterate(nodes, stages, multipliers, self._inner.advance(length)))

    def remainder(self, after: Point) -> float:
        """The error that the action may still have `after` the full step, in units of cost.

        That error is the residual times the next step, and the next step is the shorter one.
        """
        length = self._largest.max()
        residual = after.total + after.boundary_residual
        own, scales = self._inner.remainder(after.expansion), self.system.model.scales
        scaled = length * residual
        if after.miss.size:  # A target with no multiplier has one that grows with every step.
            scaled += np.abs(self._multipliers) @ np.abs(after.miss / scales.targets)
        # `boundary_residual` discounts this row under a steep terminal cost. The value does not.
        d = scales.state.size
        scaled += np.abs(self._nodes[-1, :d]) @ np.abs(after.transversality / self.system.units[d:])
        return float(scaled * scales.cost + self.system.weights @ own)
