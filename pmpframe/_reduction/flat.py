"""Named parameters as the flat inputs of a tape, and back."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._base.arguments import Array


def flattened(parameters: Mapping[str, Any], names: Iterable[str]) -> list[Any]:
    """The entries of those with these names, in order: numbers or symbols."""
    return [entry for name in names for entry in np.ravel(parameters[name])]


def unflattened(entries: Array, like: Mapping[str, Array]) -> dict[str, Any]:
    """Parameters with the names and the shapes of those `like` them."""
    found, end = {}, 0
    for name, value in like.items():
        end += np.size(value)
        found[name] = entries[end - np.size(value) : end].reshape(np.shape(value))[()]
    return found
