"""Check that a trajectory's algebraic variables are one root, which is regular all the way."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.arguments import Array
from .._calculus.implicit.eliminating import Group
from .._calculus.implicit.newton import determinants
from .elimination import Elimination, listed, operands_at, singular

# Two roots within this share of their size are the same.
_SAME = 1e-4
# A solve that has failed has met a singular point if a determinant falls to this share of its
# largest, and the root ends within the second share of the way that its operands have come.
_NEARLY, _BEYOND = 0.1, 0.02


class Break(NamedTuple):
    """These `equations` are singular at this `time`; or else their root is another after it."""

    time: float
    equations: str
    is_singular: bool

    @property
    def message(self) -> str:
        """For the user."""
        if not self.is_singular:
            return (
                f"Near t = {self.time:.6g} the root of {self.equations} changes to another. Give "
                "the Algebraic bounds that leave one root, or end a pmp.Phase before that time."
            )
        return f"{singular(self.equations, self.time)}."


def first_break(elimination: Elimination, points: Array, converged: bool) -> Break | None:
    """The first along these points, which are in order.

    One that is all but reached counts too, if the solve has not `converged`.
    """
    found, times = [], points[:, elimination.own.stop]
    for group, tape in zip(elimination.groups, elimination.operands, strict=True):
        u, z = operands_at(tape, points), points[:, elimination.own][:, group.variables]
        if broken := _on_group(group, u, z, converged):
            n, block, is_singular = broken
            name = listed(elimination.prefix, group.equations[block].tolist())
            found.append(Break(float(times[n]), name, is_singular))
    return min(found, default=None)


def _on_group(group: Group, u: Array, z: Array, converged: bool) -> tuple[int, int, bool] | None:
    root, known = group.root, np.isfinite(u.sum(axis=1))
    signs, logs = determinants(root.equations(z, u, u).matrix)
    drops = np.nan_to_num(logs - np.fmax.reduce(logs), nan=0.0)
    wrong = known[1:, None] & ((signs[1:] != signs[:-1]) | np.isnan(z[1:]).any(axis=2))
    onward = z[1:] if group.is_solved else root.follow(z[:-1], u[:-1], u[1:])
    apart = known[1:, None] & ~_are_same(onward, z[1:], root.sizes)
    for n in np.flatnonzero((wrong | apart).any(axis=1))[:1].tolist():
        if np.isnan(onward[n]).any():
            return n, int(drops[n].argmin()), True
        return n, int((wrong | apart)[n].argmax()), bool(wrong[n].any())
    if converged or not (near := np.flatnonzero(drops.min(axis=1) < np.log(_NEARLY))).size:
        return None
    blocks, largest = drops[near].argmin(axis=1), np.nan_to_num(logs, nan=-np.inf).argmax(axis=0)
    far = u[near] + _BEYOND * (u[near] - u[largest[blocks]])
    for i in np.flatnonzero(np.isnan(root.follow(z[near], u[near], far)[:, 0, 0]))[:1]:
        return int(near[i]), int(blocks[i]), True
    return None


def _are_same(one: Array, two: Array, sizes: Array) -> Array:
    """For each block."""
    return np.asarray((np.abs(one - two) <= _SAME * (np.abs(one) + _SAME * sizes)).all(axis=-1))


def rerooted(elimination: Elimination, points: Array, start: Array | None) -> Array | None:
    """The points as far as one root leads through them, if that is not the one that they have.

    With a `start` (k,), the first is the root that Newton's method finds from there.
    """
    points, own, broken = points.copy(), elimination.own, first_break(elimination, points, True)
    is_new = False
    for group, tape in zip(elimination.groups, elimination.operands, strict=True):
        places, root = own.start + group.variables, group.root
        if group.is_solved:
            points[:, places] = elimination.solved(list(points.T), (len(points),))[:, places]
            continue
        u, z = operands_at(tape, points), points[:, places]
        if start is not None:
            first, found = root.search(u[:1], start[group.variables], True)
            if found.all() and not _are_same(first, z[:1], root.sizes).all():
                z[0], is_new = first[0], True
        if is_new or (broken and not broken.is_singular):
            for n in range(1, len(z)):
                z[n] = root.follow(z[[n - 1]], u[[n - 1]], u[[n]])[0]
            known, is_new = np.isfinite(z).all(axis=(1, 2)), True
            points[:, places] = z
            if known.any():  # Later groups read this one's results.
                root.anchor(u[known], z[known], u)
    points = points[np.isfinite(points).all(axis=1)]
    return points if is_new and len(points) else None
