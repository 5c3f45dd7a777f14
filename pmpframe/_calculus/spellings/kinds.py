"""Answer a question about a symbol's type as a number would, or refuse where that is not known."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..refusal import Untraceable
from ..symbols import ADAPTERS, Complex, Scalar, Symbol, SymbolArray, holds_symbols, numeric
from ..tape import KINKS, STEPS

_REMEDY = "do not ask for the type of a number that it computes"
_FLOATS = (np.float64(0), 0.0)
_ANY = (*_FLOATS, np.int64(0), 0, np.False_, False)


def _is_float(symbol: Symbol) -> bool:
    """Whether it comes from an argument by arithmetic, which keeps a float a float."""
    nodes, waiting, seen = symbol.recorder.nodes, [symbol.index], set[int]()
    while waiting:
        name, operands = nodes[waiting.pop()]
        if name == "input":
            return True
        if isinstance(name, str) and name not in (*STEPS, *KINKS[1:], "where", "constant"):
            waiting += set(operands) - seen
            seen.update(operands)
    return False


def _looks(value: Any) -> tuple[Any, ...]:
    """Numbers or arrays of each type that `value` may stand for."""
    if isinstance(value, Symbol):
        return _FLOATS if value.like is None and _is_float(value) else _ANY
    if isinstance(value, Complex):
        return np.complex128(0), 0j
    if isinstance(value, SymbolArray) and holds_symbols(value):
        firsts, lasts = ([_looks(entry)[i] for entry in value.flat] for i in (0, -1))
        return np.reshape(firsts, value.shape), np.reshape(lasts, value.shape)
    return (numeric(value),)


def asked(question: Callable[..., Any], value: Any, *rest: Any, **options: Any) -> Any:
    """The answer to `question(value, ...)`, if it is the same for all that `value` may be."""
    first, *others = (question(each, *rest, **options) for each in _looks(value))
    if any(other != first for other in others):
        raise Untraceable(_REMEDY)
    return first


def described(value: Any, name: str) -> Any:
    """The attribute `dtype` or `__class__` of a symbol or an array of them."""
    return asked(lambda each: np.asarray(each).dtype if name == "dtype" else type(each), value)


def matching(pair: tuple[Any, Any]) -> None:
    """Refuse `symbol is True`, and a `match` on the class of a symbol."""
    if any(
        isinstance(u, Scalar) and isinstance(v, bool | np.bool_ | type)
        for u, v in (pair, pair[::-1])
    ):
        raise Untraceable(_REMEDY)


ADAPTERS |= {
    f"{own.__module__}.{own.__name__}": functools.partial(asked, own)
    for own in (isinstance, type, hasattr)
}
ADAPTERS |= {
    f"numpy.{name}": functools.partial(asked, getattr(np, name))
    for name in ("isscalar", "iscomplexobj", "isrealobj")
}
ADAPTERS["numpy.result_type"] = lambda *given: np.result_type(
    *(described(each, "dtype") if holds_symbols(each) else numeric(each) for each in given)
)
