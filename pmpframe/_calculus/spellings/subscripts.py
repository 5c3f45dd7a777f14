"""Subscripts that are symbols: of arrays, lists, dicts and pandas' objects."""

from typing import Any

import numpy as np

from ..gaps import raising
from ..piecewise import locator, reader, spread
from ..recording import apply
from ..refusal import Untraceable
from ..symbols import ADAPTERS, Symbol, holds_symbols, is_truth, numeric, objects, wrap


def _entry(table: Any, key: Any) -> Any:
    """NaN beyond the table, but the last entry just at its end: hourly data end on the hour."""
    if isinstance(table, np.matrix | np.ma.MaskedArray):
        raise Untraceable("keep the table in a plain array")
    array = objects(table) if holds_symbols(table) else np.asarray(numeric(wrap(np.asarray(table))))
    keys = key if isinstance(key, tuple) else (key,)
    moving = [axis for axis, part in enumerate(keys) if holds_symbols(part)]
    fixed = [part for part in keys if not holds_symbols(part)]
    if not all(isinstance(part, int | np.integer | slice) for part in fixed):
        raise Untraceable("look up by single numbers and fixed slices")
    if isinstance(table, np.ndarray) and any(is_truth(objects(keys[i]).flat[0]) for i in moving):
        raise Untraceable("write np.where(mask, u, 0) instead of picking entries by a mask")
    if array.dtype.kind not in "biuf" and not holds_symbols(array):
        raise Untraceable("look up real numbers only, and choose anything else with if")
    count = len(moving)
    front = np.moveaxis(array, moving, range(count))[(*[slice(None)] * count, *fixed)]
    sizes = front.shape[:count]
    columns = list(map(reader, front.reshape(np.prod(sizes), -1).T))
    like = None if array.dtype in (float, object) else array.dtype.type(1)

    def at(*indices: Any) -> list[Any]:
        place, inside = 0.0, np.True_
        for index, size in zip(indices, sizes, strict=True):
            index = 1.0 * index
            place = place * size + np.minimum(index + size * (index < 0), size - 1)
            inside = inside & (index >= -size) & (index <= size)
        found = [raising(apply("where", inside, read(place), np.nan)) for read in columns]
        return [Symbol(u.recorder, u.index, like) if isinstance(u, Symbol) else u for u in found]

    return spread(at, front.shape[count:], *(keys[axis] for axis in moving))


def _position(labels: Any, key: Any) -> Any:
    """That of a symbol among these numbers, or one beyond the table if it is missing."""
    order = np.argsort(labels := np.asarray(labels, dtype=float))
    found = locator(labels[order][1:])(key)
    known = (reader(labels[order])(found) == key) | (key == labels.max() + 1)
    return np.where(known, reader(order)(found), len(order) + 1)


def _keyed(table: dict[Any, Any], key: Any) -> Any:
    if hasattr(table, "__missing__"):
        raise Untraceable("keep the table in a plain dict with every key, or in an array")
    if isinstance(key, tuple) or not all(isinstance(each, int | np.integer) for each in table):
        raise Untraceable("give the dict whole numbers as keys, or keep the table in an array")
    return _entry(list(table.values()), _position(list(table), key))


def _by_position(frame: Any, key: Any) -> Any:
    keys = key if isinstance(key, tuple) else (key,)
    if frame.ndim == 1:
        return _entry(frame.to_numpy(), keys)
    if len(keys) == 2 and isinstance(keys[1], int):
        return _entry(frame.iloc[:, keys[1]].to_numpy(), keys[0])
    if len(keys) > 1:
        raise Untraceable("look up one column of the table, or one whole row")
    numbers = frame.select_dtypes(["number", "bool"])
    if numbers.shape[1] < frame.shape[1] and frame.columns.dtype.kind in "iuf":
        raise Untraceable("look up real numbers only, and choose anything else with if")
    row = objects(_entry(numbers.to_numpy(dtype=float), keys))
    return type(frame.iloc[0])(row, index=numbers.columns)


def _by_label(frame: Any, key: Any) -> Any:
    def position(labels: Any, own: Any) -> Any:
        if not holds_symbols(own):
            return labels.get_loc(own)
        if labels.dtype.kind not in "iuf" or not labels.is_unique:
            raise Untraceable("label the rows with distinct numbers, or look them up with iloc")
        return _position(labels, own)

    keys = key if isinstance(key, tuple) else (key,)
    return _by_position(frame, tuple(map(position, frame.axes, keys)))


ADAPTERS |= {
    f"{owner}.__getitem__": _entry
    for owner in ("numpy.ndarray", "builtins.list", "builtins.tuple", "pandas.Index")
}
ADAPTERS |= {
    "numpy.take": _entry,
    "numpy.ndarray.take": _entry,
    "builtins.dict.__getitem__": _keyed,
    "pandas.Series.__getitem__": _by_label,
    "pandas._LocIndexer.__getitem__": lambda own, key: _by_label(own.obj, key),
    "pandas._AtIndexer.__getitem__": lambda own, key: _by_label(own.obj, key),
    "pandas._iLocIndexer.__getitem__": lambda own, key: _by_position(own.obj, key),
    "pandas._iAtIndexer.__getitem__": lambda own, key: _by_position(own.obj, key),
}
