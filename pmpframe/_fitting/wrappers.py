"""The functions of an experiment's `Problem`, made from the user's own."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

# The tracer takes these for the user's, and so follows them into the functions that they call.
__followed__ = True


def whole_state(x: Any, a: Any, t: Any) -> Any:
    """The output where none is given."""
    return x


def steered(function: Callable[..., Any], control: Callable[[Any], Any]) -> Callable[..., Any]:
    """`function` under this control, which the problem then need not have."""

    def own(x: Any, a: Any, t: Any, *z: Any, **given: Any) -> Any:
        return function(x, np.ravel(control(t)), t, *z, **given)

    # Not `functools.wraps`: the tracer would take it for a cache, and go round it.
    with suppress(TypeError, ValueError):
        own.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]
    return own


def squared_misses(output: Callable[..., Any], taken: Sequence[str]) -> Callable[..., Any]:
    """The cost of a sample whose y has the values and their weights. `output` has `taken` too."""

    def cost(x: Any, a: Any, t: Any, y: Any, **given: Any) -> Any:
        found = np.ravel(output(x, a, t, **{name: given[name] for name in taken}))
        # An output may well be undefined in a gap, as a logarithm is at the start.
        misses = np.where(y[1] > 0, (found - y[0]) * y[1], 0.0)
        return misses @ misses

    return cost
