"""Find the limits beyond which a control is clipped, and so is of no use.

Newton's method cannot settle on the kink of np.clip(a, −1, 1), but it can on the bound a ≤ 1. The
two are the same if going beyond changes no rate, lowers no cost and eases no constraint. Interval
arithmetic on the tape proves that, with the sign of each node's slope in the control.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from .._base.arguments import Array
from .ranges import CLIPS, ranges_of, winner_of
from .tape import Tape

# A limit is moved by this share, so that round-off does not put it on the wrong side of its kink.
_HAIR = 1e-14


def unsaturated(
    tape: Tape, rates: int, outputs: int, controls: Sequence[int], lower: Array, upper: Array
) -> tuple[Array, Array]:
    """The bounds of all inputs, `lower` and `upper`, with those of the `controls` drawn in.

    Of the tape's first `outputs`, the `rates` come first, and the rest should be small.
    """
    lower, upper = lower.copy(), upper.copy()
    for j, level in _clip_levels(tape, controls):
        for side, near, far in ((1.0, lower, upper), (-1.0, upper, lower)):
            if not lower[j] < level < upper[j]:
                continue
            beyond = lower.copy(), upper.copy()
            beyond[near is upper][j] = level + side * _HAIR * abs(level)
            ranges = ranges_of(tape, *beyond, j)
            slopes = [side * ranges[i].slope for i in tape.outputs[:outputs]]
            if not any(slopes[:rates]) and all(slope >= 0 for slope in slopes[rates:]):
                far[j] = level - side * _HAIR * abs(level)
    return lower, upper


def unclipped(tape: Tape, lower: Array, upper: Array) -> Tape:
    """The tape without the maxima and minima that these bounds on its inputs decide."""
    ranges = ranges_of(tape, lower, upper, -1)
    winners = {
        i: winner_of(name, *(ranges[k] for k in operands))
        for i, (name, operands) in enumerate(tape.nodes)
        if name in CLIPS
    }
    return tape.bypassing({i: winner for i, winner in winners.items() if winner is not None})


def _clip_levels(tape: Tape, controls: Sequence[int]) -> Iterator[tuple[int, float]]:
    """Each control and value at which an affine function of it alone meets a number in a clip."""
    nodes, count = tape.nodes, 1 + max(o[0] for name, o in tape.nodes if name == "input")
    for name, operands in nodes:
        numbers = [i for i in operands if nodes[i][0] == "constant"] if name in CLIPS else []
        if len(numbers) != 1:
            continue
        core = sum(operands) - numbers[0]
        while nodes[core][0] in CLIPS:  # Each operand comes before its node.
            core = next(i for i in nodes[core][1] if nodes[i][0] != "constant")
        own = tape.keeping([core])
        used = [o[0] for kind, o in own.nodes if kind == "input"]
        if len(used) == 1 and used[0] in controls and own.degrees(used) == [1]:
            start, end = own.replay([np.array([0.0, 1.0])] * count)[0]
            yield used[0], float((nodes[numbers[0]][1][0] - start) / (end - start))
