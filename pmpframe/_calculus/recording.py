"""Write a tape, one operation at a time, and leave out those that change nothing."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Collection, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._base.arguments import Array
from .._base.deadline import keep_time
from .function import stacked
from .opaque import Joint, Opaque, Result
from .refusal import Untraceable
from .tape import LEAVES, Node, Tape

# A model this long is far outside the method's reach; the limit ends a runaway loop.
MAX_OPERATIONS = 1_000_000


# The place and the two bounds of each.
Controls = Sequence[tuple[int, float, float]]


class Setting(NamedTuple):
    """What is known of the inputs of a function that is traced.

    Attributes:
        probes: typical inputs, one in each row.
        variables: how many come before the time and the constants.
        clock: those of the variables that only set the user's time.
        states: how many of the variables, from the first, are states.
        controls: those of the variables that steer, whether they are held or not.
        veiled: the roles of the user's functions that are black boxes.
    """

    probes: Array
    variables: int
    clock: Collection[int] = ()
    states: int = 0
    controls: Controls = ()
    veiled: Collection[str] = ()


class Handle:
    """A node of a recording. It has the type of the number `like`, or float64 if that is None."""

    __slots__ = ("index", "like", "recorder")

    def __init__(self, recorder: Recording, index: int, like: Any = None) -> None:
        self.recorder, self.index, self.like = recorder, index, like


class Recording:
    """Collects `nodes`, each distinct operation once.

    Attributes:
        thorough: whether users' functions are to be followed into other spellings and branches.
        decide: answers for the truth of a symbol, while a branch is being followed.
        watch: sees each operation first, and may refuse it.
        raising: the nodes whose NaN stands for an exception; and `gaps`: see `gaps.py`.
        stand_ins: see `spellings/buffers.py`.
        calls: the results of each call of outside code, so that none is made twice.
        roles: those of the user's functions that it has followed.
    """

    handle: ClassVar[type[Handle]] = Handle

    def __init__(self, setting: Setting | None = None, thorough: bool = False) -> None:
        self.setting, self.thorough = setting or Setting(np.zeros((0, 0)), 0), thorough
        self.decide: Callable[[Any], bool] | None = None
        self.watch: Callable[[Any, tuple[Any, ...]], None] | None = None
        self.raising: set[int] = set()
        self.gaps: list[tuple[int, bool]] = []
        self.stand_ins: dict[int, Any] = {}
        self.calls: dict[Any, Any] = {}
        self.roles: dict[str, None] = {}
        self.nodes: list[Node] = []
        self._places: dict[Node, int] = {}

    def add(self, name: str | Opaque, operands: tuple[Any, ...]) -> Any:
        """Return the symbol of this node."""
        keep_time()
        if len(self.nodes) >= MAX_OPERATIONS:
            raise Untraceable(f"keep the function under {MAX_OPERATIONS:,} operations")
        if self.watch:
            self.watch(name, operands)
        place = self._places.setdefault(node := (name, operands), len(self.nodes))
        if place == len(self.nodes):
            self.nodes.append(node)
        return self.handle(self, place)

    def root_of(self, square: Handle) -> list[Any]:
        """Return what this symbol is the square of, if anything."""
        name, operands = self.nodes[square.index]
        squared = name == "multiply" and operands[0] == operands[1]
        return [self.handle(self, operands[0])] if squared else []

    def place(self, value: Any) -> int:
        """Return the node of a symbol or a number."""
        if not isinstance(value, Handle):
            return self.add("constant", (float(value),)).index
        if value.recorder is not self:
            raise Untraceable("do not keep arguments from one call for the next")
        return value.index

    def at(self, place: int) -> Any:
        """Return the symbol of a node, or its number if it is a constant."""
        name, operands = self.nodes[place]
        return operands[0] if name == "constant" else self.handle(self, place)

    def needs(self, values: Sequence[Any]) -> set[int]:
        """Return the nodes from which these symbols and numbers are computed."""
        return Tape(self.nodes, ()).needs([self.place(value) for value in values])

    def reads(self, values: Sequence[Any]) -> set[int]:
        """Return the inputs from which they are computed."""
        needed = map(self.nodes.__getitem__, self.needs(values))
        return {operands[0] for name, operands in needed if name == "input"}

    def sample(self, values: Sequence[Any]) -> Array:
        """Return what they come to at the probes, with a row for each of those."""
        probes = self.setting.probes
        return stacked(self.finish(values).replay(list(probes.T)), (len(probes),))

    def finish(self, outputs: Sequence[Any]) -> Tape:
        """Return the tape that computes `outputs`."""
        return Tape(self.nodes, ()).keeping([self.place(value) for value in outputs])


def rerecord(tape: Tape, inputs: Sequence[Any] | Array) -> list[Any]:
    """The tape's outputs, from these symbols and numbers."""
    found: list[Any] = []
    for name, operands in tape.nodes:
        if name in LEAVES:
            found.append(inputs[operands[0]] if name == "input" else operands[0])
        else:
            found.append(apply(name, *(found[i] for i in operands)))
    return [found[i] for i in tape.outputs]


def evaluated(tape: Tape, inputs: Sequence[Any]) -> list[Any]:
    """The same at one point, by the quicker way if that is all numbers."""
    if any(isinstance(each, Handle) for each in inputs):
        return rerecord(tape, inputs)
    return tape.replay(list(map(np.float64, inputs)))


def apply_joint(operation: Joint, *operands: Any) -> list[Any]:
    """Its outputs, on symbols and numbers."""
    whole = apply(operation, *operands)
    return [apply(Result(place), whole) for place in range(operation.outputs)]


def apply(name: str | Opaque, *operands: Any) -> Any:
    """Apply a tape operation to symbols and numbers."""
    for symbol in operands:
        if isinstance(symbol, Handle):
            break
    else:
        if isinstance(name, Opaque):
            found = name.function(*operands)
            return found if isinstance(name, Joint) else found.item()
        return float(getattr(np, name)(*operands))
    if name == "where" and operands[0] is not symbol:
        return operands[1] if operands[0] else operands[2]
    # Matrix products are full of zeros and ones; dropping them keeps derivatives sparse.
    if name in ("add", "multiply"):
        other = operands[1] if operands[0] is symbol else operands[0]
        if not isinstance(other, Handle):
            if other == (name == "multiply"):
                return symbol
            if other == 0:
                return 0.0
    if name == "power" and not isinstance(operands[1], Handle) and operands[1] in (0, 1, 2, 3, 4):
        return functools.reduce(operator.mul, [symbol] * int(operands[1])) if operands[1] else 1.0
    if name == "power" and not isinstance(operands[1], Handle) and operands[1] == 0.5:
        return apply("sqrt", symbol)
    if name == "sqrt" and (base := symbol.recorder.root_of(symbol)):
        return apply("absolute", *base)
    return symbol.recorder.add(name, tuple(map(symbol.recorder.place, operands)))
