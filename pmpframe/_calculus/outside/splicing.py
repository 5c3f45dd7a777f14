"""Take the black boxes out of a tape, and join their derivatives to the rest's by the chain rule.

Their results become further variables, and their operands further outputs. So a box's second
derivatives are needed only as one weighted sum, and all around it stays exact.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._base.arguments import Array
from ..._base.lazy import lazy
from ..function import Derivatives, Linearized, stacked
from ..opaque import Result, is_box
from ..symbols import Recorder
from ..tape import LEAVES, Node, Tape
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
        self._moving: dict[tuple[int, ...], Array] = {}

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

    def moved_by(self, box: BlackBox, inputs: Iterable[int]) -> Array:
        """Whether each of its operands (k,) depends on these inputs."""
        if (key := tuple(inputs)) not in self._moving:
            self._moving[key] = np.array(self.operands.degrees(key)) > 0
        return self._moving[key][next(call.operands for call in self.calls if call.box is box)]

    def linearized(
        self,
        outer: _Outer,
        at: tuple[Array, Array, Array],
        weights: Array,
        typical: Array,
        first: int,
    ) -> Linearized:
        """See `Function`."""
        (w, t, _), (u, y), k, r = at, self.at(*at), self._variables, self._outputs
        both, weights = np.hstack([w, y]), np.hstack([weights, np.zeros_like(u)])
        found, variables = outer(both, weights), range(first, k + (not first))
        # Slopes in those variables, at first with the boxes' results held.
        slopes, through = found.jacobian[:, :, first:k], found.jacobian[:, :, k:]
        if not first:
            slopes = np.concatenate([slopes, found.rate[:, :, None]], axis=2)
        ranges = np.maximum(np.abs(np.column_stack([w, t])), typical)[:, variables]
        results, steps = np.zeros((len(t), self.results, len(variables))), []
        for call in self.calls:
            moving, rows = self.moved_by(call.box, variables), _shifted(call.operands, r)
            if not moving.any():
                continue
            inward, before = slopes[:, rows], slice(call.results.start)
            if before.stop and through[:, rows, before].any():
                inward = inward + through[:, rows, before] @ results[:, before]
            own = u[:, call.operands], y[:, call.results], _sizes(inward, ranges)
            own[0][np.isnan(own[1]).all(axis=1)] = np.nan  # As where its gate is shut.
            local = _differences(call).at(*own, moving)
            np.matmul(local.jacobian, inward, out=results[:, call.results])
            steps.append((call, rows, inward[:, :, : k - first], local))

        def hessian(whole: bool = True) -> Array:
            own, pulled = np.zeros((len(t), k, k)), False
            part, moves = own[:, first:, first:], results[:, :, : k - first]
            for call, rows, inward, local in reversed(steps):
                if (pull := np.vecmat(weights, through[:, :, call.results])).any():
                    weights[:, rows], pulled = np.vecmat(pull, local.jacobian), True
                    part += inward.mT @ local.hessian(pull) @ inward if whole else 0.0
            bends = outer(both, weights).hessian if pulled and self._is_curved else found.hessian
            part += bends[:, first:k, first:k]
            if self._bends_results:
                mixed = bends[:, first:k, k:] @ moves
                part += mixed + mixed.mT + moves.mT @ bends[:, k:, k:] @ moves
            return own

        total = np.zeros((len(t), r, k + 1))
        total[:, :, first : variables.stop] = slopes[:, :r] + through[:, :r] @ results
        return Linearized(found.values[:, :r], total[:, :, :k], hessian, total[:, :, k])

    @lazy
    def _bends_results(self) -> bool:
        """Whether any output may be more than a sum of the boxes' results and of other terms."""
        results = range(self._variables, self._variables + self.results)
        felt = self.outer.node_degrees(results)
        return not all(
            name in ("add", "subtract", "negative", "input")
            or (name == "multiply" and "constant" in (self.outer.nodes[i][0] for i in operands))
            for (name, operands), degree in zip(self.outer.nodes, felt, strict=True)
            if degree
        )

    @lazy
    def _is_curved(self) -> bool:
        degrees = self.outer.degrees(range(self._variables + self.results))
        return max(degrees[self._outputs :]) > 1


def outlined(tape: Tape) -> Tape:
    """A tape of the same degrees, where it counts that some boxes are `affine`. It cannot run."""
    recorder, found = Recorder(), list[Any]()
    for name, operands in tape.nodes:
        own = () if name in LEAVES else [found[i] for i in operands[: -1 if is_box(name) else None]]
        if is_box(name):
            linear = [own[j] for j in name.affine]
            rest = [each for j, each in enumerate(own) if j not in name.affine]
            factor = recorder.add(name, tuple(map(recorder.place, [0.0, *rest])))
            found.append(factor * sum(linear, 1.0))
        elif isinstance(name, Result) and is_box(tape.nodes[operands[0]][0]):
            found += own
        else:
            found.append(recorder.add(name, tuple(map(recorder.place, own)) or operands))
    return recorder.finish([found[i] for i in tape.outputs])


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
