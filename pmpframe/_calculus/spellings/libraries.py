"""Call a library's function for a model that is being traced."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable, MutableMapping, MutableSequence, MutableSet
from types import ModuleType
from typing import Any

import numpy as np

from ..._base.errors import Error
from ..refusal import Untraceable, is_library
from ..symbols import ADAPTERS, Scalar, fillable, holds_symbols, key_of, numeric, package_of, wrap
from .buffers import current, writable
from .effects import allow_change, has_branched, is_own, made

# These write into their first argument.
_IN_PLACE = ("fill_diagonal", "copyto", "put", "put_along_axis", "place", "putmask", "at")
_INEXACT = (float, complex, np.float64, np.complex128, "float", "float64", "complex", "complex128")
# Their functions and their objects' methods compute, and change nothing but arrays they are given.
_COMPUTING = frozenset(
    (
        *("numpy", "scipy", "pandas", "sympy", "casadi", "pmpframe", "math", "cmath", "_bisect"),
        *("_operator", "functools", "_functools", "itertools", "statistics", "fractions", "copy"),
        *("collections", "dataclasses", "types", "typing", "enum", "contextlib", "datetime"),
        "logging",
    )
)
# But for these.
_ACTING = ("save", "to_csv", "tofile", "seterr", "set", "del", "iadd", "isub", "imul", "insort")
_CHANGING = ("pop", "insert", "update")
_READING = ("get", "items", "keys", "values", "index", "count", "copy", "__getitem__", "__len__")
_COPYING = ("copy", "deepcopy", "tolist", "replace", "astype", "flatten", "_replace", "_asdict")
# What these say is no part of a model's value, and in a branch it may not be true.
_TALKING = ("warn", "debug", "info", "warning", "error", "exception", "critical", "log")


def _owner(callee: Any) -> Any:
    """The object whose method it is, or which is called itself. None for a plain function."""
    owner = getattr(callee, "__self__", None if hasattr(callee, "__name__") else callee)
    return None if isinstance(owner, ModuleType | type) else owner


def method_adapter(owner: Any, name: str) -> Callable[..., Any] | None:
    """The adapter for this method, bound to `owner`."""
    keys = (f"{key_of(kind)}.{name}" for kind in type(owner).__mro__)
    return next((functools.partial(ADAPTERS[key], owner) for key in keys if key in ADAPTERS), None)


def _adapter(callee: Any) -> Callable[..., Any] | None:
    if (owner := _owner(callee)) is not None:
        name = "__call__" if owner is callee else getattr(callee, "__name__", "")
        return method_adapter(owner, name)
    if whole := ADAPTERS.get(package_of(callee) + ".*"):
        return functools.partial(whole, callee)
    return ADAPTERS.get(key_of(callee))


def library_call(callee: Any, /, *arguments: Any, **options: Any) -> Any:
    """Call it as it is on numbers. On symbols, call its adapter if it has one."""
    name, owner = getattr(callee, "__name__", type(callee).__name__), _owner(callee)
    if name in _TALKING and key_of(callee).startswith(("logging.", "_warnings.")):
        return None
    if not _only_computes(callee, name, owner, options):
        unbound = hasattr(callee, "__objclass__") or name in ("setitem", "delitem")
        given = (*arguments, *options.values())
        try:
            allow_change(*given if unbound and owner is None else (owner, *given))
        except Untraceable:
            if _is_foreign(callee) and holds_symbols(given):
                raise _needs_numbers(callee, name) from None
            raise
        return callee(*arguments, **options)
    arguments, options = _with_stand_ins(callee, name, arguments, options)
    if holds_symbols((owner, *arguments, *options.values())):
        found = _on_symbols(callee, name, arguments, options)
    else:
        found = _on_numbers(callee, name, arguments, options)
    is_new = name in _COPYING or (isinstance(callee, type) and not isinstance(found, np.ndarray))
    return made(found) if is_new else found


def _only_computes(callee: Any, name: str, owner: Any, options: dict[str, Any]) -> bool:
    """Whether it is known to change nothing, but perhaps arrays that it is given."""
    if isinstance(owner, str | tuple | float | int | frozenset | Scalar | np.ufunc | np.ndarray):
        return name != "tofile"
    if isinstance(callee, np.ufunc) or name == "__get__":
        return True
    if isinstance(owner, MutableSequence | MutableMapping | MutableSet):
        return name in _READING
    module = getattr(callee if owner is None else type(owner), "__module__", None) or ""
    if isinstance(callee, type) and not is_library({"__name__": module}):
        return True  # A record of the user's, with no code of its own.
    is_setter = name.startswith(_ACTING) and name not in ("setdiff1d", "delete")
    acts = is_setter or (owner is not None and name in _CHANGING) or options.get("inplace")
    return module.partition(".")[0] in _COMPUTING and not (acts or "random" in module)


def _with_stand_ins(
    callee: Any, name: str, arguments: tuple[Any, ...], options: dict[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """The arguments, among which those that it writes into must be able to take symbols."""
    given, named = list(current(arguments)), {key: current(v) for key, v in options.items()}
    sources = (*given, *named.values(), _owner(callee))
    if given and name in _IN_PLACE and not isinstance(_owner(callee), np.ndarray):
        given[0] = writable(given[0], *sources[1:])
    if isinstance(callee, np.ufunc) and len(given) > callee.nin:
        named["out"] = given.pop()
    if (out := named.get("out")) is not None:
        named["out"] = writable(out[0] if isinstance(out, tuple) else out, *sources)
    return tuple(given), named


def _on_symbols(callee: Any, name: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    try:
        if adapter := _adapter(callee):
            return adapter(*arguments, **options)
        return _on_objects(callee, name, arguments, options)
    except (Error, ArithmeticError):
        raise
    except Exception as error:
        if isinstance(error, Untraceable) and not error.is_vague:
            raise
        raise _needs_numbers(callee, name) from error


def _is_foreign(callee: Any) -> bool:
    """Whether it is of a library that we know nothing of, as a simulator's compiled code is."""
    return package_of(callee) not in {"", *_COMPUTING, *sys.stdlib_module_names}


def _needs_numbers(callee: Any, name: str) -> Untraceable:
    return Untraceable(
        f"replace {name}, which takes only numbers here, by a formula or by a pmp.Table of "
        "its values",
        callee=f"{package_of(callee)}.{name}" if _is_foreign(callee) else name,
    )


def _on_objects(callee: Any, name: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """The library's own code, on arrays of objects."""
    if _is_numpys(callee):
        arguments = tuple(map(_for_numpy, arguments)) if name != "astype" else arguments
        options = {key: _for_numpy(value) for key, value in options.items()}
    return wrap(callee(*arguments, **options))


def _is_numpys(callee: Any) -> bool:
    return (
        isinstance(callee, np.ufunc)
        or isinstance(_owner(callee), np.ndarray | np.ufunc)
        or key_of(callee).startswith("numpy.")
    )


def _on_numbers(callee: Any, name: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """The library's own result. A new array from NumPy may yet be filled with symbols."""
    if "out" in options:
        return callee(*arguments, **options)
    own = [*arguments, *options.values()]
    given = [numeric(_protected(each)) for each in own]
    found = callee(
        *given[: len(arguments)], **dict(zip(options, given[len(arguments) :], strict=True))
    )
    parts = found if type(found) in (list, tuple) else [found]
    for original, copy in zip(own, given, strict=True):
        if not isinstance(copy, np.ndarray):
            continue
        is_viewed = any(isinstance(p, np.ndarray) and np.may_share_memory(p, copy) for p in parts)
        if np.may_share_memory(original, copy):
            if is_viewed:
                return found
        elif is_viewed:  # It must be a view of the array that can hold symbols, not of the copy.
            return _on_objects(callee, name, arguments, options)
        elif not np.array_equal(copy, numeric(original), equal_nan=copy.dtype.kind in "fc"):
            original[...] = copy
    is_method = isinstance(_owner(callee), np.ndarray)
    if (
        type(found) is not np.ndarray
        or not _is_numpys(callee)
        or (is_method and name not in _COPYING)
    ):
        return found
    return made(fillable(found))


def _protected(value: Any) -> Any:
    """In a branch, the user's array cannot be written into."""
    if type(value) is not np.ndarray or is_own(value) or not has_branched():
        return value
    view = value.view()
    view.flags.writeable = False
    return view


def _for_numpy(argument: Any) -> Any:
    """A flat list of symbols as an array, for NumPy to hand back to us; and no type of floats."""
    if isinstance(argument, list | tuple):
        flat = all(isinstance(entry, Scalar | float | int) for entry in argument)
        return wrap(np.array(argument, object)) if flat and holds_symbols(argument) else argument
    if isinstance(argument, type | str | np.dtype) and argument in _INEXACT:
        return object
    return wrap(argument)
