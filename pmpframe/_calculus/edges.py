"""The edges of a traced function's domain: its poles, and where its roots and logarithms end.

No trajectory can cross a pole of its rates, but a discrete one can step over it. Beyond it lie
solutions of the discrete equations that mean nothing, and that often cost less than any true one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from .._base.arguments import Array
from .function import stacked
from .tape import Tape

_NEVER_NEGATIVE = ("exp", "sqrt", "cosh", "absolute")
# A crossing is narrowed so many times, by this factor each.
_ZOOMS, _NARROWER = 3, 128
# It is a pole if some output is this many times larger there than on most of the way.
_BLOWN_UP, _MOST = 1e3, 0.75


def edges(tape: Tape, moving: Iterable[int], jumping: Iterable[int], roots: bool) -> Tape | None:
    """The factors of all denominators, and of the arguments of `roots` and logarithms too.

    Only those count that the `moving` inputs may take through zero. One that depends on a `jumping`
    input may change its sign without being zero, and is left out. None if there are none.
    """
    nodes, waiting, factors, seen = list(tape.nodes), [], [], set()
    for name, operands in tape.nodes:
        if name == "divide":
            waiting.append(operands[1])
        elif name == "tan":
            nodes.append(("cos", operands))
            waiting.append(len(nodes) - 1)
        elif name == "power" and nodes[operands[1]][0] == "constant":
            power = nodes[operands[1]][1][0]
            waiting += operands[:1] if power < 0 or (roots and power % 1) else ()
        elif roots and name in ("sqrt", "log", "power"):
            waiting.append(operands[0])
    while waiting:  # Each node adds its operands once.
        if (i := waiting.pop()) in seen:
            continue
        seen.add(i)
        name, operands = nodes[i]
        if name in ("multiply", "negative", "divide", "power"):
            waiting += operands if name == "multiply" else operands[:1]
        elif name not in _NEVER_NEGATIVE:
            factors.append(i)
    if not factors:
        return None
    found = Tape(nodes, tuple(factors))
    kinds = zip(factors, found.degrees(moving), found.degrees(jumping), strict=True)
    kept = [i for i, moves, jumps in kinds if moves and not jumps]
    return found.keeping(kept) if kept else None


def poles(
    tape: Tape, factors: Tape, points: Array, inputs_of: Callable[[Array], Sequence[Any]]
) -> list[int]:
    """Segments, from one of the `points` (n, k) to the next, on which `tape` has a pole.

    Of each of the `factors` only the first change of sign is looked at.

    A zero of the `factors` may be harmless, as in sin(x)/x, so the outputs are read close to it.
    `inputs_of` turns points (..., k) into the tapes' inputs.
    """
    signs = np.array(factors.replay(inputs_of(points))) > 0
    changes = signs[:, 1:] != signs[:, :-1]
    if not np.count_nonzero(changes):
        return []
    which = np.flatnonzero(changes.any(axis=1))
    segments, each = changes[which].argmax(axis=1), np.arange(len(which))
    ends, shares = points[segments[:, None] + [0, 1]], np.linspace(0, 1, _NARROWER + 1)[:, None]
    ways = []
    for _ in range(_ZOOMS):
        ways.append(way := (1 - shares) * ends[:, :1] + shares * ends[:, 1:])
        signs = np.array(factors.replay(inputs_of(way)))[which, each] > 0
        place = (signs[:, 1:] != signs[:, :1]).argmax(axis=1)
        ends = way[each[:, None], place[:, None] + [0, 1]]
    read = np.concatenate([ways[0], ends], axis=1)
    sizes = np.fmax(np.abs(stacked(tape.replay(inputs_of(read)), read.shape[:2])), 0.0)
    typical = np.sort(sizes, axis=1)[:, round(_MOST * (read.shape[1] - 1))]
    blown = (sizes[:, -2:].max(axis=1) > _BLOWN_UP * typical).any(axis=1, where=typical > 0)
    return sorted(segments[blown].tolist())
