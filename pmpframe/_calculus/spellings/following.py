"""Follow a user's function into all that it calls, by the hooks of `rewriting.py`."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from ..refusal import is_library
from ..symbols import ADAPTERS, Scalar, each, holds_symbols, key_of, numeric, wrap
from .buffers import current, opened, standing_in
from .libraries import library_call, method_adapter
from .rewriting import Hooks, rewritten

# These call the functions that they are given.
_CALLING = ("builtins.map", "builtins.filter", "_functools.reduce", "numpy.apply_along_axis")
# These read an array, and so need its stand-in.
_READING = [f"builtins.{name}" for name in ("sum", "max", "min", "abs", "list", "zip", "enumerate")]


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
    return functools.partial(_unwrapped if _is_users(callee) else library_call, callee)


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


def _unwrapped(wrapper: Any, /, *arguments: Any, **options: Any) -> Any:
    """A cache or a compiler could not take symbols, so they go to the function inside it."""
    symbolic = holds_symbols((*arguments, *options.values()))
    return (followed(wrapper.__wrapped__) if symbolic else wrapper)(*arguments, **options)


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
    return (method_adapter(table, "__getitem__") or table.__getitem__)(key)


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
        if adapter := method_adapter(owner, method):
            return (
                adapter(other) if holds_symbols(other) else getattr(owner, method)(numeric(other))
            )
        if _is_users(getattr(type(owner), method, None)):
            found = followed(getattr(owner, method))(other)
            if found is not NotImplemented:
                return found
    return getattr(operator, name)(u, v)


_HOOKS = Hooks(followed, _own_or_current, _attribute, _subscript, _store, _arithmetic)
