"""A record of the scalar operations in a function, which can be replayed on other types.

NumPy replays it for values, because broadcasting makes a grid of controls nearly free.
`Evaluator` reads it once for derivatives.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from .._base.deadline import keep_time
from .._base.kernels import kernel
from .opaque import CORNER, ENTRY, JUMP, SEAM, SMOOTH, VEILED

Node = tuple[Any, tuple[Any, ...]]


def _as_number(test: Callable[..., Any]) -> Callable[..., Any]:
    # Truth values are 0.0 and 1.0, as in CasADi, so that they add and subtract.
    return lambda *operands: test(*operands) * 1.0


UNARY = (
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan"),
    *("sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh"),
    *("exp", "expm1", "log", "log1p", "sqrt", "absolute", "sign", "floor", "ceil", "negative"),
)
TESTS = ("less", "less_equal", "equal", "not_equal", "logical_and", "logical_or")
BINARY = ("add", "subtract", "multiply", "divide", "power", "arctan2", "maximum", "minimum")
WAVES = ("sin", "cos", "tan")
STEPS = (*TESTS, "sign", "floor", "ceil", JUMP, VEILED)
KINKS = ("absolute", "maximum", "minimum")
RISING = ("arctan", "sinh", "tanh", "arcsinh", "exp", "expm1")
# These rise too, but a lowered operand could leave their domain.
RISING_FROM_EDGE = ("sqrt", "log", "log1p")
BREAKS = (*STEPS, *KINKS, CORNER, SEAM)
# These give NaN for operands that are too negative, or outside a range; and so may the rest.
OF_POSITIVES = ("sqrt", "log", "log1p", "power")
OF_A_RANGE = ("arcsin", "arccos", "arccosh", "arctanh")
PARTIAL = (*OF_POSITIVES, *OF_A_RANGE, ENTRY, SMOOTH, VEILED)
LEAVES = ("input", "constant")
# A replay looks at the clock once in so many operations.
_BETWEEN_LOOKS = 256

NUMPY: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in (*UNARY, *BINARY, "where")},
    **{name: _as_number(getattr(np, name)) for name in TESTS},
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "constant": np.float64,
}


@attrs.frozen(eq=False, repr=False)
class Tape:
    """Operations in order. A node is ("input", (i,)), ("constant", (c,)) or (name, operands).

    An `Opaque` operation stands in the place of its name.
    """

    nodes: Sequence[Node]
    outputs: tuple[int, ...]

    def replay(self, inputs: Sequence[Any], operations: Mapping[str, Any] = NUMPY) -> list[Any]:
        """Return the outputs, computed from `inputs` with the given table of operations."""
        values = _replayed(self.nodes, inputs, operations)
        return [values[i] for i in self.outputs]

    def needs(self, outputs: Iterable[int]) -> set[int]:
        """Return these nodes, with all that they are computed from."""
        needed = set(outputs)
        for i in range(max(needed, default=-1), -1, -1):
            if i in needed and self.nodes[i][0] not in LEAVES:
                needed.update(self.nodes[i][1])
        return needed

    def keeping(self, outputs: Sequence[int]) -> Tape:
        """Return the tape of these nodes, without the operations that they do not need."""
        if len(needed := self.needs(outputs)) == len(self.nodes):
            return Tape(list(self.nodes), tuple(outputs))
        place = {old: new for new, old in enumerate(sorted(needed))}
        nodes = [
            (name, operands if name in LEAVES else tuple(map(place.get, operands)))
            for name, operands in map(self.nodes.__getitem__, place)
        ]
        return Tape(nodes, tuple(place[i] for i in outputs))

    def bypassing(self, winners: Mapping[int, int]) -> Tape:
        """Return the tape in which each of these nodes is replaced by its operand at this place."""
        nodes, places = list(self.nodes), list(range(len(self.nodes)))
        for i, (name, operands) in enumerate(self.nodes):
            if i in winners:
                places[i] = places[operands[winners[i]]]
            elif name not in LEAVES:
                nodes[i] = name, tuple(places[j] for j in operands)
        return Tape(nodes, ()).keeping([places[i] for i in self.outputs])

    def unguarded(self) -> Tape:
        """Return the tape without each `where` that only puts NaN in place of a value."""
        if all(name != "where" for name, _ in self.nodes):
            return self
        constants = ((i, own[0]) for i, (name, own) in enumerate(self.nodes) if name == "constant")
        gaps = {i for i, value in constants if math.isnan(value)}
        winners = {
            i: 2 if operands[1] in gaps else 1
            for i, (name, operands) in enumerate(self.nodes)
            if name == "where" and gaps.intersection(operands[1:])
        }
        return self.bypassing(winners) if winners else self

    def degrees(self, variables: Iterable[int]) -> list[float]:
        """Each output's polynomial degree in these inputs: 0 if independent, inf if none."""
        found = self.node_degrees(variables)
        return [found[i] for i in self.outputs]

    def node_degrees(self, variables: Iterable[int]) -> list[float]:
        """The same for every node."""
        keep_time()
        return _degrees(self.nodes, set(variables))


def term_sizes(tape: Tape, inputs: Sequence[float]) -> list[float]:
    """Each output's size at one point, if no terms of a sum cancelled. Round-off goes by that."""
    values, sizes = _replayed(tape.nodes, list(map(np.float64, inputs)), NUMPY), list[Any]()
    for (name, operands), value in zip(tape.nodes, values, strict=True):
        if name in ("add", "subtract", "negative"):
            sizes.append(sum(sizes[i] for i in operands))
        elif name == "multiply":
            sizes.append(sizes[operands[0]] * sizes[operands[1]])
        elif name == "divide":
            sizes.append(sizes[operands[0]] / abs(values[operands[1]]))
        else:
            sizes.append(np.nan if np.ndim(value) else abs(value))
    return [sizes[i] for i in tape.outputs]


@kernel
def _replayed(
    nodes: Sequence[Node], inputs: Sequence[Any], operations: Mapping[str, Any]
) -> list[Any]:
    values: list[Any] = []
    for start in range(0, len(nodes), _BETWEEN_LOOKS):
        keep_time()
        for name, operands in nodes[start : start + _BETWEEN_LOOKS]:
            if name == "input":
                values.append(inputs[operands[0]])
            elif name == "constant":
                values.append(operations[name](operands[0]))
            else:
                operation = operations[name] if type(name) is str else name.function
                values.append(operation(*[values[i] for i in operands]))
    return values


@kernel
def _degrees(nodes: Sequence[Node], chosen: set[int]) -> list[float]:
    found: list[float] = []
    for name, operands in nodes:
        if name in LEAVES:
            found.append(float(name == "input" and operands[0] in chosen))
            continue
        each = [found[i] for i in operands]
        if name == "multiply":
            found.append(sum(each))
        elif (
            name in ("add", "subtract", "negative")
            or (name == "divide" and each[1] == 0)
            or (name == "where" and each[0] == 0)
        ):
            found.append(max(each))
        else:
            found.append(np.inf if max(each) else 0.0)
    return found
