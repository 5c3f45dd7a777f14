"""Work through many points a part at a time, which bounds memory and stays in the cache."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from pmpframe.plugin import Array

Result = TypeVar("Result", bound=Array | tuple[Any, ...])

_ELEMENTS = 50_000


def in_parts(work: Callable[..., Result], width: int, *arrays: Array) -> Result:
    """Call `work` on slices of `arrays`, where a point has `width` numbers, and join its results.

    Those are arrays, or named tuples of arrays.
    """
    size = max(_ELEMENTS // width, 1)
    if len(arrays[0]) <= size:
        return work(*arrays)
    starts = range(0, len(arrays[0]), size)
    parts: list[Any] = [work(*(array[i : i + size] for array in arrays)) for i in starts]
    if isinstance(parts[0], np.ndarray):
        return cast(Result, np.concatenate(parts))
    return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))
