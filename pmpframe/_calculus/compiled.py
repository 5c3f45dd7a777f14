"""Exact derivatives of a tape with no opaque operation, by whichever way suits it."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.arguments import Array
from .._base.lazy import lazy
from .evaluator import Evaluator
from .function import Derivatives, input_rows
from .layers import Layers, is_mostly_linear
from .tape import Tape

# A shorter tape has no layers that are dense enough to pay.
_LONG_TAPE = 500
# Without these, no factor of the chain rule is infinite or NaN where the value is finite.
_STEEP = frozenset(
    (
        *("sqrt", "power", "log", "log1p", "exp", "expm1", "sinh", "cosh", "divide"),
        *("arcsin", "arccos", "arccosh", "arctanh", "arctan2"),
    )
)


class Compiled:
    """The derivatives of a tape with `variables` + 1 + `constants` inputs.

    The constants may differ from point to point, with the shape (n, c).

    Attributes:
        is_layered: whether `layers` is quicker than taking the operations one by one.
    """

    def __init__(self, tape: Tape, variables: int, constants: int) -> None:
        self.tape, self.variables, self.constants = tape, variables, constants
        self._evaluator = Evaluator(tape, variables, constants)
        self.is_layered = (
            len(tape.nodes) >= _LONG_TAPE and is_mostly_linear(tape) and self.layers.are_dense
        )

    @lazy
    def layers(self) -> Layers:
        """The same tape, for NumPy."""
        return Layers(self.tape, self.variables + 1 + self.constants)

    def plan(self, first: int) -> Any:
        """As `Evaluator.plan`, or None if the layers are quicker."""
        return None if self.is_layered else self._evaluator.plan(first)

    def derivatives(
        self,
        w: Array,
        t: Array,
        constants: Array,
        weights: Array,
        typical: Any = None,
        first: int = 0,
    ) -> Derivatives:
        """See `Function`."""
        if self.is_layered:
            return self.layers.derivatives(input_rows(w, t, constants), weights, self.variables)
        parts, finite = self._evaluator.derivatives(w, t, constants, weights, first)
        if not finite and any(name in _STEEP for name, _ in self.tape.nodes):
            # The plain chain rule takes 0 × inf to be NaN, and at a tie takes half of an inf.
            total = sum(part.reshape(len(w), -1).sum(axis=1) for part in parts)
            lost = ~np.isfinite(total) & np.isfinite(parts[0] + weights).all(axis=1)
            if lost.any():
                inputs = input_rows(w, t, constants)[lost]
                with np.errstate(all="ignore"):
                    again = self.layers.derivatives(inputs, weights[lost], self.variables)
                parts[1][lost], parts[2][lost], parts[3][lost] = again[1:]
        return tuple.__new__(Derivatives, parts)

    def sensitivities(self, w: Array, t: Array, constants: Array, weights: Array) -> Array:
        """The gradient of weights·F in the constants, at each point: shape (n, c)."""
        if not self.is_layered:
            found = self._evaluator.sensitivities(w, t, constants, weights)
            if np.isfinite(found).all():
                return found
        return self.layers.gradient(input_rows(w, t, constants), weights)[:, self.variables + 1 :]
