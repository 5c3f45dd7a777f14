"""Tell from its code that a function does on symbols just what it does on numbers.

Such a function needs none of the hooks in `spellings/`, which are slow to load and to run. It is
plain if all that it can reach is numbers, NumPy, `math` and other plain functions, and if none of
those handles an exception, asks for a type, or can keep a symbol.
"""

from __future__ import annotations

import builtins
import dis
import functools
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from .symbols import key_of
from .table import Table

_DOUBTFUL = ("PUSH_EXC", "STORE_ATTR", "STORE_GLOBAL", "DELETE_", "IMPORT_", "MATCH_", "LOAD_BUILD")
_BUILTINS = frozenset(
    (
        *("abs", "enumerate", "float", "int", "len", "list", "max", "min", "pow", "range"),
        *("reversed", "slice", "sum", "tuple", "zip"),
    )
)
# With these names NumPy asks for a type, or has an effect.
_ASKING = frozenset(
    (
        *("dtype", "isscalar", "iscomplexobj", "isrealobj", "result_type", "can_cast"),
        *("random", "save", "savez", "savetxt", "tofile"),
    )
)
_KEEPING = frozenset(("append", "extend", "insert", "update", "setdefault"))
# A function that reaches more than this is left to the hooks.
_MOST_OBJECTS = 2000


class Inert:
    """Its objects take symbols as they take numbers, and keep none."""


_INERT = (float, int, complex, str, type(None), np.number, np.bool_, np.ufunc, slice, Table, Inert)


class _Code(NamedTuple):
    """What the code of a function shows, with that of the functions inside it."""

    is_doubtful: bool
    stores: bool
    globals: frozenset[str]


def is_plain(function: Any) -> bool:
    """Whether that is known of this function."""
    waiting, seen, stores, has_room = [function], set(), False, False
    while waiting:
        if isinstance(value := waiting.pop(), _INERT) or id(value) in seen:
            continue
        seen.add(id(value))
        if isinstance(value, np.ndarray):
            if value.dtype == object:
                waiting += value.flat
                has_room = True
        elif _is_numpys(value):
            continue
        elif type(value) in (tuple, list, dict):
            has_room |= type(value) is not tuple
            waiting += value.values() if type(value) is dict else value
        elif type(value) is functools.partial:
            waiting += [value.func, *value.args, *value.keywords.values()]
        elif type(value) is FunctionType and not (code := _read(value.__code__)).is_doubtful:
            stores |= code.stores
            waiting += _named_by(value, code)
        else:
            return False
        if len(seen) + len(waiting) > _MOST_OBJECTS:
            return False
    return not (stores and has_room)


def _is_numpys(value: Any) -> bool:
    if isinstance(value, ModuleType):
        return value.__name__ in ("numpy", "numpy.linalg", "math")
    package, _, name = key_of(value).partition(".")
    return package in ("numpy", "math") and bool(name) and name not in _ASKING


def _named_by(function: FunctionType, code: _Code) -> list[Any]:
    space = function.__globals__
    found = [
        space[name] if name in space else getattr(builtins, name, object)
        for name in code.globals
        if name in space or name not in _BUILTINS
    ]
    for cell in function.__closure__ or ():
        try:
            found.append(cell.cell_contents)
        except ValueError:  # It is not bound yet.
            continue
    return [*found, *(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]


@functools.lru_cache(maxsize=1024)
def _read(code: CodeType) -> _Code:
    inner = [_read(each) for each in code.co_consts if isinstance(each, CodeType)]
    steps = list(dis.get_instructions(code))
    doubtful = any(name in _ASKING or name.startswith("__") for name in code.co_names) or any(
        step.opname.startswith(_DOUBTFUL)
        or (step.opname == "STORE_DEREF" and step.argval in code.co_freevars)
        for step in steps
    )
    stores = not _KEEPING.isdisjoint(code.co_names) or any(
        step.opname in ("STORE_SUBSCR", "STORE_SLICE")
        or (step.opname == "BINARY_OP" and step.argrepr.endswith("="))
        for step in steps
    )
    names = frozenset(step.argval for step in steps if step.opname == "LOAD_GLOBAL")
    return _Code(
        doubtful or any(each.is_doubtful for each in inner),
        stores or any(each.stores for each in inner),
        names.union(*(each.globals for each in inner)),
    )
