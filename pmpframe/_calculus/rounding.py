"""Round off the corners that cannot be lifted, each within a narrow band.

A stage that comes to rest on such a corner stalls Newton's method. Elsewhere nothing changes.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .opaque import CORNER, ENTRY, kind_of
from .recording import apply
from .symbols import Recorder
from .tape import KINKS, LEAVES, Tape


class Corners(NamedTuple):
    """The nodes at these `places` have corners, where the `arguments` are zero or on a knot.

    No band may be wider than its entry of `widest`, or it would reach the next knot's. Only so many
    `outputs` are rounded.
    """

    places: list[int]
    arguments: Tape
    widest: list[float]
    outputs: int


def corners_of(tape: Tape, outputs: int, moving: Sequence[int]) -> Corners | None:
    """Those in its first `outputs` that the `moving` inputs lead across. None if there are none."""
    nodes, degrees = list(tape.nodes), tape.node_degrees(moving)
    places, arguments, widest = [], [], []
    for i in sorted(tape.needs(tape.outputs[:outputs])):
        name, operands = nodes[i]
        if name in KINKS and degrees[i]:
            nodes.append(("subtract", operands) if operands[1:] else ("negative", operands))
            argument, most = len(nodes) - 1, np.inf
        elif (piece := _sloping_piece(tape, i)) is not None and degrees[piece]:
            locate, (argument,) = nodes[piece]
            most = np.diff(locate.breaks).min(initial=np.inf) / 2
        else:
            continue
        if most > 0:
            places.append(i)
            arguments.append(argument)
            widest.append(most)
    return Corners(places, Tape(nodes, ()).keeping(arguments), widest, outputs) if places else None


def _sloping_piece(tape: Tape, i: int) -> int | None:
    """The node that finds the piece, if node i is slope × (u − origin) of a broken line."""
    name, operands = tape.nodes[i]
    if name != "multiply" or tape.nodes[operands[1]][0] != "subtract":
        return None
    u, origin = tape.nodes[operands[1]][1]
    (slope, piece), (start, same) = tape.nodes[operands[0]], tape.nodes[origin]
    if not (kind_of(slope) == kind_of(start) == ENTRY and piece == same and len(piece) == 1):
        return None
    locate, own = tape.nodes[piece[0]]
    return piece[0] if kind_of(locate) == CORNER and own == (u,) else None


def rounded(tape: Tape, inputs: int, outputs: int, widths: Mapping[int, float]) -> Tape:
    """The tape with bands of these half `widths` at these nodes, in its first `outputs` only."""
    recorder = Recorder()
    symbols = list(recorder.inputs(inputs))
    sharp: list[Any] = []
    soft: list[Any] = []
    for i, (name, operands) in enumerate(tape.nodes):
        for found in (sharp, soft):
            if name in LEAVES:
                found.append(symbols[operands[0]] if name == "input" else operands[0])
            elif found is soft and i in widths:
                found.append(_rounded(tape, i, soft, widths[i]))
            else:
                found.append(apply(name, *(found[j] for j in operands)))
    return recorder.finish([(sharp, soft)[k < outputs][i] for k, i in enumerate(tape.outputs)])


def _rounded(tape: Tape, i: int, found: list[Any], width: float) -> Any:
    name, operands = tape.nodes[i]
    sides = [found[j] for j in operands]
    sharp = apply(name, *sides)
    if name in KINKS:
        gap = sides[0] - sides[1] if sides[1:] else sides[0]
        middle = (sides[0] + sides[1]) / 2 if sides[1:] else 0.0
        share = {"absolute": 1.0, "maximum": 0.5, "minimum": -0.5}[name]
        return apply("where", _within(gap, width), middle + share * _blunt(gap, width), sharp)
    u, origin = tape.nodes[operands[1]][1]
    slope, (piece,) = tape.nodes[operands[0]]
    before, after = (apply(tape.nodes[piece][0], found[u] + side) for side in (-width, width))
    gap = found[u] - apply(tape.nodes[origin][0], after)
    # The look-up's own side of the knot, so that the two corners cancel exactly.
    size = apply("where", apply("less", before, found[piece]), gap, -gap)
    extra = (apply(slope, after) - apply(slope, before)) / 2 * (_blunt(gap, width) - size)
    return sharp + apply("where", apply("less", before, after), extra, 0.0)


def _within(gap: Any, width: float) -> Any:
    return apply("less", gap * gap, width**2)


def _blunt(gap: Any, width: float) -> Any:
    """The quartic that meets |gap| at ±width with two derivatives."""
    square = gap * gap / width**2
    return width * (3 + square * (6 - square)) / 8
