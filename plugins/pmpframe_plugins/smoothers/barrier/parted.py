"""The expansion of a mesh so large that its derivatives are better found again than kept.

Newton holds up to three points at once, and their derivatives would be most of its memory.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pmpframe.plugin import Array, Bias, Model

from .expansion import Answer, BarrierExpansion, Move
from .layout import layout

# The most entries of Jacobians and Hessians that an expansion keeps, and that a part has.
_KEPT, _PART = 4_000_000, 100_000


def expanded(
    model: Model, delta: float, p: Array, x: Array, t: Array, inner: Array
) -> BarrierExpansion:
    """The kind that suits this many points."""
    each = (x.shape[1] + inner.shape[1]) * (2 * x.shape[1] + len(model.centre))
    if len(t) * each <= _KEPT:
        return BarrierExpansion(model, delta, p, x, t, inner)
    return PartedExpansion(model, delta, p, x, t, inner, max(_PART // each, 1))


def _share(given: Any, part: slice) -> Any:
    """Of an argument that may be one for all points."""
    return given[part] if np.ndim(given) else given


class PartedExpansion(BarrierExpansion):
    """Each method expands `size` points at a time."""

    def __init__(
        self, model: Model, delta: float, p: Array, x: Array, t: Array, inner: Array, size: int
    ) -> None:
        self.model, self.layout, self.inner = model, layout(model, delta), inner
        self.u, self._at, self._size = inner[:, : len(self.layout.sizes)], (p, x, t, inner), size
        self.flow, self.cost, self.violation, self.value, self.rate = self.joined(
            lambda own, _: (own.flow, own.cost, own.violation, own.value, own.rate)
        )

    def joined(self, work: Callable[[BarrierExpansion, slice], tuple[Array, ...]]) -> list[Array]:
        """The arrays that `work` gives for each part's expansion and slice, over all points."""
        n = len(self.inner)
        whole: list[Array] = []
        for start in range(0, n, self._size):
            part = slice(start, start + self._size)
            own = BarrierExpansion(self.model, self.layout.delta, *(a[part] for a in self._at))
            found = work(own, part)
            whole = whole or [np.empty((n, *each.shape[1:])) for each in found]
            for array, each in zip(whole, found, strict=True):
                array[part] = each
        return whole

    def condensed(
        self, shift: Array | float, force: Array | None, restoring: bool
    ) -> tuple[Array, Array, Answer]:
        """See `BarrierExpansion`."""

        def again(own: BarrierExpansion, part: slice) -> tuple[Array, Array, Answer]:
            return own.condensed(_share(shift, part), _share(force, part), restoring)

        def kept(own: BarrierExpansion, part: slice) -> tuple[Array, ...]:
            gradient, hessian, answer = again(own, part)
            return gradient, hessian, answer.feed, answer.gain, answer.inverse

        gradient, hessian, *solved = self.joined(kept)
        return gradient, hessian, _PartedAnswer(self, tuple(solved), restoring, again)

    def bias(self) -> Bias:
        """See `Expansion`."""
        return Bias(*self.joined(lambda own, _: own.bias()))

    def remainders(self, inner: Array, change: Array) -> Array:
        """See `BarrierExpansion`."""
        return self.joined(lambda own, part: (own.remainders(inner[part], change[part]),))[0]


class _PartedAnswer(Answer):
    def __init__(
        self,
        at: PartedExpansion,
        solved: tuple[Array, ...],
        restoring: bool,
        again: Callable[[BarrierExpansion, slice], tuple[Array, Array, Answer]],
    ) -> None:
        super().__init__(at, solved, restoring)
        self._joined, self._again = at.joined, again

    def __call__(self, step: Array, force: Array | None = None) -> Move:
        sizes = []

        def moved(own: BarrierExpansion, part: slice) -> tuple[Array, ...]:
            move = self._again(own, part)[2](step[part], _share(force, part))
            sizes.append(move.size())
            return move.change, move.curvature()

        change, curvature = self._joined(moved)
        return Move(self._at, self._restoring, change, curvature, float(np.max(sizes)))
