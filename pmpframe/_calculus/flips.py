"""Find the times at which a tape changes branch, to the last bit."""

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import numpy as np

from .._base.arguments import Array
from .opaque import VEILED, kind_of
from .tape import KINKS, Node, Tape

# The span is searched at this many times, and then ever more closely wherever a branch changed.
SAMPLES = 4096
# More than these are left to the error estimate.
MAX_FLIPS = 100_000
# Flips within this share of the span count as one, since t > c and t >= c flip a bit apart.
COINCIDENT = 1e-13
_ROUNDS = 64
_POINTS_PER_ROUND = 512
_ELEMENTS = 2 * 10**7


def flip_times(
    tape: Tape,
    operations: Collection[str],
    inputs_at: Callable[[Array], Sequence[Any]],
    span: float,
    ignored: Iterable[int],
) -> Array:
    """The times (k,) inside (0, span) from which one of these operations takes another branch.

    `inputs_at` maps times (n,) to the tape's inputs. Operations that see an input listed in
    `ignored` do not count.
    """
    watched, counted = branch_tape(tape, operations, ignored)
    if not counted:
        return np.zeros(0)
    t, found = np.linspace(0.0, span, SAMPLES + 1)[None], []
    for _ in range(_ROUNDS):
        changed, flipped = _changes(watched, counted, inputs_at, t)
        before, after, flipped = t[:, :-1][changed], t[:, 1:][changed], flipped[changed]
        done = after - before <= np.spacing(np.maximum(after, COINCIDENT * span))
        found.append(after[done & flipped])
        before, after = before[~done], after[~done]
        if len(before) > MAX_FLIPS:
            return np.zeros(0)
        if not len(before):
            break
        t = np.linspace(before, after, max(_POINTS_PER_ROUND // len(before), 3), axis=1)
    times = np.sort(np.concatenate(found))
    times = times[np.diff(times, prepend=0.0) > COINCIDENT * span]
    return times[times < (1 - COINCIDENT) * span]


def branch_tape(
    tape: Tape, operations: Collection[str], ignored: Iterable[int]
) -> tuple[Tape, int]:
    """A tape whose first outputs, this many, tell which branch each operation takes.

    The others are kinks, and the signs of what is squared. Where those change a window may hide,
    as in (t − c)² < 1e-12, so the search looks closely there too.
    """
    if not any(kind_of(name) in operations for name, _ in tape.nodes):
        return tape, 0
    seeing = tape.node_degrees(ignored)
    tests: list[Node] = []
    hints: list[Node] = []
    for (name, operands), sees in zip(tape.nodes, seeing, strict=True):
        kind = kind_of(name)
        if sees or kind == VEILED:
            continue
        if kind in operations or kind in KINKS:
            test = {"absolute": "sign", "maximum": "less", "minimum": "less"}.get(name, name)
            (tests if kind in operations else hints).append((test, operands))
        elif name == "multiply" and operands[0] == operands[1]:
            hints.append(("sign", operands[:1]))
    nodes = [*tape.nodes, *tests, *hints]
    return Tape(nodes, ()).keeping(range(len(tape.nodes), len(nodes))), len(tests)


def _changes(
    watched: Tape, counted: int, inputs_at: Callable[[Array], Sequence[Any]], t: Array
) -> Array:
    """Between neighbours in each row of t (n, k): whether any output changes; a counted one."""
    changes = np.zeros((2, len(t), t.shape[1] - 1), dtype=bool)
    rows = max(_ELEMENTS // (len(watched.nodes) * t.shape[1]), 1)
    for start in range(0, len(t), rows):
        part = slice(start, start + rows)
        for i, output in enumerate(watched.replay(inputs_at(t[part].ravel()))):
            if np.ndim(output):
                branch = output.reshape(-1, t.shape[1])
                changes[: 1 + (i < counted), part] |= np.abs(branch[:, 1:] - branch[:, :-1]) > 0
    return changes
