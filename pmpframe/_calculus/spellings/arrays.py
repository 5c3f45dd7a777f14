"""NumPy's functions that choose, round or test, whose own code needs numbers."""

import functools
from typing import Any

import numpy as np

from ..merging import chosen
from ..opaque import JUMP, Opaque
from ..recording import apply
from ..refusal import Untraceable
from ..symbols import ADAPTERS, ELEMENTWISE, each, elementwise, objects, wrap


def _clip(u: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for name, limits in (("maximum", (a_min, min)), ("minimum", (a_max, max))):
        for limit in limits:
            u = u if limit is None else elementwise(name, u, limit)
    return u


def _select(condlist: Any, choicelist: Any, default: Any = 0.0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = each(chosen, condition, choice, default)
    return default


def _piecewise(x: Any, condlist: Any, funclist: Any) -> Any:
    choices = [own(x) if callable(own) else own for own in funclist]
    count = len(condlist)
    return _select(condlist[::-1], choices[:count][::-1], *choices[count:])


def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    return np.abs(np.subtract(a, b)) <= atol + rtol * np.abs(b)


def _sinc(u: Any) -> Any:
    return np.where(u == 0, 1.0, np.sin(np.pi * u) / (np.pi * u))


def _full_like(a: Any, fill_value: Any) -> Any:
    if np.asarray(a).dtype not in (float, object):
        raise Untraceable("give np.full_like an array of floats")
    return np.zeros(np.shape(a)) + wrap(objects(fill_value))


def _nan_to_num(*_: Any, **__: Any) -> Any:
    raise Untraceable("write np.where instead of np.nan_to_num")  # NumPy's would do nothing.


ELEMENTWISE |= {
    name: functools.partial(apply, Opaque(JUMP, name, lambda u, own=own: 1.0 * own(u)))
    for name, own in vars(np).items()
    if name in ("trunc", "rint", "isnan", "isinf", "isfinite")
}
ELEMENTWISE |= {
    "fmod": lambda u, v: u - v * np.trunc(u / v),
    "copysign": lambda u, v: abs(u) * apply("where", v < 0, -1.0, 1.0),
}
ADAPTERS |= {
    "numpy.where": functools.partial(each, chosen),
    "numpy.clip": _clip,
    "numpy.select": _select,
    "numpy.piecewise": _piecewise,
    "numpy.round": lambda a, decimals=0: each(lambda u: round(u, decimals), a),
    "numpy.isclose": _isclose,
    "numpy.allclose": lambda *given, **options: np.all(_isclose(*given, **options)),
    "numpy.sinc": _sinc,
    "numpy.full_like": _full_like,
    "numpy.nan_to_num": _nan_to_num,
}
