"""Join the results of two branches into what one would have written with NumPy.

The choice goes around the least part that differs. Where the branches meet, it becomes a maximum,
a minimum or an absolute value, since those kinks can be lifted and a `where` cannot.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from .recording import Recording, apply
from .symbols import Symbol
from .tape import LEAVES


def merged(condition: Symbol, true: list[Any], false: list[Any]) -> list[Any]:
    """Each entry of `true` if the condition holds, and else that of `false`."""
    place = condition.recorder.place
    return [_merged(condition, place(u), place(v)) for u, v in zip(true, false, strict=True)]


def _merged(condition: Symbol, true: int, false: int) -> Any:
    recorder, shared = condition.recorder, []
    if true == false:
        return recorder.at(true)
    while pair := _only_difference(recorder, true, false):  # Operands come before their nodes.
        shared.append((true, false))
        true, false = pair
    found = next(_as_kink(condition, true, false), None)
    if found is None:
        found = apply("where", condition, recorder.at(true), recorder.at(false))
    for u, v in reversed(shared):
        (name, mine), (_, others) = recorder.nodes[u], recorder.nodes[v]
        pairs = zip(mine, others, strict=True)
        found = apply(name, *(recorder.at(i) if i == j else found for i, j in pairs))
    return found


def _only_difference(recorder: Recording, u: int, v: int) -> tuple[int, int] | None:
    """The one pair of operands in which two nodes differ, if they are otherwise the same."""
    (name, mine), (other, others) = recorder.nodes[u], recorder.nodes[v]
    if name != other or name in LEAVES or len(mine) != len(others):
        return None
    pairs = {(i, j) for i, j in zip(mine, others, strict=True) if i != j}
    return pairs.pop() if len(pairs) == 1 else None


def _as_kink(condition: Symbol, true: int, false: int) -> Iterator[Any]:
    """Ways to write the choice by p < q with a kink: one branch must be the other on its edge."""
    recorder = condition.recorder
    name, operands = recorder.nodes[condition.index]
    if name not in ("less", "less_equal"):
        return
    for moving, edge in (operands, operands[::-1]):
        u, level = recorder.at(moving), recorder.at(edge)
        if not isinstance(u, Symbol):
            continue
        below, above = (true, false) if moving == operands[0] else (false, true)
        if recorder.place(_replaced(recorder, above, moving, level)) == below:
            yield _replaced(recorder, above, moving, apply("maximum", u, level))
        if recorder.place(_replaced(recorder, below, moving, level)) == above:
            yield _replaced(recorder, below, moving, apply("minimum", u, level))
        at_zero = isinstance(level, float) and level == 0
        if at_zero and recorder.place(_replaced(recorder, above, moving, -u)) == below:
            yield _replaced(recorder, above, moving, abs(u))


def _replaced(recorder: Recording, result: int, node: int, value: Any) -> Any:
    """`result`, computed with `value` in the place of `node`."""
    changed = {node: value}
    for i in sorted(recorder.needs([Symbol(recorder, result)])):
        name, operands = recorder.nodes[i]
        if i > node and name not in LEAVES and any(j in changed for j in operands):
            changed[i] = apply(name, *(changed.get(j, recorder.at(j)) for j in operands))
    return changed.get(result, recorder.at(result))
