"""Evaluate and differentiate a tape in NumPy, with its linear parts as matrix products.

That is far quicker than one scalar operation after another if those parts are dense, as in a neural
network. And here a factor of zero in the chain rule wins over an infinite one, so a derivative
exists wherever the function is flat, as √max(u, 0) is for u < 0.
"""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.arguments import Array
from .._base.deadline import keep_time
from .function import Derivatives, stacked
from .partials import partials, times
from .tape import LEAVES, NUMPY, Tape

# Points are taken a part at a time, so that the slopes of all rows stay this small.
_ELEMENTS = 500_000
# Layers pay if the operands of the nonlinear operations have so many terms, and so many each.
_MANY_TERMS, _DENSE = 256, 4


class _Affine(NamedTuple):
    """rows ↦ matrix × rows[columns] + offset."""

    matrix: Any
    columns: Array
    offset: Array

    def linear(self, rows: Array) -> Array:
        flat = rows[self.columns].reshape(len(self.columns), rows[0].size)
        return (self.matrix @ flat).reshape(-1, *rows.shape[1:])

    def at(self, rows: Array) -> Array:
        return self.linear(rows) + self.offset


class _Layer(NamedTuple):
    """Operations of one kind that do not depend on each other, and the rows of their results."""

    name: str
    operands: list[_Affine]
    rows: slice


class Layers:
    """A tape with no opaque operation. A row holds an input, or a nonlinear operation's result."""

    def __init__(self, tape: Tape, inputs: int) -> None:
        self._tape, self._inputs, self._size = tape, inputs, inputs
        self._terms = [_linear_terms(tape, i) for i in range(len(tape.nodes))]
        self._rows = {i: own[0] for i, (name, own) in enumerate(tape.nodes) if name == "input"}
        self._layers: list[_Layer] = []
        for (_, name), nodes in sorted(self._groups().items()):
            sides = zip(*map(self._operands, nodes), strict=True)
            rows = slice(self._size, self._size + len(nodes))
            self._layers.append(_Layer(name, list(map(self._affine, sides)), rows))
            self._rows |= zip(nodes, range(rows.start, rows.stop), strict=True)
            self._size = rows.stop
        self._outputs = self._affine(tape.outputs)

    @property
    def are_dense(self) -> bool:
        """Whether this way is the quicker one."""
        operands = [each for layer in self._layers for each in layer.operands]
        terms = sum(each.matrix.size for each in operands)
        return terms >= max(_MANY_TERMS, _DENSE * sum(len(each.offset) for each in operands))

    def _groups(self) -> dict[tuple[int, str], list[int]]:
        depths: list[int] = []
        groups = defaultdict(list)
        for i, (name, operands) in enumerate(self._tape.nodes):
            depths.append(0 if name in LEAVES else max(depths[j] for j in operands))
            if name not in LEAVES and self._terms[i] is None:
                depths[i] += 1
                groups[depths[i], name].append(i)
        return groups

    def _operands(self, node: int) -> tuple[int, ...]:
        name, operands = self._tape.nodes[node]
        flat_first = self._tape.nodes[operands[0]][0] == "constant"
        return operands[::-1] if name in ("maximum", "minimum") and flat_first else operands

    def _affine(self, nodes: Sequence[int]) -> _Affine:
        from scipy import sparse

        keep_time()
        entries, offset = [], np.zeros((len(nodes), 1))
        for k, node in enumerate(nodes):
            for i, weight in self._expanded(node):
                if i in self._rows:
                    entries.append((weight, k, self._rows[i]))
                else:
                    offset[k] += weight * self._tape.nodes[i][1][0]
        weights, *places = np.reshape(entries, (-1, 3)).T
        columns, across = np.unique(places[1].astype(int), return_inverse=True)
        shape = len(nodes), len(columns)
        matrix = sparse.csr_array((weights, (places[0].astype(int), across)), shape=shape)
        # A stored zero would spread one row's NaN to the others.
        full = matrix.size == len(nodes) * len(columns)
        return _Affine(matrix.toarray() if full else matrix, columns, offset)

    def _expanded(self, node: int) -> Iterator[tuple[int, float]]:
        """The rows' nodes and the constants that this node is a sum of, with their weights."""
        weights, waiting = {node: 1.0}, [-node]
        while waiting:  # Later nodes go first, so each comes once.
            i = -heapq.heappop(waiting)
            if (terms := self._terms[i]) is None:
                yield i, weights[i]
            for j, factor in terms or ():
                if j not in weights:
                    heapq.heappush(waiting, -j)
                weights[j] = weights.get(j, 0.0) + factor * weights[i]

    def _forward(self, points: Array) -> tuple[Array, list[list[Array]]]:
        """All rows at `points` (n, inputs), and each layer's operands."""
        keep_time()
        rows, seen = np.empty((self._size, len(points))), []
        rows[: self._inputs] = points.T
        for name, operands, own in self._layers:
            seen.append([each.at(rows) for each in operands])
            rows[own] = NUMPY[name](*seen[-1])
        return rows, seen

    def _parts(self, count: int, width: int) -> list[slice]:
        size = max(_ELEMENTS // (self._size * width), 1)
        return [slice(start, start + size) for start in range(0, max(count, 1), size)]

    def values(self, inputs: Sequence[Any]) -> list[Any]:
        """The outputs, from one array or number per input, broadcast together."""
        shape = np.broadcast_shapes(*map(np.shape, inputs))
        points = stacked(list(inputs), shape).reshape(-1, len(inputs))
        parts = (self._forward(points[part])[0] for part in self._parts(len(points), 1))
        found = np.hstack(list(map(self._outputs.at, parts)))
        return list(found.reshape(len(found), *shape))

    def derivatives(self, points: Array, weights: Array, variables: int) -> Derivatives:
        """See `Function`. The inputs (n, inputs) begin with the variables and the time."""
        parts = self._parts(len(points), variables + 1)
        found = [self._derivatives(points[part], weights[part], variables) for part in parts]
        return Derivatives(*map(np.concatenate, zip(*found, strict=True)))

    def gradient(self, points: Array, weights: Array) -> Array:
        """That of weights·F in all inputs, at each point: shape (n, inputs)."""
        found = []
        for part in self._parts(len(points), 1):
            local = self._partials(*self._forward(points[part]))
            found.append(self._backward(local, weights[part])[: self._inputs].T)
        return np.concatenate(found)

    def _partials(self, rows: Array, seen: list[list[Array]]) -> list[Any]:
        pairs = zip(self._layers, seen, strict=True)
        return [partials(layer.name, rows[layer.rows], *own) for layer, own in pairs]

    def _backward(self, local: list[Any], weights: Array) -> Array:
        """The slope of weights·F in each row."""
        adjoint = np.zeros((self._size, len(weights)))
        adjoint[self._outputs.columns] = self._outputs.matrix.T @ weights.T
        for (_, operands, own), (firsts, _) in zip(self._layers[::-1], local[::-1], strict=True):
            for each, slope in zip(operands, firsts, strict=True):
                adjoint[each.columns] += each.matrix.T @ times(adjoint[own], slope)
        return adjoint

    def _derivatives(self, points: Array, weights: Array, k: int) -> Derivatives:
        rows, seen = self._forward(points)
        local, n = self._partials(rows, seen), len(points)
        adjoint, hessian = self._backward(local, weights), np.zeros((n, k + 1, k + 1))
        slopes = np.zeros((self._size, n, k + 1))
        slopes[: k + 1] = np.eye(k + 1)[:, None]
        for (_, operands, own), (firsts, seconds) in zip(self._layers, local, strict=True):
            moves = {i: each.linear(slopes) for i, each in enumerate(operands) if each.columns.size}
            for i, move in moves.items():
                slopes[own] += times(np.asarray(firsts[i])[..., None], move)
            for (i, j), second in seconds.items():
                if i in moves and j in moves:
                    term = _outer_sum(times(adjoint[own], second), moves[i], moves[j])
                    hessian += term if i == j else term + term.mT
        jacobian = self._outputs.linear(slopes).swapaxes(0, 1)
        values = self._outputs.at(rows).T
        return Derivatives(values, jacobian[:, :, :k], hessian[:, :k, :k], jacobian[:, :, k])


def is_mostly_linear(tape: Tape) -> bool:
    """Whether enough of its operations are sums for layers to pay. That is quick to tell."""
    operations = [i for i, (name, _) in enumerate(tape.nodes) if name not in LEAVES]
    others = sum(_linear_terms(tape, i) is None for i in operations)
    return len(operations) >= _DENSE * others


def _outer_sum(factors: Array, u: Array, v: Array) -> Array:
    """Σ factor × u vᵀ over the first axis of factors (g, n) and u, v (g, n, k): (n, k, k)."""
    left = times(factors[:, :, None], u)
    found = left.transpose(1, 2, 0) @ v.swapaxes(0, 1)
    if np.isnan(found).any():
        return sum(times(p[:, :, None], q[:, None]) for p, q in zip(left, v, strict=True))  # type: ignore[return-value]
    return found


def _linear_terms(tape: Tape, node: int) -> list[tuple[int, float]] | None:
    """The node's operands with their weights, if it is such a sum."""
    name, operands = tape.nodes[node]
    if name in ("add", "subtract"):
        return [(operands[0], 1.0), (operands[1], 1.0 if name == "add" else -1.0)]
    if name == "negative":
        return [(operands[0], -1.0)]
    if name in ("multiply", "divide"):
        for i, j in (operands, operands[::-1])[: 1 + (name == "multiply")]:
            kind, (number, *_) = tape.nodes[j]
            if kind == "constant" and number:
                return [(i, number if name == "multiply" else 1 / number)]
    return None
