"""The inequalities at one point in time, and how softly each is held at a given δ."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ._arguments import Array
from ._calculus.function import Derivatives
from ._formulas import Formulas
from ._scales import Scales
from ._values import Bias

# A constraint yields by ε times its multiplier. These are ε in scaled units, over δ in scaled
# units. Some give lets Newton start from anywhere; path constraints need more of it, since
# between its points a polynomial cannot follow them exactly.
PATH_GIVE = 1e-1
TARGET_GIVE = 1e-3


class Program:
    """Minimise p·f + ℓ over u subject to rows c(x, u, t) ≤ 0, for smoothers that keep multipliers.

    u is the control, followed by one height for each kink that was lifted out of the cost. The
    rows are the model's penalized ones, then the control set's, then two for each kink.
    A row with slack s and multiplier z is held as c + s = εz and s z = δ.

    Attributes:
        kinks: the number of heights in u.
        give: ε for each row, zero for those that must hold exactly; shape (k,).
        row_scales: typical sizes of the rows, shape (k,); of the heights too, for their rows.
        target_give: ε for each terminal constraint, which is held as ψ = εμ; shape (q,).
    """

    def __init__(
        self, formulas: Formulas, constants: Array, scales: Scales, span: float, delta: float
    ) -> None:
        self._formulas, self._constants, self._delta = formulas, constants, delta
        self._scales, self._span = scales, span
        self.kinks = len(formulas.unkinked.heights.outputs) if formulas.unkinked else 0
        self.row_scales = scales.rows
        compliance = min(max(delta * span / scales.cost, 1e-12), 1.0) / scales.cost
        self.give = np.zeros(formulas.rows + 2 * self.kinks)
        self.give[: formulas.paths] = (
            PATH_GIVE * compliance * span * scales.rows[: formulas.paths] ** 2
        )
        self.target_give = TARGET_GIVE * compliance * scales.targets**2
        if self.kinks:
            self.row_scales = np.append(scales.rows, np.repeat(scales.kinks, 2))

    @cached_property
    def sizes(self) -> Array:
        """Typical sizes of (x, u)."""
        return np.concatenate([self._scales.state, self._scales.control, self._scales.kinks])

    @cached_property
    def controlled(self) -> Array:
        """Whether each row depends on u, shape (k,)."""
        degrees = self._formulas.control_degrees[self._formulas.states + 1 :]
        return np.array(degrees + [1] * 2 * self.kinks) > 0

    def extend(self, x: Array, a: Array, t: Array) -> Array:
        """u for the controls a (n, m): each height lies on its kink. Shape (n, m + kinks)."""
        if self._formulas.unkinked is None:
            return a
        heights = self._formulas.unkinked.heights.replay([*x.T, *a.T, t, *self._constants])
        return np.column_stack([a, *heights])

    def derivatives(
        self, x: Array, u: Array, t: Array, weights: Array, *, only_control: bool = False
    ) -> Derivatives:
        """The outputs (f, ℓ, c) in w = (x, u), with `weights` (n, d + 1 + k) in the Hessian."""
        unkinked = self._formulas.unkinked
        function = unkinked.function if unkinked else self._formulas.stage
        return function.derivatives(
            np.concatenate([x, u], axis=1), t, self._constants, weights,
            np.append(self.sizes, self._span), x.shape[1] * only_control,
        )  # fmt: skip

    def slacks(self, rows: Array) -> Array:
        """The slacks that solve c + s = εδ/s, for the first rows c (..., j). Zero if none does."""
        product = self.give[: rows.shape[-1]] * self._delta
        far = (np.abs(rows) + np.sqrt(rows**2 + 4 * product)) / 2
        return np.where(rows < 0, far, product / far)

    def penalty(self, rows: Array) -> tuple[Array, Array, Array]:
        """φ = Σ min over s of (c + s)²/2ε − δ log s, for the first rows c (..., j); φ'; φ''."""
        give, sizes = self.give[: rows.shape[-1]], self.row_scales[: rows.shape[-1]]
        s = self.slacks(rows)
        z = self._delta / s
        value = (give * z**2 / 2 - self._delta * np.log(s / sizes)).sum(axis=-1)
        return value, z, z / (s + give * z)

    def bias(self, s: Array, z: Array, leverage: Array | float = 1.0) -> Bias:
        """What the first rows add to the value, from their slacks and multipliers (n, j).

        Keeping off a row costs between nothing and s z, by weak duality, so the middle is taken.
        `leverage` in [0, 1] narrows that for a row known to have little hold on the control.
        """
        give, sizes = self.give[: s.shape[-1]], self.row_scales[: s.shape[-1]]
        yielded, kept_off = give * z**2, leverage * s * z
        gap = self._delta * np.log(s / sizes) + (yielded - kept_off) / 2
        return Bias(gap.sum(axis=-1), (kept_off + 1.5 * yielded).sum(axis=-1))
