"""An arc with its repeats spread evenly over time, and with controls in place of the held states.

That is an ordinary arc, so what judges sizes or sketches a start needs to know nothing of events.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from .._base.arguments import Array
from .._calculus.recording import rerecord
from .._calculus.symbols import Recorder
from .._calculus.traced import traced
from .._statement.controls import Box
from .._statement.geometry import confine
from .arc import Arc, Repeat
from .outset import Outset
from .scales import Scales

# A held control starts this share of its scale inside its set.
_INSIDE = 0.02


def averaged(arc: Arc, only_motion: bool = False) -> Arc:
    """It has no rows for the control set. With `only_motion`, it lacks what only looks."""
    spread = [each.arc for each in arc.repeats if each.jumps or not (each.holds or only_motion)]
    if not (spread or arc.hold):
        return arc
    if (key := ("averaged", len(spread))) not in arc.known:
        arc.known[key] = _averaged(arc, spread)
    return arc.known[key]


def _averaged(arc: Arc, spread: Sequence[Arc]) -> Arc:
    parts, controls = [arc, *spread], arc.steering
    names = (*arc.names, *(name for own in spread for name in own.names[arc.states + 1 :]))
    variables, outputs = arc.states + controls.size, len(names) + arc.bounds
    pointwise = functools.partial(_summed, parts, [each.pointwise for each in parts])
    recorder = Recorder()
    inputs = recorder.inputs(variables + 1 + arc.constants.size)
    found = _summed(parts, [functools.partial(rerecord, each.stage.tape) for each in parts], inputs)
    stage = traced(recorder.finish(found), variables, arc.constants.size)
    return attrs.evolve(
        arc,
        controls=controls,
        stage=stage,
        pointwise=pointwise,
        names=names,
        rows=outputs - arc.states - 1,
        repeats=(),
        held=slice(0, 0),
        known={},
    )


def _summed(
    parts: Sequence[Arc], functions: Sequence[Callable[[Array], list[Any]]], inputs: Array
) -> list[Any]:
    arc, d = parts[0], parts[0].states
    rest = len(inputs) - 1 - arc.constants.size
    idle = np.concatenate([inputs[:d], [0.0], inputs[rest:]])
    if arc.hold:
        idle[arc.held] = inputs[d:rest]
    own = functions[0](idle if arc.hold else inputs)
    flows, rows = own[: d + 1], own[d + 1 : len(arc.names)]
    for function in functions[1:]:
        other = function(idle)
        flows = [one + two for one, two in zip(flows, other, strict=False)]
        rows += other[d + 1 :]
    return flows + rows + own[len(arc.names) :][: arc.bounds]


def first_held(hold: Repeat, scales: Scales) -> Array:
    """A control (m,) to hold at first: inside the set, and near any previous one."""
    controls = hold.arc.controls
    if hold.previous is None:
        return scales.centre
    if not isinstance(controls, Box):
        return scales.centre + (1 - _INSIDE) * (confine(controls, hold.previous) - scales.centre)
    margin = _INSIDE * np.minimum(scales.control, controls.upper - controls.lower)
    return np.clip(hold.previous, controls.lower + margin, controls.upper - margin)


def with_repeats(arc: Arc, start: Array, found: Scales) -> Scales:
    """The arc's scales, from those `found` for its averaged form, which begins at `start`."""
    if not arc.repeats:
        return found
    state, x = found.state.copy(), start.copy()
    if arc.hold:
        state[arc.held], x[arc.held] = found.control, first_held(arc.hold, found)

    def of(part: Arc, control: Array) -> Scales:
        view = Outset(part, x, 1)
        return attrs.evolve(view.scales(view.look(control), state, found.cost), pace=found.pace)

    def of_repeat(repeat: Repeat) -> Scales:
        own = of(repeat.arc, found.control if repeat.holds else np.ones(1))
        limits = repeat.limits[np.isfinite(repeat.limits)].repeat(2)
        rows, centre = own.rows.copy(), own.centre
        rows[: len(limits)] = np.minimum(rows[: len(limits)], limits)
        if repeat.holds:  # With no bounds, the previous control is a better guide than zero.
            controls = repeat.arc.controls
            centre = np.where(np.isinf(controls.upper - controls.lower), x[arc.held], centre)
            centre = centre if isinstance(controls, Box) else own.centre
        return attrs.evolve(own, rows=rows, centre=centre, targets=np.zeros(0))

    own = of(arc, np.ones(1) if arc.hold else found.control)
    return attrs.evolve(own, targets=found.targets, repeats=tuple(map(of_repeat, arc.repeats)))
