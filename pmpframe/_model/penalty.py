"""How softly a model's constraints are held at a given δ, whatever the smoother."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._base.arguments import Array
from .._base.kernels import kernel
from .._form.arc import Arc
from .._form.scales import Scales
from .._form.walls import Wall
from .values import Bias

# A constraint is elastic: it yields by ε times its multiplier, which lets Newton start from
# anywhere. These are ε over δ, both in scaled units. Path constraints need more, since between its
# points a polynomial cannot follow them exactly.
_PATH_ELASTICITY = 0.05
_TARGET_ELASTICITY = 1e-4
# While δ is large, a target has this times δ² instead: enough to be a mere terminal cost.
_FIRST_TARGET_ELASTICITY = 0.3
# A bound on a choice has δ times this times the scaled δ, but no less than this share of δ.
_BOUND_FACTOR, _MIN_BOUND_SHARE = 10.0, 1e-3
# The scaled δ below which constraints get no firmer, since they are met to round-off.
_MIN_LEVEL = 1e-20
# The least leeway that a path constraint gets.
_MIN_PATH_LEEWAY = 1e-2
# A start keeps its whole distance from the bounds from this scaled δ up, and this share at least.
_CLEARANCE_LEVEL, _MIN_CLEARANCE = 1e-3, 1e-4
# The fraction to the boundary: a step leaves this share of a choice's or a target's room. At a
# strict bound on a state it leaves more, since the model may be wild there.
BOUNDARY_FRACTION, STATE_BOUNDARY_FRACTION = 0.005, 0.1
# What a target saves by yielding, as a multiple of μψ. One with no multiplier, such as xᵏ = 0,
# saves k times that.
YIELD_BOUND = 8.0


class Penalty:
    """Holds each of a model's j `penalized` rows c ≤ 0 as c + s = εz and s z = δ.

    A lifted smoother that has the slack s and the multiplier z as unknowns must use these ε and δ.

    Attributes:
        elasticity: ε for each row, zero for those that must hold strictly; shape (j,).
        deltas: δ for each row, shape (j,). A bound on a choice is seldom active, so its δ
            falls faster than the others, and its bias with it. But as a choice vanishes, so may the
            controls' effect, and the smoothing alone then sets them. That can make the choice look
            useless when it is not. So a bound at zero outweighs their smoothing.
        sizes: the typical size of each row, shape (j,).
        target_elasticity: ε for each terminal constraint, shape (q,). An equality is held as
            ψ = εμ, and an inequality as a row is.
        target_delta: δ for those inequalities, in units of cost.
        clearance: the share of its usual distance that a start keeps from a bound. It falls with δ,
            so that a good guess stays where it is.
    """

    def __init__(
        self,
        arc: Arc,
        scales: Scales,
        span: float,
        delta: float,
        blurring: float,
        walls: Sequence[Wall],
        leeway: float,
    ) -> None:
        whole, paths, count = span * arc.count, arc.paths, arc.paths + arc.bounds
        level = min(max(delta * whole / scales.cost, _MIN_LEVEL), 1.0)
        self.clearance = min(max(level / _CLEARANCE_LEVEL, _MIN_CLEARANCE), 1.0)
        elasticity, deltas = [0.0] * count, [float(delta)] * count
        for row, size in enumerate(scales.rows[:paths].tolist()):
            yields = max(leeway, _MIN_PATH_LEEWAY) * size
            elasticity[row] = _PATH_ELASTICITY * level * whole / scales.cost * (yields * yields)
        for wall in walls:
            elasticity[wall.row] = 0.0
        for row in range(paths, count):
            deltas[row] *= min(max(_BOUND_FACTOR * level, _MIN_BOUND_SHARE), 1.0)
        # A factor blurs with this arc's controls, and any other choice with the whole chain's.
        for row, i in arc.vanishing.items():
            weight = max(arc.blurring, 1.0) if i in arc.factors else blurring
            deltas[row] = max(deltas[row], weight * delta)
        self.elasticity, self.deltas = np.array(elasticity), np.array(deltas)
        self.sizes = scales.rows[:count]
        at_end = max(_TARGET_ELASTICITY, _FIRST_TARGET_ELASTICITY * level) * level
        self.target_elasticity = at_end / scales.cost * (leeway * scales.targets) ** 2
        self.target_delta = delta * span

    def slacks(self, rows: Array, which: Sequence[int] | None = None) -> Array:
        """The slacks that solve c + s = εδ/s, for rows c (..., j). Zero if none does.

        They are the first rows, unless `which` lists them.
        """
        own = slice(rows.shape[-1]) if which is None else which
        return _slacks(rows, self.elasticity[own] * self.deltas[own])

    def evaluate(
        self, rows: Array, which: Sequence[int] | None = None
    ) -> tuple[Array, Array, Array]:
        """φ = Σ min over s of (c + s)²/2ε − δ log s, for rows as in `slacks`; φ'; φ''."""
        own = slice(rows.shape[-1]) if which is None else which
        flat = rows.reshape(math.prod(rows.shape[:-1]), rows.shape[-1])
        value, slope, bend = _penalty(flat, self.elasticity[own], self.sizes[own], self.deltas[own])
        return value.reshape(rows.shape[:-1]), slope.reshape(rows.shape), bend.reshape(rows.shape)

    def bias(self, s: Array, z: Array) -> Bias:
        """What the rows add to the value, from their slacks and multipliers (n, j).

        Keeping off a row costs between nothing and s z, by weak duality, so the middle is taken.
        """
        own = slice(s.shape[1])
        return Bias(*_bias(s, z, self.elasticity[own], self.sizes[own], self.deltas[own]))


@kernel
def _bias(s: Array, z: Array, give: Array, sizes: Array, deltas: Array) -> tuple[Array, Array]:
    yielded, kept_off = give * z**2, s * z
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
