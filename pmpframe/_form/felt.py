"""Give each choice a size at which it is felt, however small its guess is."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from .._base.arguments import Array
from .._calculus.function import stacked
from .outset import Look, Outset
from .scales import Scales
from .tracks import Tracks

# A choice's size is tried times these.
_FACTORS = 10.0 ** np.arange(0.0, 30.5, 0.5)
# It is too small if it moves nothing by the first share of its scale, and grows to the second.
_UNFELT, _FELT = 1e-2, 0.3


def with_felt_choices(
    views: Sequence[Outset], looks: Sequence[Look], tracks: Tracks, scales: Sequence[Scales]
) -> tuple[Scales, ...]:
    """`scales`, in which a choice that would hardly matter is larger, on all arcs that carry it."""
    if not any(view.arc.choices for view in views):
        return tuple(scales)
    sizes = [each.state for each in scales]
    for k, view in enumerate(views):
        for i, choice in enumerate(view.arc.choices, view.arc.given):
            if choice.factor or choice.size:
                continue
            nothing = [np.zeros_like(each) for each in sizes]
            own = tracks.with_constants(nothing, lambda *place: float(place == (k, i)))  # noqa: B023
            side = 1.0 if choice.upper - view.x0[i] >= view.x0[i] - choice.lower else -1.0
            room = side * ((choice.upper if side > 0 else choice.lower) - view.x0[i])
            steps = sizes[k][i] * _FACTORS
            if not own[k][i] or len(steps := steps[steps < room]) < 2:
                continue
            moves = (side * np.outer(steps, each) for each in own)
            effects = np.max(list(map(_effects, views, looks, scales, moves)), axis=0)
            if effects[0] < _UNFELT and (effects[-1] >= _FELT or room < np.inf):
                size = steps[np.append(effects[:-1] >= _FELT, True).argmax()]
                sizes = [np.maximum(old, size * new) for old, new in zip(sizes, own, strict=True)]
    return tuple(
        each if state is each.state else attrs.evolve(each, state=state)
        for each, state in zip(scales, sizes, strict=True)
    )


def _effects(view: Outset, look: Look, scales: Scales, moves: Array) -> Array:
    """The largest scaled change (n,) of an arc's functions, for these moves (n, D) of x."""
    arc, d = view.arc, view.x0.size
    moves = np.vstack([np.zeros(d), moves])
    # A choice may act only through a state that starts at zero, or only where the others rest.
    starts = np.array([view.x0, view.x0 + scales.state * (np.arange(d) < arc.moving)])
    x = np.moveaxis(starts[:, None, None] + moves[:, None], -1, 0)
    outputs = arc.stage.values([*x, *look.a.T, look.t, *arc.constants])[: d + 1 + arc.paths]
    along = stacked(outputs, (*x.shape[1:3], len(look.t)))
    outputs = arc.junction.function.values([*x, arc.span, *arc.constants])
    at_end = stacked(outputs[: 1 + arc.junction.targets], x.shape[1:])
    rates = np.append(scales.state / look.lasting, scales.cost / arc.span)
    changes = [
        np.abs(found[:, 1:] - found[:, :1]) / size
        for found, size in (
            (along, np.append(rates, scales.rows[: arc.paths])),
            (at_end, np.append(scales.cost, scales.targets)),
        )
    ]
    return np.max([np.nan_to_num(each).max(axis=(0, 2, 3)) for each in changes], axis=0)
