"""Stand-ins for numbers that record what a NumPy function does with them.

Whatever would silently lose the symbol (float(), bool(), a float array) raises `Untraceable`.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._base.deadline import keep_time
from .dtypes import result_like
from .refusal import Untraceable
from .tape import BINARY, TESTS, UNARY, Node, Tape

# A model this long is far outside the method's reach; the limit ends a runaway loop.
MAX_OPERATIONS = 1_000_000


class Recorder:
    """Collects nodes, each distinct operation once."""

    def __init__(self) -> None:
        self._places: dict[Node, int] = {}
        self._roots: dict[int, int] = {}

    def add(self, name: str, operands: tuple[Any, ...]) -> Symbol:
        """Return the symbol of this node."""
        keep_time()
        if len(self._places) >= MAX_OPERATIONS:
            raise Untraceable(f"keep the function under {MAX_OPERATIONS:,} operations")
        place = self._places.setdefault((name, operands), len(self._places))
        if name == "multiply" and operands[0] == operands[1]:
            self._roots[place] = operands[0]
        return Symbol(self, place)

    def root_of(self, square: Symbol) -> list[Symbol]:
        """Return what this symbol is the square of, if anything."""
        return [Symbol(self, self._roots[square.index])] if square.index in self._roots else []

    def inputs(self, size: int) -> SymbolArray:
        """Return the input symbols, shape (size,)."""
        return _wrap(np.array([self.add("input", (i,)) for i in range(size)], dtype=object))

    def place(self, value: Any) -> int:
        """Return the node of a symbol or a number."""
        if not isinstance(value, Symbol):
            return self.add("constant", (float(value),)).index
        if value.recorder is not self:
            raise Untraceable("do not keep arguments from one call for the next")
        return value.index

    def needs(self, values: Sequence[Any]) -> set[int]:
        """Return the nodes from which these symbols and numbers are computed."""
        places = [self.place(value) for value in values]
        return Tape(list(self._places), ()).needs(places)

    def finish(self, outputs: Sequence[Any]) -> Tape:
        """Return the tape that computes `outputs`."""
        places = [self.place(value) for value in outputs]
        return Tape(list(self._places), ()).keeping(places)


def apply(name: str, *operands: Any) -> Any:
    """Apply a tape operation to symbols and numbers."""
    symbol = next((value for value in operands if isinstance(value, Symbol)), None)
    if symbol is None:
        return float(getattr(np, name)(*operands))
    # Matrix products are full of zeros and ones; dropping them keeps derivatives sparse.
    if name in ("add", "multiply"):
        other = operands[1] if operands[0] is symbol else operands[0]
        if not isinstance(other, Symbol):
            if other == (name == "multiply"):
                return symbol
            if other == 0:
                return 0.0
    if name == "power" and not isinstance(operands[1], Symbol) and operands[1] in (0, 1, 2, 3, 4):
        return functools.reduce(Symbol.__mul__, [symbol] * int(operands[1])) if operands[1] else 1.0
    if name == "power" and not isinstance(operands[1], Symbol) and operands[1] == 0.5:
        return apply("sqrt", symbol)
    if name == "sqrt" and (base := symbol.recorder.root_of(symbol)):
        return apply("absolute", *base)
    return symbol.recorder.add(name, tuple(map(symbol.recorder.place, operands)))


def _operation(name: str) -> Callable[..., Any]:
    return functools.partial(apply, name)


_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: _operation(name) for name in (*UNARY, *BINARY, *TESTS, "where")},
    **{"fabs": _operation("absolute"), "float_power": _operation("power")},
    **{"fmax": _operation("maximum"), "fmin": _operation("minimum")},
    **{"bitwise_and": _operation("logical_and"), "bitwise_or": _operation("logical_or")},
    **dict.fromkeys(("logical_not", "invert"), lambda u: apply("equal", u, 0.0)),
    **dict.fromkeys(("positive", "conjugate"), lambda u: u),
    **dict.fromkeys(("deg2rad", "radians"), lambda u: u * (np.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda u: u * (180 / np.pi)),
    "greater": lambda u, v: apply("less", v, u),
    "greater_equal": lambda u, v: apply("less_equal", v, u),
    "square": lambda u: u * u,
    "reciprocal": lambda u: 1.0 / u,
    "cbrt": lambda u: apply("sign", u) * abs(u) ** (1 / 3),
    "exp2": lambda u: apply("power", 2.0, u),
    "log2": lambda u: apply("log", u) / np.log(2),
    "log10": lambda u: apply("log", u) / np.log(10),
    "hypot": lambda u, v: apply("sqrt", u * u + v * v),
    "floor_divide": lambda u, v: apply("floor", u / v),
    "remainder": lambda u, v: u - v * apply("floor", u / v),
    "heaviside": lambda u, v: apply("less", 0.0, u) + v * apply("equal", u, 0.0),
    "clip": lambda u, low, high: apply("minimum", apply("maximum", u, low), high),
}


def _wrap(value: Any) -> Any:
    is_objects = isinstance(value, np.ndarray) and value.dtype == object
    return value.view(SymbolArray) if is_objects else value


def _plain(value: Any) -> Any:
    """An array of objects. Numbers of a narrow type keep it, for `result_like` to see."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype not in (object, float):
        return np.fromiter(value.flat, object).reshape(value.shape)
    return np.asarray(value, dtype=object)


def _scalar(name: str, *operands: Any) -> Any:
    """NumPy's function of this name, on symbols and numbers."""
    if not any(isinstance(value, Symbol) for value in operands):
        # Python's whole numbers in an array of symbols, as from np.zeros_like, stand for floats.
        return getattr(np, name)(*(float(v) if type(v) is int else v for v in operands))[()]
    like = result_like(name, [v.like if isinstance(v, Symbol) else v for v in operands])
    found = _ELEMENTWISE[name](*(v if isinstance(v, Symbol) else float(v) for v in operands))
    if isinstance(found, Symbol) and found.like is not like:
        return Symbol(found.recorder, found.index, like)
    return found


def _elementwise(name: str, *operands: Any) -> Any:
    if all(isinstance(value, Symbol | float | int) for value in operands):
        return _scalar(name, *operands)
    each = np.frompyfunc(functools.partial(_scalar, name), len(operands), 1)
    return _wrap(each(*map(_plain, operands)))


def _ufunc(_: Any, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
    name, out, mask = ufunc.__name__, options.pop("out", None), options.pop("where", True)
    _drop_harmless(name, options)
    if name == "matmul":
        result = _wrap(np.matmul(*map(_plain, operands)))
    elif name not in _ELEMENTWISE or method not in ("__call__", "outer", "reduce", "accumulate"):
        spelling = name if method == "__call__" else f"{name}.{method}"
        raise Untraceable(f"write {spelling} with NumPy's elementary functions")
    elif method == "__call__":
        result = _elementwise(name, *operands)
    else:
        result, mask = _folded(ufunc, method, operands, mask, options), True
    if options or (mask is not True and out is None):
        raise Untraceable(f"call {name} without {next(iter(options), 'where')}=")
    if out is None:
        return result
    out[0][...] = result if mask is True else _elementwise("where", mask, result, out[0])
    return out[0]


def _drop_harmless(name: str, options: dict[str, Any]) -> None:
    """Remove the keywords of a ufunc that cannot change its values."""
    for keyword in ("casting", "order", "subok"):
        options.pop(keyword, None)
    own = bool if name.startswith("logical") else float
    if options.get("dtype") is None or np.dtype(options["dtype"]) in (own, object):
        options.pop("dtype", None)


def _folded(
    ufunc: np.ufunc, method: str, operands: tuple[Any, ...], mask: Any, options: dict[str, Any]
) -> Any:
    """`outer`, `reduce` or `accumulate`. The keywords that it honours leave `options`."""
    name = ufunc.__name__
    kept = {key: options.pop(key) for key in ("axis", "keepdims", "initial") if key in options}
    if method == "reduce" and kept.get("initial") is None and ufunc.identity is not None:
        kept["initial"] = ufunc.identity  # From 0, a sum of truth values counts, as NumPy's does.
    if method == "accumulate" and name == "add":
        operands = (_elementwise("add", 0, *operands),)
    if mask is not True:
        extreme = name in ("maximum", "minimum", "fmax", "fmin")
        neutral = kept.get("initial") if extreme else ufunc.identity
        if method != "reduce" or neutral is None:
            raise Untraceable(f"call {name}.{method} without where=")
        operands = (_elementwise("where", mask, *operands, neutral),)
    pairwise = np.frompyfunc(functools.partial(_scalar, name), 2, 1, identity=None)
    return _wrap(getattr(pairwise, method)(*map(_plain, operands), **kept))


def _solve(matrix: Any, right: Any) -> Any:
    """Gauss–Jordan elimination. Each pivot is chosen by `where`, as the values are unknown."""
    size = len(matrix)
    rows = _wrap(np.column_stack([_plain(matrix), _plain(right)]))
    for k in range(size):
        for i in range(k + 1, size):
            swap = abs(rows[k, k]) < abs(rows[i, k])
            pair = rows[k].copy(), rows[i].copy()
            rows[k] = _elementwise("where", swap, pair[1], pair[0])
            rows[i] = _elementwise("where", swap, pair[0], pair[1])
        rows[k] = rows[k] / rows[k, k]
        for i in set(range(size)) - {k}:
            rows[i] = rows[i] - rows[i, k] * rows[k]
    return rows[:, size:].reshape(np.shape(right))


def _interp(u: Any, knots: Any, values: Any, *more: Any, **named: Any) -> Any:
    if any(option is not None for option in (*more, *named.values())):
        raise Untraceable("call np.interp without left=, right= and period=")
    # NumPy works in float64 whatever the table's type, and by position whatever its index.
    knots, values = (_wrap(np.asarray(part)).astype(float) for part in (knots, values))
    if knots.dtype == float and not (np.diff(knots) > 0).all():
        raise Untraceable("give np.interp knots that rise, with none repeated")
    pieces = zip(knots[:-1], knots[1:], np.diff(values) / np.diff(knots), strict=True)
    total = values[0]
    for start, end, slope in pieces:
        total = total + slope * (_clip(u, start, end) - start)
    return total


def _nan_to_num(*_: Any, **__: Any) -> Any:
    raise Untraceable("write np.where instead of np.nan_to_num")  # NumPy's would do nothing.


def _clip(u: Any, a_min: Any = None, a_max: Any = None) -> Any:
    u = u if a_min is None else _elementwise("maximum", u, a_min)
    return u if a_max is None else _elementwise("minimum", u, a_max)


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: functools.partial(_elementwise, "where"),
    np.clip: _clip,
    np.interp: _interp,
    np.nan_to_num: _nan_to_num,
    np.linalg.solve: _solve,
    np.linalg.inv: lambda matrix: _solve(matrix, np.eye(len(matrix))),
}


def _function(*call: Any, **_: Any) -> Any:
    function, arguments, options = call[1], call[3], call[4]
    if function in _FUNCTIONS:
        return _FUNCTIONS[function](*arguments, **options)
    # NumPy's own code, past the dispatch that led here, works on arrays of objects.
    own = np.empty(0).__array_function__(function, (np.ndarray,), arguments, options)
    return _wrap(own)


class SymbolArray(np.ndarray):
    """An array of symbols, on which comparisons and `np.maximum` stay symbolic."""

    __array_ufunc__ = _ufunc
    __array_function__ = _function

    def astype(self, dtype: Any, *rest: Any, **options: Any) -> Any:
        """To float, the symbols stay symbols."""
        if np.dtype(dtype) == float:
            return _elementwise("multiply", self, np.float64(1))
        return super().astype(dtype, *rest, **options)


def _method(name: str, swapped: bool = False) -> Callable[..., Any]:
    if swapped:
        return lambda self, other: _elementwise(name, other, self)
    return lambda *operands: _elementwise(name, *operands)


class Symbol:
    """One unknown number. It has the type of the number `like`, or float64 if that is None."""

    __slots__ = ("index", "like", "recorder")
    __array_ufunc__ = _ufunc
    __array_function__ = _function

    def __init__(self, recorder: Recorder, index: int, like: Any = None) -> None:
        self.recorder, self.index, self.like = recorder, index, like

    __add__, __radd__ = _method("add"), _method("add", True)
    __sub__, __rsub__ = _method("subtract"), _method("subtract", True)
    __mul__, __rmul__ = _method("multiply"), _method("multiply", True)
    __truediv__, __rtruediv__ = _method("divide"), _method("divide", True)
    __pow__, __rpow__ = _method("power"), _method("power", True)
    __mod__, __floordiv__ = _method("remainder"), _method("floor_divide")
    __neg__, __pos__, __abs__ = _method("negative"), _method("positive"), _method("absolute")
    __lt__, __le__ = _method("less"), _method("less_equal")
    __gt__, __ge__ = _method("greater"), _method("greater_equal")
    __eq__, __ne__ = _method("equal"), _method("not_equal")
    __and__, __rand__ = _method("bitwise_and"), _method("bitwise_and", True)
    __or__, __ror__ = _method("bitwise_or"), _method("bitwise_or", True)
    __invert__ = _method("invert")

    def item(self) -> Symbol:
        """Itself, as for a NumPy scalar."""
        return self

    def __bool__(self) -> bool:
        raise Untraceable(
            "write np.where(condition, u, v), np.maximum or np.minimum instead of if, max or min"
        )

    def __float__(self) -> float:
        raise Untraceable(
            "write np.sin instead of math.sin (and so on), drop float() and dtype=float, and "
            "return a list (or fill np.zeros_like(x)) instead of filling np.zeros(n)"
        )

    def __int__(self) -> int:
        raise Untraceable("write np.interp or np.where instead of int() and a table look-up")


# On a plain array of objects, np.sin(array) calls each element's .sin().
for _name in _ELEMENTWISE:
    setattr(Symbol, _name, _method(_name))
