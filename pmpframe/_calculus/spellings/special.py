"""Special functions: SciPy gives their values, and formulas their derivatives."""

import functools
import importlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..opaque import SMOOTH, Opaque
from ..recording import apply
from ..refusal import Untraceable
from ..symbols import ADAPTERS, ELEMENTWISE, Symbol, each, elementwise, objects, wrap

_ROOT_PI, _ROOT_TWO_PI = math.sqrt(math.pi), math.sqrt(2 * math.pi)


def _special() -> Any:
    return importlib.import_module("scipy.special")


def _bell(u: Any, height: float, width: float) -> tuple[Any, Any]:
    slope = height * np.exp(-u * u / width)
    return slope, -2 * u * slope / width


def _inverse(f: Any, height: float, width: float) -> tuple[Any, Any]:
    """For the inverse, with the value f, of a function whose slope is that `_bell`."""
    slope = np.exp(f * f / width) / height
    return slope, 2 * f * slope * slope / width


def _erfcx(s: Any, u: Any) -> tuple[Any, Any]:
    slope = 2 * u * (f := s.erfcx(u)) - 2 / _ROOT_PI
    return slope, 2 * (f + u * slope)


def _logistic(s: Any, u: Any) -> tuple[Any, Any]:
    up, down = s.expit(u), s.expit(-u)
    return up * down, up * down * (down - up)


def _log_ndtr(s: Any, u: Any) -> tuple[Any, Any]:
    slope = 2 / _ROOT_TWO_PI / s.erfcx(-u / math.sqrt(2))
    return slope, -slope * (u + slope)


def _gamma(s: Any, u: Any) -> tuple[Any, Any]:
    f, psi = s.gamma(u), s.psi(u)
    return f * psi, f * (psi * psi + s.polygamma(1, u))


# The first and second derivative at u, given the module.
_SLOPES: dict[str, Callable[[Any, Any], tuple[Any, Any]]] = {
    "erf": lambda s, u: _bell(u, 2 / _ROOT_PI, 1),
    "erfc": lambda s, u: _bell(u, -2 / _ROOT_PI, 1),
    "ndtr": lambda s, u: _bell(u, 1 / _ROOT_TWO_PI, 2),
    "erfinv": lambda s, u: _inverse(s.erfinv(u), 2 / _ROOT_PI, 1),
    "erfcinv": lambda s, u: _inverse(s.erfcinv(u), -2 / _ROOT_PI, 1),
    "ndtri": lambda s, u: _inverse(s.ndtri(u), 1 / _ROOT_TWO_PI, 2),
    "erfcx": _erfcx,
    "log_ndtr": _log_ndtr,
    "expit": _logistic,
    "log_expit": lambda s, u: (s.expit(-u), -s.expit(u) * s.expit(-u)),
    "gamma": _gamma,
    "gammaln": lambda s, u: (s.psi(u), s.polygamma(1, u)),
    "psi": lambda s, u: (s.polygamma(1, u), s.polygamma(2, u)),
}
# Bessel's functions, with those that give their derivatives.
_BESSEL = {"jv": "jvp", "yv": "yvp", "iv": "ivp", "kv": "kvp"}


def _unary(name: str, u: Any) -> Any:
    own = getattr(module := _special(), name)
    return apply(Opaque(SMOOTH, name, own, lambda u: (own(u), *_SLOPES[name](module, u))), u)


def _bessel(name: str, order: Any, u: Any) -> Any:
    if isinstance(order, Symbol):
        raise Untraceable(f"give {name} a fixed order")
    own, slope = (functools.partial(getattr(_special(), n), order) for n in (name, _BESSEL[name]))
    return apply(Opaque(SMOOTH, (name, order), own, lambda u: [slope(u, n) for n in range(3)]), u)


def _shares(u: Any, v: Any) -> tuple[Any, ...]:
    p, q = np.exp(-np.logaddexp(0, v - u)), np.exp(-np.logaddexp(0, u - v))
    return np.logaddexp(u, v), p, q, p * q, -p * q, -p * q, p * q


def _normal(name: str, _: Any, x: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    u = (wrap(objects(x)) - loc) / scale
    if name == "pdf":
        return np.exp(-u * u / 2) / (scale * _ROOT_TWO_PI)
    return elementwise("ndtr", u if name == "cdf" else -u)


def _logsumexp(a: Any) -> Any:
    return functools.reduce(np.logaddexp, objects(a).flat)


ELEMENTWISE |= {name: functools.partial(_unary, name) for name in _SLOPES}
ELEMENTWISE |= {name: functools.partial(_bessel, name) for name in _BESSEL}
ELEMENTWISE |= {
    f"{name[0]}{order}": functools.partial(_bessel, name, order)
    for name in _BESSEL
    for order in (0, 1)
}
ELEMENTWISE |= {
    "logaddexp": functools.partial(apply, Opaque(SMOOTH, "logaddexp", np.logaddexp, _shares)),
    "logit": lambda u: np.log(u) - np.log1p(-u),
    "xlogy": lambda u, v: apply("where", u == 0, 0.0, u * np.log(v)),
    "entr": lambda u: -elementwise("xlogy", u, u),
    "exp10": lambda u: 10.0**u,
}
ADAPTERS |= {
    "numpy.i0": lambda u: each(functools.partial(_bessel, "iv", 0), u),
    "scipy.softplus": lambda u: np.logaddexp(0.0, wrap(objects(u))),
    "scipy.logsumexp": _logsumexp,
    "scipy.softmax": lambda a: np.exp(wrap(objects(a)) - _logsumexp(a)),
}
ADAPTERS |= {
    f"scipy.norm_gen.{name}": functools.partial(_normal, name) for name in ("pdf", "cdf", "sf")
}
