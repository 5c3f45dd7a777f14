"""Newton's equations at a point, in scaled units."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from ...._base.arguments import Array
from ...._base.deadline import keep_time
from ...._base.small import total
from ...._protocols.components import (
    Factorizing,
    Factors,
    missing_members,
)
from ...._protocols.step import Regularization
from .blocks import Equations, joined, parted
from .linear_arc import ArcLinear, Terms
from .point import ComposedPoint
from .riccati import Quadratic, is_minimum

_NO_JUMP = np.zeros(0)


class BlockLinear:
    """Newton's equations at a point.

    If restoring, the cost has no say: the step is the shortest, as the shift and the barrier
    measure it, that meets all that is linearised.
    Each arc's entry of `bends`, (N s, 2d, 2d) or None, is added to its Hamiltonian's Hessian.
    Each way of solving them gives the scaled step of every arc's nodes, or raises `LinAlgError`.
    """

    def __init__(
        self,
        point: ComposedPoint,
        added: Regularization,
        reusable: bool,
        bends: Sequence[Array | None] = (),
    ) -> None:
        shift, singular_weight, proximal, edges, restoring, _ = added
        self.point, self.shift, proximal = point, shift, point.proximal(proximal)
        self.arcs: list[ArcLinear] = []
        jump, terms = (
            _NO_JUMP,
            Terms(shift, singular_weight, proximal, restoring, edges or restoring, reusable),
        )
        for k, arc in enumerate(point.arcs):
            self.arcs.append(ArcLinear(arc, jump, terms, bends[k] if bends else None))
            jump = arc.end.left.jump
        self._reusable = reusable
        self._factors: Factors | None = None

    def corrected(self, trial: ComposedPoint, weight: float) -> BlockLinear:
        """See `Factorization`."""
        found, jump = copy.copy(self), _NO_JUMP
        found.arcs = []
        for own, there in zip(self.arcs, trial.arcs, strict=True):
            found.arcs.append(arc := own.corrected(there, weight, jump))
            jump = arc.residuals.jump
        return found

    @property
    def quadratics(self) -> list[Quadratic]:
        """What the second-order test needs of these equations."""
        return [arc.quadratic for arc in self.arcs]

    def is_convex(self) -> bool:
        """Whether they have the inertia of a minimum."""
        solver: Any = self.point.system.linear_solver
        if missing_members(solver, Factorizing) or not solver.has_inertia:
            return is_minimum(self.quadratics)
        try:
            self._factors = factors = solver.factorize(joined([arc.equations for arc in self.arcs]))
        except np.linalg.LinAlgError:
            return False
        return bool(factors.is_convex)

    def _solved(self, equations: Sequence[Equations], keep: bool) -> list[Array]:
        solver, blocks = self.point.system.linear_solver, joined(equations)
        if keep and self._factors is None and not missing_members(solver, Factorizing):
            self._factors = cast(Factorizing, solver).factorize(blocks)
        nodes = (solver if self._factors is None else self._factors).solve(blocks)
        keep_time()
        if not math.isfinite(total(nodes)):
            raise np.linalg.LinAlgError("The Newton system is singular.")
        return parted(equations, nodes)

    def solve(self) -> list[Array]:
        """Newton's step."""
        return self._solved([arc.equations for arc in self.arcs], self._reusable)

    def response(self, forces: Sequence[Array]) -> list[Array]:
        """How the nodes move if the scaled cost tilts by each arc's `forces` (N + 1, d) there.

        The result is scaled so that the largest move of a state is 1.
        """
        moves = self._solved(list(map(ArcLinear.tilted, self.arcs, forces)), True)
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
