"""Join the results of two branches into what one would have written with NumPy.

The choice goes around the least part that differs. Where the branches meet, it becomes a maximum,
a minimum or an absolute value, since those kinks can be lifted and a `where` cannot.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import Any

from .gaps import QUIET, gap_of
from .hinges import hinged
from .recording import Recording, apply
from .symbols import Symbol, elementwise
from .tape import LEAVES, Tape

# Longer branches are not searched for a kink, so that tracing stays linear in the model's size.
_MOST_NODES = 300
PRODUCTS = ("multiply", "divide")


def merged(condition: Symbol, true: list[Any], false: list[Any]) -> list[Any]:
    """Each entry of `true` if the condition holds, and else that of `false`."""
    place = condition.recorder.place
    return [_merged(condition, place(u), place(v), True) for u, v in zip(true, false, strict=True)]


def chosen(condition: Any, true: Any, false: Any) -> Any:
    """np.where on scalars: as a kink if it is one, and else as it was written."""
    plain = all(isinstance(each, float | int | Symbol) for each in (true, false))
    found = elementwise("where", condition, true, false)
    if not (plain and isinstance(condition, Symbol) and getattr(found, "like", 0) is None):
        return found
    place = condition.recorder.place
    kink = _merged(condition, place(true), place(false), False)
    return found if kink is None else kink


def kink_between(condition: Symbol, true: Any, false: Any) -> Any:
    """The choice between two that differ, as a kink. None if it is no kink."""
    u, v = map(condition.recorder.place, (true, false))
    return None if u == v else _merged(condition, u, v, False)


def _merged(condition: Symbol, true: int, false: int, always: bool) -> Any:
    """None if it is no kink, unless `always`."""
    recorder, shared = condition.recorder, []
    if true == false:
        return recorder.at(true)
    while pair := _only_difference(recorder, true, false):  # Operands come before their nodes.
        shared.append((true, false))
        true, false = pair
    found = next(_as_kink(condition, true, false), None)
    # Two factors may differ where their products meet, as in a * (c if a > 0 else d).
    if found is None and shared and recorder.nodes[shared[-1][0]][0] in PRODUCTS:
        found = next(_as_kink(condition, *shared[-1]), None)
        shared = shared if found is None else shared[:-1]
    if found is None:
        if not always:
            return None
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
    """Ways to write the choice by p < q with a kink: the branches must be the same at p = q."""
    recorder = condition.recorder
    name, operands = recorder.nodes[condition.index]
    if name not in ("less", "less_equal"):
        return
    for moving, edge in (operands, operands[::-1]):
        u, level = recorder.at(moving), recorder.at(edge)
        if not isinstance(u, Symbol) or QUIET in (gap_of(u), gap_of(level)):
            continue  # A comparison hides NaN, unlike a kink.
        below, above = (true, false) if moving == operands[0] else (false, true)
        if (nodes := _ancestors(recorder, (true, false), moving)) is None:
            continue
        replaced = functools.partial(_replaced, recorder, nodes, moving)
        on_edge, other = (recorder.place(replaced(each, level)) for each in (below, above))
        if on_edge != other:
            continue
        if on_edge == below:
            yield replaced(above, apply("maximum", u, level))
        if on_edge == above:
            yield replaced(below, apply("minimum", u, level))
        at_zero = isinstance(level, float) and level == 0
        if at_zero and recorder.place(replaced(above, -u)) == below:
            yield replaced(above, abs(u))
        if at_zero and _are_affine(recorder, (below, above), moving):
            bend = replaced(above, 1.0) - replaced(below, 1.0)
            yield recorder.at(below) + bend * apply("maximum", u, 0.0)
    is_total = all(gap_of(recorder.at(i)) != QUIET for i in operands)
    if is_total and (found := hinged(condition, true, false)) is not None:
        yield found


def _ancestors(recorder: Recording, results: Sequence[int], after: int) -> list[int] | None:
    """The operations `after` this node that lead to the results, in order. None if too many."""
    found, waiting = set[int](), list(results)
    while waiting and len(found) <= _MOST_NODES:
        name, operands = recorder.nodes[i := waiting.pop()]
        if i > after and i not in found and name not in LEAVES:
            found.add(i)
            waiting += operands
    return None if waiting else sorted(found)


def _are_affine(recorder: Recording, results: tuple[int, ...], node: int) -> bool:
    nodes = list(recorder.nodes)
    nodes[node] = "input", (-1,)
    return max(Tape(nodes, ()).keeping(results).degrees([-1])) <= 1


def _replaced(recorder: Recording, nodes: list[int], node: int, result: int, value: Any) -> Any:
    """`result`, computed by way of these `nodes` with `value` in the place of `node`."""
    changed = {node: value}
    for i in nodes:
        name, operands = recorder.nodes[i]
        if i <= result and any(j in changed for j in operands):
            own = [changed.get(j, recorder.at(j)) for j in operands]
            changed[i] = apply(name, *own)
            if isinstance(changed[i], float) and any(map(gap_of, own)):
                changed[i] = float("nan")  # A factor of zero has hidden it.
    return changed.get(result, recorder.at(result))
