"""Exact derivatives of a tape, built and evaluated by CasADi."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any

import casadi
import numpy as np

from .._base.arguments import Array
from .._base.deadline import keep_time
from .calm import calm_stretches
from .flips import flip_times
from .function import Derivatives
from .tape import UNARY, Node, Tape

# CasADi's expressions share reference counts, and a buffer serves one caller at a time.
_LOCK = threading.RLock()

_RENAMED = {"absolute": "FABS", "negative": "NEG"}
_BINARY = {
    **{"add": "ADD", "subtract": "SUB", "multiply": "MUL", "divide": "DIV", "power": "POW"},
    **{"arctan2": "ATAN2", "maximum": "FMAX", "minimum": "FMIN", "less": "LT", "less_equal": "LE"},
    **{"equal": "EQ", "not_equal": "NE", "logical_and": "AND", "logical_or": "OR"},
}
# An affine tape of up to so many operations is replayed rather than compiled.
_SHORT_TAPE = 24
# Mapping a function costs as much as 1000 evaluations, so few batch sizes are used. Each serves up
# to so many points, with buffers for so many calls.
_BATCHES = {1: (2, 2), 36: (1300, 9), 360: (np.inf, 3)}


def _code(name: str) -> int:
    return getattr(casadi, "OP_" + _RENAMED.get(name, name).replace("arc", "a").upper())


# SX.unary and SX.binary skip the overload search that makes `u * v` several times slower.
_CASADI = {
    **{name: partial(casadi.SX.unary, _code(name)) for name in UNARY},
    **{name: partial(casadi.SX.binary, _code(code)) for name, code in _BINARY.items()},
    "where": casadi.if_else,
    "constant": casadi.SX,
}
_ZERO = casadi.SX(0)


def traced(tape: Tape, variables: int, constants: int) -> TracedFunction:
    """The function of this tape. An equal tape's compiled derivatives are used again."""
    return remembered(tuple(tape.nodes), tape.outputs, variables, constants)


@lru_cache(maxsize=64)
def remembered(
    nodes: tuple[Node, ...], outputs: tuple[int, ...], variables: int, constants: int
) -> TracedFunction:
    """The store behind `traced`. Benchmarks clear it, so that compiling counts."""
    return TracedFunction(Tape(nodes, outputs), variables, constants)


class TracedFunction:
    """A `Function` given by a tape with `variables` + 1 + `constants` inputs."""

    def __init__(self, tape: Tape, variables: int, constants: int) -> None:
        self.tape, self.variables, self.constants = tape, variables, constants
        self._batches: dict[tuple[str, int], _Batches] = {}
        self._degrees: dict[tuple[int, ...], list[float]] = {}

    def values(self, inputs: Sequence[Any]) -> list[Any]:
        """See `Function`."""
        return self.tape.replay(inputs)

    def degrees(self, variables: Iterable[int]) -> list[float]:
        """See `Function`."""
        if (key := tuple(variables)) not in self._degrees:
            self._degrees[key] = self.tape.degrees(key)
        return self._degrees[key]

    def may_use(self, operations: Sequence[str], variables: Iterable[int]) -> bool:
        """See `Function`."""
        uses = tuple(i for i, (name, _) in enumerate(self.tape.nodes) if name in operations)
        return bool(uses) and any(Tape(self.tape.nodes, uses).degrees(variables))

    def flips(
        self,
        operations: Sequence[str],
        inputs_at: Callable[[Array], Sequence[Any]],
        span: float,
        ignored: Iterable[int],
    ) -> Array:
        """See `Function`."""
        return flip_times(self.tape, operations, inputs_at, span, ignored)

    def calm(self, inputs: Sequence[Any], moving: Iterable[int], count: int) -> Array:
        """See `Function`."""
        return calm_stretches(self.tape, inputs, moving, count)

    @cached_property
    def _slopes(self) -> Array | None:
        """The Jacobian (1, r, k + 1) of a short affine tape, which is not worth compiling."""
        inputs = self.variables + 1
        if (
            self.constants
            or len(self.tape.nodes) > _SHORT_TAPE
            or max(self.tape.degrees(range(inputs))) > 1
        ):
            return None
        # So long a step drowns the constant term, and so leaves the slope exact.
        step = 2.0**200
        columns = self.tape.replay(list(step * np.eye(inputs, inputs + 1)))
        values = np.array([column + np.zeros(inputs + 1) for column in columns])
        return ((values[:, :-1] - values[:, -1:]) / step)[None]

    def _expressions(self) -> tuple[Any, Any]:
        """CasADi's symbols for (w, t, constants, weights), and the outputs in terms of them."""
        count = self.variables + 1 + self.constants + len(self.tape.outputs)
        symbols = casadi.SX.sym("w", 1, count)
        return symbols, casadi.vcat(self.tape.replay(symbols.elements(), _CASADI))

    @cached_property
    def _in_constants(self) -> tuple[Any, Array]:
        """As `_compiled`, for the gradient of weights·F in the constants."""
        (symbols, values), first = self._expressions(), self.variables + 1
        last = first + self.constants
        constants, weights = symbols[first:last], symbols[last:]
        row = casadi.densify(casadi.gradient(casadi.mtimes(weights, values), constants))
        return casadi.Function("sensitivities", [symbols], [row]), np.arange(self.constants)

    @cached_property
    def _compiled(self) -> tuple[Any, Array]:
        """One function for all nonzeros, and which of them each entry of a dense row takes."""
        k, r, c = self.variables, len(self.tape.outputs), self.constants
        symbols, values = self._expressions()
        point, weights = symbols[: k + 1], symbols[k + 1 + c :]
        slopes = casadi.jacobian(values, point)
        keep_time()
        hessian = casadi.jacobian(casadi.mtimes(weights, slopes), point)
        keep_time()
        # The last entry is a zero, for the dense row's structural zeros to take.
        row = casadi.veccat(values, slopes, hessian, _ZERO)
        places = np.array(row.sparsity().row(), dtype=np.intp)
        sources = np.full(r * (k + 2) + (k + 1) ** 2 + 1, places.size - 1)
        sources[places] = np.arange(places.size)
        first = r * (k + 2)
        slopes, hessian = sources[r:first].reshape(-1, r).T, sources[first:-1].reshape(k + 1, -1)
        order = sources[:r], slopes[:, :k].ravel(), hessian[:k, :k].ravel(), slopes[:, k]
        return casadi.Function("derivatives", [symbols], [row]), np.concatenate(order)

    def derivatives(
        self, w: Array, t: Array, constants: Array, weights: Array, typical: Array, first: int = 0
    ) -> Derivatives:
        """See `Function`."""
        (n, k), r = w.shape, weights.shape[1]
        if n == 1 and self._slopes is not None:
            values = np.array([self.tape.replay([*w[0].tolist(), t[0]])])
            return Derivatives(
                values, self._slopes[:, :, :k], np.zeros((1, k, k)), self._slopes[:, :, k]
            )
        dense = self._run("_compiled", w, t, constants, weights)
        jacobian = dense[:, r : r + r * k].reshape(n, r, k)
        hessian = dense[:, r + r * k : -r].reshape(n, k, k)
        return Derivatives(dense[:, :r], jacobian, hessian, dense[:, -r:])

    def sensitivities(self, w: Array, t: Array, constants: Array, weights: Array) -> Array:
        """See `Function`."""
        return self._run("_in_constants", w, t, constants, weights).sum(axis=0)

    def _run(self, name: str, w: Array, t: Array, constants: Array, weights: Array) -> Array:
        """The dense rows of the compiled function of this name, one for each point."""
        n = len(w)
        size = next(size for size, (most, _) in _BATCHES.items() if n <= most)
        with _LOCK:
            function, sources = getattr(self, name)
            if (name, size) not in self._batches:
                self._batches[name, size] = _Batches(function, size)
            batches = self._batches[name, size]
            if n <= batches.capacity:
                return batches.run(w, t, constants, weights).take(sources, axis=1)
            dense = np.empty((n, sources.size))
            for start in range(0, n, batches.capacity):
                part = slice(start, start + batches.capacity)
                nonzeros = batches.run(w[part], t[part], constants, weights[part])
                nonzeros.take(sources, axis=1, out=dense[part], mode="clip")
            return dense


class _Batches:
    """Arrays that CasADi reads and writes in place, `size` points to a call."""

    def __init__(self, function: Any, size: int) -> None:
        self._function, self._size = function if size == 1 else function.map(size), size
        self.capacity = size * _BATCHES[size][1]
        self._inputs = np.zeros((self.capacity, function.nnz_in(0)))
        self._outputs = np.empty((self.capacity, function.nnz_out(0)))
        self._calls: list[tuple[Any, Any]] = []

    def run(self, w: Array, t: Array, constants: Array, weights: Array) -> Array:
        """The nonzeros at up to `capacity` points. The next run overwrites them."""
        (n, k), r, size = w.shape, weights.shape[1], self._size
        inputs = self._inputs[:n]
        inputs[:, :k], inputs[:, k], inputs[:, -r:] = w, t, weights
        if constants.size:
            inputs[:, k + 1 : -r] = constants
        for i in range(-(-n // size)):
            if i == len(self._calls):
                self._calls.append(self._function.buffer())
                self._calls[i][0].set_arg(0, self._inputs[i * size : (i + 1) * size].data)
                self._calls[i][0].set_res(0, self._outputs[i * size : (i + 1) * size].data)
            keep_time()
            self._calls[i][1]()
        return self._outputs[:n]
