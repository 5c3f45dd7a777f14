"""Tell from a few points on each stretch of a path that a tape can have no pulse there.

A pulse needs some operation whose operand sweeps through its own scale. Sums and products have no
scale, so if no other operation's operand moves far, all results are as smooth as the path.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._base.arguments import Array
from .opaque import CORNER, ENTRY, SEAM, kind_of
from .tape import Tape

_PLAIN = ("input", "constant", "add", "subtract", "multiply", "negative", "where", ENTRY)
# These have a scale of 1. The others are calm while their operands keep clear of 0.
_OF_UNIT_SCALE = ("sin", "cos", "sinh", "cosh", "tanh", "arctan", "arcsinh", "exp", "expm1")
_OF_NO_SCALE = ("divide", "power", "sqrt", "log")


def calm_stretches(tape: Tape, inputs: Sequence[Any], moving: Iterable[int], count: int) -> Array:
    """Whether each of `count` stretches is calm. The `moving` inputs have shape (count, points)."""
    moves = tape.node_degrees(moving)
    watched: dict[tuple[int, bool], None] = {}
    for i, (operation, operands) in enumerate(tape.nodes):
        name, move = kind_of(operation), moves[i]
        if name in _PLAIN or not move or (name == "divide" and not moves[operands[1]]):
            continue
        if name in (CORNER, SEAM):  # A pulse in a table takes more than one of its knots.
            watched[i, False] = None
            continue
        if name not in (*_OF_UNIT_SCALE, *_OF_NO_SCALE) or (name == "power" and moves[operands[1]]):
            return np.zeros(count, dtype=bool)
        watched[operands[name == "divide"], name in _OF_NO_SCALE] = None
    if not watched:
        return np.ones(count, dtype=bool)
    values = np.array(Tape(tape.nodes, tuple(node for node, _ in watched)).replay(inputs))
    low, high = values.min(axis=2), values.max(axis=2)
    relative = np.array([each for _, each in watched])[:, None]
    room = np.where(relative, np.maximum(np.maximum(low, -high), 0.0), 1.0)
    return np.asarray((high - low <= room).all(axis=0))
