"""Stand-ins for numbers that record what a NumPy function does with them.

Whatever would silently lose the symbol (float(), bool(), a float array) raises `Untraceable`.
`spellings/` gets past those.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .complexes import COMPLEX
from .dtypes import result_like
from .gaps import ignoring_nan
from .recording import Handle, Recording, apply
from .refusal import Untraceable
from .tape import BINARY, TESTS, UNARY

# A larger array is data, and stays an array of floats.
MAX_FILLED = 40_000
_ARITHMETIC = ("add", "subtract", "multiply", "divide", "power")
_SMOOTH = ("negative", "sin", "cos", "exp", "log", "sqrt", "tanh")


def _operation(name: str) -> Callable[..., Any]:
    return functools.partial(apply, name)


ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: _operation(name) for name in (*UNARY, *BINARY, *TESTS, "where")},
    **{"fabs": _operation("absolute"), "float_power": _operation("power")},
    "fmax": functools.partial(ignoring_nan, "maximum"),
    "fmin": functools.partial(ignoring_nan, "minimum"),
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


def wrap(value: Any) -> Any:
    """An array of objects as a `SymbolArray`, and anything else as it is."""
    return value.view(SymbolArray) if type(value) is np.ndarray and value.dtype == object else value


def objects(value: Any) -> Any:
    """An array of objects. Numbers of a narrow type keep it, for `result_like` to see."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype not in (object, float):
        return np.fromiter(value.flat, object).reshape(value.shape)
    return np.asarray(value, dtype=object)


def holds_symbols(value: Any) -> bool:
    """Whether it is a symbol, or an array, list or tuple with one inside."""
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(isinstance(entry, Scalar) for entry in value.flat)
    if isinstance(value, list | tuple):
        return any(type(entry) is not float and holds_symbols(entry) for entry in value)
    return isinstance(value, Scalar)


def numeric(value: Any) -> Any:
    """A `SymbolArray` that holds no symbol as an array of numbers, and anything else as it is."""
    if not isinstance(value, SymbolArray) or holds_symbols(value):
        return value
    found = np.array(value.tolist()).reshape(value.shape)
    return found.astype(float) if found.dtype == int else found


def fillable(value: Any) -> Any:
    """A new array of floats as one that symbols can be put into, and anything else as it is."""
    plain = type(value) is np.ndarray and value.dtype in (float, complex)
    return wrap(value.astype(object)) if plain and 0 < value.size <= MAX_FILLED else value


def each(function: Callable[..., Any], *operands: Any) -> Any:
    """A function of symbols and numbers, on arrays of them that broadcast together."""
    for value in operands:
        is_product = type(value) is np.matrix and sum(map(np.ndim, operands)) > 2
        if is_product or hasattr(value, "iloc") or hasattr(value, "mask"):
            # Its labels, its mask or its own products would be lost.
            raise Untraceable(f"turn its {type(value).__name__} into an array, with np.asarray")
    return _as_result(np.frompyfunc(function, len(operands), 1)(*map(objects, operands)), operands)


def _as_result(found: Any, operands: tuple[Any, ...]) -> Any:
    return np.asmatrix(found) if np.matrix in map(type, operands) else wrap(found)


def _scalar(name: str, *operands: Any) -> Any:
    """NumPy's function of this name, on symbols and numbers."""
    if not any(isinstance(value, Scalar) for value in operands) and hasattr(np, name):
        # Python's whole numbers in an array of symbols, as from np.zeros_like, stand for floats.
        return getattr(np, name)(*(float(v) if type(v) is int else v for v in operands))[()]
    if any(isinstance(value, Complex | complex | np.complexfloating) for value in operands):
        return _complex(name, operands)
    like = result_like(name, [v.like if isinstance(v, Symbol) else v for v in operands])
    found = ELEMENTWISE[name](*(v if isinstance(v, Symbol) else float(v) for v in operands))
    if isinstance(found, Symbol) and found.like is not like:
        return Symbol(found.recorder, found.index, like)
    return found


def _complex(name: str, operands: tuple[Any, ...]) -> Any:
    if name not in COMPLEX:
        raise Untraceable(f"give {name} real numbers")
    found = COMPLEX[name](*((1.0 * value.real, 1.0 * value.imag) for value in operands))
    if not isinstance(found, tuple):
        return found
    return Complex(*found) if holds_symbols(found) else complex(*found)


def _is_plain(u: Any, v: Any) -> bool:
    """Whether these are a symbol and a symbol or a number, all of them float64."""
    u, v = (u, v) if type(u) is Symbol else (v, u)
    return (
        type(u) is Symbol
        and u.like is None
        and (type(v) in (float, int, np.float64) or (type(v) is Symbol and v.like is None))
    )


def elementwise(name: str, *operands: Any) -> Any:
    """NumPy's function of this name, on symbols, numbers and arrays of them."""
    # These two are most of any trace, so they skip the checks.
    if name in _ARITHMETIC and _is_plain(*operands):
        return apply(name, *[v if type(v) is Symbol else float(v) for v in operands])
    if name in _SMOOTH and type(u := operands[0]) is Symbol and u.like is None:
        return apply(name, u)
    if all(isinstance(value, Symbol | float | int) for value in operands):
        return _scalar(name, *operands)
    return each(functools.partial(_scalar, name), *operands)


def _ufunc(_: Any, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
    name, out = ufunc.__name__, options.pop("out", None)
    if out is None and method != "at" and not holds_symbols((*operands, *options.values())):
        return fillable(getattr(ufunc, method)(*map(numeric, operands), **options))
    mask = options.pop("where", True)
    _drop_harmless(name, options)
    if name == "matmul":
        result = _as_result(np.matmul(*map(objects, operands)), operands)
    elif name not in ELEMENTWISE or method not in ("__call__", "outer", "reduce", "accumulate"):
        spelling = name if method == "__call__" else f"{name}.{method}"
        raise Untraceable(f"write {spelling} with NumPy's elementary functions, or as a pmp.Table")
    elif method == "__call__":
        result = elementwise(name, *operands)
    else:
        result, mask = _folded(ufunc, method, operands, mask, options), True
    if options or (mask is not True and out is None):
        raise Untraceable(f"call {name} without {next(iter(options), 'where')}=")
    if out is None:
        return result
    result = result if mask is True else elementwise("where", mask, result, out[0])
    out[0][...] = result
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
        operands = (elementwise("add", 0, *operands),)
    if mask is not True:
        extreme = name in ("maximum", "minimum", "fmax", "fmin")
        neutral = kept.get("initial") if extreme else ufunc.identity
        if method != "reduce" or neutral is None:
            raise Untraceable(f"call {name}.{method} without where=")
        operands = (elementwise("where", mask, *operands, neutral),)
    pairwise = np.frompyfunc(functools.partial(_scalar, name), 2, 1, identity=None)
    return wrap(getattr(pairwise, method)(*map(objects, operands), **kept))


# By `key_of` a library's function: what stands in for it when it is given symbols.
ADAPTERS: dict[str, Callable[..., Any]] = {}
# Each adds to those when called. That waits until one may be needed, as they are slow to import.
ADAPTER_SOURCES: list[Callable[[], object]] = []


def package_of(function: Any) -> str:
    """Its top package, or nothing if it names none."""
    return (getattr(function, "__module__", None) or "").partition(".")[0]


def key_of(function: Any) -> str:
    """That and its name, as in "numpy.solve"."""
    return f"{package_of(function)}.{getattr(function, '__name__', '')}"


def _function(*call: Any, **_: Any) -> Any:
    function, arguments, options = call[1], call[3], call[4]
    for register in ADAPTER_SOURCES:
        register()
    if adapter := ADAPTERS.get(key_of(function)):
        return adapter(*arguments, **options)
    # NumPy's own code, past the dispatch that led here, works on arrays of objects.
    own = np.empty(0).__array_function__(function, (np.ndarray,), arguments, options)
    return wrap(own)


class SymbolArray(np.ndarray):
    """An array of symbols and numbers, on which comparisons and `np.maximum` stay symbolic."""

    __array_ufunc__ = _ufunc
    __array_function__ = _function
    real = property(lambda self: each(lambda value: value.real, self))
    imag = property(lambda self: each(lambda value: value.imag, self))

    def astype(self, dtype: Any, *rest: Any, **options: Any) -> Any:
        """To float, complex or int, the symbols stay symbols."""
        if np.dtype(dtype) in (float, complex):
            return elementwise("multiply", self, np.float64(1))
        if np.dtype(dtype) == int and holds_symbols(self):
            return elementwise("trunc", self)
        return super().astype(dtype, *rest, **options)

    def __setitem__(self, key: Any, value: Any) -> None:
        if holds_symbols(key) and all(is_truth(entry) for entry in np.ravel(objects(key))):
            if np.ndim(value) or np.shape(key) != self.shape:
                raise Untraceable("write np.where(mask, u, v) instead of assigning through a mask")
            key, value = ..., elementwise("where", key, value, self)
        super().__setitem__(key, value)


def is_truth(value: Any) -> bool:
    """Whether this symbol or number is NumPy's True or False."""
    return isinstance(getattr(value, "like", value), bool | np.bool_)


def _method(name: str, swapped: bool = False) -> Callable[..., Any]:
    if swapped:
        return lambda self, other: elementwise(name, other, self)
    return lambda *operands: elementwise(name, *operands)


class Scalar:
    """What real and complex symbols share: they act as NumPy's scalars do."""

    __slots__ = ()
    __array_ufunc__ = _ufunc
    __array_function__ = _function
    shape, ndim, size = (), 0, 1

    __add__, __radd__ = _method("add"), _method("add", True)
    __sub__, __rsub__ = _method("subtract"), _method("subtract", True)
    __mul__, __rmul__ = _method("multiply"), _method("multiply", True)
    __truediv__, __rtruediv__ = _method("divide"), _method("divide", True)
    __pow__, __rpow__ = _method("power"), _method("power", True)
    __mod__, __rmod__ = _method("remainder"), _method("remainder", True)
    __floordiv__, __rfloordiv__ = _method("floor_divide"), _method("floor_divide", True)
    __neg__, __pos__, __abs__ = _method("negative"), _method("positive"), _method("absolute")
    __floor__, __ceil__, __trunc__ = _method("floor"), _method("ceil"), _method("trunc")
    __lt__, __le__ = _method("less"), _method("less_equal")
    __gt__, __ge__ = _method("greater"), _method("greater_equal")
    __eq__, __ne__ = _method("equal"), _method("not_equal")
    __and__, __rand__ = _method("bitwise_and"), _method("bitwise_and", True)
    __or__, __ror__ = _method("bitwise_or"), _method("bitwise_or", True)
    __invert__, conj = _method("invert"), _method("conjugate")

    def item(self) -> Scalar:
        """Itself, as for a NumPy scalar."""
        return self

    def astype(self, dtype: Any) -> Any:
        """As for a NumPy scalar."""
        return wrap(objects([self])).astype(dtype)[0]

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return self // other, self % other

    def __round__(self, digits: int | None = None) -> Any:
        return elementwise("rint", self * 10.0 ** (digits or 0)) / 10.0 ** (digits or 0)

    def __format__(self, _: str) -> str:
        return "?"

    def __float__(self) -> float:
        raise Untraceable(
            "keep its numbers in lists or in arrays of float64, and away from compiled code",
            is_vague=True,
        )

    def __index__(self) -> int:
        raise Untraceable(
            "count, slice and loop by fixed numbers only, and keep a table in an array or a list",
            is_vague=True,
        )

    def __hash__(self) -> int:
        raise Untraceable("keep a table in an array or a list, not in a dict or a set", True)


class Symbol(Handle, Scalar):
    """One unknown real number."""

    __slots__ = ()
    real, imag = property(lambda self: self), 0.0

    def __bool__(self) -> bool:
        if self.recorder.decide is None:
            raise Untraceable("write np.where(condition, u, v) instead of if")
        return self.recorder.decide(self)


class Complex(Scalar):
    """A complex number, of whose parts one at least is a `Symbol`."""

    __slots__ = ("imag", "real")

    def __init__(self, real: Any, imag: Any) -> None:
        self.real, self.imag = real, imag

    def __bool__(self) -> bool:
        return bool((self.real != 0) | (self.imag != 0))


class Recorder(Recording):
    """A recording whose nodes are symbols."""

    handle = Symbol

    def inputs(self, size: int) -> SymbolArray:
        """Return the input symbols, shape (size,)."""
        return wrap(np.array([self.add("input", (i,)) for i in range(size)], dtype=object))


# On a plain array of objects, np.sin(array) calls each element's .sin().
for _name in ELEMENTWISE:
    setattr(Scalar, _name, _method(_name))
