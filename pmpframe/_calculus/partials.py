"""The first and second derivatives of each of a tape's operations, in NumPy."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._base.arguments import Array

# One first derivative for each operand, and the second ones (i ≤ j) that are not zero.
Partials = tuple[Sequence[Any], dict[tuple[int, int], Any]]

# Of the operand u and the result f: the slope s, and the second derivative given that too.
UNARY_PARTIALS: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "sin": (lambda u, f: np.cos(u), lambda u, f, s: -f),
    "cos": (lambda u, f: -np.sin(u), lambda u, f, s: -f),
    "tan": (lambda u, f: 1 + f * f, lambda u, f, s: 2 * f * s),
    "arcsin": (lambda u, f: 1 / np.sqrt(1 - u * u), lambda u, f, s: u * s**3),
    "arccos": (lambda u, f: -1 / np.sqrt(1 - u * u), lambda u, f, s: u * s**3),
    "arctan": (lambda u, f: 1 / (1 + u * u), lambda u, f, s: -2 * times(u, s * s)),
    "sinh": (lambda u, f: np.cosh(u), lambda u, f, s: f),
    "cosh": (lambda u, f: np.sinh(u), lambda u, f, s: f),
    "tanh": (lambda u, f: 1 - f * f, lambda u, f, s: -2 * f * s),
    "arcsinh": (lambda u, f: 1 / np.sqrt(1 + u * u), lambda u, f, s: -u * s**3),
    "arccosh": (lambda u, f: 1 / np.sqrt(u * u - 1), lambda u, f, s: -u * s**3),
    "arctanh": (lambda u, f: 1 / (1 - u * u), lambda u, f, s: 2 * u * s * s),
    "exp": (lambda u, f: f, lambda u, f, s: s),
    "expm1": (lambda u, f: np.exp(u), lambda u, f, s: s),
    "log": (lambda u, f: 1 / u, lambda u, f, s: -s * s),
    "log1p": (lambda u, f: 1 / (1 + u), lambda u, f, s: -s * s),
    "sqrt": (lambda u, f: 0.5 / f, lambda u, f, s: -2 * s**3),
}


def times(u: Any, v: Any) -> Array:
    """u × v, where zero times anything is zero."""
    product = np.asarray(u * v)
    if np.isnan(product).any():
        return np.where((u == 0) | (v == 0), 0.0, product)
    return product


def partials(name: str, f: Array, *operands: Array) -> Partials:
    """Those of the operation `name`, whose result is f. At a tie, the last operand is taken."""
    u, v = operands[0], operands[-1]
    if name in UNARY_PARTIALS:
        slope = UNARY_PARTIALS[name][0](u, f)
        return [slope], {(0, 0): UNARY_PARTIALS[name][1](u, f, slope)}
    match name:
        case "multiply":
            return [v, u], {(0, 1): 1.0}
        case "divide":
            return [1 / v, -f / v], {(0, 1): -1 / v / v, (1, 1): 2 * f / v / v}
        case "power":
            log, lower = np.log(u), u ** (v - 1)
            return [times(v, lower), times(f, log)], {
                (0, 0): times(v * (v - 1), u ** (v - 2)),
                (0, 1): times(lower, 1 + v * log),
                (1, 1): times(f, log * log),
            }
        case "arctan2":
            a, b = (times(each, 1 / (u * u + v * v)) for each in (v, -u))
            return [a, b], {(0, 0): 2 * a * b, (0, 1): b * b - a * a, (1, 1): -2 * a * b}
        case "absolute":
            return [np.sign(u)], {}
        case "maximum" | "minimum":
            return [1.0 * (f != v), 1.0 * (f == v)], {}
        case "where":
            return [0.0, 1.0 * (u != 0), 1.0 * (u == 0)], {}
    return [0.0] * len(operands), {}  # The rest are steps.
