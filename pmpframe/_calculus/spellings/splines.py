"""SciPy's interpolators, as piecewise polynomials."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._base.arguments import Array
from ..grids import Axis, Grid, held_axis, linear_axis, spline_axis
from ..piecewise import lines, pieces, spread, taylor
from ..polyline import Polyline
from ..refusal import Untraceable
from ..symbols import ADAPTERS, objects, wrap

_UNDEFINED = (np.nan, np.nan)
# Steps miss a straight line by a quarter of their height, and round-off by far under this share.
_STRAIGHT = 0.1


def _curve(spline: Any, knots: Array, degree: int, u: Any, nu: int, extrapolate: Any) -> Any:
    """One with SciPy's newer interface."""
    knots, extrapolate = (
        np.unique(knots),
        spline.extrapolate if extrapolate is None else extrapolate,
    )
    terms = taylor(
        lambda at, p: np.moveaxis(spline(at, nu + p, True), spline.axis, 0),
        knots,
        max(degree - nu, 0),
    )
    if extrapolate == "periodic":
        u = knots[0] + (wrap(objects(u)) - knots[0]) % (knots[-1] - knots[0])
    found = pieces(knots, terms, None if extrapolate else _UNDEFINED)
    return _placed(spread(found, np.shape(spline(knots[0])), u), np.ndim(u), spline.axis)


def _placed(values: Any, own: int, axis: int) -> Any:
    """SciPy puts the `own` axes of the argument where the data had theirs."""
    return np.moveaxis(values, range(own), range(axis, axis + own)) if own and axis else values


def _polynomials(spline: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
    if spline.x[0] > spline.x[-1]:
        raise Untraceable("give the spline knots that rise")
    return _curve(spline, spline.x, len(spline.c) - 1, x, nu, extrapolate)


def _bspline(spline: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
    if not spline.k:  # Its last knot has a value of its own.
        raise Untraceable("write a B-spline of degree 0 as a pmp.Table of the kind 'hold'")
    knots = spline.t[spline.k : len(spline.t) - spline.k]
    return _curve(spline, knots, spline.k, x, nu, extrapolate)


def _splev(x: Any, tck: Any, der: int = 0, ext: Any = 0) -> Any:
    from scipy.interpolate import BSpline

    if isinstance(tck, BSpline):
        return _bspline(tck, x, der)
    if np.ndim(tck[1]) > 1:
        return [_splev(x, (tck[0], own, tck[2]), der, ext) for own in tck[1]]
    spline = BSpline(*tck)
    knots = np.unique(spline.t[spline.k : -spline.k])
    terms = taylor(lambda at, p: spline(at, der + p), knots, max(spline.k - der, 0))
    ext = {"extrapolate": 0, "zeros": 1, "raise": 2, "const": 3}.get(ext, ext)
    if der and ext == 3:
        raise Untraceable("clip the argument of the spline's derivative, instead of passing ext=3")
    outside = [None, (0.0, 0.0), _UNDEFINED, tuple(spline(knots[[0, -1]], der))][ext]
    return spread(pieces(knots, terms, outside), (), x)


def _univariate(spline: Any, x: Any, nu: int = 0, ext: Any = None) -> Any:
    knots, weights = spline.get_knots(), spline.get_coeffs()
    degree = len(weights) - len(knots) + 1
    tck = np.pad(knots, degree, mode="edge"), weights, degree
    return _splev(x, tck, nu, spline.ext if ext is None else ext)


def _interp1d(table: Any, x: Any) -> Any:
    u, shape = wrap(objects(x)), np.shape(table(table.x[0]))
    return _placed(spread(_function_of(table), shape, u), u.ndim, table.axis)


def _function_of(table: Any) -> Callable[[Any], list[Any]]:
    """An `interp1d` keeps its kind to itself, so its values between the knots have to tell."""

    def at(u: Array) -> Array:
        return np.moveaxis(table(u), table.axis, 0).reshape(len(u), -1)

    knots = np.asarray(table.x, float)
    values = np.moveaxis(table.y, table.axis, 0).astype(float).reshape(len(knots), -1)
    beyond = knots[[0, -1]] + np.ptp(knots) * np.array([-1, 1])
    levels = _UNDEFINED if table.bounds_error else tuple(at(beyond))
    outside = None if isinstance(table.fill_value, str) else levels
    if (spline := getattr(table, "_spline", None)) is not None and spline.k:
        breaks = np.unique(spline.t)
        return pieces(breaks, taylor(spline, breaks, spline.k), outside)
    early, late = (at(knots[:-1] + share * np.diff(knots)) for share in (0.25, 0.75))
    misses = np.abs(early - 0.75 * values[:-1] - 0.25 * values[1:])[np.diff(knots) > 0]
    if (misses > _STRAIGHT * np.nanmax(np.abs(np.diff(values, axis=0)))).any():
        return _steps(at, knots, not np.array_equal(early, late), levels)
    if outside is not None and np.array_equal(levels, values[[0, -1]]):
        return Polyline(knots, values)
    return pieces(knots, lines(knots, values), outside)


def _steps(at: Any, knots: Array, halves: bool, outside: Any) -> Grid:
    """A function that is constant between the knots, or else between their midpoints."""
    inner = knots[:-1] / 2 + knots[1:] / 2 if halves else knots[1:-1]
    breaks = np.concatenate([knots[:1], inner, knots[-1:]])
    levels = at(breaks[:-1] / 2 + breaks[1:] / 2)
    first, last = (np.broadcast_to(each, levels.shape[1:]) for each in outside)
    # A break itself may belong to either side, or to neither.
    both = np.column_stack([breaks, np.nextafter(breaks, np.inf)]).ravel()
    entries = np.stack([at(breaks), np.vstack([levels, last])], axis=1).reshape(len(both), -1)
    return Grid([held_axis(both)], np.vstack([first, entries]))


def _axes(knots: Any, degrees: Any, clamped: bool) -> list[Axis]:
    return [spline_axis(np.asarray(t), k, clamped) for t, k in zip(knots, degrees, strict=True)]


def _coordinates(xi: Any, count: int) -> list[Any]:
    if isinstance(xi, tuple):
        return [wrap(objects(u)) for u in xi]
    points = wrap(objects(xi))
    points = points.reshape(-1, count) if points.ndim == 1 else points
    return [points[..., i] for i in range(count)]


def _regular_grid(table: Any, xi: Any, method: str | None = None) -> Any:
    method, values = method or table.method, np.asarray(table.values, dtype=float)
    knots = [np.asarray(each, dtype=float) for each in table.grid]
    if method in ("linear", "slinear"):
        grid = Grid([linear_axis(each, clamped=False) for each in knots], values)
    elif method == "nearest":
        middles = (np.nextafter(each[:-1] / 2 + each[1:] / 2, np.inf) for each in knots)
        grid = Grid(list(map(held_axis, middles)), values)
    elif method == table.method and (spline := getattr(table, "_spline", None)) is not None:
        grid = Grid(_axes(spline.t, spline.k, clamped=False), spline.c)
    else:
        raise Untraceable(f"build the interpolator with method='linear' or 'cubic', not {method!r}")
    fill = np.nan if table.bounds_error else table.fill_value

    def at(*point: Any) -> list[Any]:
        if fill is None:
            return grid(*point)
        sides = ((u < own[0]) | (u > own[-1]) for u, own in zip(point, knots, strict=True))
        outside = np.logical_or.reduce(wrap(objects(list(sides))))
        return list(np.where(outside, fill, wrap(objects(grid(*point)))))

    return spread(at, values.shape[len(knots) :], *_coordinates(xi, len(knots)))


def _interpn(points: Any, values: Any, xi: Any, *rest: Any, **options: Any) -> Any:
    from scipy.interpolate import RegularGridInterpolator

    named = dict(zip(("method", "bounds_error", "fill_value"), rest, strict=False)) | options
    found = _regular_grid(RegularGridInterpolator(points, values, **named), xi)
    return found if np.ndim(found) else wrap(objects([found]))


def _bivariate(spline: Any, x: Any, y: Any, dx: int = 0, dy: int = 0, grid: bool = True) -> Any:
    if dx or dy:
        return _bivariate(spline.partial_derivative(dx, dy), x, y, grid=grid)
    *knots, weights = spline.tck
    shape = [len(t) - k - 1 for t, k in zip(knots, spline.degrees, strict=True)]
    found = Grid(
        _axes(knots, spline.degrees, clamped=True), weights[: np.prod(shape)].reshape(shape)
    )
    if grid:
        x, y = objects(x).reshape(-1, 1), objects(y).reshape(1, -1)
    return spread(found, (), x, y)


ADAPTERS |= {
    "scipy.PPoly.__call__": _polynomials,
    "scipy.BPoly.__call__": _polynomials,
    "scipy.BSpline.__call__": _bspline,
    "scipy.splev": _splev,
    "scipy.UnivariateSpline.__call__": _univariate,
    "scipy.interp1d.__call__": _interp1d,
    "scipy.RegularGridInterpolator.__call__": _regular_grid,
    "scipy.interpn": _interpn,
    "scipy.BivariateSpline.__call__": _bivariate,
    "scipy.BivariateSpline.ev": lambda own, xi, yi, dx=0, dy=0: _bivariate(
        own, xi, yi, dx, dy, False
    ),
}
