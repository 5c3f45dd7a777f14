"""A product that is continuous though one factor jumps, as a * (a > 0) is, becomes a kink."""

from __future__ import annotations

from typing import Any

from .merging import PRODUCTS, kink_between
from .recording import apply
from .symbols import Recorder, Symbol
from .tape import LEAVES

_COMPARISONS = ("less", "less_equal")


def with_kinked_products(recorder: Recorder, results: list[Any]) -> list[Any]:
    """The same `results`, with such kinks."""
    if not any(name in _COMPARISONS for name, _ in recorder.nodes):
        return results
    nodes, variables = list(recorder.nodes), recorder.setting.variables
    changed, moving = dict[int, Any](), set[int]()
    # A node that moves only by one jump has its comparison, and its values if that holds or not.
    steps: dict[int, tuple[int, Any, Any]] = {}
    for i, (name, operands) in enumerate(nodes):
        if name in LEAVES:
            moving |= {i} if name == "input" and operands[0] < variables else set()
            continue
        if moving.isdisjoint(operands):
            continue
        moving.add(i)
        own = [changed.get(j, recorder.at(j)) for j in operands]
        if not changed.keys().isdisjoint(operands):
            changed[i] = apply(name, *own)
        jumping = [steps[j][0] for j in operands if j in steps]
        if name in _COMPARISONS and not jumping:
            steps[i] = i, 1.0, 0.0
        elif jumping and (sides := _sides(nodes, operands, own, steps, jumping[0])):
            if all(j in steps for j in operands if j in moving):
                steps[i] = jumping[0], apply(name, *sides[0]), apply(name, *sides[1])
            elif name in PRODUCTS:
                products = (apply(name, *each) for each in sides)
                if (kink := kink_between(recorder.at(jumping[0]), *products)) is not None:
                    changed[i] = kink
    return [changed.get(each.index, each) if isinstance(each, Symbol) else each for each in results]


def _sides(
    nodes: list[Any], operands: tuple[int, ...], own: list[Any], steps: dict[int, Any], test: int
) -> tuple[list[Any], list[Any]] | None:
    """The operands if the comparison `test` holds, and if not. None if one jumps elsewhere."""
    sides, compared = (list(own), list(own)), nodes[test][1]
    for k, j in enumerate(operands):
        if j in steps:
            other, true, false = steps[j]
            if nodes[other][1] not in (compared, compared[::-1]):
                return None
            is_same = nodes[other][1] == compared
            sides[0][k], sides[1][k] = (true, false) if is_same else (false, true)
    return sides
