"""Let symbols be stored in an array of floats that outlives the call, and leave it as it is.

They go into a stand-in, which the hooks read in the array's place until the call ends.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..._base.arguments import Array
from ..symbols import wrap

# By the `id` of the array that owns the memory: that array, and its entries as they lie there.
_stand_ins: ContextVar[dict[int, tuple[Array, Array]] | None] = ContextVar(
    "stand_ins", default=None
)


@contextmanager
def standing_in() -> Iterator[None]:
    """For one call of a user's function."""
    token = _stand_ins.set({})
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


def opened(value: Any) -> Any:
    """The stand-in of an array of floats, which is made if need be. Anything else as it is."""
    known, owner = _stand_ins.get(), _owner(value)
    if known is not None and owner is not None and id(owner) not in known:
        known[id(owner)] = owner, owner.ravel("K").astype(object)
    return current(value)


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
    entries, size = known[id(owner)][1], value.itemsize
    start = (value.ctypes.data - owner.ctypes.data) // size
    strides = [stride // size * entries.itemsize for stride in value.strides]
    return wrap(as_strided(entries[start:], value.shape, strides))
