"""Record a tape's derivative along one direction, as further operations on symbols."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.arguments import Array
from .opaque import PICK, Joint, Opaque, Result, is_box
from .partials import UNARY_PARTIALS
from .recording import Handle, apply
from .tape import LEAVES, Tape

# The share of an operand over which second derivatives are differenced for third ones.
_STEP = 1e-5


def tangents(
    tape: Tape, inputs: Sequence[Any] | Array, seeds: Sequence[Any]
) -> tuple[list[Any], list[Any]]:
    """Its outputs, and their changes if the inputs change by `seeds`: symbols and numbers alike.

    It must have no `Root` that is not `expanded`.
    """
    values: list[Any] = []
    changes: list[Any] = []
    for name, operands in tape.nodes:
        if name in LEAVES:
            is_input = name == "input"
            values.append(inputs[operands[0]] if is_input else operands[0])
            changes.append(seeds[operands[0]] if is_input else 0.0)
            continue
        own, moves = [values[i] for i in operands], [changes[i] for i in operands]
        values.append(apply(name, *own))
        changes.append(0.0 if all(map(_is_zero, moves)) else _change(name, values[-1], own, moves))
    return [values[i] for i in tape.outputs], [changes[i] for i in tape.outputs]


def _is_zero(value: Any) -> bool:
    return not isinstance(value, Handle | np.ndarray) and value == 0


def _change(name: Any, f: Any, operands: list[Any], moves: list[Any]) -> Any:
    if isinstance(name, Opaque):
        return _of_opaque(name, operands, moves)
    u, v, du, dv = operands[0], operands[-1], moves[0], moves[-1]
    if name in UNARY_PARTIALS:
        return UNARY_PARTIALS[name][0](u, f) * du
    match name:
        case "add":
            return du + dv
        case "subtract":
            return du if _is_zero(dv) else du - dv
        case "negative":
            return -du
        case "multiply":
            return du * v + u * dv
        case "divide":
            return (du if _is_zero(dv) else du - f * dv) / v
        case "power":
            own = v * apply(name, u, v - 1) * du
            return own if _is_zero(dv) else own + f * apply("log", u) * dv
        case "arctan2":
            return (du * v - u * dv) / (u * u + v * v)
        case "absolute":
            return apply("sign", u) * du
        case "maximum" | "minimum":
            return apply("where", apply("less", u, v), *((dv, du), (du, dv))[name == "minimum"])
        case "where":
            return 0.0 if all(map(_is_zero, moves[1:])) else apply(name, u, *moves[1:])
    return 0.0  # The rest are steps.


def _of_opaque(name: Any, operands: list[Any], moves: list[Any]) -> Any:
    if is_box(name):
        return apply(name.tangent, *operands[:-1], *moves[:-1], operands[-1])
    if isinstance(name, Result):
        return apply(name, *moves)
    if name == PICK:
        return apply(name, operands[0], *moves[1:])
    if isinstance(name, Joint) or name.jet is None:
        return 0.0
    count = len(operands[: name.smooth])
    moving = (j for j in range(count) if not _is_zero(moves[j]))
    return sum((apply(_partial(name, j, count), *operands) * moves[j] for j in moving), 0.0)


def _partial(operation: Opaque, j: int, count: int) -> Opaque:
    """Its slope in operand j of the first `count`."""
    jet: Any = operation.jet
    row = slice(1 + count * (j + 1), 1 + count * (j + 2))

    def own_jet(*operands: Any) -> list[Any]:
        found, step = jet(*operands), _STEP * np.maximum(np.abs(operands[j]), _STEP)
        ahead, behind = (
            jet(*operands[:j], operands[j] + side * step, *operands[j + 1 :])[1 + count :]
            for side in (1, -1)
        )
        bends = [(one - two) / (2 * step) for one, two in zip(ahead, behind, strict=True)]
        return [found[1 + j], *found[row], *bends]

    def slope(*operands: Any) -> Any:
        return np.asarray(jet(*operands)[1 + j])

    return Opaque(operation.kind, (operation.key[1], j), slope, own_jet, operation.smooth)
