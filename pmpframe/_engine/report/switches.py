"""Find where a control jumps, or reaches or leaves a bound."""

from __future__ import annotations

import numpy as np

from ..._base.arguments import Array
from ..._base.small import distinct
from ..._form.scales import Scales
from ..._form.trajectory import Trajectory
from ..._statement.controls import ControlSet, FiniteSet
from ..._statement.geometry import confine, excess

# The share of the horizon, to either side of a change, in which a jump is looked for.
_WINDOW = 0.02
_SAMPLES = (np.arange(6) + 0.5) / 6
# Changes are one switch within this many blurs, or within this many samples: just over an interval.
_BLURS, _CELLS = 10, 7
# A window is read at so many times, and means are taken over so many of their steps.
_READINGS, _MEAN = 51, 5
# A jump rises by over this share of the scale. It lies where the rise is this share of its most.
_LEAST_JUMP, _STEEPEST = 0.1, 0.9
# A control touches a bound within this many blurs, and is never close beyond this share of it.
_TOUCHING, _CLOSE = 3, 0.05


@np.errstate(all="ignore")
def switching_times(own: Trajectory, controls: ControlSet, width: float) -> Array:
    """The switches (k,), in the arc's time. `width` is its `structure.blur`."""
    assert own.scales is not None
    mesh, span, scale = own.control.mesh, own.control.mesh[-1], own.scales.control
    a = own.control.at(_SAMPLES).reshape(-1, controls.size)
    if isinstance(controls, FiniteSet):
        close = touching = a = confine(controls, a)
    else:
        close, touching = _contacts(controls, own.scales, a, width)
    changes, touches = (np.flatnonzero((on[1:] != on[:-1]).any(axis=1)) for on in (close, touching))
    if not changes.size:
        return np.zeros(0)
    cells = np.repeat(np.diff(mesh) / len(_SAMPLES), len(_SAMPLES))
    edges, near = np.cumsum(cells), min(_BLURS * width, _WINDOW) * span
    # Smoothing and ringing spread one switch over several changes.
    gaps = np.maximum(near, _CELLS * np.minimum(cells[changes[1:]], cells[changes[:-1]]))
    apart = (np.diff(edges[changes]) > gaps) | _dwells(close, changes)
    groups = np.split(changes, np.flatnonzero(apart) + 1)
    starts, ends = (edges[[group[i] for group in groups]] for i in (0, -1))
    borders, times = np.concatenate([[0], (ends[:-1] + starts[1:]) / 2, [span]]), []
    for i, (start, end) in enumerate(zip(starts, ends, strict=True)):
        window = (
            max(borders[i], start - _WINDOW * span),
            min(borders[i + 1], end + _WINDOW * span),
        )
        first, last = np.minimum(edges.searchsorted(window), len(a) - 1)
        around = slice(min(first, groups[i][0]), max(last, groups[i][-1] + 1) + 1)
        time = _jump_time(a[around] / scale, edges[around], cells[around])
        if time is None and touches.size:
            time = edges[touches[np.abs(edges[touches] - start).argmin()]]
        if time is not None and near / _BLURS < time < span - near / _BLURS:
            times.append(time)
    return distinct(times)


def _dwells(on: Array, changes: Array) -> Array:
    """Whether the control stays on a bound or a point, from each change to the next, and goes back.

    Ringing does that too, but for half an interval at most.
    """
    moves = on[changes + 1] * 1.0 - on[changes]
    arrives = moves[:-1] > 0 if on.dtype == bool else moves[:-1] != 0
    returns = (arrives & (moves[:-1] * moves[1:] < 0)).any(axis=1)
    return returns & (np.diff(changes) > len(_SAMPLES) / 2)


def _jump_time(a: Array, edges: Array, cells: Array) -> float | None:
    """When the scaled controls (k, m), constant on `cells` that end at `edges`, jump, if so."""
    values = a[:, np.abs(a[-1] - a[0]).argmax()]
    # Means over tenths of the window look past any ringing.
    times, step = np.linspace(edges[0] - cells[0], edges[-1], _READINGS, retstep=True)
    integral = np.interp(times, np.append(times[0], edges), np.append(0, np.cumsum(values * cells)))
    means = (integral[_MEAN:] - integral[:-_MEAN]) / (_MEAN * step)
    rises = np.abs(means[2 * _MEAN :] - means[: -2 * _MEAN])
    if rises.max() < max(_LEAST_JUMP, 0.5 * abs(values[-1] - values[0])):
        return None
    # A sudden jump goes where it gives the same integral as the gradual one.
    steepest = np.flatnonzero(rises >= _STEEPEST * rises.max())
    before, after = max(steepest[0] - 2, 0), min(steepest[-1] + 2 * _MEAN + 2, len(means) - 1)
    length, area = times[after + _MEAN] - times[before], integral[after + _MEAN] - integral[before]
    return float(
        times[before]
        + np.clip((means[after] * length - area) / (means[after] - means[before]), 0, length)
    )


def _contacts(controls: ControlSet, scales: Scales, a: Array, width: float) -> tuple[Array, Array]:
    """Where each bound is close, on runs where it is touched; and where it is touched: (n, k).

    Smoothing holds a control off its bound, the more so the nearer a switch is. So a jump shows
    best where the control stops being close, and a gentle departure where it stops touching.
    """
    outside = excess(controls, a)
    distances = -outside / scales.rows[len(scales.rows) - outside.shape[1] :]
    if scales.kinks.size:  # A kink in the cost holds a control at zero, as a bound would.
        distances = np.hstack([distances, np.abs(a) / scales.control])
    close, touching = (
        distances < min(np.sqrt(width), _CLOSE),
        distances < min(_TOUCHING * width, _CLOSE),
    )
    for column, touched in zip(close.T, touching.T, strict=True):
        runs = np.cumsum(~column)
        column &= np.bincount(runs, touched)[runs] > 0
    return close, touching
