"""The expansion of a mesh so large that its derivatives are better found again than kept.

Newton holds up to three points at once, and their derivatives would be most of its memory.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from pmpframe.plugin import Array, Model

from . import equations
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
    """It has no `local`. Each method finds that of `size` points at a time."""

    def __init__(
        self, model: Model, delta: float, p: Array, x: Array, t: Array, inner: Array, size: int
    ) -> None:
        self.model, self.layout, self.inner = model, layout(model, delta), inner
        self.u, self._at, self._size = inner[:, : len(self.layout.sizes)], (p, x, t), size
        found = self.joined(
            lambda part: equations.residuals(inner[part], *self._derivatives(part), self.layout)
        )
        self.gradient, self.miss, self.flow = found[:3]
        self.cost, self.violation, self.value, self.rate = found[3:]

    def _derivatives(self, part: slice) -> tuple[tuple[Array, ...], Array]:
        """The program's, and their weights."""
        p, x, t = (each[part] for each in self._at)
        weights = equations.weighed(p, self.inner[part], self.layout)
        return self.model.program.derivatives(x, self.u[part], t, weights), weights

    def local_on(self, part: slice) -> equations.Local:
        """The `local` of these points."""
        values, jacobian, hessian, _ = self._derivatives(part)[0]
        kept = self.gradient[part], self.miss[part]
        return equations.Local(self.inner[part], values, jacobian, hessian, *kept)

    def joined(self, work: Callable[[slice], tuple[Array, ...]]) -> list[Array]:
        """The arrays that `work` gives for each part, over all points."""
        n = len(self.inner)
        whole: list[Array] = []
        for start in range(0, n, self._size):
            found = work(part := slice(start, start + self._size))
            whole = whole or [np.empty((n, *each.shape[1:])) for each in found]
            for array, each in zip(whole, found, strict=True):
                array[part] = each
        return whole

    def condensed(
        self, shift: Array | float, force: Array | None, restoring: bool
    ) -> tuple[Array, Array, Answer]:
        """See `BarrierExpansion`."""

        def again(local: equations.Local, part: slice) -> tuple[Array, ...]:
            shares = _share(shift, part), _share(force, part)
            return equations.condensed(local, self.layout, *shares, restoring)

        def kept(part: slice) -> tuple[Array, ...]:
            found = again(self.local_on(part), part)
            return *found[:4], found[-1]

        gradient, hessian, *solved = self.joined(kept)
        return gradient, hessian, _PartedAnswer(self, tuple(solved), restoring, again)

    def with_misses(self, misses: Array) -> PartedExpansion:
        """See `Correctable`."""
        found = copy.copy(self)
        found.miss = misses
        return found

    def holding(self) -> list[Array]:
        """See `BarrierExpansion`."""
        return self.joined(lambda part: equations.holding(self.local_on(part), self.layout))


class _PartedAnswer(Answer):
    def __init__(
        self,
        at: PartedExpansion,
        solved: tuple[Array, ...],
        restoring: bool,
        again: Callable[[equations.Local, slice], tuple[Array, ...]],
    ) -> None:
        super().__init__(at, solved, restoring)
        self._parted, self._again = at, again

    def __call__(self, step: Array, force: Array | None = None) -> Move:
        at, sizes = self._parted, []

        def moved(part: slice) -> tuple[Array, ...]:
            local = at.local_on(part)
            solved, pushed = self._again(local, part)[2:], _share(force, part)
            found = equations.responded(
                local, at.layout, solved, step[part], pushed, self._restoring
            )
            sizes.append(found[2])
            return found[:2]

        change, curvature = at.joined(moved)
        return Move(at, self._restoring, change, curvature, float(np.max(sizes)))
