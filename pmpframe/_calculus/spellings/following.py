"""Follow a user's function into all that it calls, by the hooks of `rewriting.py`."""

from __future__ import annotations

import functools
import operator
from collections import defaultdict
from collections.abc import Callable
from types import FunctionType, GeneratorType, MethodType
from typing import Any

import numpy as np

from ..recording import Recording
from ..refusal import Untraceable, is_library
from ..symbols import ADAPTERS, Scalar, SymbolArray, each, holds_symbols, key_of, numeric, wrap
from . import handlers, kinds
from .buffers import current, standing_in, writable
from .effects import allow_change, confined, made
from .libraries import library_call, method_adapter
from .rewriting import IS_KNOWN, NEWEST, Hooks, rewritten

# These call the functions that they are given.
_CALLING = ("builtins.map", "builtins.filter", "_functools.reduce", "numpy.apply_along_axis")
# These read their caller's frame, and so can have no wrapper.
_FRAMED = ("builtins.super", "builtins.locals")
_MAKING = (list, dict, set, sorted, iter, zip, enumerate, reversed)
# What these do cannot be followed.
_HIDING = ("eval", "exec", "input", "globals", "vars", "__build_class__", "delattr")
_ARRAYS_IN_PLACE = ("fill", "sort", "put", "partition", "resize")


def follow(
    recorder: Recording, function: Callable[..., Any], /, *arguments: Any, **options: Any
) -> Any:
    """Call a user's function on the symbols of this recorder."""
    if not IS_KNOWN:
        raise Untraceable(
            "write it with NumPy's functions alone, or use CPython {}.{} or older".format(*NEWEST)
        )
    with confined(recorder), standing_in(recorder.stand_ins):
        try:
            return current(followed(function)(*arguments, **options))
        except SystemExit as error:
            raise Untraceable("raise an error instead of SystemExit") from error
        finally:
            recorder.watch = None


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
        return lambda first, *rest, **options: wrap(
            callee(followed(first), *current(rest), **options)
        )
    if key.startswith("builtins."):
        return callee if key in _FRAMED else functools.partial(_built_in, callee, key)
    if isinstance(callee, type) and _is_users(callee.__init__):  # type: ignore[misc]
        return functools.partial(_built, callee)
    if _is_users(type(callee).__call__):
        return followed(callee.__call__)
    return functools.partial(_unwrapped if _is_users(callee) else library_call, callee)


def _built_in(callee: Any, key: str, /, *given: Any, **options: Any) -> Any:
    if callee is print:  # It would speak of symbols, or of a branch that numbers never take.
        return None
    if callee is getattr and hasattr(*given[:2]):
        return _attribute(given[:2])
    if callee is setattr:
        allow_change(*given)
    elif callee is next and not isinstance(given[0], GeneratorType):
        allow_change(given[0])
    elif callee.__name__ in _HIDING:
        raise Untraceable(f"move {callee.__name__} out of it")
    if "key" in options:
        options["key"] = followed(options["key"])
    found = ADAPTERS.get(key, callee)(*map(_own_or_current, given), **options)
    return made(found) if callee in _MAKING else found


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
    new = made(object.__new__(kind)) if plain else kind.__new__(kind, *arguments, **options)
    followed(new.__init__)(*arguments, **options)
    return new


def _unwrapped(wrapper: Any, /, *arguments: Any, **options: Any) -> Any:
    """A cache or a compiler could not take symbols, so they go to the function inside it."""
    symbolic = holds_symbols((*arguments, *options.values()))
    if symbolic and hasattr(wrapper, "dispatch"):
        chosen = kinds.asked(lambda value: wrapper.dispatch(type(value)), arguments[0])
        return followed(chosen)(*arguments, **options)
    return (followed(wrapper.__wrapped__) if symbolic else wrapper)(*arguments, **options)


def _own_or_current(value: Any) -> Any:
    """A list stays itself, so that changing it has an effect."""
    return current(value) if isinstance(value, np.ndarray) else value


def _attribute(pair: tuple[Any, str]) -> Any:
    owner, name = _own_or_current(pair[0]), pair[1]
    if isinstance(owner, Scalar | SymbolArray) and name in ("dtype", "__class__"):
        return kinds.described(owner, name)
    if isinstance(owner, np.ndarray) and name in _ARRAYS_IN_PLACE:
        return lambda *given, **options: getattr(writable(owner, *given), name)(*given, **options)
    own = getattr(type(owner), name, None)
    if isinstance(own, property) and _is_users(own.fget):
        return followed(own.fget)(owner)
    return getattr(owner, name)


def _subscript(pair: tuple[Any, Any]) -> Any:
    table, key = _own_or_current(pair[0]), pair[1]
    if _is_users(getattr(type(table), "__getitem__", None)):
        return followed(table.__getitem__)(key)
    if not holds_symbols(key):
        if isinstance(table, defaultdict) and key not in table:
            allow_change(table)
        found = table[numeric(key)]
        return made(found) if type(table) is list and type(key) is slice else found
    return (method_adapter(table, "__getitem__") or table.__getitem__)(key)


def _store(operation: tuple[Any, Any, Any]) -> None:
    value, target, key = operation
    if _is_users(getattr(type(target), "__setitem__", None)):
        followed(target.__setitem__)(key, value)
        return
    value = current(value) if isinstance(target, np.ndarray) else value
    writable(target, value, key)[key] = value


def _changing(change: tuple[Any, Any]) -> None:
    value, target = change
    allow_change(target, value)


def _arithmetic(operation: tuple[Any, Any, str]) -> Any:
    own, v, name = operation[0], _own_or_current(operation[1]), operation[2]
    if name.startswith("i") and hasattr(own, f"__{name}__"):
        if _is_users(getattr(type(own), f"__{name}__")):
            return followed(getattr(own, f"__{name}__"))(v)
        found = getattr(operator, f"__{name}__")(u := writable(own, v), v)
        return found if u is own else own  # It is stored back, and must not be the stand-in.
    u, name = _own_or_current(own), name.removeprefix("i")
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
    found = getattr(operator, f"__{name}__")(u, v)
    return made(found) if type(found) in (list, dict, set, np.ndarray) else found


_HOOKS = Hooks(
    *(followed, _own_or_current, _attribute, _subscript, _store, _arithmetic, made, _changing),
    *(handlers.trying, handlers.caught, handlers.entering, kinds.matching),
)
