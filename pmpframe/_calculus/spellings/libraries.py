"""Call a library's function for a model that is being traced."""

from __future__ import annotations

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from ..._base.errors import Error
from ..refusal import Untraceable
from ..symbols import ADAPTERS, Scalar, fillable, holds_symbols, key_of, numeric, wrap
from .buffers import current, opened

# These write into their first argument.
_IN_PLACE = ("fill_diagonal", "copyto", "put", "place", "putmask")
_INEXACT = (float, complex, np.float64, np.complex128, "float", "float64", "complex", "complex128")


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
    key = key_of(callee)
    if whole := ADAPTERS.get(key.partition(".")[0] + ".*"):
        return functools.partial(whole, callee)
    return ADAPTERS.get(key)


def library_call(callee: Any, /, *arguments: Any, **options: Any) -> Any:
    """Call it as it is on numbers. On symbols, call its adapter if it has one."""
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
        if isinstance(error, Untraceable) and not error.is_vague:
            raise
        raise Untraceable(
            f"replace {name}, which takes only numbers here, by a formula or by a pmp.Table of "
            "its values"
        ) from error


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
