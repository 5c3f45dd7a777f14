"""Sort a square system of equations into the smallest blocks that can be solved in turn."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.arguments import Array
from ..tape import LEAVES, Tape


class Block(NamedTuple):
    """Equations that determine these variables, once those of lower levels are known."""

    level: int
    equations: list[int]
    variables: list[int]


class Unmatched(Exception):
    """The equations of the first argument involve fewer variables than they are: the second's."""


def incidence(tape: Tape, inputs: int) -> Array:
    """Whether each output depends on each of so many inputs: shape (r, inputs)."""
    reads: list[int] = []
    for name, operands in tape.nodes:
        bits = 1 << operands[0] if name == "input" else 0
        for i in () if name in LEAVES else operands:
            bits |= reads[i]
        reads.append(bits)
    return np.array([[reads[i] >> j & 1 for j in range(inputs)] for i in tape.outputs], bool)


def blocks_of(pattern: Array) -> list[Block]:
    """The block triangular form of a pattern (k, k), in order. Raises `Unmatched`."""
    from scipy.sparse import csgraph, csr_array

    own = csgraph.maximum_bipartite_matching(csr_array(pattern), perm_type="column")
    if (own < 0).any():
        raise Unmatched(*_overdetermined(pattern, own))
    needs = pattern[:, own]  # Of each equation: the others that determine its variables.
    labels = csgraph.connected_components(csr_array(needs), connection="strong")[1]
    between, levels = needs & (labels[:, None] != labels), np.zeros(labels.max() + 1, int)
    later, earlier = (labels[each] for each in np.nonzero(between))
    while (levels[later] <= levels[earlier]).any():  # No chain is longer than the blocks are many.
        np.maximum.at(levels, later, levels[earlier] + 1)
    members = (np.flatnonzero(labels == label) for label in range(len(levels)))
    pairs = zip(levels.tolist(), members, strict=True)
    return sorted(Block(level, rows.tolist(), own[rows].tolist()) for level, rows in pairs)


def _overdetermined(pattern: Array, own: Array) -> tuple[list[int], list[int]]:
    rows = own < 0
    for _ in own:
        rows = rows | np.isin(own, np.flatnonzero(pattern[rows].any(axis=0)))
    return np.flatnonzero(rows).tolist(), np.flatnonzero(pattern[rows].any(axis=0)).tolist()
