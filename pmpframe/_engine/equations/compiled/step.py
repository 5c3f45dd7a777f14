"""The compiled step's face to the engine."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import Any, cast

import attrs
import numpy as np

from ...._base.arguments import Array
from ...._base.lazy import lazy
from ...._library import binding
from ...._protocols.step import DiscreteProblem, Factorization, Iterate, Regularization, Trial
from ..composed.step import ComposedStep
from ..point import MIN_SINGULAR_WEIGHT, Change, Point
from ..system import System
from .point import CompiledPoint
from .problem import described

# The pivoted solve takes about 500 bytes for each of N d², and is not tried beyond this many.
_MAX_PIVOTED = 3_000_000
_COMPOSED = ComposedStep()


@attrs.frozen
class CompiledStep:
    """The `Step` of the C library. The composed one serves for components that it lacks."""

    def evaluate(self, problem: DiscreteProblem, iterate: Iterate) -> Trial:
        """See `Step`."""
        system = cast(System, problem)
        if (own := described(system)) is None:
            return _COMPOSED.evaluate(system, iterate)
        return CompiledPoint(system, own.problem.loaded(iterate), iterate)

    def factorize(
        self, trial: Trial, regularization: Regularization, reusable: bool = False
    ) -> Factorization:
        """See `Step`."""
        if type(trial) is CompiledPoint:
            return CompiledLinear(trial, regularization)
        return _COMPOSED.factorize(trial, regularization, reusable)


def _composed(point: Point) -> Trial:
    return _COMPOSED.evaluate(point.system, point.iterate)


class CompiledLinear:
    """See `Linear`. Where the library is not accurate, the composed step solves it."""

    def __init__(self, point: CompiledPoint, added: Regularization) -> None:
        self.point, self.added = point, added
        self._equations: Any = None
        self._corrects: tuple[CompiledLinear, CompiledPoint, float] | None = None

    def _factorized(self, margin: float = 0.0, switches: Sequence[Array | None] = ()) -> Any:
        if self._equations is not None and not (margin or switches):
            return self._equations
        point, (shift, weight, proximal, edges, restoring, _) = self.point, self.added
        extras = None
        if not restoring:
            point.owed.settle()
        if (near := shift and (edges or restoring)) or switches:
            none = [None] * len(point.system.arcs)
            nearness = [own for _, own in point.edges] if near else none
            extras = list(zip(nearness, switches or none, strict=True))
        weight *= weight >= MIN_SINGULAR_WEIGHT
        found = binding.Equations(
            point.trial, shift, weight, point.proximal(proximal), restoring, margin, extras
        )
        if not (margin or switches):
            self._equations = found
        return found

    @lazy
    def pivoted(self) -> Any:
        """The composed step's equations."""
        system = self.point.system
        logging.getLogger("pmpframe").debug("Newton's equations are solved again, with pivoting.")
        if sum(len(arc.node_times) * arc.model.states**2 for arc in system.arcs) > _MAX_PIVOTED:
            raise np.linalg.LinAlgError("The Newton system is too ill-conditioned.")
        if self._corrects is None:
            return _COMPOSED.factorize(_composed(self.point), self.added, True)
        before, trial, weight = self._corrects
        return before.pivoted.corrected(_composed(trial), weight)

    def is_convex(self) -> bool:
        """See `Factorization`."""
        return self.is_minimum()

    def is_minimum(self, margin: float = 0.0, switches: Sequence[Array | None] = ()) -> bool:
        """See `Linear`."""
        if (own := self._factorized(margin, switches)).sound:
            return own.convex
        try:
            return self.pivoted.is_minimum(margin, switches)
        except np.linalg.LinAlgError:
            return False

    def solve(self) -> Change:
        """See `Factorization`."""
        found = None if self.added.least_squares else self._factorized().solve()
        return _Direction(self, found) if found else _Pivoted(self, self.pivoted.solve())

    def corrected(self, trial: Trial, weight: float) -> CompiledLinear:
        """See `Factorization`."""
        found, there, own = (
            CompiledLinear(self.point, self.added),
            cast(CompiledPoint, trial),
            self._factorized(),
        )
        found._equations = own.corrected(there.trial, weight) if own.sound else own
        found._corrects = self, there, weight
        return found

    def _responded(self, forces: Sequence[Array], factor: float) -> _Direction | None:
        own = self._factorized()
        found = own.sound and own.tilted(factor * np.concatenate(forces, axis=None)).solve()
        return _Direction(self, found) if found else None

    def _moves(self, forces: Sequence[Array]) -> tuple[list[Array], float] | None:
        """The states' scaled moves, and the largest."""
        if (found := self._responded(forces, 1.0)) is None:
            return None
        pairs = zip(found.nodes, self.point.system.scales, strict=True)
        moves = [nodes[:, : len(own.state)] / own.state for nodes, own in pairs]
        if not (largest := max(np.abs(each).max() for each in moves)):
            raise np.linalg.LinAlgError("The states do not respond.")
        return moves, largest

    def response(self, forces: Sequence[Array]) -> list[Array]:
        """See `Linear`."""
        if (found := self._moves(forces)) is None:
            return self.pivoted.response(forces)
        return [each / found[1] for each in found[0]]

    def tilted(self, forces: Sequence[Array], size: float) -> Change:
        """See `Linear`."""
        moves = self._moves(forces)
        found = moves and self._responded(forces, size / moves[1])
        return found or _Pivoted(self, self.pivoted.tilted(forces, size))

    def to_go(self) -> list[Array]:
        """See `Linear`."""
        if not (own := self._factorized()).sound:
            return self.pivoted.to_go()
        return list(map(own.to_go, range(len(self.point.system.arcs))))


class _Direction:
    """See `Change`."""

    def __init__(self, linear: CompiledLinear, own: Any) -> None:
        self.point: Point = linear.point
        self.shift, self._own = linear.added.shift, own
        self.state_size, self.costate_size, self.choice_size, self.size = own.sizes

    @lazy
    def _changes(self) -> list[tuple[Array, ...]]:
        return list(map(self._own.changes, range(len(self.point.system.arcs))))

    @property
    def nodes(self) -> list[Array]:
        return [own[0] for own in self._changes]

    @property
    def stages(self) -> list[Array]:
        return [own[1] for own in self._changes]

    def curvature(self) -> float:
        return self._own.curvature

    def longest(self) -> float:
        return self._own.longest

    def take(self, length: float) -> Point:
        return CompiledPoint(self.point.system, self._own.take(length))

    def remainder(self, after: Trial) -> float:
        trial, length = cast(CompiledPoint, after).trial, max(self.state_size, self.costate_size)
        residual = trial.total + trial.boundary
        return length * residual * self.point.system.cost + self._own.remainder(trial)


class _Pivoted:
    """A `Change` of the composed step's, which leads to trials of the library's."""

    def __init__(self, linear: CompiledLinear, own: Any) -> None:
        self.point: Point = linear.point
        self.shift, self._own = own.shift, own
        self.nodes, self.stages = own.nodes, own.stages
        self.state_size, self.costate_size = own.state_size, own.costate_size
        self.choice_size, self.size = own.choice_size, own.size
        self.curvature, self.longest = own.curvature, own.longest

    def take(self, length: float) -> Point:
        return cast(Point, CompiledStep().evaluate(self.point.system, self._own.moved(length)))

    def remainder(self, after: Trial) -> float:
        return self._own.remainder(_composed(cast(Point, after)))
