"""Take the opaque operations out of a tape, and feed their results in as further inputs.

So no table's data are compiled. A smooth operation becomes its Taylor polynomial about the point
that is fed in, which has the right value and first two derivatives there.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .opaque import Opaque
from .recording import apply
from .symbols import Recorder
from .tape import LEAVES, Tape


class Feeding:
    """Splits a `tape` whose first `moving` inputs are not constants.

    Attributes:
        plain: the same function of those inputs and of the columns, with no opaque operation.
        sources: for each column, the node whose value it is, or whose entry of `jet`.
        last_variable: the last input before the time that a column depends on, or −1.
    """

    def __init__(self, tape: Tape, moving: int) -> None:
        self.sources: list[tuple[int, int | None]] = []
        self.tape, recorder = tape, Recorder()

        def fed(node: int, entry: int | None = None) -> Any:
            self.sources.append((node, entry))
            return recorder.add("input", (moving + len(self.sources) - 1,))

        found: dict[int, Any] = {}
        for i in _felt(tape):
            name, operands = tape.nodes[i]
            if name == "constant":
                found[i] = operands[0]
            elif name == "input":
                found[i] = recorder.add(name, operands) if operands[0] < moving else fed(i)
            elif not isinstance(name, Opaque):
                found[i] = apply(name, *(found[j] for j in operands))
            elif name.jet is None:
                found[i] = fed(i)
            else:
                steps = [found[j] - fed(j) for j in operands[: name.smooth]]
                count = len(steps)
                value, *slopes = (fed(i, k) for k in range(1 + count + count**2))
                found[i] = value + _taylor(slopes, steps)
        self.plain = recorder.finish([found[i] for i in tape.outputs])
        asked = (tape.nodes[node][1] for node, entry in self.sources if entry == 0)
        self._read = sorted({node for node, k in self.sources if k is None}.union(*asked))
        self._before = tape.keeping(self._read)
        inputs = (own[0] for name, own in self._before.nodes if name == "input")
        self.last_variable = max((i for i in inputs if i < moving - 1), default=-1)

    def columns(self, inputs: Sequence[Any]) -> list[Any]:
        """What to feed in, at these inputs of the whole tape."""
        values = dict(zip(self._read, self._before.replay(inputs), strict=True))
        jets = {
            node: self.tape.nodes[node][0].jet(*(values[j] for j in self.tape.nodes[node][1]))
            for node, entry in self.sources
            if entry == 0
        }
        return [values[node] if k is None else jets[node][k] for node, k in self.sources]


def _felt(tape: Tape) -> list[int]:
    """The nodes that reach an output other than through an operation with no slope."""
    felt = set(tape.outputs)
    for i in reversed(range(len(tape.nodes))):
        name, operands = tape.nodes[i]
        if i in felt and name not in LEAVES:
            felt.update(operands[: name.smooth] if isinstance(name, Opaque) else operands)
    return sorted(felt)


def _taylor(slopes: list[Any], steps: list[Any]) -> Any:
    count, total = len(steps), 0.0
    for i, step in enumerate(steps):
        bends = slopes[count * (i + 1) : count * (i + 2)]
        total += step * (slopes[i] + sum(h * v for h, v in zip(bends, steps, strict=True)) / 2)
    return total
