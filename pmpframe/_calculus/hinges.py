"""A choice between two branches whose difference is a broken line, as a sum of hinges.

That is the one form of a dead band or a tariff, however its `if`s are nested.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.arguments import Array
from .recording import Recording, apply
from .sums import summed, terms_of
from .symbols import Symbol
from .tape import KINKS, Tape

_COMPARISONS = ("less", "less_equal")
# Two numbers that differ by this share are the same but for round-off.
_ROUND_OFF = 1e-12
_MAX_NODES = 100


def hinged(condition: Symbol, true: int, false: int) -> Any:
    """The choice between these nodes with no jump and no `where`. None if it has no such form."""
    recorder = condition.recorder
    if recorder.nodes[condition.index][0] not in _COMPARISONS:
        return None
    terms = terms_of(recorder, {true: 1.0, false: -1.0})
    others = terms_of(recorder, {false: 1.0})
    if (base := _base(recorder, [condition.index, *(i for i in terms if i is not None)])) is None:
        return None
    own = {i: w for i, w in others.items() if i is None or _base(recorder, [i]) == base}
    rest = {i: w for i, w in others.items() if i not in own}
    line = summed(recorder, own) + apply("where", condition, summed(recorder, terms), 0.0)
    nodes = list(recorder.nodes)
    nodes[base] = "input", (0,)
    found = _as_hinges(Tape(nodes, ()).keeping([recorder.place(line)]), recorder.at(base))
    return None if found is None else summed(recorder, rest) + found


def _base(recorder: Recording, results: list[int]) -> int | None:
    """The one node of which these are all piecewise affine functions with numbers, if any."""
    bases, seen, waiting = set[int](), set[int](), list(results)
    while waiting and len(seen) <= _MAX_NODES:
        if (i := waiting.pop()) in seen:
            continue
        seen.add(i)
        name, operands = recorder.nodes[i]
        if name in (*KINKS, *_COMPARISONS):
            waiting += operands
        elif (terms := terms_of(recorder, {i: 1.0})) == {i: 1.0}:
            bases.add(i)
        else:
            waiting += [j for j in terms if j is not None]
    return bases.pop() if len(bases) == 1 and not waiting else None


def _as_hinges(tape: Tape, u: Any) -> Any:
    """The piecewise affine function on this tape at u, or None if it jumps."""
    if any(name == "input" and operands != (0,) for name, operands in tape.nodes):
        return None
    knots = np.zeros(0)
    for name, operands in tape.nodes:
        if name in (*KINKS, *_COMPARISONS):
            gap = Tape([*tape.nodes, ("subtract", operands)], (len(tape.nodes),))
            gap = Tape(tape.nodes, operands) if name == "absolute" else gap
            slopes, levels = _lines(gap, knots)
            roots, edges = -levels / slopes, np.concatenate([[-np.inf], knots, [np.inf]])
            knots = _merged(knots, roots[(roots > edges[:-1]) & (roots < edges[1:])])
    slopes, levels = _lines(tape, knots)
    sizes = np.abs(slopes).max() * np.abs(knots) + np.abs(levels).max()
    if not (np.abs(np.diff(slopes) * knots + np.diff(levels)) <= _ROUND_OFF * sizes).all():
        return None
    # From the flattest piece outwards, so that a dead band is exactly flat.
    first, bends = np.abs(slopes).argmin(), np.diff(slopes)
    found = float(levels[first]) + float(slopes[first]) * u
    for k in np.flatnonzero(np.abs(bends) > _ROUND_OFF * np.abs(slopes).max()):
        beyond = u - float(knots[k]) if k >= first else float(knots[k]) - u
        found = found + float(bends[k]) * apply("maximum", beyond, 0.0)
    return found


def _merged(knots: Array, more: Array) -> Array:
    every = np.sort(np.append(knots, more))
    return every[np.diff(every, prepend=-np.inf) > _ROUND_OFF * np.abs(every)]


def _lines(tape: Tape, knots: Array) -> tuple[Array, Array]:
    """The slope and the level at zero of each piece that these knots make."""
    inner = knots if knots.size else np.zeros(1)
    reach = 3 * (np.abs(inner).max() or 1.0)
    edges = np.concatenate([[inner[0] - reach], knots, [inner[-1] + reach]])
    at = edges[:-1] + np.diff(edges) * np.array([[0.25], [0.75]])
    values = tape.replay([at])[0] + 0 * at
    slopes = (values[1] - values[0]) / (at[1] - at[0])
    return slopes, values[0] - slopes * at[0]
