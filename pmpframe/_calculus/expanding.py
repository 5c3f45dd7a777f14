"""Spell out the roots on a tape, so that it can be differentiated."""

from __future__ import annotations

from typing import Any

from .opaque import Result
from .recording import apply
from .symbols import Recorder
from .tape import Tape


def expanded(tape: Tape, order: int = 2) -> Tape:
    """The tape with each `Root` as its `expansion`, which has so many derivatives."""
    if not any(hasattr(name, "expansion") for name, _ in tape.nodes):
        return tape
    recorder, found = Recorder(), list[Any]()
    for name, operands in tape.nodes:
        if name in ("input", "constant"):
            found.append(recorder.add(name, operands) if name == "input" else operands[0])
        elif hasattr(name, "expansion"):
            found.append(name.expansion([found[i] for i in operands], order))
        elif isinstance(name, Result) and isinstance(whole := found[operands[0]], list):
            found.append(whole[name.place])
        else:
            found.append(apply(name, *(found[i] for i in operands)))
    return recorder.finish([found[i] for i in tape.outputs])
