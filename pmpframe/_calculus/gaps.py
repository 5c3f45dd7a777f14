"""Tell where a tape may be NaN, for the operations that treat NaN in a way of their own."""

from __future__ import annotations

import math
from typing import Any

from .opaque import Opaque
from .recording import Handle, Recording, apply
from .tape import LEAVES, OF_A_RANGE, OF_POSITIVES, TESTS

# A node is never NaN; or is NaN where the function would raise; or where it would go on with NaN.
NEVER, RAISES, QUIET = range(3)
_POSITIVE = (*TESTS, "absolute", "sqrt", "exp", "cosh")
_KEEP_POSITIVE = ("add", "multiply", "divide", "minimum")


def gap_of(value: Any) -> int:
    """NEVER, RAISES or QUIET, for a symbol or a number. 0/0 and overflow do not count."""
    if not isinstance(value, Handle):
        return QUIET if math.isnan(value) else NEVER
    recorder = value.recorder
    for i in range(len(recorder.gaps), value.index + 1):
        recorder.gaps.append(_facts(recorder, i))
    return recorder.gaps[value.index][0]


def _facts(recorder: Recording, node: int) -> tuple[int, bool]:
    """Its gap, and whether it is never negative."""
    name, operands = recorder.nodes[node]
    if name in LEAVES:
        return (NEVER, False) if name == "input" else (gap_of(operands[0]), operands[0] >= 0)
    gaps, signs = zip(*(recorder.gaps[i] for i in operands), strict=True)
    if name in TESTS:
        return NEVER, True
    if isinstance(name, Opaque):
        return max(QUIET * name.has_gaps, *gaps), False
    whole = name == "power" and isinstance(n := recorder.at(operands[1]), float) and n % 1 == 0
    partial = name in OF_A_RANGE or (name in OF_POSITIVES and not (signs[0] or whole))
    own = RAISES if node in recorder.raising else QUIET
    if name == "where":  # One that raises is a check of the range, with NaN as its last operand.
        return max(gaps[1], min(gaps[2], own)), signs[1] and signs[2]
    positive = (
        name in _POSITIVE
        or (name in _KEEP_POSITIVE and all(signs))
        or (name == "multiply" and operands[0] == operands[1])
        or (name == "maximum" and any(signs))
        or (name == "power" and signs[0])
    )
    return max(own * partial, *gaps), positive


def raising(value: Any) -> Any:
    """`value`, noted as the result of an operation that raises where NumPy's gives NaN."""
    if isinstance(value, Handle):
        value.recorder.raising.add(value.index)
    return value


def known(value: Any, otherwise: Any) -> Any:
    """`value`, but `otherwise` where that is NaN and the function goes on."""
    if gap_of(value) != QUIET:
        return value
    return apply("where", apply("equal", value, value), value, otherwise)


def ignoring_nan(name: str, u: Any, v: Any) -> Any:
    """The "maximum" or "minimum" of those among u and v that are numbers, as by np.fmax."""
    return apply(name, known(u, v), known(v, u))
