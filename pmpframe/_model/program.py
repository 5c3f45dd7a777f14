"""The inequalities at one point in time, and how softly each is held at a given δ."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._base.arguments import Array
from .._base.kernels import kernel
from .._base.lazy import lazy
from .._base.small import beside
from .._calculus.function import Derivatives, stacked
from .._form.arc import Arc
from .._form.scales import Scales
from .._form.walls import Wall
from .values import Bias

# A constraint yields by ε times its multiplier. These are ε over δ, both in scaled units. Some
# give lets Newton start from anywhere. Path constraints need more of it, since between its points
# a polynomial cannot follow them exactly.
_PATH_GIVE = 0.05
_TARGET_GIVE = 1e-4
# While δ is large, a target gives this times δ² instead: enough to be a mere terminal cost.
_FIRST_TARGET_GIVE = 0.3
# A bound on a choice has δ times this times the scaled δ, but no less than this share of δ.
_EARLY, _FAINTEST = 10.0, 1e-3
# The scaled δ below which constraints get no firmer, since they are met to round-off.
_FIRMEST = 1e-20
# The least leeway that a path constraint gets.
_PATH_LEEWAY = 1e-2
# A start keeps its whole distance from the bounds from this scaled δ up, and this share at least.
_ROOMY, _LEAST_CLEARANCE = 1e-3, 1e-4
# A step leaves this share of each slack, and more at a wall, where the model may be wild.
BOUNDARY_FRACTION, STATE_BOUNDARY_FRACTION = 0.005, 0.1
# What a target saves by yielding, as a multiple of μψ. One with no multiplier, such as xᵏ = 0,
# saves k times that.
YIELD_BOUND = 8.0


class Program:
    """Minimise p·f + ℓ over u subject to rows c(x, u, t) ≤ 0, for smoothers that keep multipliers.

    u is the control, followed by one height for each kink that was lifted out of the cost. The
    rows are the model's penalized ones, then the control set's, then two for each kink, then
    one for each of the model's fences.
    A row with slack s and multiplier z is held as c + s = εz and s z = δ.

    Attributes:
        kinks: the number of heights in u.
        give: ε for each row, zero for those that must hold exactly; shape (k,).
        deltas: δ for each row, shape (k,). A bound on a choice is seldom active, so its δ
            falls faster than the others, and its bias with it. But as a choice vanishes, so may the
            controls' effect, and the smoothing alone then sets them. That can make the choice look
            useless when it is not. So a bound at zero outweighs their `blurring`: this arc's for a
            factor, and otherwise the whole chain's.
        kept: the share of each row's slack that a step leaves at least, shape (k,).
        row_scales: typical sizes of the rows, shape (k,); of the heights too, for their rows.
        target_give: ε for each of the junction's targets, shape (q,). An equality is held as
            ψ = εμ, and an inequality as a row is.
        target_delta: δ for those inequalities, in units of cost.
        clearance: the share of its usual distance that a start keeps from a bound. It falls with δ,
            so that a good guess stays where it is.
    """

    def __init__(
        self,
        arc: Arc,
        constants: Array,
        scales: Scales,
        span: float,
        delta: float,
        blurring: float,
        walls: Sequence[Wall],
        fences: Sequence[Wall],
        leeway: float,
    ) -> None:
        self._arc, self._constants, self.kinks = arc, constants, arc.kinks
        self._typical = np.concatenate([scales.state, scales.control, scales.kinks, [span]])
        self.row_scales = scales.rows
        if self.kinks:
            self.row_scales = np.append(scales.rows, np.repeat(scales.kinks, 2))
        self._fences = fences
        if fences:
            self.row_scales = np.append(self.row_scales, scales.state[[f.state for f in fences]])
        whole, paths = span * arc.count, arc.paths
        relative = min(max(delta * whole / scales.cost, _FIRMEST), 1.0)
        self.clearance = min(max(relative / _ROOMY, _LEAST_CLEARANCE), 1.0)
        count = len(self.row_scales)
        gives, kept, deltas = [0.0] * count, [BOUNDARY_FRACTION] * count, [float(delta)] * count
        for row, size in enumerate(scales.rows[:paths].tolist()):
            yields = max(leeway, _PATH_LEEWAY) * size
            gives[row] = _PATH_GIVE * relative * whole / scales.cost * (yields * yields)
        for row in [wall.row for wall in walls] + list(range(-len(fences), 0)):
            gives[row], kept[row] = 0.0, STATE_BOUNDARY_FRACTION
        for row in range(paths, paths + arc.bounds):
            deltas[row] *= min(max(_EARLY * relative, _FAINTEST), 1.0)
        for row, i in arc.vanishing.items():
            weight = max(arc.blurring, 1.0) if i in arc.factors else blurring
            deltas[row] = max(deltas[row], weight * delta)
        self.give, self.kept, self.deltas = np.array(gives), np.array(kept), np.array(deltas)
        give = max(_TARGET_GIVE, _FIRST_TARGET_GIVE * relative) * relative
        self.target_give = give / scales.cost * (leeway * scales.targets) ** 2
        self.target_delta = delta * span

    @property
    def sizes(self) -> Array:
        """Typical sizes of (x, u)."""
        return self._typical[:-1]

    @lazy
    def controlled(self) -> Array:
        """Whether each row depends on u, shape (k,)."""
        degrees = self._arc.control_degrees[self._arc.states + 1 :]
        return np.array(degrees + [1] * 2 * self.kinks + [0] * len(self._fences), dtype=bool)

    @lazy
    def stops(self) -> Array:
        """The indices of the rows that a control's step must stop short of."""
        arc, stops = self._arc, self.controlled.copy()
        stops[arc.paths : len(stops) - len(self._fences)] = True
        if arc.equalities.size:
            stops[arc.equalities] = stops[arc.equalities + 1] = False
        return stops.nonzero()[0]

    def extend(self, x: Array, a: Array, t: Array) -> Array:
        """u for the controls a (n, m): each height lies on its kink. Shape (n, m + kinks)."""
        if self._arc.unkinked is None:
            return a
        heights = self._arc.unkinked.heights.replay([*x.T, *a.T, t, *self._constants])
        return np.column_stack([a, *heights])

    def derivatives(
        self, x: Array, u: Array, t: Array, weights: Array, *, only_control: bool = False
    ) -> Derivatives:
        """The outputs (f, ℓ, c) in w = (x, u), with `weights` (n, d + 1 + k) in the Hessian."""
        unkinked = self._arc.unkinked
        function = unkinked.function if unkinked else self._arc.stage
        w, first = beside(len(t), x, u), x.shape[1] * only_control
        if not self._fences:
            return function.derivatives(w, t, self._constants, weights, self._typical, first)
        _, states, signs, levels = map(np.array, zip(*self._fences, strict=True))
        own = weights[:, : -len(states)]
        found = function.derivatives(w, t, self._constants, own, self._typical, first)
        rows = signs * (x[:, states] - levels)
        slopes = np.zeros((len(t), 1, 1)) + signs[:, None] * np.eye(w.shape[1])[states]
        return Derivatives(
            np.hstack([found.values, rows]),
            np.hstack([found.jacobian, slopes]),
            found.hessian,
            np.hstack([found.rate, 0 * rows]),
        )

    def rows(self, x: Array, a: Array, t: Array) -> Array:
        """c (n, k) at the controls a (n, m). The rows of the kinks are left zero."""
        outputs = self._arc.stage.values([*x.T, *a.T, t, *self._constants])[x.shape[1] + 1 :]
        fences = [sign * (x[:, i] - level) for _, i, sign, level in self._fences]
        return stacked([*outputs, *[0.0] * (2 * self.kinks), *fences], t.shape)

    def slacks(self, rows: Array, which: Sequence[int] | None = None) -> Array:
        """The slacks that solve c + s = εδ/s, for rows c (..., j). Zero if none does.

        They are the first rows, unless `which` lists them.
        """
        own = slice(rows.shape[-1]) if which is None else which
        return _slacks(rows, self.give[own] * self.deltas[own])

    def penalty(
        self, rows: Array, which: Sequence[int] | None = None
    ) -> tuple[Array, Array, Array]:
        """φ = Σ min over s of (c + s)²/2ε − δ log s, for rows as in `slacks`; φ'; φ''."""
        own = slice(rows.shape[-1]) if which is None else which
        flat = rows.reshape(math.prod(rows.shape[:-1]), rows.shape[-1])
        value, slope, bend = _penalty(flat, self.give[own], self.row_scales[own], self.deltas[own])
        return value.reshape(rows.shape[:-1]), slope.reshape(rows.shape), bend.reshape(rows.shape)

    def bias(
        self, s: Array, z: Array, leverage: Array | float = 1.0, deltas: Array | None = None
    ) -> Bias:
        """What the first rows add to the value, from their slacks and multipliers (n, j).

        Keeping off a row costs between nothing and s z, by weak duality, so the middle is taken.
        `leverage` in [0, 1] narrows that for a row known to have little hold on the control.
        `deltas` (j,) replaces the rows' own.
        """
        own, deltas = slice(s.shape[1]), self.deltas if deltas is None else deltas
        if not isinstance(leverage, np.ndarray) or leverage.shape != s.shape:
            leverage = np.full(s.shape, leverage)
        return Bias(*_bias(s, z, leverage, self.give[own], self.row_scales[own], deltas[own]))


@kernel
def _bias(
    s: Array, z: Array, leverage: Array, give: Array, sizes: Array, deltas: Array
) -> tuple[Array, Array]:
    yielded, kept_off = give * z**2, leverage * s * z
    gap = deltas * np.log(s / sizes) + (yielded - kept_off) / 2
    return gap.sum(axis=1), (kept_off + 1.5 * yielded).sum(axis=1)


def _slacks(rows: Array, product: Array) -> Array:
    far = (np.abs(rows) + np.sqrt(rows**2 + 4 * product)) / 2
    return np.where(rows < 0, far, product / far)


@kernel
def _penalty(rows: Array, give: Array, sizes: Array, deltas: Array) -> tuple[Array, Array, Array]:
    s = _slacks(rows, give * deltas)
    z = deltas / s
    return (give * z**2 / 2 - deltas * np.log(s / sizes)).sum(axis=1), z, z / (s + give * z)
