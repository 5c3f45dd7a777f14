"""A black box's derivatives, from differences of its values or of its Jacobian.

Operands that share no result are moved together. Which those are is learned on the way: each
evaluation is held against one more difference, in all operands at once, and where that disagrees
every operand is moved on its own. So a dependence that begins somewhere new is not missed.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.arguments import Array
from ..._base.lazy import lazy
from . import noise
from .box import BlackBox
from .sparsity import coloured, cover

# A step in values is this multiple of the fourth root of the noise, which suits second differences.
# Central first ones are then good to about 1e-9, and the optimum feels that only to second order.
_OF_ROOT, _STEP = 0.33, 4e-5
# A step in a Jacobian is the first multiple of the noise's root. It may itself be a difference, so
# the step is at least the second. No step is over the third share, or under so many last places.
_OF_JACOBIAN, _JACOBIAN_STEP, _LONGEST, _PLACES = 3.0, 1e-5, 3e-2, 1e4
# A step that leaves the domain is shortened by this factor, so many times.
_RETREAT, _RETREATS = 30, 3
# A difference under this many times the noise is none.
_NOISES = 16
# The checks allow these shares, beyond the noise: for first derivatives, and for second ones.
_SLOPES_AGREE, _BENDS_AGREE = 1e-6, 2e-2
# The pattern is learned at so many points at once, at most so often in one evaluation.
_LESSONS, _ROUNDS = 2, 6
# The noise is measured again once a size has changed by this factor, or the count of
# evaluations by the second.
_RESIZED, _SELDOM = 30.0, 3


class Local(NamedTuple):
    """The `jacobian` (n, r, k), and the way from weights (n, r) to their Hessian (n, k, k)."""

    jacobian: Array
    hessian: Callable[[Array], Array]


class Differences:
    """Those of one `box` with so many `operands`."""

    def __init__(self, box: BlackBox, operands: int) -> None:
        self._box, self._sizes = box, np.zeros(operands)
        self._count = self._next = 0
        # Which results feel each operand, or with a Jacobian which results' slopes do.
        self._felt = np.zeros((box.outputs, operands), bool)
        self._bent = np.zeros((operands, operands), bool)
        self._groups: dict[bytes, Array] = {}

    def at(self, u: Array, y: Array, sizes: Array, moving: Array) -> Local:
        """At the points u (n, k), where it is y (n, r), in the operands that are `moving` (k,).

        `sizes` (n, k) says how far each ranges.
        """
        box = self._box
        if (known := np.isfinite(u.sum(axis=1))).any():
            self._listen(u[known], sizes[known] * moving)
        level = max(box.level, noise.ROUND_OFF)
        share = (
            max(_OF_JACOBIAN * level**0.5, _JACOBIAN_STEP)
            if box.has_jacobian
            else max(_OF_ROOT * level**0.25, _STEP)
        )
        h = np.maximum(min(share, _LONGEST) * sizes, _PLACES * noise.ROUND_OFF * np.abs(u))
        h = (u + h) - u
        own: _OfJacobian | _OfValues
        if box.has_jacobian:
            own = _OfJacobian(self, u, h, moving, sizes, _NOISES * level)
        else:
            floor = _NOISES * np.maximum(noise.ROUND_OFF * np.fmax.reduce(np.abs(y)), box.noise)
            own = _OfValues(self, u, h, moving, y, floor)
        if set(box.affine).issuperset(np.flatnonzero(moving).tolist()):
            return Local(own.jacobian, lambda _: np.zeros((*u.shape, u.shape[1])))
        return Local(own.jacobian, own.hessian)

    def _listen(self, u: Array, sizes: Array) -> None:
        """Measure the noise ever more seldom, and whenever the sizes have changed much."""
        usual, self._count = sizes.max(axis=0), self._count + 1
        ratios = self._sizes[usual > 0] / usual[usual > 0]
        if self._count >= self._next or not ((ratios > 1 / _RESIZED) & (ratios < _RESIZED)).all():
            self._sizes = np.where(usual > 0, usual, self._sizes)
            self._next = _SELDOM * self._count
            noise.measure(self._box, u, np.where(usual > 0, sizes, self._sizes))

    @property
    def box(self) -> BlackBox:
        """What it differentiates."""
        return self._box

    def patterns(self, moving: Array) -> tuple[Array, Array, Array]:
        """What is known to be felt (r, k) and to bend (k, k), and the groups (c, k) to move."""
        felt, bent = self._felt & moving, self._bent & moving & moving[:, None]
        if (key := moving.tobytes()) not in (groups := self._groups):
            groups[key] = coloured(felt, cover(bent) if self._box.has_jacobian else moving)
        return felt, bent, groups[key]

    def learns(self, felt: Array, bent: Array) -> bool:
        """Add to those, and say whether that was news."""
        felt, bent = felt | self._felt, bent | bent.T | self._bent
        is_new = (felt != self._felt).any() or (bent != self._bent).any()
        if is_new:
            self._felt, self._bent, self._groups = felt, bent, {}
        return bool(is_new)


def _worst(excess: Array) -> Array:
    """The few points at which an `excess` (n, ...) is largest, if it is positive."""
    each = np.fmax.reduce(excess.reshape(len(excess), -1), axis=1, initial=0.0)
    order = np.argsort(-each, kind="stable")[:_LESSONS]
    return order[each[order] > 0]


def _excess(miss: Array, allowed: Array) -> Array:
    return np.abs(miss) / (allowed + 1e-300) - 1


class _OfValues:
    """At the points u, with the steps h. A change in the results y under `floor` (r,) is noise."""

    def __init__(
        self, known: Differences, u: Array, h: Array, moving: Array, y: Array, floor: Array
    ) -> None:
        self._known, self._u, self._h, self._moving = known, u, h, moving
        self._y, self._floor = y, floor
        for _ in range(_ROUNDS):
            self._move()
            along = self._steps[-1][:, None]
            miss = (self._ahead[-1] - self._behind[-1]) / 2 - (self.jacobian * along).sum(axis=2)
            allowed = _SLOPES_AGREE * np.abs(self.jacobian * along).sum(axis=2) + floor
            if not self._learns(_worst(_excess(miss, allowed)), bends=False):
                break

    def _move(self) -> None:
        """Find the results on both sides for each group, and last for the check."""
        self._felt, _, groups = self._known.patterns(self._moving)
        ways = np.vstack([groups, self._moving * noise.scattered(len(self._moving))])
        self._steps, self._group = ways[:, None] * self._h, np.vstack([groups, ways[-1:]]).argmax(0)
        self._ahead, self._behind = self._both_sides(self._u, self._y, self._steps)
        own = self._steps[:-1].sum(axis=0)
        self._own = np.where(own > 0, own, 1.0)
        change = np.moveaxis((self._ahead - self._behind)[self._group], 0, 2)
        self.jacobian = np.where(self._felt, change / (2 * self._own[:, None]), 0.0)

    def _both_sides(self, u: Array, y: Array, steps: Array) -> tuple[Array, Array]:
        """The results (c, n, r). It shortens `steps` in place where either side is undefined."""
        values = self._known.box.values
        ahead, behind = values(u + np.array([steps, -steps]))
        for _ in range(_RETREATS):
            if np.isfinite(both := ahead + behind).all():
                return ahead, behind
            lost = (np.isfinite(y) & ~np.isfinite(both)).any(axis=2)
            steps[lost] /= _RETREAT
            where = np.broadcast_to(u, steps.shape)[lost]
            ahead[lost], behind[lost] = values(where + np.array([steps[lost], -steps[lost]]))
        # On the very edge of the domain, the defined side has to serve for both.
        ahead = np.where(np.isfinite(ahead), ahead, 2 * y - behind)
        return ahead, np.where(np.isfinite(behind), behind, 2 * y - ahead)

    def _denoised(self, change: Array) -> Array:
        # Round-off must not pass for curvature: on a singular arc the true curvature is zero.
        return np.where(np.abs(change) > self._floor, change, 0.0)

    def _learns(self, points: Array, bends: bool) -> bool:
        if not points.size:
            return False
        u, y, k = self._u[points], self._y[points], len(self._moving)
        chosen, felt = np.flatnonzero(self._moving), np.zeros((y.shape[1], k), bool)
        steps = np.eye(k)[chosen, None] * self._h[points]
        ahead, behind = self._both_sides(u, y, steps)
        moved = np.fmax(np.abs(ahead - y), np.abs(behind - y)) > self._floor / _NOISES
        felt[:, chosen], bent = moved.any(axis=1).T, np.zeros((k, k), bool)
        bent[chosen, chosen] = self._denoised(ahead + behind - 2 * y).any(axis=(1, 2))
        if bends:
            i, j = np.nonzero(np.triu(felt[:, chosen].T @ felt[:, chosen], 1))
            corners = self._known.box.values(u + steps[i] + steps[j])
            mixed = self._denoised(corners - ahead[i] - ahead[j] + y)
            bent[chosen[i], chosen[j]] = mixed.any(axis=(1, 2))
        return self._known.learns(felt, bent)

    def hessian(self, weights: Array) -> Array:
        """See `Local`."""
        for _ in range(_ROUNDS):
            found, along = self._hessian(weights), self._steps[-1]
            bend = self._ahead[-1] + self._behind[-1] - 2 * self._y
            miss = np.vecdot(weights, bend) - np.vecdot(along, np.matvec(found, along))
            allowed = _BENDS_AGREE * np.vecdot(np.abs(along), np.matvec(abs(found), abs(along)))
            allowed += np.abs(weights) @ self._floor
            if not self._learns(_worst(_excess(miss, allowed)), bends=True):
                break
            if (self._known.patterns(self._moving)[0] != self._felt).any():
                self._move()
        return found

    def _hessian(self, weights: Array) -> Array:
        (n, k), felt, group, ahead = self._u.shape, self._felt, self._group, self._ahead
        i, j = np.nonzero(np.triu(self._known.patterns(self._moving)[1] & (felt.T @ felt)))
        sides = np.sort([group[i], group[j]], axis=0)
        pairs, pair = np.unique(sides[0] * len(ahead) + sides[1], return_inverse=True)
        one, two = np.divmod(pairs, len(ahead))
        changes, mixed = ahead[one] + self._behind[one] - 2 * self._y, one != two
        one, two = one[mixed], two[mixed]
        corners = self._known.box.values(self._u + self._steps[one] + self._steps[two])
        changes[mixed] = corners - ahead[one] - ahead[two] + self._y
        changes = (self._denoised(changes) * weights)[pair]
        entries = np.matvec(changes, (felt[:, i] & felt[:, j]).T.astype(float)).T
        found = np.zeros((n, k, k))
        found[:, i, j] = found[:, j, i] = entries / (self._own[:, i] * self._own[:, j])
        return found


class _OfJacobian:
    """The same from its Jacobian. A change under the share `floor` of a scaled row is noise."""

    def __init__(
        self, known: Differences, u: Array, h: Array, moving: Array, sizes: Array, floor: float
    ) -> None:
        self._known, self._u, self._h, self._moving = known, u, h, moving
        self.jacobian, self._share, self._sizes = known.box.jacobian(u), floor, sizes

    @lazy
    def _floor(self) -> Array:
        return self._share * np.matvec(np.abs(self.jacobian), self._sizes)

    def _changes(self, ways: Array, points: Array | slice) -> Array:
        """Those (c, n, r, k) of the Jacobian, over a step along each of these ways (c, k)."""
        u, steps, slopes = self._u[points], ways[:, None] * self._h[points], self.jacobian[points]
        found = self._known.box.jacobian(u + steps)
        found -= slopes
        if not np.isfinite(found.sum()):  # The domain may go on behind.
            way, point = np.nonzero(~np.isfinite(found).all(axis=(2, 3)))
            behind = slopes[point] - self._known.box.jacobian(u[point] - steps[way, point])
            found[way, point] = np.where(np.isfinite(behind), behind, 0.0)
        return found

    def _learns(self, points: Array) -> bool:
        if not points.size:
            return False
        k = len(self._moving)
        changes = self._changes(np.eye(k)[self._moving], points) * self._sizes[points, None]
        seen = np.zeros((k, *changes.shape[2:]), bool)
        seen[self._moving] = (np.abs(changes) > self._floor[points, :, None]).any(axis=1)
        seen &= self._moving
        return self._known.learns(seen.max(axis=2).T | seen.max(axis=0), seen.max(axis=1))

    def hessian(self, weights: Array) -> Array:
        """See `Local`."""
        (n, k), h, check = self._u.shape, self._h, self._moving * noise.scattered(len(self._moving))
        for _ in range(_ROUNDS):
            felt, bent, groups = self._known.patterns(self._moving)
            changes, found = (
                self._changes(np.vstack([groups, check]), slice(None)),
                np.zeros((n, k, k)),
            )
            for group, change in zip(groups, changes, strict=False):
                found[:, group] = (weights[:, None] * felt.T[group]) @ change / h[:, group, None]
            moved = groups.sum(axis=0)
            found = (found + found.mT) * (bent / np.maximum(moved + moved[:, None], 1.0))
            miss = np.vecmat(weights, changes[-1]) - np.matvec(found, check * h)
            allowed = _BENDS_AGREE * np.matvec(np.abs(found), h)
            allowed += np.vecdot(np.abs(weights), self._floor)[:, None] / self._sizes
            if not self._learns(_worst(_excess(miss * self._moving, allowed))):
                break
        return found
