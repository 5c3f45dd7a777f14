"""Evaluate a tape's derivatives one operation at a time. Without the kernel, CasADi does."""

from __future__ import annotations

import threading
from functools import cache, partial
from typing import Any

import numpy as np

from .._base.arguments import Array
from .._base.deadline import keep_time
from .._base.kernels import kernel
from .._base.lazy import lazy
from .tape import UNARY, Tape

# CasADi's expressions share reference counts, and a buffer serves one caller at a time.
LOCK = threading.RLock()

_RENAMED = {"absolute": "FABS", "negative": "NEG"}
_BINARY = {
    **{"add": "ADD", "subtract": "SUB", "multiply": "MUL", "divide": "DIV", "power": "POW"},
    **{"arctan2": "ATAN2", "maximum": "FMAX", "minimum": "FMIN", "less": "LT", "less_equal": "LE"},
    **{"equal": "EQ", "not_equal": "NE", "logical_and": "AND", "logical_or": "OR"},
}
# Mapping a function costs as much as 1000 evaluations, so few batch sizes are used. Each serves up
# to so many points, with buffers for so many calls.
_BATCHES = {1: (2, 2), 36: (1300, 9), 360: (np.inf, 3)}


def casadi_codes() -> dict[str, int]:
    """CasADi's number for each operation."""
    import casadi  # It takes longer to import than most problems take to solve.

    names = {name: _RENAMED.get(name, name).replace("arc", "a").upper() for name in UNARY}
    return {name: getattr(casadi, "OP_" + own) for name, own in (names | _BINARY).items()}


@cache
def _operations() -> dict[str, Any]:
    import casadi

    # SX.unary and SX.binary skip the overload search that makes `u * v` several times slower.
    found = {
        name: partial(casadi.SX.binary if name in _BINARY else casadi.SX.unary, code)
        for name, code in casadi_codes().items()
    }
    return found | {"where": casadi.if_else, "constant": casadi.SX}


@kernel
class Evaluator:
    """For a tape with `variables` + 1 + `constants` inputs, and no opaque operation."""

    def __init__(self, tape: Tape, variables: int, constants: int) -> None:
        self.tape, self.variables, self.constants = tape, variables, constants
        self._batches: dict[tuple[str, int], _Batches] = {}

    def _expressions(self) -> tuple[Any, Any]:
        """CasADi's symbols for (w, t, constants, weights), and the outputs in terms of them."""
        import casadi

        count = self.variables + 1 + self.constants + len(self.tape.outputs)
        symbols = casadi.SX.sym("w", 1, count)
        return symbols, casadi.vcat(self.tape.replay(symbols.elements(), _operations()))

    @lazy
    def _in_constants(self) -> tuple[Any, Array]:
        """As `_compiled`, for the gradient of weights·F in the constants."""
        import casadi

        (symbols, values), first = self._expressions(), self.variables + 1
        last = first + self.constants
        constants, weights = symbols[first:last], symbols[last:]
        row = casadi.densify(casadi.gradient(casadi.mtimes(weights, values), constants))
        return casadi.Function("sensitivities", [symbols], [row]), np.arange(self.constants)

    @lazy
    def _compiled(self) -> tuple[Any, Array]:
        """One function for all nonzeros, and which of them each entry of a dense row takes."""
        import casadi

        k, r, c = self.variables, len(self.tape.outputs), self.constants
        symbols, values = self._expressions()
        point, weights = symbols[: k + 1], symbols[k + 1 + c :]
        slopes = casadi.jacobian(values, point)
        keep_time()
        hessian = casadi.jacobian(casadi.mtimes(weights, slopes), point)
        keep_time()
        # The last entry is a zero, for the dense row's structural zeros to take.
        row = casadi.veccat(values, slopes, hessian, casadi.SX(0))
        places = np.array(row.sparsity().row(), dtype=np.intp)
        sources = np.full(r * (k + 2) + (k + 1) ** 2 + 1, places.size - 1)
        sources[places] = np.arange(places.size)
        first = r * (k + 2)
        slopes, hessian = sources[r:first].reshape(-1, r).T, sources[first:-1].reshape(k + 1, -1)
        order = sources[:r], slopes[:, :k].ravel(), hessian[:k, :k].ravel(), slopes[:, k]
        return casadi.Function("derivatives", [symbols], [row]), np.concatenate(order)

    def derivatives(
        self, w: Array, t: Array, constants: Array, weights: Array, first: int
    ) -> tuple[list[Array], bool]:
        """The parts of `Function.derivatives`, and whether they are all finite."""
        (n, k), r = w.shape, weights.shape[1]
        dense = self._run("_compiled", w, t, constants, weights)
        jacobian = dense[:, r : r + r * k].reshape(n, r, k)
        hessian = dense[:, r + r * k : -r].reshape(n, k, k)
        return [dense[:, :r], jacobian, hessian, dense[:, -r:]], bool(np.isfinite(dense.sum()))

    def plan(self, first: int) -> Any:
        """The library's `Plan` of the derivatives from this variable on. The twin has none."""
        return None

    def listed(self) -> Any:
        """As `plan(0)`, of a tape that may have look-ups. The twin's can only be exported."""
        from .listing import listing

        with LOCK:
            sizes = self.variables, self.constants
            return listing(self.tape, sizes, _operations(), casadi_codes())

    def sensitivities(self, w: Array, t: Array, constants: Array, weights: Array) -> Array:
        """The gradient of weights·F in the constants, at each point: shape (n, c)."""
        return self._run("_in_constants", w, t, constants, weights)

    def _run(self, name: str, w: Array, t: Array, constants: Array, weights: Array) -> Array:
        """The dense rows of the compiled function of this name, one for each point."""
        n = len(w)
        size = next(size for size, (most, _) in _BATCHES.items() if n <= most)
        with LOCK:
            function, sources = getattr(self, name)
            if (name, size) not in self._batches:
                self._batches[name, size] = _Batches(function, size)
            batches = self._batches[name, size]
            if n <= batches.capacity:
                return batches.run(w, t, constants, weights).take(sources, axis=1)
            dense = np.empty((n, sources.size))
            for start in range(0, n, batches.capacity):
                part = slice(start, start + batches.capacity)
                own = constants[part] if constants.ndim > 1 else constants
                nonzeros = batches.run(w[part], t[part], own, weights[part])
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
