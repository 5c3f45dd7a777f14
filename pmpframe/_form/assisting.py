"""An arc with virtual controls: one more for each moving state, which adds to its rate at a price.

Any sketch of the states obeys those dynamics, so a descent from it can weigh the cost against the
sketch's defects.
"""

from __future__ import annotations

import math

import attrs
import numpy as np

from .._calculus.recording import rerecord
from .._calculus.symbols import Recorder
from .._calculus.traced import Function, traced
from .._statement.controls import Box, ControlSet
from .arc import Arc


def assisted_states(arc: Arc) -> list[int]:
    """Those that get a virtual control. A held control needs none."""
    return list(range(arc.held.start if arc.hold else arc.moving))


def assisted(arc: Arc) -> Arc:
    """`arc` with a virtual control v for each of those, after its own controls.

    It costs w v² / 2, with a new constant w for each, after the others. Both run in the user's
    time, or a free duration would shrink to nothing and leave the whole way to them.
    """
    states, d, m = assisted_states(arc), arc.states, arc.controls.size
    count, recorder = len(states), Recorder()
    inputs = list(recorder.inputs(d + m + count + 1 + arc.constants.size + count))
    virtual, prices = inputs[d + m :][:count], inputs[len(inputs) - count :]
    outputs = rerecord(arc.stage.tape, inputs[: d + m] + inputs[d + m + count :])
    pace = math.prod(inputs[i] for i in arc.factors)
    for i, v in zip(states, virtual, strict=True):
        outputs[i] = outputs[i] + pace * v
    outputs[d] += pace * sum(w * (v * v) for w, v in zip(prices, virtual, strict=True)) / 2
    constants = np.append(arc.constants, np.ones(count))

    def widened(function: Function) -> Function:
        return traced(function.tape, function.variables, constants.size)

    def with_constants(own: Arc) -> Arc:
        junction = attrs.evolve(own.junction, function=widened(own.junction.function))
        return attrs.evolve(own, constants=constants, junction=junction, known={})

    return attrs.evolve(
        with_constants(arc),
        controls=_with_free(arc.controls, count),
        stage=traced(recorder.finish(outputs), d + m + count, constants.size),
        repeats=tuple(
            attrs.evolve(
                each, arc=attrs.evolve(with_constants(each.arc), stage=widened(each.arc.stage))
            )
            for each in arc.repeats
        ),
    )


def _with_free(controls: ControlSet, count: int) -> ControlSet:
    free = np.full(count, np.inf)
    return Box(np.append(controls.lower, -free), np.append(controls.upper, free))
