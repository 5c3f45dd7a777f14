"""Complex arithmetic on pairs (real part, imaginary part) of symbols or numbers."""

from collections.abc import Callable
from typing import Any

import numpy as np

Pair = tuple[Any, Any]

# A whole power up to this one is a product, which unlike the logarithm is smooth everywhere.
_PRODUCTS = 16


def _multiply(u: Pair, v: Pair) -> Pair:
    return u[0] * v[0] - u[1] * v[1], u[0] * v[1] + u[1] * v[0]


def _divide(u: Pair, v: Pair) -> Pair:
    size = v[0] * v[0] + v[1] * v[1]
    return _multiply(u, (v[0] / size, -v[1] / size))


def _exp(u: Pair) -> Pair:
    size = np.exp(u[0])
    return size * np.cos(u[1]), size * np.sin(u[1])


def _log(u: Pair) -> Pair:
    return np.log(u[0] * u[0] + u[1] * u[1]) / 2, np.arctan2(u[1], u[0])


def _power(u: Pair, v: Pair) -> Pair:
    plain = all(isinstance(part, float) for part in v) and v[1] == 0
    if not (plain and v[0].is_integer() and abs(v[0]) <= _PRODUCTS):
        return _exp(_multiply(v, _log(u)))
    found: Pair = (1.0, 0.0)
    for _ in range(int(abs(v[0]))):
        found = _multiply(found, u)
    return found if v[0] >= 0 else _divide((1.0, 0.0), found)


def _sin(u: Pair) -> Pair:
    return np.sin(u[0]) * np.cosh(u[1]), np.cos(u[0]) * np.sinh(u[1])


def _cos(u: Pair) -> Pair:
    return np.cos(u[0]) * np.cosh(u[1]), -np.sin(u[0]) * np.sinh(u[1])


def _sinh(u: Pair) -> Pair:
    return _sin(u[::-1])[::-1]


def _cosh(u: Pair) -> Pair:
    return _cos((-u[1], u[0]))


# Each gives a pair, or one real number.
COMPLEX: dict[str, Callable[..., Any]] = {
    "add": lambda u, v: (u[0] + v[0], u[1] + v[1]),
    "subtract": lambda u, v: (u[0] - v[0], u[1] - v[1]),
    "multiply": _multiply,
    "divide": _divide,
    "power": _power,
    "negative": lambda u: (-u[0], -u[1]),
    "positive": lambda u: u,
    "conjugate": lambda u: (u[0], -u[1]),
    "square": lambda u: _multiply(u, u),
    "reciprocal": lambda u: _divide((1.0, 0.0), u),
    "absolute": lambda u: np.hypot(*u),
    "sqrt": lambda u: _power(u, (0.5, 0.0)),
    **{"exp": _exp, "log": _log, "sin": _sin, "cos": _cos, "sinh": _sinh, "cosh": _cosh},
    "tan": lambda u: _divide(_sin(u), _cos(u)),
    "tanh": lambda u: _divide(_sinh(u), _cosh(u)),
    "where": lambda c, u, v: tuple(np.where(c[0], np.array(u), np.array(v))),
}
