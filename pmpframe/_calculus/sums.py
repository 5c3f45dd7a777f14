"""A node as a weighted sum of terms, in which what two nodes share can cancel."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

from .recording import Recording

# The weight of each node, and under None the constant.
Terms = dict[int | None, float]


def terms_of(recorder: Recording, weights: dict[int, float]) -> Terms:
    """Σ weight × node, spelled out through sums and products with numbers."""
    found: Terms = defaultdict(float)
    waiting = defaultdict(float, weights)
    while waiting:  # Operands come before their nodes.
        weight = waiting.pop(i := max(waiting))
        name, operands = recorder.nodes[i]
        if not weight:
            continue
        if name == "constant":
            found[None] += weight * operands[0]
        elif parts := _parts(recorder, name, operands):
            for j, factor in parts:
                waiting[j] += weight * factor
        else:
            found[i] = weight
    return dict(found)


def _parts(recorder: Recording, name: Any, operands: tuple[int, ...]) -> list[tuple[int, float]]:
    if name in ("add", "subtract"):
        return [(operands[0], 1.0), (operands[1], 1.0 if name == "add" else -1.0)]
    if name == "negative":
        return [(operands[0], -1.0)]
    if name not in ("multiply", "divide"):
        return []
    u, v = map(recorder.at, operands)
    if isinstance(v, float) and v:
        return [(operands[0], v if name == "multiply" else 1 / v)]
    return [(operands[1], u)] if name == "multiply" and isinstance(u, float) else []


def summed(recorder: Recording, terms: Terms) -> Any:
    """Their symbol or number."""
    return sum(w if i is None else w * recorder.at(i) for i, w in terms.items()) + 0.0


def difference(recorder: Recording, u: Any, v: Any) -> Any:
    """u − v, without the terms that they share."""
    i, j = recorder.place(u), recorder.place(v)
    return 0.0 if i == j else summed(recorder, terms_of(recorder, {i: 1.0, j: -1.0}))


def ratio(recorder: Recording, u: Any, v: Any) -> float:
    """u / v, if their terms show that to be a number. Else zero."""
    both = (terms_of(recorder, {recorder.place(each): 1.0}) for each in (u, v))
    mine, others = ({i: weight for i, weight in own.items() if weight} for own in both)
    found = {mine[i] / others[i] for i in mine} if mine.keys() == others.keys() else set()
    return found.pop() if len(found) == 1 else 0.0
