"""attrs validators for the components' options."""

from collections.abc import Callable
from typing import Any

from pmpframe import ProblemError
from pmpframe.plugin import count, positive


def whole(least: int = 1, most: int = 10**9) -> Callable[[Any, Any, Any], int]:
    """The validator of a whole number in [least, most]."""
    return lambda _, option, value: count(value, option.name, least, most)


def not_negative(_: Any, option: Any, value: Any) -> None:
    """Validate a number that may be zero."""
    positive(value, option.name, zero=True)


def share(_: Any, option: Any, value: Any) -> None:
    """Validate a number in [0, 1]."""
    if positive(value, option.name, zero=True) > 1:
        raise ProblemError(f"{option.name} must lie between 0 and 1, but is {value!r}.")
