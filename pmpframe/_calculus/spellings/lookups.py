"""np.interp, searching, and subscripts that are symbols: of arrays, lists and pandas' objects."""

import functools
from typing import Any

import numpy as np

from ..._base.arguments import Array
from ..piecewise import Grid, held_axis, locator, reader, spread
from ..polyline import Polyline
from ..refusal import Untraceable
from ..symbols import ADAPTERS, Symbol, apply, each, holds_symbols, numeric, objects, wrap


def _floats(table: Any) -> Array:
    """NumPy works in float64 whatever a table's type, and by position whatever its index."""
    return numeric(wrap(np.asarray(table)).astype(float))


def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    if np.iscomplexobj(fp := numeric(fp)):
        real, imag = (
            _interp(x, xp, part(fp), *(v and part(v) for v in (left, right)), period)
            for part in (np.real, np.imag)
        )
        return real + 1j * imag
    knots, values = _floats(xp), _floats(fp)
    if period is not None:
        if holds_symbols((knots, period)):
            raise Untraceable("give np.interp fixed knots and a fixed period")
        period, left, right = abs(period), None, None
        order = np.argsort(knots % period)
        knots, values, x = knots[order] % period, values[order], np.remainder(x, period)
        knots = np.concatenate([knots[-1:] - period, knots, knots[:1] + period])
        values = np.concatenate([values[-1:], values, values[:1]])
    if not holds_symbols(knots) and not (np.diff(knots) >= 0).all():
        raise Untraceable("sort the knots of np.interp")
    found = spread(Polyline(knots, values[:, None]), (), x)
    for value, beyond, end in ((left, np.less, knots[0]), (right, np.greater, knots[-1])):
        if value is not None:
            found = each(
                functools.partial(apply, "where"), beyond(wrap(objects(x)), end), value, found
            )
    return found


def _searchsorted(a: Any, v: Any, side: str = "left", sorter: Any = None) -> Any:
    breaks = _floats(a) if sorter is None else _floats(a)[sorter]
    if holds_symbols(breaks):
        passed = np.less if side == "left" else np.less_equal
        return each(lambda u: np.sum(passed(breaks, u)), v)
    return each(locator(np.nextafter(breaks, np.inf) if side == "left" else breaks), v)


def _digitize(x: Any, bins: Any, right: bool = False) -> Any:
    if bins[0] > bins[-1]:
        return len(bins) - _digitize(x, bins[::-1], right)
    return _searchsorted(bins, x, "left" if right else "right")


def _position(index: Any, size: int) -> Any:
    """From the start. `size` itself reads the last entry, since hourly data end on the hour."""
    inside = (index >= -size) & (index <= size)
    return np.minimum(index + size * (index < 0), size - 1), inside


def _entry(table: Any, key: Any) -> Any:
    array = np.asarray(table, dtype=object if holds_symbols(table) else None)
    keys = key if isinstance(key, tuple) else (key,)
    moving = [axis for axis, part in enumerate(keys) if holds_symbols(part)]
    if not all(isinstance(part, int | np.integer | slice) or holds_symbols(part) for part in keys):
        raise Untraceable("look up by single numbers and fixed slices")
    if any(
        isinstance(getattr(u, "like", 0), np.bool_) for i in moving for u in objects(keys[i]).flat
    ):
        if array.ndim > 1 or np.ndim(key) or isinstance(table, np.ndarray):
            raise Untraceable("write np.where(mask, u, 0) instead of picking entries by a mask")
        keys = (1.0 * key,)
    if not holds_symbols(array) and numeric(wrap(array)).dtype.kind not in "biuf":
        raise Untraceable("look up real numbers only, and choose anything else with if")
    front = np.moveaxis(
        objects(array) if array.dtype == object else array, moving, range(len(moving))
    )
    front = front[(*[slice(None)] * len(moving), *(k for k in keys if not holds_symbols(k)))]
    sizes, rest = front.shape[: len(moving)], front.shape[len(moving) :]
    columns = list(map(reader, front.reshape(np.prod(sizes), -1).T))
    like = None if array.dtype in (float, object) else array.dtype.type(1)

    def at(*indices: Any) -> list[Any]:
        flat, inside = 0.0, np.True_
        for index, size in zip(indices, sizes, strict=True):
            own, valid = _position(index, size)
            flat, inside = flat * size + own, inside & valid
        found = [apply("where", inside, read(flat), np.nan) for read in columns]
        return [Symbol(u.recorder, u.index, like) if isinstance(u, Symbol) else u for u in found]

    return spread(at, rest, *(keys[axis] for axis in moving))


def _labelled(labels: Any, key: Any) -> Any:
    """The position of a label among these numbers, or beyond them all if it is missing."""
    if not holds_symbols(key):
        return labels.get_loc(key)
    if labels.dtype.kind not in "iuf":  # pandas 2 reads a whole number as a position then.
        return key
    order = np.argsort(numbers := np.asarray(labels, dtype=float))
    found = locator(numbers[order][1:])(key)
    near = abs(reader(numbers[order])(found) - key) <= 1
    return np.where(near, reader(order)(found), len(order) + 1)


def _framed(frame: Any, key: Any, by_label: bool) -> Any:
    keys = key if isinstance(key, tuple) else (key,)
    if by_label:
        keys = tuple(
            k if isinstance(k, slice) else _labelled(*pair)
            for pair in zip(frame.axes, keys, strict=False)
            for k in pair[1:]
        )
    if frame.ndim == 1:
        return _entry(frame.to_numpy(), keys)
    if len(keys) == 2 and isinstance(keys[1], int):
        return _entry(frame.iloc[:, keys[1]].to_numpy(), keys[0])
    if len(keys) > 1:
        raise Untraceable("look up one column of the table, or one whole row")
    numbers = frame.select_dtypes(["number", "bool"])
    row = objects(_entry(numbers.to_numpy(dtype=float), keys))
    return type(frame.iloc[0])(row, index=numbers.columns)


def _asof(series: Any, where: Any) -> Any:
    known = series.dropna()
    values = np.append(np.nan, _floats(known))
    return spread(Grid([held_axis(_floats(known.index))], values), (), where)


def _keyed(table: dict[Any, Any], key: Any) -> Any:
    """A dict with whole numbers as its keys."""
    if not all(isinstance(each, int | np.integer) for each in table) or isinstance(key, tuple):
        raise Untraceable("keep a table in an array or a list, not in a dict")
    keys = sorted(table)
    return _entry([table[each] for each in keys], _searchsorted(keys[1:], key, "right"))


ADAPTERS |= {
    "numpy.interp": _interp,
    "numpy.digitize": _digitize,
    "_bisect.bisect_left": _searchsorted,
    "_bisect.bisect_right": functools.partial(_searchsorted, side="right"),
    "builtins.dict.__getitem__": _keyed,
    "pandas.Series.asof": _asof,
    "pandas.Series.__getitem__": functools.partial(_framed, by_label=True),
    "pandas.Index.__getitem__": _entry,
}
for _owner in ("numpy", "numpy.ndarray", "pandas.Series", "pandas.Index"):
    ADAPTERS[f"{_owner}.searchsorted"] = _searchsorted
for _name in ("numpy.ndarray.__getitem__", "numpy.ndarray.take", "numpy.take"):
    ADAPTERS[_name] = _entry
for _owner in ("list", "tuple"):
    ADAPTERS[f"builtins.{_owner}.__getitem__"] = _entry
for _owner in ("_Loc", "_At", "_iLoc", "_iAt"):
    ADAPTERS[f"pandas.{_owner}Indexer.__getitem__"] = lambda own, key: _framed(
        own.obj, key, by_label=not own.name.startswith("i")
    )
