"""Which states of a chain are one quantity, and so share one typical size."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._base.arguments import Array
from .._calculus.function import Derivatives
from .arc import Arc

# A junction that multiplies a state by less than this, or its inverse, leaves it the same quantity.
_ALIKE = 3.0


class Tracks:
    """Groups of states, from each arc's `kin` and from the slopes of the junctions at `ends`.

    Each method takes and returns an array (D,) for each arc.
    """

    def __init__(self, arcs: Sequence[Arc], ends: Sequence[Derivatives]) -> None:
        self._arcs = arcs
        self._slopes = [
            np.abs(end.jacobian[0, 1 + arc.junction.targets :])
            for arc, end in zip(arcs[:-1], ends, strict=False)
        ]
        self._tracks, self._count = [arcs[0].kin], arcs[0].states
        for arc, slopes in zip(arcs[1:], self._slopes, strict=False):
            tracks = self._count + np.arange(arc.states)
            for i, row in enumerate(slopes):
                sources = set(self._tracks[-1][row > 0])
                if len(sources) == 1 and 1 / _ALIKE < row.max() < _ALIKE:
                    tracks[i] = sources.pop()
            self._tracks.append(tracks[arc.kin])
            self._count += arc.states
        self._apart = len(set(np.concatenate(self._tracks).tolist())) == self._count

    def _gathered(self, join: Any, empty: float, values: Sequence[Array]) -> list[Array]:
        if self._apart:
            return [each.astype(float) for each in values]
        found = np.full(self._count, empty)
        for tracks, each in zip(self._tracks, values, strict=True):
            join.at(found, tracks, each)
        return [found[tracks] for tracks in self._tracks]

    def largest(self, values: Sequence[Array]) -> list[Array]:
        """The largest of the values on each state's track."""
        return self._gathered(np.maximum, -np.inf, values)

    def total(self, values: Sequence[Array]) -> list[Array]:
        """The sum of the values on each state's track."""
        return self._gathered(np.add, 0.0, values)

    def mean(self, values: Sequence[Array]) -> list[Array]:
        """That sum, over the number of arcs."""
        return [each / len(values) for each in self.total(values)]

    def with_constants(
        self, sizes: Sequence[Array], of_choice: Callable[[int, int], float]
    ) -> list[Array]:
        """`sizes`, with new ones for the constant states that no moving state is akin to.

        A choice that is state i of arc k gets `of_choice(k, i)`, and junctions pass that on.
        """
        found = [each.copy() for each in sizes]
        if all(arc.moving == arc.states for arc in self._arcs):
            return found
        moves = self.total([np.arange(arc.states) < arc.moving for arc in self._arcs])
        for k, arc in enumerate(self._arcs):
            if k:
                passed = self._slopes[k - 1] @ found[k - 1]
                alone = np.flatnonzero((moves[k][: arc.given] == 0) & (passed > 0))
                found[k][alone] = passed[alone]
            for i, choice in enumerate(arc.choices, arc.given):
                if choice.factor or not moves[k][i]:
                    found[k][i] = of_choice(k, i)
        return found
