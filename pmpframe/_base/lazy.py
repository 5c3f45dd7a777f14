"""Values that are computed when they are first read."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class lazy(Generic[Value]):
    """A `cached_property` without the lock that Python 3.11 takes on each first use."""

    def __init__(self, method: Callable[[Any], Value]) -> None:
        self._method, self._name, self.__doc__ = method, method.__name__, method.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        instance.__dict__[self._name] = value = self._method(instance)
        return value


class Deferred(Generic[Value]):
    """Calling it gives what `make` gave the first time. Pickling it keeps only that."""

    def __init__(self, make: Callable[[], Value] | None, value: Any = None) -> None:
        self._make, self._value = make, value

    @classmethod
    def of(cls, value: Value) -> Deferred[Value]:
        """One that is known already."""
        return cls(None, value)

    @property
    def is_nothing(self) -> bool:
        """Whether it has neither a value nor a way to make one."""
        return self._make is None and self._value is None

    def __call__(self) -> Value:
        """The value."""
        if (make := self._make) is not None:
            self._value, self._make = make(), None
        return self._value

    def __reduce__(self) -> tuple[Any, ...]:
        return Deferred, (None, self())
