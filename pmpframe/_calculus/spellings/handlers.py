"""Refuse a function whose own `except` or `with` may act, since symbols raise at other times."""

from __future__ import annotations

import inspect
import math
import traceback
from typing import Any

from ..refusal import Untraceable
from ..symbols import key_of
from ..tape import KINKS, TESTS
from .effects import recording
from .rewriting import is_hooked_by

_REMEDY = "test with if for what it now catches with except"
# With finite numbers, these raise nothing.
_TOTAL = frozenset(
    (
        *(*KINKS, *TESTS, "where", "add", "subtract", "multiply", "negative", "sign"),
        *("sin", "cos", "tanh", "arctan", "arctan2", "arcsinh"),
    )
)
# These let every exception pass.
_MANAGERS = (
    *("numpy.errstate", "warnings.catch_warnings", "contextlib.nullcontext"),
    *("_thread.lock", "_thread.RLock"),
)


def caught(error: Any) -> None:
    """A handler is about to run. Symbols may be the cause, so that numbers would not get here."""
    if isinstance(error, Untraceable) and not error.is_vague:
        raise error
    raise Untraceable(_REMEDY) from None


def trying(_: Any) -> None:
    """A function with a handler starts, in which numbers might raise where symbols do not."""
    recording().watch = _watch


def _watch(name: Any, operands: tuple[Any, ...]) -> None:
    if name in _TOTAL or (name == "constant" and math.isfinite(operands[0])):
        return
    if name == "divide" and recording().nodes[operands[1]][0] == "constant":
        return
    frames = traceback.walk_stack(inspect.currentframe())
    if any(is_hooked_by(frame.f_code, trying) for frame, _ in frames):
        raise Untraceable(_REMEDY)


def entering(manager: Any) -> None:
    """A `with` starts."""
    if key_of(type(manager)) not in _MANAGERS:
        raise Untraceable(f"move `with {type(manager).__name__}` out of it")
