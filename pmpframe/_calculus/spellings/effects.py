"""Keep a function that is being traced from changing anything that outlives its call.

It may change what it has made itself. Elsewhere it may do only what each call on numbers does too:
store a plain number, before any branch on a symbol. All else is refused.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from ..recording import Recording
from ..refusal import Untraceable
from ..symbols import SymbolArray

_STORE = "keep what it computes in local variables, and store nothing in objects that outlive it"


class _Call(NamedTuple):
    recorder: Recording
    made: dict[int, Any]


_call: ContextVar[_Call] = ContextVar("call")


@contextmanager
def confined(recorder: Recording) -> Iterator[None]:
    """For one call of a user's function."""
    token = _call.set(_Call(recorder, {}))
    try:
        yield
    finally:
        _call.reset(token)


def recording() -> Recording:
    """That of the call under way."""
    return _call.get().recorder


def has_branched() -> bool:
    """Whether the call has taken a branch that numbers may never take."""
    return bool(getattr(recording().decide, "asked", False))


def made(value: Any) -> Any:
    """`value`, noted as the call's own."""
    _call.get().made[id(value)] = value
    return value


def is_own(target: Any) -> bool:
    """Whether the call has made it, or the array that it is a view of."""
    own = _call.get().made
    base = target.base if isinstance(target, np.ndarray) else None
    return (
        isinstance(target, SymbolArray)
        or id(target) in own
        or (base is not None and id(base) in own)
    )


def allow_change(target: Any, *values: Any) -> None:
    """Raise `Untraceable`, unless `target` may be changed by way of these values."""
    if not is_own(target) and (has_branched() or not _are_numbers(values)):
        raise Untraceable(_STORE)


def _are_numbers(value: Any) -> bool:
    if type(value) is tuple:
        return all(map(_are_numbers, value))
    if type(value) is np.ndarray:
        return value.dtype != object
    return isinstance(value, float | int | str | slice | np.number | np.bool_ | None)
