"""Newton's equations at a point, in scaled units."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple, cast

import numpy as np

from ..._base.arguments import Array
from ..._base.deadline import keep_time
from ..._base.kernels import kernel
from ..._base.small import greatest, total
from ..._protocols.components import InnerStep, Linking, Restorable
from .blocks import Equations, joined, parted
from .conditions import Rows, linearized
from .point import ArcPoint, Point
from .riccati import Quadratic, is_minimum
from .singular_arcs import SingularArcPenalty

# The scaled curvature that holds a choice back at a violation of 1. It fades with its square.
_INFEASIBLE_PROXIMAL = 20.0
# A choice on which nothing depends would make the equations singular without this much.
_MIN_PROXIMAL = 1e-11
# Conjugate points are π apart in the angle by which the flow turns, so this much hides none.
_TURN = 2.5
# A mode that grows by under this share of the rate at which it turns does turn. Curvature is
# negative if it is so by the second share of the largest.
_GROWTH, _NEGATIVE = 0.1, 1e-9


@cache
def _selecting(d: int, states: int) -> Array:
    """The rows (d, 2d) that pick the first `states` states, and the costates of the others."""
    rows = np.eye(2 * d)[[*range(states), *range(d + states, 2 * d)]]
    rows.flags.writeable = False
    return rows


class Terms(NamedTuple):
    """What all arcs' equations share. `proximal` is added to the curvature in the choices."""

    shift: float
    singular_weight: float
    proximal: float
    restoring: bool
    edges: bool


class ArcLinear:
    """One arc's part of `Linear`. `jump` is the scaled miss of its given states at its start."""

    def __init__(
        self, point: ArcPoint, jump: Array | None, terms: Terms, bend: Array | None
    ) -> None:
        self.point, self.shift, self.restoring = point, terms.shift, terms.restoring
        system, shift = point.system, terms.shift
        model, d, arc = system.model, system.model.states, system.model.arc
        nodes, stages = point.iterate.nodes, point.iterate.stages
        held, links, self._penalty = shift * model.scales.cost / model.whole, None, None
        if terms.restoring:
            gradient, hessian, self._respond = cast(Restorable, point.expansion).restoring(held)
            nodes, stages = nodes * system.states_only, stages * system.states_only
        elif point.feels(terms.singular_weight):
            self._penalty = zigzags = SingularArcPenalty(
                system, point.expansion, held, point.variation[1], terms.singular_weight
            )
            gradient, hessian, links = zigzags.gradient, zigzags.hessian, zigzags.links
        else:
            gradient, hessian, self._respond = point.expansion.condense(held, None)
        defects = system.scheme.defects(system.steps, nodes, stages, gradient.reshape(stages.shape))
        # Scaling x and p inversely keeps the system Hamiltonian, and makes pivoting meaningful.
        hessian, shifted = hessian if bend is None else hessian + bend, shift / model.whole
        self._hessian, defects = _scaled(hessian, defects, system.units, model.scales.cost, shifted)
        del gradient, hessian  # Elimination needs their memory.
        self.edge_metric = point.edge_metric if shift and terms.edges else None
        if self.edge_metric is not None:
            self._hessian.reshape(-1, 2 * d, 2 * d)[:, :d, :d] += shifted * self.edge_metric
        scaled = system.steps, self._hessian, defects
        left, right, rhs, self.stage_step = (
            system.scheme.linearize(*scaled)
            if links is None
            else cast(Linking, system.scheme).linearize_linked(*scaled, links)
        )
        # A given state goes where it is given. A choice may start anywhere, so its costate is zero.
        added = np.zeros(d) + shift / arc.count if shift or arc.choices else None
        start_rhs = np.zeros(d)
        if jump is not None:
            start_rhs[: arc.given] = -jump
        if added is not None and arc.choices:
            added[arc.given :] += terms.proximal / arc.count
            if model.drag:
                added[arc.factors] += model.drag
            start_rhs[arc.given :] = 0.0 if terms.restoring else -point.unchosen
        own = point.end
        self.end = end = Rows(
            *linearized(own.terms, own.found, own.transversality, own.miss, added, terms.restoring)
        )
        start = _selecting(d, arc.given)
        self.equations = Equations(
            left, right, rhs, start, start_rhs, end.rows, end.rhs, end.onward
        )

    def respond(self, step: Array) -> tuple[InnerStep, float]:
        """As `SingularArcPenalty.respond`."""
        return self._penalty.respond(step) if self._penalty else (self._respond(step), 0.0)

    @property
    def quadratic(self) -> Quadratic:
        """What the second-order test needs of these equations."""
        left, right, end = self.equations.left, self.equations.right, self.end
        given = self.point.system.model.arc.given
        return Quadratic(left, right, end.hessian, end.targets, end.give, given, end.onward)

    def is_aliased(self) -> bool:
        """See `Linear`."""
        system, d = self.point.system, self.point.system.model.states
        turning = _turning(system.steps, self._hessian)
        if not _TURN**2 < greatest(turning) < np.inf:
            return False
        fast = turning > _TURN**2
        hessian = self._hessian[fast, self._hessian.shape[1] // 2]
        flow = _flows(system.steps[fast], hessian)
        curvatures = np.linalg.eigvalsh(hessian[:, :d, :d])
        turns = np.linalg.eigvals(flow[curvatures[:, 0] < -_NEGATIVE * curvatures[:, -1]])
        return bool((np.abs(turns.imag) > np.maximum(_TURN, np.abs(turns.real) / _GROWTH)).any())

    def tilted(self, forces: Array) -> Equations:
        """Its equations if the scaled cost only tilts by `forces` (N + 1, d) at the nodes."""
        own, d = self.equations, forces.shape[1]
        # A force makes the costate jump. Each node keeps the one that the interval before it sees.
        rhs = np.matvec(own.left[:, :, d:], forces[:-1])
        rhs[-1] -= own.right[-1, :, d:] @ forces[-1]
        return own._replace(rhs=rhs, start_rhs=np.zeros(d), end_rhs=np.zeros(d))


@kernel
def _scaled(
    hessian: Array, defects: Array, units: Array, cost: float, shift: float
) -> tuple[Array, Array]:
    """Both in scaled units, the Hessian as (N, s, 2d, 2d) and with `shift` added in the states."""
    (n, rows, w), squares = defects.shape, units[:, None] * (units / cost)
    found = hessian * squares + np.diag(shift * (np.arange(w) < w // 2))
    return found.reshape(n, rows - 1, w, w), defects / units


def _flows(steps: Array, hessian: Array) -> Array:
    """Δt times the matrix of the Hamiltonian flow, for one Hessian (n, 2d, 2d) on each interval."""
    d = hessian.shape[1] // 2
    return steps[:, None, None] * np.concatenate([hessian[:, d:], -hessian[:, :d]], axis=1)


@kernel
def _turning(steps: Array, hessian: Array) -> Array:
    """At least the square (N,) of the angle by which the flow at each middle stage turns."""
    flow = _flows(steps, hessian[:, hessian.shape[1] // 2])
    return np.asarray(np.abs(flow @ flow).sum(axis=(1, 2)))


class Linear:
    """Newton's equations at a point. The other arguments are those of `Regularization`.

    If `restoring`, the cost has no say: the step is the shortest, as the shift and the barrier
    measure it, that meets all that is linearised.
    Each arc's entry of `bends`, (N s, 2d, 2d) or None, is added to its Hamiltonian's Hessian.
    Each way of solving them gives the scaled step of every arc's nodes, or raises `LinAlgError`.
    """

    def __init__(
        self,
        point: Point,
        shift: float = 0.0,
        singular_weight: float = 0.0,
        bends: Sequence[Array | None] | None = None,
        proximal: float = 0.0,
        restoring: bool = False,
        edges: bool = False,
    ) -> None:
        self.point, self.shift, self.singular_weight = point, shift, singular_weight
        # Far from feasible, the cost would pull a choice along with nothing to stop it.
        proximal = _INFEASIBLE_PROXIMAL * min(point.violation, 1.0) ** 2 + _MIN_PROXIMAL + proximal
        self.arcs: list[ArcLinear] = []
        jump, terms = None, Terms(shift, singular_weight, proximal, restoring, edges or restoring)
        for k, arc in enumerate(point.arcs):
            self.arcs.append(ArcLinear(arc, jump, terms, bends[k] if bends else None))
            jump = arc.end.jump if arc.end.jump.size else None

    @property
    def quadratics(self) -> list[Quadratic]:
        """What the second-order test needs of these equations."""
        return [arc.quadratic for arc in self.arcs]

    def is_convex(self) -> bool:
        """Whether they have the inertia of a minimum."""
        return is_minimum(self.quadratics)

    def is_aliased(self) -> bool:
        """Whether negative curvature may turn the flow so fast that an interval hides it.

        The second-order test counts conjugate points at the nodes, and misses a pair between two.
        """
        return any(arc.is_aliased() for arc in self.arcs)

    def _solved(self, equations: Sequence[Equations]) -> list[Array]:
        nodes = self.point.system.linear_solver.solve(joined(equations))
        keep_time()
        if not math.isfinite(total(nodes)):
            raise np.linalg.LinAlgError("The Newton system is singular.")
        return parted(equations, nodes)

    def solve(self) -> list[Array]:
        """Newton's step."""
        return self._solved([arc.equations for arc in self.arcs])

    def response(self, forces: Sequence[Array]) -> list[Array]:
        """How the nodes move if the scaled cost tilts by each arc's `forces` (N + 1, d) there.

        The result is scaled so that the largest move of a state is 1.
        """
        moves = self._solved(list(map(ArcLinear.tilted, self.arcs, forces)))
        largest = 0.0
        for nodes, force in zip(moves, forces, strict=True):
            nodes[-1, force.shape[1] :] += force[-1]
            largest = max(largest, np.abs(nodes[:, : force.shape[1]]).max())
        if not largest:
            raise np.linalg.LinAlgError("The states do not respond.")
        return [nodes / largest for nodes in moves]

    def least_squares(self, damping: float) -> list[Array]:
        """The step that minimises |residual|² + damping |step|² (Levenberg–Marquardt), sparsely."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        equations = [arc.equations for arc in self.arcs]
        blocks = joined(equations)
        matrix = blocks.matrix()
        normal = matrix.T @ matrix
        normal = normal + damping * sparse.diags_array(np.maximum(normal.diagonal(), 1.0))
        if not np.isfinite(normal.data).all():
            raise np.linalg.LinAlgError("The Newton system is not finite.")
        try:
            nodes = splu(normal.tocsc()).solve(matrix.T @ blocks.vector())
        except RuntimeError as error:  # SuperLU's word for a singular matrix.
            raise np.linalg.LinAlgError(str(error)) from None
        return parted(equations, nodes.reshape(-1, blocks.rhs.shape[1]))
