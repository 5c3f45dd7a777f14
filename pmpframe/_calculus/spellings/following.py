"""Follow a user's function into all that it calls, and hand libraries' work to the adapters."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from ..._base.errors import Error
from ..refusal import Untraceable, is_library
from ..symbols import ADAPTERS, Scalar, each, fillable, holds_symbols, key_of, numeric, wrap
from .buffers import current, opened, standing_in
from .rewriting import Hooks, rewritten

# These call the functions that they are given.
_CALLING = ("builtins.map", "builtins.filter", "_functools.reduce", "numpy.apply_along_axis")
_READING = [f"builtins.{name}" for name in ("sum", "max", "min", "abs", "list", "zip", "enumerate")]
# These write into their first argument.
_IN_PLACE = ("fill_diagonal", "copyto", "put", "place", "putmask")
_INEXACT = (float, complex, np.float64, np.complex128, "float", "float64", "complex", "complex128")


def follow(function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
    """Call a user's function on symbols."""
    with standing_in():
        return current(followed(function)(*arguments, **options))


def followed(callee: Any) -> Any:
    """What to call in the place of `callee`, so that symbols get through it."""
    if not callable(callee):
        return callee
    if isinstance(callee, FunctionType) and not is_library(callee.__globals__):
        return _copied(callee)
    if isinstance(callee, MethodType) and _is_users(callee.__func__):
        return MethodType(followed(callee.__func__), callee.__self__)
    if isinstance(callee, functools.partial):
        return functools.partial(followed(callee.func), *callee.args, **callee.keywords)
    if isinstance(callee, np.vectorize):
        return functools.partial(each, followed(callee.pyfunc))
    if (key := key_of(callee)) in _CALLING:
        return lambda first, *rest, **options: wrap(callee(followed(first), *rest, **options))
    if key in _READING:
        own = ADAPTERS.get(key, callee)
        return lambda *given, **options: own(*map(_own_or_current, given), **options)
    if key.startswith("builtins."):  # Some read their caller's frame, so none gets a wrapper.
        return ADAPTERS.get(key, callee)
    if type(callee) is type and _is_users(callee.__init__):  # type: ignore[misc]
        return functools.partial(_built, callee)
    if _is_users(type(callee).__call__):
        return followed(callee.__call__)
    return functools.partial(_library_call, callee)


def _is_users(function: Any) -> bool:
    """Whether it is the user's function, or a library's wrapper around one."""
    function = getattr(function, "__wrapped__", function)
    return isinstance(function, FunctionType) and not is_library(function.__globals__)


def _copied(function: FunctionType) -> FunctionType:
    code, defaults = rewritten(function.__code__, _HOOKS), function.__defaults__
    copy = FunctionType(code, function.__globals__, None, defaults, function.__closure__)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def _built(kind: Any, *arguments: Any, **options: Any) -> Any:
    plain = kind.__new__ is object.__new__
    made = object.__new__(kind) if plain else kind.__new__(kind, *arguments, **options)
    followed(made.__init__)(*arguments, **options)
    return made


def _owner(callee: Any) -> Any:
    """The object whose method it is, or which is called itself. None for a plain function."""
    owner = getattr(callee, "__self__", None if hasattr(callee, "__name__") else callee)
    return None if isinstance(owner, ModuleType | type) else owner


def _method_adapter(owner: Any, name: str) -> Callable[..., Any] | None:
    """The adapter for this method, or for any method of its class, bound to `owner`."""
    keys = (f"{key_of(kind)}.{name}" for kind in type(owner).__mro__)
    return next((functools.partial(ADAPTERS[key], owner) for key in keys if key in ADAPTERS), None)


def _adapter(callee: Any) -> Callable[..., Any] | None:
    if (owner := _owner(callee)) is not None:
        name = "__call__" if owner is callee else getattr(callee, "__name__", "")
        return _method_adapter(owner, name)
    if _is_users(callee):  # A cache or a compiler, which could not take symbols.
        return followed(callee.__wrapped__)
    key = key_of(callee)
    if whole := ADAPTERS.get(key.partition(".")[0] + ".*"):
        return functools.partial(whole, callee)
    return ADAPTERS.get(key)


def _library_call(callee: Any, /, *arguments: Any, **options: Any) -> Any:
    name, owner = getattr(callee, "__name__", type(callee).__name__), _owner(callee)
    arguments, options = current(arguments), {key: current(v) for key, v in options.items()}
    if "out" in options and holds_symbols(arguments):
        options["out"] = opened(options["out"])
    if not holds_symbols((owner, *arguments, *options.values())):
        return _on_numbers(callee, name, arguments, options)
    try:
        if adapter := _adapter(callee):
            return adapter(*arguments, **options)
        if key_of(callee).startswith("numpy.") or isinstance(callee, np.ufunc) or _is_numpy(owner):
            arguments = tuple(map(_for_numpy, arguments)) if name != "astype" else arguments
            options = {key: _for_numpy(value) for key, value in options.items()}
        return wrap(callee(*arguments, **options))
    except (Error, ArithmeticError):
        raise
    except Exception as error:
        if _is_users(callee) or _explains(error):
            raise
        raise Untraceable(
            f"replace {name}, which takes only numbers here, by a formula or by a pmp.Table of "
            "its values"
        ) from error


def _explains(error: Exception) -> bool:
    return isinstance(error, Untraceable) and not error.is_vague


def _is_numpy(owner: Any) -> bool:
    return isinstance(owner, np.ndarray | np.ufunc)


def _on_numbers(callee: Any, name: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """The library's own result. A new array from NumPy may yet be filled with symbols."""
    owner = _owner(callee)
    if name in _IN_PLACE or "out" in options or isinstance(owner, list | dict):
        return callee(*arguments, **options)
    given = list(map(numeric, arguments))
    found = callee(*given, **{key: numeric(value) for key, value in options.items()})
    makes = key_of(callee).startswith("numpy.") or (_is_numpy(owner) and name in ("copy", "astype"))
    return fillable(found) if makes and not any(found is each for each in arguments) else found


def _for_numpy(argument: Any) -> Any:
    """A flat list of symbols as an array, for NumPy to hand back to us; and no type of floats."""
    if isinstance(argument, list | tuple):
        flat = all(isinstance(entry, Scalar | float | int) for entry in argument)
        return wrap(np.array(argument, object)) if flat and holds_symbols(argument) else argument
    if isinstance(argument, type | str | np.dtype) and argument in _INEXACT:
        return object
    return wrap(argument)


def _own_or_current(value: Any) -> Any:
    """A list stays itself, so that changing it has an effect."""
    return current(value) if isinstance(value, np.ndarray) else value


def _attribute(pair: tuple[Any, str]) -> Any:
    owner, name = _own_or_current(pair[0]), pair[1]
    own = getattr(type(owner), name, None)
    if isinstance(own, property) and _is_users(own.fget):
        return followed(own.fget)(owner)
    return getattr(owner, name)


def _subscript(pair: tuple[Any, Any]) -> Any:
    table, key = _own_or_current(pair[0]), pair[1]
    if _is_users(getattr(type(table), "__getitem__", None)):
        return followed(table.__getitem__)(key)
    if not holds_symbols(key):
        return table[numeric(key)]
    return (_method_adapter(table, "__getitem__") or table.__getitem__)(key)


def _store(operation: tuple[Any, Any, Any]) -> None:
    value, target, key = operation
    if isinstance(target, np.ndarray):
        value = current(value)
        target = opened(target) if holds_symbols((value, key)) else current(target)
    target[key] = value


def _arithmetic(operation: tuple[Any, Any, str]) -> Any:
    own, v, name = operation[0], _own_or_current(operation[1]), operation[2]
    u = opened(own) if name.startswith("i") and holds_symbols(v) else _own_or_current(own)
    if name.startswith("i") and u is not own:
        getattr(operator, name)(u, v)
        return own  # It is stored back, and must not be the stand-in.
    for owner, other, method in ((u, v, f"__{name}__"), (v, u, f"__r{name}__")):
        if isinstance(owner, Scalar | float | np.ndarray | int):
            continue
        if adapter := _method_adapter(owner, method):
            return (
                adapter(other) if holds_symbols(other) else getattr(owner, method)(numeric(other))
            )
        if _is_users(getattr(type(owner), method, None)):
            found = followed(getattr(owner, method))(other)
            if found is not NotImplemented:
                return found
    return getattr(operator, name)(u, v)


_HOOKS = Hooks(followed, _own_or_current, _attribute, _subscript, _store, _arithmetic)
