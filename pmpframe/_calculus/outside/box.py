"""One call of outside code, as an operation of a tape."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._base.arguments import Array
from ..._base.deadline import keep_time
from ..._base.lazy import lazy
from ..._base.small import total
from ..function import stacked
from ..opaque import VEILED, Joint
from ..recording import Recording, apply, apply_joint

# Points (n, k), all finite, ↦ a result for each.
Batch = Callable[[Array], Array]

# A control may be outside its set by this share of the width, or of the bound if there is one.
_MARGIN = 0.05
# The share of their sizes by which operands are moved for a `tangent`.
_STEP = 1e-5


class BlackBox(Joint):
    """A function of k numbers with r results, called `name`. It has a `jacobian` (n, r, k) or none.

    Its last operand is a gate. Where that is zero it is undefined, and the code is not called.
    `entry_of` says what the user calls an operand.

    Attributes:
        noise: the standard deviation (r,) of its results, as far as it has been measured.
        level: the same as a share of their sizes, at most.
        differences: what its `Differences` have learned, once it has any.
        affine: the operands in which it is taken to be affine, all together.
        ranges: the sizes of its operands near the start.
    """

    def __init__(
        self,
        name: str,
        outputs: int,
        values: Batch,
        jacobian: Batch | None = None,
        entry_of: Callable[[int], str] = str,
    ) -> None:
        super().__init__(VEILED, name, self._on_tape, outputs)
        self.entry_of, self._values, self._jacobian = entry_of, values, jacobian
        self.noise, self.level = np.zeros(outputs), 0.0
        self.differences: Any = None
        self.affine: Sequence[int] = ()
        self.ranges = np.ones(1)

    @property
    def has_jacobian(self) -> bool:
        """Whether the user has given one."""
        return self._jacobian is not None

    def values(self, points: Array) -> Array:
        """At points (..., k): shape (..., r), with NaN where it is undefined."""
        return _where_finite(self._values, points, (self.outputs,))

    def jacobian(self, points: Array) -> Array:
        """The user's: shape (..., r, k)."""
        assert self._jacobian is not None
        return _where_finite(self._jacobian, points, (self.outputs, points.shape[-1]))

    @lazy
    def tangent(self) -> BlackBox:
        """The box of its operands and then of their changes, which gives its results' changes."""

        def changes(points: Array) -> Array:
            u, moves = np.split(points, 2, axis=1)
            if self.has_jacobian:
                return np.matvec(self.jacobian(u), moves)
            sizes = np.maximum(np.abs(u), self.ranges)
            reach = np.abs(moves / sizes).max(axis=1, keepdims=True)
            step = _STEP / np.where(reach > 0, reach, 1.0)
            return (self.values(u + step * moves) - self.values(u - step * moves)) / (2 * step)

        found = BlackBox(f"the slope of {self.name}", self.outputs, changes)
        found.ranges = np.tile(self.ranges, 2)
        return found

    def _on_tape(self, *operands: Any) -> Array:
        found = stacked(list(operands), np.broadcast_shapes(*set(map(np.shape, operands))))
        found[found[..., -1] == 0] = np.nan
        return np.moveaxis(self.values(found[..., :-1]), -1, 0)

    def recorded(self, recorder: Recording, operands: Sequence[Any]) -> list[Any]:
        """Its results as symbols."""
        tried = np.fmax.reduce(np.abs(recorder.sample(operands)))
        self.ranges = np.where(tried > 0, tried, 1.0)
        return apply_joint(self, *operands, _gate(recorder, recorder.reads(operands)))


def _gate(recorder: Recording, inputs: set[int]) -> Any:
    """Whether the controls among these inputs are near their set. Searches for sizes go far."""
    found = 1.0
    for i, lower, upper in (own for own in recorder.setting.controls if own[0] in inputs):
        a, bounds = recorder.add("input", (i,)), [b for b in (lower, upper) if math.isfinite(b)]
        margin = _MARGIN * (upper - lower if len(bounds) == 2 else max([1.0, *map(abs, bounds)]))
        for bound, sides in ((lower, (lower - margin, a)), (upper, (a, upper + margin))):
            if bound in bounds:
                found = apply("multiply", found, apply("less_equal", *sides))
    return found


def _where_finite(batch: Batch, points: Array, shape: tuple[int, ...]) -> Array:
    keep_time()
    flat = points.reshape(-1, points.shape[-1])
    if len(flat) and math.isfinite(total(flat)):
        found = batch(flat)
    else:
        found, finite = np.full((len(flat), *shape), np.nan), np.isfinite(flat).all(axis=1)
        if finite.any():
            found[finite] = batch(flat[finite])
    return found.reshape(*points.shape[:-1], *shape)


def unpacked(points: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Fresh arguments (n, *shape), from points (n, k) that hold them side by side."""
    found, end = [], 0
    for shape in shapes:
        end += (size := math.prod(shape))
        found.append(points[:, end - size : end].reshape(len(points), *shape).copy())
    return found
