"""Let symbols be stored in an array of floats that outlives the call, and leave it as it is.

They go into a stand-in, which the hooks read in the array's place until the call ends. What a call
leaves there is not known to the next, so reading it then is refused.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..._base.arguments import Array
from ..symbols import holds_symbols, wrap
from .effects import allow_change, has_branched


class _StandIn(NamedTuple):
    """The array that owns some memory, its entries as they lie there, and which have differed."""

    owner: Array
    entries: Array
    changed: Array


# By the `id` of the owner.
_stand_ins: ContextVar[dict[int, _StandIn] | None] = ContextVar("stand_ins", default=None)


@contextmanager
def standing_in(left: dict[int, _StandIn]) -> Iterator[None]:
    """For one call of a user's function. `left` keeps the stand-ins of the calls before."""
    for owner, entries, changed in left.values():
        pairs = zip(entries, numbers := owner.ravel("K").tolist(), strict=True)
        changed |= [not (isinstance(was, float) and was == now) for was, now in pairs]
        entries[:] = numbers
        entries[changed] = None
    token = _stand_ins.set(left)
    try:
        yield
    finally:
        _stand_ins.reset(token)


def _owner(value: Any) -> Array | None:
    """The array whose memory this one shares, if both are plain arrays of floats."""
    if type(value) is not np.ndarray or value.dtype != float:
        return None
    owner = value if value.base is None else value.base
    plain = type(owner) is np.ndarray and owner.dtype == float
    return owner if plain and (owner.flags.c_contiguous or owner.flags.f_contiguous) else None


def writable(target: Any, *values: Any) -> Any:
    """What to change in the place of `target`, by way of these values.

    Raises:
        Untraceable: if it has no stand-in, and must stay as it is.
    """
    known, owner = _stand_ins.get(), _owner(target)
    if known is None or owner is None:
        allow_change(target, *values)
        return target
    if id(owner) not in known and (has_branched() or holds_symbols(values)):
        known[id(owner)] = _StandIn(
            owner, owner.ravel("K").astype(object), np.zeros(owner.size, bool)
        )
    return current(target)


def current(value: Any) -> Any:
    """`value`, with stand-ins for the arrays that have them."""
    if not (known := _stand_ins.get()):
        return value
    if type(value) in (list, tuple):
        parts = list(map(current, value))
        same = all(new is old for new, old in zip(parts, value, strict=True))
        return value if same else type(value)(parts)
    if (owner := _owner(value)) is None or id(owner) not in known:
        return value
    entries, size = known[id(owner)].entries, value.itemsize
    start = (value.ctypes.data - owner.ctypes.data) // size
    strides = [stride // size * entries.itemsize for stride in value.strides]
    return wrap(as_strided(entries[start:], value.shape, strides))
