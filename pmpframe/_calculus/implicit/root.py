"""The root of some equations, as one operation of a tape."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.arguments import Array
from ..._base.lazy import lazy
from ..function import stacked
from ..opaque import SMOOTH, VEILED, Joint, is_box, kind_of
from ..recording import apply_joint, rerecord
from ..symbols import Recorder
from ..tangents import tangents
from ..tape import STEPS, Tape
from ..traced import Function, traced
from . import newton

_NONE = np.zeros(0)
# Of more known roots than this, only so many are anchors.
_MAX_ANCHORS = 256


class _Known(NamedTuple):
    """Roots z (n, B, s) at the operands u (n, k)."""

    u: Array
    z: Array


class Root(Joint):
    """The z with g(z, u) = 0, for B independent blocks of s equations. Its operands are the u.

    The inputs of the tape `g` are z, whose `guess` has the shape (B, s), and then u. The root is
    the one that continues those at its anchors. It is NaN where that has ended.

    Attributes:
        sizes: the usual ones of z.
        bounds: its lower and upper ones (2, B, s), which only a search keeps.
    """

    def __init__(self, g: Tape, guess: Array, bounds: Array, operands: int) -> None:
        has_steps = any(kind_of(name) in STEPS or is_box(name) for name, _ in g.nodes)
        name = "nonlinear algebraic equations"
        super().__init__(VEILED if has_steps else SMOOTH, name, self._on_tape, guess.size)
        self._g, self._guess, self._operands = g, guess, operands
        self._frozen = Joint(SMOOTH, name, self._with_inverse, guess.size * (1 + guess.shape[1]))
        self.sizes, self._ranges = np.where(guess == 0, 1.0, np.abs(guess)), np.ones(operands)
        self.bounds, self._levels = (
            bounds,
            np.array([0 * guess, *bounds[np.isfinite(bounds).any(axis=(1, 2))]]),
        )
        self._anchors: _Known | None = None
        # The last single point, and the last batch. Either is the nearest start for the next.
        self._recent: dict[bool, _Known] = {}

    @lazy
    def _function(self) -> Function:
        (blocks, size), count = self._guess.shape, self.outputs
        recorder, k = Recorder(), self._operands
        symbols = list(recorder.inputs(count + 2 * k))
        inputs, moves = symbols[: count + k], symbols[count + k :]
        residuals, changes = tangents(self._g, inputs, [0.0] * count + moves)
        units = np.tile(np.eye(size), blocks).tolist()
        columns = [tangents(self._g, inputs, unit + [0.0] * k)[1] for unit in units]
        entries = [column[i] for i in range(count) for column in columns]
        return traced(recorder.finish([*residuals, *changes, *entries]), len(symbols), 0)

    def equations(self, z: Array, u: Array, move: Array) -> newton.Local:
        """See `newton.Equations`."""
        function, (n, _, size), count = self._function, z.shape, self.outputs
        w = np.concatenate([z.reshape(n, count), u, move], axis=1)
        if not function.is_fed and (plan := function.plan(function.variables)):
            found = plan.nonzeros(w, np.zeros(n), _NONE)
        else:
            found = stacked(function.values([*w.T, 0.0]), (n,))
        residual, change = (found[:, i : i + count].reshape(z.shape) for i in (0, count))
        return newton.Local(residual, found[:, 2 * count :].reshape(*z.shape, size), change)

    def search(self, u: Array, z: Array, bounded: bool) -> tuple[Array, Array]:
        """As `newton.searched`, from one z (B, s) at each u."""
        bounds = self.bounds if bounded else np.array([-np.inf, np.inf])
        with np.errstate(all="ignore"):
            starts = np.tile(z, (len(u), 1, 1))
            return newton.searched(self.equations, starts, u, bounds, self.sizes)

    def anchor(self, u: Array, z: Array, others: Array, by_time: bool = False) -> None:
        """Continue these roots from now on. At `others` (j, k) its operands show their range.

        With `by_time`, the last operand is the time, and alone says which anchor is nearest. So a
        root that has been round a loop, as an angle has after a turn, need not come back the same.
        """
        chosen = slice(None, None, -(-len(u) // _MAX_ANCHORS))
        self._anchors, self._recent = _Known(u[chosen], z[chosen]), {}
        moves = np.nan_to_num(np.vstack([u[chosen], others]) - u[0])
        self._ranges = np.where(moves.any(axis=0), np.abs(moves).max(axis=0), np.inf)
        self._ranges[:-1] = np.inf if by_time else self._ranges[:-1]
        sizes = np.maximum(np.abs(z).max(axis=0), np.abs(self._guess))
        if not sizes.all():
            first = np.zeros(len(moves), dtype=int)
            _, matrix, change = self.equations(z[first], u[first], moves)
            slopes = np.nan_to_num(np.matvec(newton.inverted(matrix), change))
            sizes = np.where(sizes > 0, sizes, np.abs(slopes).max(axis=0))
        self.sizes = np.where(sizes > 0, sizes, 1.0)

    def follow(self, z: Array, start: Array, end: Array) -> Array:
        """As `newton.followed`."""
        return newton.followed(self.equations, z, start, end, self.sizes, self._levels)

    def at(self, u: Array) -> Array:
        """The roots (n, B, s) at the operands u (n, k)."""
        recent = self._recent.get(len(u) > 1)
        if recent is not None and np.array_equal(recent.u, u):
            return recent.z
        with np.errstate(all="ignore"):
            if self._anchors is None:  # A later phase may have no root where it is first tried.
                z, found = self.search(u, self._guess, True)
                if not (places := np.flatnonzero(found.all(axis=1))[:1]).size:
                    return np.full_like(z, np.nan)
                self.anchor(u[places], z[places], u)
            z = self._from_nearest(u, recent)
        self._recent[len(u) > 1] = _Known(u, z)
        return z

    def _from_nearest(self, u: Array, recent: _Known | None) -> Array:
        assert self._anchors is not None
        distances = np.array([self._distance(u, anchor) for anchor in self._anchors.u])
        start, z = (each[distances.argmin(axis=0)] for each in self._anchors)
        if recent is None or len(self._anchors.u) > 1:
            return self.follow(z, start, u)
        # Points mostly come in the order of time, and are often the same with one more before.
        places = ((np.arange(len(u)) + 1) * len(recent.u) // len(u) - 1).clip(0)
        other, found = recent.u[places], recent.z[places]
        apart = np.where(np.isfinite(found[:, 0, 0]), self._distance(u, other), np.inf)
        is_near, is_new = apart < distances.min(axis=0), (u != other).any(axis=1)
        found[~is_near], other[~is_near] = z[~is_near], start[~is_near]
        if (todo := is_new | ~is_near).all():
            found = self.follow(found, other, u)
        elif todo.any():
            found[todo] = self.follow(found[todo], other[todo], u[todo])
        if (again := is_near & np.isnan(found[:, 0, 0])).any():
            found[again] = self.follow(z[again], start[again], u[again])
        return found

    def _distance(self, u: Array, other: Array) -> Array:
        return np.asarray((np.abs(u - other) / self._ranges).max(axis=1, initial=0.0))

    def _solved(self, operands: Sequence[Any]) -> tuple[Array, Array, tuple[int, ...]]:
        shape = np.broadcast_shapes(*set(map(np.shape, operands)))
        u = stacked(list(operands), shape).reshape(math.prod(shape), len(operands))
        return u, self.at(u) if len(u) else np.zeros((0, *self._guess.shape)), shape

    def _on_tape(self, *operands: Any) -> Array:
        _, z, shape = self._solved(operands)
        return z.reshape(len(z), self.outputs).T.reshape(self.outputs, *shape)

    def _with_inverse(self, *operands: Any) -> Array:
        u, z, shape = self._solved(operands)
        with np.errstate(all="ignore"):
            inverse = newton.inverted(self.equations(z, u, u).matrix)
        found = np.hstack([z.reshape(len(z), self.outputs), inverse.reshape(len(z), -1)])
        return found.T.reshape(found.shape[1], *shape)

    def expansion(self, operands: Sequence[Any], order: int) -> list[Any]:
        """Its results in operations whose derivatives are its own, up to this order.

        The root and the inverse of its matrix are found on numbers, and have no slope. Each step of
        the chord method from there is right to one more order in the operands' change.
        """
        count, size = self.outputs, self._guess.shape[1]
        frozen = apply_joint(self._frozen, *operands)
        z, inverse = frozen[:count], frozen[count:]
        for _ in range(order):
            g = rerecord(self._g, [*z, *operands])
            z = [
                z[i] - sum(inverse[i * size + j] * g[i - i % size + j] for j in range(size))
                for i in range(count)
            ]
        return z
