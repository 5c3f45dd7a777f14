"""Python's own: `math`, `cmath`, and the built-in functions that want plain numbers."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..gaps import known, raising
from ..symbols import ADAPTERS, Complex, Symbol, each, elementwise, holds_symbols, objects

_SAME = (
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "exp2", "expm1", "log1p", "log2"),
    *("log10", "sqrt", "cbrt", "fabs", "floor", "ceil", "trunc", "degrees", "radians", "fmod"),
    *("copysign", "isnan", "isinf", "isfinite", "erf", "erfc", "gamma"),
)
_RENAMED = {
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    **{"pow": "power", "lgamma": "gammaln"},
}


def _one(value: Any) -> Any:
    """As `float` does: the only entry, and of no narrower type."""
    value = objects(value).item()
    return Symbol(value.recorder, value.index) if isinstance(value, Symbol) else value


def _math(name: str, *operands: Any) -> Any:
    return raising(elementwise(name, *map(_one, operands)))


def _log(u: Any, base: Any = None) -> Any:
    return _math("log", u) if base is None else _math("log", u) / _math("log", base)


def _cmath(name: str, u: Any) -> Any:
    return elementwise(name, _complex(u))


def _complex(real: Any, imag: Any = 0.0) -> Any:
    found = _one(real) + 1j * _one(imag)
    return Complex(found.real, found.imag)


def _hypot(*sides: Any) -> Any:
    return np.sqrt(sum(_one(side) ** 2 for side in sides))


def _unless_numbers(own: Callable[..., Any], adapter: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *given, **named: (adapter if holds_symbols(given) else own)(*given, **named)


def _extreme(own: Callable[..., Any], name: str, *given: Any, **options: Any) -> Any:
    values = list(given[0] if len(given) == 1 else given)
    if "key" in options or not holds_symbols(values) or any(np.size(v) != 1 for v in values):
        return own(values, **options)

    def kept(best: Any, value: Any) -> Any:
        """Python keeps the earlier of two values, unless the later one compares as better."""
        if isinstance(value, np.ndarray):
            return each(kept, best, value)
        return elementwise(name, best, known(value, best))

    return functools.reduce(kept, values)


def _angle(z: Any, deg: bool = False) -> Any:
    return np.arctan2(np.imag(z), np.real(z)) * (180 / math.pi if deg else 1.0)


ADAPTERS |= {f"math.{name}": functools.partial(_math, name) for name in _SAME}
ADAPTERS |= {f"math.{name}": functools.partial(_math, own) for name, own in _RENAMED.items()}
ADAPTERS |= {
    f"cmath.{name}": functools.partial(_cmath, name)
    for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh")
}
ADAPTERS |= {
    "math.log": _log,
    "math.hypot": _hypot,
    "math.dist": lambda p, q: _hypot(*(u - v for u, v in zip(p, q, strict=True))),
    "math.fsum": sum,
    "cmath.phase": _angle,
    "cmath.polar": lambda z: (abs(z), _angle(z)),
    "cmath.rect": lambda size, angle: size * np.exp(1j * angle),
    "numpy.angle": _angle,
    "numpy.float64": lambda value: 1.0 * value if np.ndim(value) else _one(value),
    "numpy.complex128": _complex,
    "numpy.int64": functools.partial(_math, "trunc"),
    "builtins.float": _unless_numbers(float, _one),
    "builtins.int": _unless_numbers(int, functools.partial(_math, "trunc")),
    "builtins.complex": _unless_numbers(complex, _complex),
    "builtins.max": functools.partial(_extreme, max, "maximum"),
    "builtins.min": functools.partial(_extreme, min, "minimum"),
}
