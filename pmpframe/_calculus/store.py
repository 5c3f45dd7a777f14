"""Spell out the look-ups of tapes, so that the C library runs them with nothing fed in."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .._base.arguments import Array
from .opaque import PICK, Opaque
from .recording import rerecord
from .symbols import Recorder
from .tape import LEAVES, Tape
from .traced import Function


class Unspelled(Exception):
    """An operation has no formula. The argument names it."""


class Store:
    """The numbers that some `functions` read: their `constants`, and then columns.

    A column is a count and so many entries. Those that follow from the constants come last.
    Raises `Unspelled` if a function has an operation that only Python can carry out.

    Attributes:
        tapes: those of the functions, with no opaque operation.
        derive: that of the last columns. It has the same constants, and no variable.
        places: that of each of the other columns, by its key.
        numbers: all at first, with zeros for the last columns.
    """

    def __init__(self, functions: Sequence[Function], constants: Array) -> None:
        self.places: dict[Hashable, int] = {}
        self._parts, self._size = [constants], len(constants)
        self._deriving = Recorder()
        self._constants = list(self._deriving.inputs(1 + len(constants)))
        self._derived: list[Any] = []
        self._picked: dict[tuple[int, ...], int] = {}
        tapes = [each.tape for each in functions]
        # A grid's formula has look-ups of its own, and the derived columns follow all the others.
        for picks in (False, False, True):
            pairs = zip(tapes, functions, strict=True)
            tapes = [self._spelled(tape, each.variables, picks) for tape, each in pairs]
        self.tapes, self.derive = tapes, self._deriving.finish(self._derived)
        if any(name == PICK for name, _ in self.derive.nodes):
            raise Unspelled("a look-up in what was itself looked up in a parameter")
        self.numbers = np.concatenate([*self._parts, np.zeros(len(self._derived))])

    def locate(self, key: Hashable, breaks: Array, u: Any) -> Any:
        """How many of the `breaks` are at most u. They make the column with this key."""
        return self._looked_up("locate", u, self._column(key, breaks))

    def read(self, key: Hashable, entries: Array, index: Any) -> Any:
        """That one of the `entries`, which make the column with this key."""
        return self._looked_up("read", index, self._column(key, entries))

    def _column(self, key: Hashable, entries: Array) -> int:
        if key not in self.places:
            self.places[key] = self._size
            self._parts += [np.array([len(entries)]), entries]
            self._size += 1 + len(entries)
        return self.places[key]

    def _looked_up(self, name: str, operand: Any, place: int) -> Any:
        return self._now.add(name, (self._now.place(operand), self._now.place(place)))

    def _derived_column(self, values: Tape, variables: int) -> int:
        own = rerecord(values, [0.0] * variables + self._constants)
        if (key := tuple(map(self._deriving.place, own))) not in self._picked:
            self._picked[key] = self._size + len(self._derived)
            self._derived += [len(own), *own]
        return self._picked[key]

    def _spelled(self, tape: Tape, variables: int, picks: bool) -> Tape:
        self._now = now = Recorder()
        found: list[Any] = []
        for name, operands in tape.nodes:
            if name in LEAVES:
                found.append(now.add(name, operands))
                continue
            own = [found[i] for i in operands]
            if name == PICK and picks:
                place = self._derived_column(tape.keeping(operands[1:]), variables)
                found.append(self._looked_up("read", own[0], place))
            elif name == PICK or not isinstance(name, Opaque):
                found.append(now.add(name, tuple(map(now.place, own))))
            elif name.formula is None:
                raise Unspelled(name.title)
            else:
                found.append(name.formula(self, *own))
        return now.finish([found[i] for i in tape.outputs])
