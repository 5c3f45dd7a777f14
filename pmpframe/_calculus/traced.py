"""Exact derivatives of a tape, built and evaluated by CasADi."""

import threading
from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from typing import Any

import casadi
import numpy as np

from .._arguments import Array
from .function import Derivatives
from .tape import STEPS, UNARY, Tape

# CasADi's expressions share reference counts, and a buffer serves one caller at a time.
_LOCK = threading.RLock()

_RENAMED = {"absolute": "FABS", "negative": "NEG"}
_BINARY = {
    **{"add": "ADD", "subtract": "SUB", "multiply": "MUL", "divide": "DIV", "power": "POW"},
    **{"arctan2": "ATAN2", "maximum": "FMAX", "minimum": "FMIN", "less": "LT", "less_equal": "LE"},
    **{"equal": "EQ", "not_equal": "NE", "logical_and": "AND", "logical_or": "OR"},
}


def _code(name: str) -> int:
    return getattr(casadi, "OP_" + _RENAMED.get(name, name).replace("arc", "a").upper())


# SX.unary and SX.binary skip the overload search that makes `u * v` several times slower.
_CASADI = {
    **{name: partial(casadi.SX.unary, _code(name)) for name in UNARY},
    **{name: partial(casadi.SX.binary, _code(code)) for name, code in _BINARY.items()},
    "where": casadi.if_else,
    "constant": casadi.SX,
}


class TracedFunction:
    """A `Function` given by a tape with `variables` + 1 + `constants` inputs."""

    def __init__(self, tape: Tape, variables: int, constants: int) -> None:
        self.tape, self.variables, self.constants = tape, variables, constants
        self._buffers: dict[int, Any] = {}

    def values(self, inputs: Sequence[Any]) -> list[Any]:
        """See `Function`."""
        return self.tape.replay(inputs)

    def degrees(self, variables: Iterable[int]) -> list[float]:
        """See `Function`."""
        return self.tape.degrees(variables)

    def may_jump(self, variables: Iterable[int]) -> bool:
        """See `Function`."""
        steps = tuple(i for i, (name, _) in enumerate(self.tape.nodes) if name in STEPS)
        return bool(steps) and any(Tape(self.tape.nodes, steps).degrees(variables))

    @cached_property
    def _compiled(self) -> tuple[Any, Array]:
        """One function for all nonzeros, and where each belongs in a dense row."""
        k, r = self.variables, len(self.tape.outputs)
        point, constants = casadi.SX.sym("w", k + 1), casadi.SX.sym("c", self.constants)
        weights = casadi.SX.sym("l", r)
        inputs = casadi.vertsplit(point) + (casadi.vertsplit(constants) if self.constants else [])
        values = casadi.vcat(self.tape.replay(inputs, _CASADI))
        jacobian = casadi.jacobian(values, point)
        gradient = casadi.mtimes(jacobian.T, weights)[:k]
        hessian = casadi.jacobian(gradient, casadi.vcat(inputs[:k]))
        row = casadi.vcat([values, casadi.vec(jacobian.T), casadi.vec(hessian)])
        function = casadi.Function("derivatives", [casadi.vcat([point, constants, weights])], [row])
        return function, np.array(row.sparsity().row(), dtype=np.intp)

    def derivatives(
        self, w: Array, t: Array, constants: Array, weights: Array, typical: Array, first: int = 0
    ) -> Derivatives:
        """See `Function`."""
        (n, k), r = w.shape, weights.shape[1]
        # Mapping a function costs as much as 1000 evaluations, so few batch sizes are used.
        batch = 1 if n <= 4 else 24 if n <= 960 else 480
        padded = -(-n // batch) * batch
        rows = np.zeros((padded, k + 1 + constants.size + r))
        rows[:n, :k], rows[:n, k], rows[:n, k + 1 : -r], rows[:n, -r:] = w, t, constants, weights
        with _LOCK:
            function, places = self._compiled
            if batch not in self._buffers:
                self._buffers[batch] = (function if batch == 1 else function.map(batch)).buffer()
            buffer, run = self._buffers[batch]
            nonzeros = np.empty((padded, places.size))
            for start in range(0, padded, batch):
                buffer.set_arg(0, rows[start : start + batch].data)
                buffer.set_res(0, nonzeros[start : start + batch].data)
                run()
        dense = np.zeros((n, r * (k + 2) + k * k))
        dense[:, places] = nonzeros[:n]
        jacobian = dense[:, r : r * (k + 2)].reshape(n, r, k + 1)
        hessian = dense[:, r * (k + 2) :].reshape(n, k, k)
        return Derivatives(dense[:, :r], jacobian[:, :, :k], hessian, jacobian[:, :, k])
