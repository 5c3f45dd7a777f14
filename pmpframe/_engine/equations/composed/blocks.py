"""Join the arcs' Newton equations into one block system, in which a junction is one more block.

An arc with fewer states than the widest is padded with states and costates that stay zero.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...._base.arguments import Array
from ...._base.errors import PluginError
from ...._model.values import BlockSystem
from ...._protocols.components import LinearSolver


class Equations(NamedTuple):
    """One arc's, for y of 2d entries. The intervals' are as in `BlockSystem`.

    Attributes:
        start: d rows for the first node.
        end: d rows for the last node and the costates of the next arc's given states.
        onward: the first rows of the next arc's `start` have −onward for this arc's last state.
        events: the blocks that are no intervals. They count as junctions.
    """

    left: Array
    right: Array
    rhs: Array
    start: Array
    start_rhs: Array
    end: Array
    end_rhs: Array
    onward: Array
    events: Array = np.zeros(0, dtype=int)


def joined(arcs: Sequence[Equations]) -> BlockSystem:
    """The block system of the chain."""
    if len(arcs) == 1:
        return BlockSystem(*arcs[0][:-2], arcs[0].events)
    wide = max(len(arc.start) for arc in arcs)
    firsts = np.cumsum([0, *(len(arc.rhs) + 1 for arc in arcs)])
    # Block n − 1 leads to node n. The first and the last hold only the boundary rows.
    left, right = np.zeros((2, firsts[-1] + 1, 2 * wide, 2 * wide))
    rhs = np.zeros((firsts[-1] + 1, 2 * wide))
    for arc, first, last in zip(arcs, firsts, firsts[1:], strict=False):
        d, given, inside = len(arc.start), len(arc.onward), slice(first + 1, last)
        own, x = _columns(d, wide), np.arange(d, wide)
        left[inside, own[:, None], own], right[inside, own[:, None], own] = arc.left, arc.right
        rhs[inside, own] = arc.rhs
        right[first, :d][:, own], rhs[first, :d] = arc.start, arc.start_rhs
        left[last, wide : wide + d][:, own], rhs[last, wide : wide + d] = (
            arc.end[:, : 2 * d],
            arc.end_rhs,
        )
        right[last, wide : wide + d, wide : wide + given] = arc.end[:, 2 * d :]
        left[last, :given, :d] = -arc.onward
        right[first:last, x, x], left[inside, x, x] = 1.0, -1.0
        left[first + 1 : last + 1, wide + x, wide + x], right[inside, wide + x, wide + x] = (
            1.0,
            -1.0,
        )
    ends = right[0, :wide], rhs[0, :wide], left[-1, wide:], rhs[-1, wide:]
    events = (first + arc.events for arc, first in zip(arcs, firsts, strict=False))
    junctions = np.sort(np.concatenate([firsts[1:-1] - 1, *events]))
    return BlockSystem(left[1:-1], right[1:-1], rhs[1:-1], *ends, junctions)


def parted(arcs: Sequence[Equations], nodes: Array) -> list[Array]:
    """Each arc's nodes (N + 1, 2d), from a solution of the `joined` system."""
    if len(arcs) == 1:
        return [nodes]
    parts = np.split(nodes, np.cumsum([len(arc.rhs) + 1 for arc in arcs[:-1]]))
    wide = nodes.shape[1] // 2
    return [part[:, _columns(len(arc.start), wide)] for arc, part in zip(arcs, parts, strict=True)]


def crosses_junctions(solver: LinearSolver) -> bool:
    """Whether it solves a tiny chain whose second arc starts from a choice, as shooting cannot."""
    # Each arc has x⁺ = x − p⁺ + 1 and p = p⁺ + x + 1, and ends with p = 0.
    intervals = np.array([[[-1.0, 0], [-1, 1]]]), np.array([[[1.0, 1], [0, -1]]]), np.ones((1, 2))
    ends = np.zeros(1), np.eye(2)[1:], np.zeros(1), np.zeros((0, 1))
    system = joined([Equations(*intervals, start[None], *ends) for start in np.eye(2)])
    try:
        with np.errstate(all="ignore"):
            return bool(np.allclose(system.apply(solver.solve(system)), system.vector()))
    except (np.linalg.LinAlgError, PluginError):
        return False


def _columns(d: int, wide: int) -> Array:
    return np.concatenate([np.arange(d), wide + np.arange(d)])
