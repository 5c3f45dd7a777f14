"""The composed step's equations, as Newton's method and the verdict meet them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

from ...._base.arguments import Array
from ...._protocols.step import Regularization, Trial
from .direction import NewtonDirection
from .linear import BlockLinear
from .point import ComposedPoint
from .riccati import Quadratic, is_minimum
from .to_go import hessians


class ComposedLinear:
    """See `Linear`."""

    def __init__(self, blocks: BlockLinear, added: Regularization) -> None:
        self._blocks, self.point, self.added = blocks, blocks.point, added

    @classmethod
    def at(cls, point: ComposedPoint, added: Regularization, reusable: bool) -> ComposedLinear:
        """The equations at this point."""
        return cls(BlockLinear(point, added, reusable), added)

    def corrected(self, trial: Trial, weight: float) -> ComposedLinear:
        """See `Factorization`."""
        return ComposedLinear(
            self._blocks.corrected(cast(ComposedPoint, trial), weight), self.added
        )

    def is_convex(self) -> bool:
        """See `Factorization`."""
        return self._blocks.is_convex()

    def solve(self) -> NewtonDirection:
        """See `Factorization`."""
        blocks, damping = self._blocks, self.added.least_squares
        return NewtonDirection(blocks, blocks.least_squares(damping) if damping else None)

    def is_minimum(self, margin: float = 0.0, switches: Sequence[Array | None] = ()) -> bool:
        """See `Linear`."""

        def lessened(arc: Quadratic) -> Quadratic:
            hessian = arc.end_hessian.copy()
            for i in range(arc.given, len(hessian)):
                hessian[i, i] -= margin / len(blocks.arcs)
            return arc._replace(end_hessian=hessian)

        bends = [None if own is None else _bend(own) for own in switches]
        blocks = BlockLinear(self.point, self.added, False, bends) if bends else self._blocks
        return is_minimum(list(map(lessened, blocks.quadratics)), margin)

    def response(self, forces: Sequence[Array]) -> list[Array]:
        """See `Linear`."""
        return [nodes[:, : nodes.shape[1] // 2] for nodes in self._blocks.response(forces)]

    def tilted(self, forces: Sequence[Array], size: float) -> NewtonDirection:
        """See `Linear`."""
        return NewtonDirection(self._blocks, [size * y for y in self._blocks.response(forces)])

    def to_go(self) -> list[Array]:
        """See `Linear`."""
        return hessians(self._blocks)


def _bend(switches: Array) -> Array:
    """What eliminating their controls adds to the Hessian of H."""
    slopes = switches[:, :-1]
    return -slopes[:, :, None] * slopes[:, None] / switches[:, -1, None, None]
