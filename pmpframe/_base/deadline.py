"""End a computation on time, however deep in a component it is.

Every component works through the model, so the model's evaluations look at the clock.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_end: ContextVar[float] = ContextVar("deadline", default=math.inf)


class Expired(BaseException):
    """The deadline has passed. Like Ctrl-C, it gets through anyone's `except Exception`."""


@contextmanager
def deadline(seconds: float) -> Iterator[None]:
    """Let `keep_time` raise `Expired` in this thread, this many seconds from now."""
    token = _end.set(time.perf_counter() + seconds)
    try:
        yield
    finally:
        _end.reset(token)


def keep_time() -> None:
    """End the solve if its `time_limit` has run out. For long loops that do not use the model.

    What it raises is no `Exception`, and must not be caught.
    """
    if time.perf_counter() > _end.get():
        raise Expired
