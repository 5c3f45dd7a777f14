"""Find where a path crosses a pole of a traced function.

No trajectory can cross a pole of its rates, but a discrete one can step over it. Beyond it lie
solutions of the discrete equations that mean nothing, and that often cost less than any true one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from .._base.arguments import Array
from .tape import Tape

_NEVER_NEGATIVE = ("exp", "sqrt", "cosh", "absolute")
# A crossing is narrowed so many times, by this factor each.
_ZOOMS, _NARROWER = 3, 128
# It is a pole if some output is this many times larger there than elsewhere on the way.
_BLOWN_UP = 1e3


def divisors(tape: Tape, moving: Iterable[int], jumping: Iterable[int]) -> Tape | None:
    """The factors of all denominators that `moving` inputs may take through zero, if any.

    One that depends on a `jumping` input may change its sign without being zero, and is left out.
    """
    nodes, waiting, factors = list(tape.nodes), [], set()
    for name, operands in tape.nodes:
        if name == "divide":
            waiting.append(operands[1])
        elif name == "power" and nodes[operands[1]][0] == "constant":
            waiting += operands[:1] * (nodes[operands[1]][1][0] < 0)
        elif name == "tan":
            nodes.append(("cos", operands))
            waiting.append(len(nodes) - 1)
    seen = set()
    while waiting:  # Each node is looked at once.
        if (i := waiting.pop()) in seen:
            continue
        seen.add(i)
        name, operands = nodes[i]
        if name in ("multiply", "negative", "divide", "power"):
            waiting += operands if name == "multiply" else operands[:1]
        elif name not in _NEVER_NEGATIVE:
            factors.add(i)
    found = Tape(nodes, tuple(sorted(factors)))
    if not factors:
        return None
    kinds = zip(found.outputs, found.degrees(moving), found.degrees(jumping), strict=True)
    kept = [i for i, moves, jumps in kinds if moves and not jumps]
    return found.keeping(kept) if kept else None


def first_pole(
    tape: Tape, factors: Tape, points: Array, inputs_of: Callable[[Array], Sequence[Any]]
) -> int | None:
    """A segment, from one of the `points` (n, k) to the next, on which `tape` has a pole.

    A zero of the `factors` may be harmless, as in sin(x)/x, so the outputs are read close to it.
    `inputs_of` turns points (..., k) into the tapes' inputs.
    """
    signs = np.array(factors.replay(inputs_of(points))) > 0
    changes = signs[:, 1:] != signs[:, :-1]
    if not changes.any():
        return None
    which = np.flatnonzero(changes.any(axis=1))
    segments, each = changes[which].argmax(axis=1), np.arange(len(which))
    ends, sizes = points[segments[:, None] + [0, 1]], []
    shares = np.linspace(0, 1, _NARROWER + 1)[:, None]
    for _ in range(_ZOOMS):
        way = (1 - shares) * ends[:, :1] + shares * ends[:, 1:]
        signs = np.array(factors.replay(inputs_of(way)))[which, each] > 0
        place = (signs[:, 1:] != signs[:, :1]).argmax(axis=1)
        ends = way[each[:, None], place[:, None] + [0, 1]]
        outputs = [np.broadcast_to(out, way.shape[:2]) for out in tape.replay(inputs_of(way))]
        sizes.append(np.nan_to_num(np.abs(outputs), nan=0.0))
    typical = np.quantile(sizes[0], 0.75, axis=2)
    blown = (sizes[-1].max(axis=2) > _BLOWN_UP * typical).any(axis=0, where=typical > 0)
    return int(segments[blown].min()) if blown.any() else None
