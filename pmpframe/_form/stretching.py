"""An arc whose time may be stretched: a time transformation, with its rate as one more control.

Its first state is how far the time has run ahead. To shift a switch is then a small, smooth change,
however sharp the switch is.
"""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from .._calculus.recording import rerecord
from .._calculus.symbols import Recorder
from .._calculus.traced import Function, traced
from .._statement.controls import Box
from .arc import Arc, Junction
from .walls import Wall

_NAME = "the moving mesh"
# No interval changes by more than this share in one move, so none vanishes.
_MAX_STRETCH = 0.5


def stretch_of(v: Any) -> Any:
    """The share by which the control v stretches the time. It is v while that is small."""
    return v / (1 + v * v / _MAX_STRETCH**2) ** 0.5


def stretched(arc: Arc, stage: Function, is_free: bool) -> Arc:
    """`arc` with this `stage` in (x, u), whose rates and cost are stretched by a control v.

    All of u become controls, and v follows them. It costs w v² / 2, with a new constant w, and the
    stretch must average zero. Unless the time `is_free`, v changes nothing else.
    """
    d, m, count = arc.states, stage.variables - arc.states, arc.constants.size + 1
    recorder = Recorder()
    ahead, *inputs, price = recorder.inputs(1 + d + m + 2 + count)
    (v, t), w, constants = inputs[d + m : d + m + 2], inputs[: d + m], inputs[d + m + 2 :]
    stretch = stretch_of(v)
    outputs = rerecord(stage.tape, [*w, t + ahead * is_free, *constants])
    outputs[: d + 1] = [(1 + stretch * is_free) * each for each in outputs[: d + 1]]
    outputs[d] += price * (v * v) / 2
    free = np.full(m + 1 - arc.controls.size, np.inf)
    return attrs.evolve(
        arc,
        stage=traced(recorder.finish([stretch, *outputs]), d + m + 2, count),
        junction=_junction(arc),
        states=d + 1,
        moving=arc.moving + 1,
        rows=len(outputs) - d - 1,
        controls=Box(np.append(arc.controls.lower, -free), np.append(arc.controls.upper, free)),
        names=(_NAME, *arc.names),
        walls=shifted(arc.walls),
        constants=np.append(arc.constants, 1.0),
        kin=np.append(0, arc.kin + 1),
        clock=tuple(i + 1 for i in arc.clock),
        known={},
        lifts=False,
    )


def _junction(arc: Arc) -> Junction:
    """The time must end on time, and the next arc's begins so."""
    junction, recorder, count = arc.junction, Recorder(), arc.constants.size + 1
    ahead, *inputs = recorder.inputs(arc.states + 2 + count)
    outputs, names = rerecord(junction.function.tape, inputs), list(junction.names)
    if junction.onward:
        outputs.insert(-junction.onward, 0.0)
        names.insert(-junction.onward, _NAME)
    return attrs.evolve(
        junction,
        function=traced(recorder.finish([outputs[0], ahead, *outputs[1:]]), arc.states + 1, count),
        names=(names[0], _NAME, *names[1:]),
        equalities=junction.equalities + 1,
        onward=junction.onward + bool(junction.onward),
    )


def shifted(walls: tuple[Wall, ...]) -> tuple[Wall, ...]:
    """The same bounds, on the states of the stretched arc."""
    return tuple(wall._replace(state=wall.state + 1) for wall in walls)
