"""An arc whose controls are the shares in which it mixes a few given ones."""

from __future__ import annotations

import functools

import attrs
import numpy as np

from .._calculus.recording import rerecord
from .._calculus.sums import difference
from .._calculus.symbols import Recorder
from .._calculus.traced import traced
from .._statement.controls import Box, ConvexSet, FiniteSet
from .arc import Arc


@functools.lru_cache(maxsize=8)
def mixed(arc: Arc) -> Arc | None:
    """`arc` with the shares of all but the first of its `FiniteSet`'s controls as its controls.

    None if the control enters a row. Each control that is mixed in must meet such a row, which
    their mean does not show.
    """
    if not isinstance(arc.controls, FiniteSet):
        return None
    points = arc.controls.points
    stage, d, count = arc.stage, arc.states, len(points) - 1
    if any(arc.control_degrees[d + 1 :]):
        return None
    recorder = Recorder()
    inputs = list(recorder.inputs(d + count + 1 + stage.constants))
    x, shares, rest = inputs[:d], inputs[d : d + count], inputs[d + count :]
    first, *others = (rerecord(stage.tape, [*x, *a, *rest]) for a in points.tolist())
    pairs = list(zip(shares, others, strict=True))
    # A kink that all controls have must cancel in their differences, or it could not be lifted.
    outputs = [
        own + sum(share * difference(recorder, other[i], own) for share, other in pairs)
        for i, own in enumerate(first)
    ]
    simplex = Box(0.0, 1.0) if count == 1 else _simplex(count)
    faces, limits = simplex.slack_rows()
    tape = recorder.finish([*outputs, *(faces @ np.array(shares) - limits)])
    function = traced(tape, d + count, stage.constants)
    return attrs.evolve(arc, controls=simplex, stage=function, rows=arc.rows + len(limits))


def _simplex(count: int) -> ConvexSet:
    return ConvexSet(box=Box(0.0, np.inf), inequalities=(np.ones((1, count)), 1.0))
