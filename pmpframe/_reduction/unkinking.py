"""Restate a phase without those kinks that its controls' heights cannot lift.

A clipped control gets the clip's limits as its bounds. One that only path constraints bound gets
bounds just outside those. A kink in the terminal cost or in a terminal inequality gets a height,
which the solver chooses, and two more inequalities that keep it above.
"""

from __future__ import annotations

from typing import NamedTuple

import attrs
import numpy as np

from .._base.arguments import Array
from .._calculus.kinks import LIFTED, Unkinked, unkink
from .._calculus.ranges import tightened
from .._calculus.recording import rerecord
from .._calculus.saturation import unclipped, unsaturated
from .._calculus.symbols import Recorder
from .._calculus.tape import Tape
from .._calculus.traced import traced
from .._form.arc import Arc, Choice
from .._statement.controls import Box

# Implied bounds lie this share of their width further out, so that the constraints keep their
# multipliers. They replace stated ones only if those are the second number times as wide.
_MARGIN, _LOOSE = 0.05, 2.0


class Restatement(NamedTuple):
    """What a phase needs: narrower `controls`, if any, and a choice for each terminal kink."""

    controls: Box | None
    heights: list[Choice]


def restatement(arc: Arc, start: Array, recedes: bool) -> Restatement:
    """That of an arc which begins at the states `start`. If it `recedes`, its constants change."""
    heights = []
    if lifted := _lifted_end(arc):
        guesses = np.nan_to_num(lifted.heights.replay([*start, arc.span, *arc.constants]))
        for k, guess in enumerate(guesses.tolist()):  # The rows of a norm divide by its height.
            heights.append(Choice(guess, 0.0 if k in lifted.norms else -np.inf, np.inf))
    controls = _narrowed(arc)
    return Restatement(controls if recedes else _implied(arc, controls) or controls, heights)


def restated(arc: Arc, needs: Restatement, prefix: str) -> Arc:
    """`arc`, which has the controls and the choices that it `needs`, without the kinks."""
    if needs.controls is not None:
        stage = arc.stage
        tape = unclipped(stage.tape, *_input_bounds(arc))
        arc = attrs.evolve(arc, stage=traced(tape, stage.variables, stage.constants))
    if not needs.heights or (lifted := _lifted_end(arc)) is None:
        return arc
    junction, count, recorder = arc.junction, len(needs.heights), Recorder()
    inputs = list(recorder.inputs(arc.states + 1 + arc.constants.size))
    x, rest = inputs[: arc.states], inputs[arc.states :]
    found = rerecord(lifted.function.tape, [*x, *x[-count:], *rest])
    outputs = [found[i] for i in np.argsort(_pressed_last(arc))]
    end, rows = 1 + junction.targets, found[len(outputs) :]
    tape = recorder.finish([*outputs[:end], *rows, *outputs[end:]])
    names = (*junction.names[:end], *[f"a kink at the {prefix}end"] * len(rows))
    function = traced(tape, arc.states, arc.constants.size)
    lifted_end = attrs.evolve(junction, function=function, names=names + junction.names[end:])
    return attrs.evolve(arc, junction=lifted_end)


def _input_bounds(arc: Arc) -> tuple[Array, Array]:
    """Those of the stage's inputs. Any constant may be changed, so only its sign counts."""
    states = [(-np.inf, np.inf)] * arc.given + [(each.lower, each.upper) for each in arc.choices]
    controls = zip(arc.controls.lower, arc.controls.upper, strict=True)
    constants = [(0.0, np.inf) if value >= 0 else (-np.inf, 0.0) for value in arc.constants]
    lower, upper = np.array([*states, *controls, (0.0, arc.span), *constants]).T
    return lower, upper


def _narrowed(arc: Arc) -> Box | None:
    stage, own = arc.stage, range(arc.states, arc.states + arc.controls.size)
    clipped = isinstance(arc.controls, Box) and stage.may_use(("maximum", "minimum"), own)
    if not clipped:
        return None
    before = _input_bounds(arc)
    lower, upper = unsaturated(stage.tape, arc.states, len(arc.names), own, *before)
    # The bounds that it has may decide some clips already.
    is_same = np.array_equal(before, (lower, upper))
    if is_same and len(unclipped(stage.tape, lower, upper).nodes) == len(stage.tape.nodes):
        return None
    return Box(lower[own], upper[own])


def _implied(arc: Arc, narrowed: Box | None) -> Box | None:
    """A box around what the path constraints leave of the controls, if that is much smaller.

    The starts, the scales and the oracle take their cue from a box, and no iterate leaves it.
    """
    box, own = narrowed or arc.controls, slice(arc.states, arc.states + arc.controls.size)
    paths = range(arc.states + 1, len(arc.names) - 2 * arc.equalities.size)
    steered = [i for i in paths if arc.control_degrees[i]]
    if not (steered and isinstance(box, Box)):
        return None
    (lower, upper), tape = _input_bounds(arc), arc.stage.tape
    lower[own], upper[own] = box.lower, box.upper
    lower[own.stop + 1 :] = upper[own.stop + 1 :] = arc.constants
    rows = tape.keeping([tape.outputs[i] for i in steered])
    lower, upper = (each[own] for each in tightened(rows, lower, upper))
    widths = upper - lower
    is_news = (widths > 0) & (_LOOSE * widths < box.upper - box.lower)
    margins = np.where(is_news, _MARGIN * widths, np.inf)
    found = np.fmax(lower - margins, box.lower), np.fmin(upper + margins, box.upper)
    return Box(*found) if is_news.any() else None


def _pressed_last(arc: Arc) -> list[int]:
    """The junction's outputs, with those that should be small after the others."""
    junction = arc.junction
    pressed = [0, *range(1 + junction.equalities, 1 + junction.targets)]
    return [i for i in range(len(junction.names)) if i not in pressed] + pressed


def _lifted_end(arc: Arc) -> Unkinked | None:
    function, moving = arc.junction.function, range(arc.states)
    if not function.may_use(LIFTED, moving):
        return None
    tape = Tape(function.tape.nodes, tuple(function.tape.outputs[i] for i in _pressed_last(arc)))
    signs = [np.nan] * arc.given + [1.0 if each.lower >= 0 else np.nan for each in arc.choices]
    signs += [1.0, *arc.signs.tolist()]
    exact = arc.junction.equalities + arc.junction.onward
    return unkink(
        traced(tape, function.variables, function.constants), exact, moving, moving, signs
    )
