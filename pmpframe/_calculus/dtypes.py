"""The tape computes in float64. Refuse an operation for which NumPy's own type gives otherwise."""

from typing import Any

import numpy as np

from .refusal import Untraceable

_TRUTH = np.True_
_COMPARISONS = frozenset(
    (
        *("less", "less_equal", "greater", "greater_equal", "equal", "not_equal"),
        *("logical_and", "logical_or", "logical_not", "isnan", "isinf", "isfinite"),
    )
)
_NOT_AS_FLOATS = frozenset(("bitwise_and", "bitwise_or", "invert", "reciprocal"))
_CHOICES = frozenset(("where", "maximum", "minimum"))


def result_like(name: str, operands: list[Any]) -> Any:
    """A number of the type that NumPy's function `name` returns, or None for float64.

    `operands` are numbers of the arguments' types, and None stands for float64 there too.
    """
    if name in _COMPARISONS:
        return _TRUTH
    if name == "where":
        operands = [_TRUTH, *operands[1:]]
    if any(value is None for value in operands) or not hasattr(np, name):
        return None
    try:
        kind = getattr(np, name)(*operands).dtype
    except TypeError:  # It ran on numbers, so an array had made floats of these truth values.
        return None
    if kind == np.float64:
        return None
    if kind == np.bool_:
        # True + True is True on its own but 2 inside np.sum, and a symbol cannot tell where it is.
        if name == "add":
            raise Untraceable(
                "write u | v for either of two comparisons, or 1.0 * u + v to count them, since "
                "NumPy's True + True is True"
            )
    elif kind == np.int64:
        if name in _NOT_AS_FLOATS:
            raise Untraceable(f"give {name} floats or comparisons, not whole numbers")
    elif name not in _CHOICES and not (name == "multiply" and any(v is _TRUTH for v in operands)):
        raise Untraceable(f"multiply by np.float64(1) before {name}, which works in {kind} here")
    return _TRUTH if kind == np.bool_ else kind.type(1)
