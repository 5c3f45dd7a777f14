"""Members that `Program` was released with. Copies of the barrier of that time still read them."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.arguments import Array
from .penalty import BOUNDARY_FRACTION, STATE_BOUNDARY_FRACTION
from .values import Bias


class FormerNames:
    """pmpframe uses none of these. Each has its place in `Model.penalty` or in the smoother."""

    def _padded(self: Any, first: Array, rest: float) -> Array:
        return np.append(first, np.full(len(self.row_scales) - len(first), rest))

    give = property(lambda self: self._padded(self._penalty.elasticity, 0.0))
    deltas = property(lambda self: self._padded(self._penalty.deltas, self._delta))
    target_give = property(lambda self: self._penalty.target_elasticity)
    target_delta = property(lambda self: self._penalty.target_delta)
    clearance = property(lambda self: self._penalty.clearance)

    def slacks(self: Any, rows: Array, which: Sequence[int] | None = None) -> Array:
        """As `Penalty.slacks`, for any of its rows."""
        return self._on_all_rows.slacks(rows, which)

    def penalty(self: Any, rows: Array, which: Sequence[int] | None = None) -> tuple[Array, ...]:
        """As `Penalty.evaluate`, for any of its rows."""
        return self._on_all_rows.evaluate(rows, which)

    @property
    def _on_all_rows(self: Any) -> Any:
        found = copy.copy(self._penalty)
        found.elasticity, found.deltas, found.sizes = self.give, self.deltas, self.row_scales
        return found

    @property
    def kept(self: Any) -> Array:
        """The fraction to the boundary of each row."""
        found = np.full(len(self.row_scales), BOUNDARY_FRACTION)
        found[self.state_bounds] = STATE_BOUNDARY_FRACTION
        return found

    @property
    def stops(self: Any) -> Sequence[int]:
        """The rows that a control's step must stop short of."""
        found = self.controlled.copy()
        found[self.paths : len(found) - len(self._fences)], found[self.equalities] = True, False
        return found.nonzero()[0]

    def bias(
        self: Any, s: Array, z: Array, leverage: Array | float = 1.0, deltas: Array | None = None
    ) -> Bias:
        """As `Penalty.bias`, for any first rows, with s z narrowed by this `leverage`."""
        own, deltas = slice(s.shape[1]), self.deltas if deltas is None else deltas
        yielded, kept_off = self.give[own] * z**2, leverage * s * z
        gap = deltas[own] * np.log(s / self.row_scales[own]) + (yielded - kept_off) / 2
        return Bias(gap.sum(axis=1), (kept_off + 1.5 * yielded).sum(axis=1))
