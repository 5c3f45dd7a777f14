"""An arc whose controls are the shares in which it mixes a few given ones."""

from __future__ import annotations

import functools

import attrs
import numpy as np

from .._calculus.recording import rerecord
from .._calculus.sums import difference
from .._calculus.symbols import Recorder
from .._calculus.traced import traced
from .._statement.controls import Box, ConvexSet
from .arc import Arc


@functools.lru_cache(maxsize=8)
def mixed(arc: Arc, points: tuple[tuple[float, ...], ...]) -> Arc | None:
    """`arc` with the shares of all but the first of these controls as its controls.

    None if the control enters a path constraint. Each control that is mixed in must meet such a
    row, which their mean does not show.
    """
    stage, d, count, rows = arc.stage, arc.states, len(points) - 1, arc.paths + arc.bounds
    if any(arc.control_degrees[d + 1 :][:rows]):
        return None
    recorder = Recorder()
    inputs = list(recorder.inputs(d + count + 1 + stage.constants))
    x, shares, rest = inputs[:d], inputs[d : d + count], inputs[d + count :]
    first, *others = (rerecord(stage.tape, [*x, *a, *rest]) for a in points)
    pairs = list(zip(shares, others, strict=True))
    # A kink that all controls have must cancel in their differences, or it could not be lifted.
    outputs = [
        own + sum(share * difference(recorder, other[i], own) for share, other in pairs)
        for i, own in enumerate(first[: d + 1 + rows])
    ]
    simplex = Box(0.0, 1.0) if count == 1 else _simplex(count)
    faces, limits = simplex.slack_rows()
    tape = recorder.finish([*outputs, *(faces @ np.array(shares) - limits)])
    function = traced(tape, d + count, stage.constants)
    return attrs.evolve(arc, controls=simplex, stage=function, rows=rows + len(limits))


def _simplex(count: int) -> ConvexSet:
    """Its centre is known, which spares the linear programme that would find it."""
    found, faces = ConvexSet.__new__(ConvexSet), (np.ones((1, count)), np.ones(1))
    found.__attrs_init__(Box(np.zeros(count), np.inf), faces, None, np.full(count, 1 / (count + 1)))
    return found
