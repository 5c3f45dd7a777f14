"""np.interp, and searches in sorted data."""

import functools
from typing import Any

import numpy as np

from ..._base.arguments import Array
from ..grids import Grid, held_axis
from ..piecewise import locator, spread
from ..polyline import Polyline
from ..recording import apply
from ..refusal import Untraceable
from ..symbols import ADAPTERS, each, holds_symbols, numeric, objects, wrap


def _floats(table: Any) -> Array:
    """NumPy works in float64 whatever a table's type, and by position whatever its index."""
    return numeric(wrap(np.asarray(table)).astype(float))


def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    if np.iscomplexobj(fp := numeric(fp)):
        real, imag = (
            _interp(x, xp, part(fp), left and part(left), right and part(right), period)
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
    if not holds_symbols(breaks) and not (np.diff(breaks) >= 0).all():
        raise Untraceable("sort the array that it searches")
    if holds_symbols(breaks):
        passed = np.less if side == "left" else np.less_equal
        return each(lambda u: np.sum(passed(breaks, u)), v)
    return each(locator(np.nextafter(breaks, np.inf) if side == "left" else breaks), v)


def _digitize(x: Any, bins: Any, right: bool = False) -> Any:
    if bins[0] > bins[-1]:
        return len(bins) - _digitize(x, bins[::-1], right)
    return _searchsorted(bins, x, "left" if right else "right")


def _asof(series: Any, where: Any) -> Any:
    known = series.dropna()
    values = np.append(np.nan, _floats(known))
    return spread(Grid([held_axis(_floats(known.index))], values), (), where)


ADAPTERS |= {
    f"{owner}.searchsorted": _searchsorted
    for owner in ("numpy", "numpy.ndarray", "pandas.Series", "pandas.Index")
}
ADAPTERS |= {
    "numpy.interp": _interp,
    "numpy.digitize": _digitize,
    "_bisect.bisect_left": lambda a, x: _searchsorted(a, x),
    "_bisect.bisect_right": lambda a, x: _searchsorted(a, x, "right"),
    "pandas.Series.asof": _asof,
}
