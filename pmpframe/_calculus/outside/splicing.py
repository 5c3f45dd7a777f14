"""Take the black boxes out of a tape, and join their derivatives to the rest's by the chain rule.

Their results become further variables, and their operands further outputs. So a box's second
derivatives are needed only as one weighted sum, and all around it stays exact.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._base.arguments import Array
from ..._base.lazy import lazy
from ..function import Derivatives, stacked
from ..opaque import Result
from ..tape import Node, Tape
from .box import BlackBox
from .differences import Differences

# No operand moves less than this share of what it does elsewhere.
_LEAST_SIZE = 1e-2
# (variables, weights) ↦ the derivatives of the outer tape, at the times in question.
_Outer = Callable[[Array, Array], Derivatives]


class _Call(NamedTuple):
    """A box, with the places of its `operands` among all boxes' and of its `results` likewise."""

    box: BlackBox
    operands: slice
    results: slice


class Splicing:
    """Splits a tape with so many `variables`.

    Attributes:
        outer: the tape without its boxes. It has so many more variables as they have `results`.
        operands: the tape of all their operands.
    """

    def __init__(self, tape: Tape, variables: int) -> None:
        self.calls: list[_Call] = []
        self._variables, self._outputs = variables, len(tape.outputs)
        firsts, operands, self.results = dict[int, int](), list[int](), 0
        for i, (name, own) in enumerate(tape.nodes):
            if isinstance(name, BlackBox):
                firsts[i], before = self.results, len(operands)
                operands, self.results = [*operands, *own[:-1]], self.results + name.outputs
                places = slice(before, len(operands)), slice(firsts[i], self.results)
                self.calls.append(_Call(name, *places))

        def moved(node: Node) -> Node:
            name, own = node
            if isinstance(name, Result) and own[0] in firsts:
                return "input", (variables + firsts[own[0]] + name.place,)
            return (
                (name, (own[0] + self.results,))
                if name == "input" and own[0] >= variables
                else node
            )

        self.outer = Tape(list(map(moved, tape.nodes)), ()).keeping([*tape.outputs, *operands])
        self.operands = tape.keeping(operands)
        self._inner = tape.keeping([*operands, *firsts])
        self._moving: dict[int, Array] = {}

    def operands_at(self, points: Array) -> Iterator[tuple[BlackBox, Array]]:
        """Each box, with its operands (n, k) at these inputs (n, inputs)."""
        found = stacked(self.operands.replay(list(points.T)), (len(points),))
        return ((box, found[:, own]) for box, own, _ in self.calls)

    def at(self, w: Array, t: Array, constants: Array) -> tuple[Array, Array]:
        """All boxes' operands and all their results, with a row for each point."""
        n, count = len(t), len(self.operands.outputs)
        found = self._inner.replay([*w.T, t, *constants])
        results = [np.broadcast_to(own.T, (n, len(own))) for own in found[count:]]
        return stacked(found[:count], (n,)), np.hstack(results)

    def derivatives(
        self,
        outer: _Outer,
        at: tuple[Array, Array, Array],
        weights: Array,
        typical: Array,
        first: int,
    ) -> Derivatives:
        """See `Function`. `outer` takes the variables and the weights, at the same times."""
        (w, t, _), k, r = at, self._variables, self._outputs
        n, count = len(t), len(self.operands.outputs)
        u, y = self.at(*at)
        both, weights = np.hstack([w, y]), np.hstack([weights, np.zeros((n, count))])
        found = outer(both, weights)
        # Slopes in (w, t), at first with the boxes' results held.
        slopes = np.concatenate([found.jacobian[:, :, :k], found.rate[:, :, None]], axis=2)
        through, results = found.jacobian[:, :, k:], np.zeros((n, self.results, k + 1))
        ranges = np.maximum(np.abs(np.column_stack([w, t])), typical)
        steps = []
        for call in self.calls:
            moving, rows = self._moves(first)[call.operands], _shifted(call.operands, r)
            if not moving.any():
                continue
            inward, before = slopes[:, rows], slice(call.results.start)
            if before.stop and through[:, rows, before].any():
                inward = inward + through[:, rows, before] @ results[:, before]
            own = u[:, call.operands], y[:, call.results], _sizes(inward, ranges)
            local = _differences(call).at(*own, moving)
            results[:, call.results] = local.jacobian @ inward
            steps.append((call, rows, inward[:, :, :k], local))
        hessian, pulled = np.zeros((n, k, k)), False
        for call, rows, inward, local in reversed(steps):
            pull = np.vecmat(weights, through[:, :, call.results])
            if pull.any():
                weights[:, rows], pulled = np.vecmat(pull, local.jacobian), True
                hessian += inward.mT @ local.hessian(pull) @ inward
        bends = outer(both, weights).hessian if pulled and self._is_curved else found.hessian
        hessian += bends[:, :k, :k]
        if bends[:, k:].any():
            moves = results[:, :, :k]
            mixed = bends[:, :k, k:] @ moves
            hessian += mixed + mixed.mT + moves.mT @ bends[:, k:, k:] @ moves
        slopes = slopes[:, :r] + through[:, :r] @ results
        return Derivatives(found.values[:, :r], slopes[:, :, :k], hessian, slopes[:, :, k])

    def _moves(self, first: int) -> Array:
        """Whether each operand depends on the variables from this one on, or with 0 on the time."""
        if first not in self._moving:
            degrees = self.operands.degrees(range(first, self._variables + (not first)))
            self._moving[first] = np.array(degrees) > 0
        return self._moving[first]

    @lazy
    def _is_curved(self) -> bool:
        degrees = self.outer.degrees(range(self._variables + self.results))
        return max(degrees[self._outputs :]) > 1


def _shifted(places: slice, by: int) -> slice:
    return slice(places.start + by, places.stop + by)


def _differences(call: _Call) -> Differences:
    """What is learned of a box serves every tape that calls it."""
    if call.box.differences is None:
        call.box.differences = Differences(call.box, call.operands.stop - call.operands.start)
    return call.box.differences


def _sizes(slopes: Array, ranges: Array) -> Array:
    """How far each operand (n, k) moves. One that stands still takes that of the other points."""
    found = np.matvec(np.abs(slopes), ranges)
    found[~np.isfinite(found)] = 0.0
    largest = found.max(axis=0)
    return np.maximum(found, np.where(largest > 0, _LEAST_SIZE * largest, 1.0))
