"""Differentiate a path equality that no control enters, until one does.

h = 0 all along is the same as h⁽ᵏ⁾ = 0 all along, with h and its lower derivatives zero at one
time. A given start must meet those. Otherwise they are targets at the arc's end, which is the one
junction that knows all of its choices. Since h⁽ᵏ⁾ = 0, that holds them at its start too.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.arguments import Array
from .._base.errors import ProblemError
from .._calculus.expanding import expanded
from .._calculus.function import stacked
from .._calculus.recording import Setting, evaluated, rerecord
from .._calculus.refuting import round_off
from .._calculus.symbols import Recorder
from .._calculus.tangents import tangents
from .._calculus.tape import Tape
from .._calculus.traced import Function, traced
from .constraints import Group, Row
from .inputs import Inputs, Places

MAX_ORDER = 6
# A change counts if it is this many times what round-off explains.
_CLEARLY = 100.0
# A given start may miss by this share of the size of the terms.
_MET = 1e-7


class Differentiated(NamedTuple):
    """The `stage` with such rows replaced, and the `targets` that go with them.

    `levels` is the tape of those equalities as they were stated, on the same inputs.
    """

    stage: Function
    targets: list[Group]
    levels: Tape


def is_steered(tape: Tape, controls: Sequence[int], probes: Array) -> Array:
    """Whether a control enters each output (r,). One that cancels, or is ignored, does not."""
    recorder, seeds = Recorder(Setting(probes, 0)), np.zeros(probes.shape[1])
    seeds[list(controls)] = 1 + np.cos(np.arange(len(controls))) / 2
    inputs = recorder.inputs(probes.shape[1])
    slopes = recorder.finish(tangents(expanded(tape), inputs, seeds.tolist())[1])
    found = _values(slopes, probes)
    # Where it is undefined at every probe, the trace has the last word.
    is_clear = np.abs(found) > _CLEARLY * round_off(slopes, probes, found)
    is_seen = is_clear.any(axis=0) | ~np.isfinite(found).any(axis=0)
    return np.asarray(is_seen & (np.array(tape.degrees(controls)) > 0))


def _values(tape: Tape, points: Array) -> Array:
    return stacked(tape.replay(list(points.T)), (len(points),))


def differentiated(
    stage: Function, places: Places, probes: Array, rows: dict[int, int]
) -> Differentiated:
    """For the path equalities with these indices, each of which has its two `rows` from there on.

    The first of the `probes` is the arc's start. Raises `ProblemError` if one cannot be kept.
    """
    layout, states = places.layout, len(places.layout.states)
    recorder = Recorder(Setting(probes, stage.variables))
    inputs = recorder.inputs(probes.shape[1])
    outputs, unit = rerecord(stage.tape, inputs), Inputs(places, inputs).unit
    seeds = outputs[:states] + [0.0] * (len(inputs) - states)
    seeds[places.time], targets = 1.0, []
    levels = recorder.finish([outputs[row] for row in rows.values()])
    for index, row in rows.items():
        name, h = f"{layout.outline.prefix}path_equalities[{index}]", outputs[row]
        for order in range(1, MAX_ORDER + 2):
            tape = recorder.finish([h])
            if order > MAX_ORDER or not any(tape.degrees(range(layout.size))):
                raise ProblemError(
                    f"{name} involves no control, and neither does any of its first {MAX_ORDER} "
                    "rates of change. So nothing can keep it at zero: leave it out if it holds by "
                    "itself, or make it a terminal constraint."
                )
            what = "rate of " * (order - 1)
            if _is_open(tape, places, probes):
                group = Group(
                    f"{what or 'level of '}path_equalities",
                    index + 1,
                    _at_end(tape, places, index),
                    [Row(index)],
                )
                targets.append(group)
            else:
                _require_met(tape, stage.variables, probes, f"{'The ' * bool(what)}{what}{name}")
            change = tangents(expanded(tape, 3), inputs, seeds)[1][0]
            h = change if unit is None else change / unit
            tape = recorder.finish([h])
            if _vanishes(tape, probes):  # The model keeps it by itself.
                h = 0.0
                break
            if is_steered(tape, range(states, stage.variables), probes)[0]:
                break
        outputs[row : row + 2] = h, -h
    function = traced(recorder.finish(outputs), stage.variables, stage.constants)
    return Differentiated(function, targets, levels)


def _vanishes(tape: Tape, probes: Array) -> bool:
    found = _values(tape, probes)
    return bool((np.abs(found) <= round_off(tape, probes, found)).all())


def _is_open(tape: Tape, places: Places, probes: Array) -> bool:
    """Whether its value at the start is for the solver to choose."""
    layout, points = places.layout, np.tile(probes[0], (2, 1))
    chosen = slice(len(layout.states) - len(layout.choices), len(layout.states))
    points[1, chosen] += (
        0.1
        * np.cos(np.arange(len(layout.choices)))
        * (np.abs(points[1, chosen]) + (points[1, chosen] == 0))
    )
    found = _values(tape, points)
    noise = round_off(tape, points, found).max()
    return not (layout.outline.is_first and np.ptp(found) <= _CLEARLY * noise)


def _require_met(tape: Tape, variables: int, probes: Array, name: str) -> None:
    points = np.tile(probes[0], (variables + 1, 1))
    points[1:, :variables] *= 1 + _MET * np.eye(variables)
    found = _values(tape, points)[:, 0]
    allowed = np.abs(found - found[0]).sum() + round_off(tape, points[:1], found[:1, None]).item()
    if abs(found[0]) > allowed:
        raise ProblemError(
            f"{name} is {found[0]:.3g} at the start, and no control acts on it at once. Give an "
            "initial_state that makes it zero, or leave an entry of that Unknown."
        )


def _at_end(tape: Tape, places: Places, index: int) -> Any:
    """A group's quantity that has this tape's output at `index`."""
    states, idle = len(places.layout.states), places.layout.probes[1][0].tolist() or [0.0]

    def quantity(point: Inputs) -> dict[int, Any]:
        inputs = [*point.inputs[:states], *idle, *point.inputs[states:]]
        return {index: evaluated(tape, inputs)[0]}

    return quantity
