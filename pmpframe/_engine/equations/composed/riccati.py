"""The second-order test: is the Lagrangian convex along the linearised dynamics?

Each interval relates small changes by  x_{n+1} = F x_n − G p_{n+1}  and  p_n = Q x_n + Fᵀ p_{n+1}.
A backward sweep gives p_n = P_n x_n, where P_n is the Hessian of the cost to go. The extremal is a
minimum if on every interval the control has positive curvature given P_{n+1}, which is so when
(I + G P_{n+1})⁻¹ G has no negative eigenvalue.

A junction passes P on: its choices must have positive curvature, and are then minimised out.

Most minima pass a stricter test first, which takes only one banded Cholesky factorisation.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...._base.arguments import Array
from ...._base.kernels import kernel
from ...._base.small import are_definite

# Softer terminal constraints only make the test stricter, and they keep P accurate.
_MIN_GIVE = 1e-9
# A conjugate point turns an eigenvalue negative through infinity, far beyond this noise.
_NOISE = 1e-5
# The quick test lets every state be steered, at a curvature of one over this.
_SLIP = 1e-7
# The round-off of an eigenvalue, as a share of G and in scaled units.
_ROUND_OFF, _FLOOR = 1e-13, 1e-14


class Quadratic(NamedTuple):
    """The quadratic model behind one arc's Newton equations, in the terms of `conditions.Rows`.

    The first `given` states change at the start only as the `onward` of the arc before says.
    """

    left: Array
    right: Array
    end_hessian: Array
    targets: Array
    give: Array
    given: int
    onward: Array

    def end_curvature(self, least_give: float) -> Array:
        """The Hessian (d, d) at the last node, with the terminal constraints as a penalty."""
        if not self.give.size:
            return self.end_hessian
        return self.end_hessian + self.targets.T / np.maximum(self.give, least_give) @ self.targets


def is_minimum(arcs: Sequence[Quadratic], margin: float = 0.0) -> bool:
    """Whether the chain's model is bounded below, even if steering costs this share less."""
    try:
        return convex_with_slip(arcs, margin) or convex_along_sweep(arcs, margin)
    except np.linalg.LinAlgError:
        return False


def convex_with_slip(arcs: Sequence[Quadratic], margin: float = 0.0) -> bool:
    """Whether the model is convex even if G is G + εI. More freedom can only add ways down.

    Then any x_{n+1} can be reached from any x_n, so the cost is a function of the states alone.
    Its Hessian is block tridiagonal, since an interval's cost has the gradient (p_n, −p_{n+1}).
    A junction slips too, and the factorisation goes on across it.
    """
    arrival = _slip(arcs[0].given)
    for arc in arcs:
        first = np.zeros(arc.end_hessian.shape)
        first[: arc.given, : arc.given] = arrival
        if (last := _slipping(arc.left, arc.right, first, margin)) is None:
            return False
        last += arc.end_curvature(_SLIP)
        if len(arc.onward):
            last += arc.onward.T @ arc.onward / _SLIP
        if not are_definite(last.T[None])[0]:
            return False
        if len(arc.onward):
            link = np.linalg.solve(np.linalg.cholesky(last.T), arc.onward.T / _SLIP)
            arrival = _slip(len(arc.onward)) - link.T @ link
    return True


@functools.cache
def _slip(d: int) -> Array:
    return np.eye(d) / _SLIP


@kernel
def _slipping(left: Array, right: Array, first: Array, margin: float) -> Array | None:
    """The Hessian (d, d) of the least cost of reaching the last node, given that of the `first`.

    None if there is no least cost.
    """
    from scipy.linalg import lapack  # Importing it takes longer than most solves.

    n, d = len(left), len(first)
    if not n:
        return first.copy()
    try:
        rows = _tridiagonal(left, right, margin)
    except np.linalg.LinAlgError:
        return None
    rows[0, :, :d] += first
    # LAPACK wants each row from its diagonal on.
    entry = np.arange(d)[:, None]
    band = rows[:-1, entry, entry + np.arange(2 * d)].reshape(-1, 2 * d)
    factor, failed = lapack.dpbtrf(band.T, lower=True, overwrite_ab=True)
    if failed:
        return None
    link = np.linalg.solve(
        np.tril(factor[:, -d:][entry - entry.T, entry.T]), rows[-2, :, d : 2 * d]
    )
    found = np.triu(rows[-1, :, :d] - link.T @ link)
    return found + np.triu(found, 1).T if np.isfinite(found).all() else None


def _tridiagonal(left: Array, right: Array, margin: float) -> Array:
    """The Hessian's rows (N + 1, d, 3d), each from its diagonal block on."""
    d = left.shape[1] // 2
    states = np.concatenate([left[:, :, :d], right[:, :, :d]], axis=2)
    costates = np.concatenate([-left[:, :, d:], right[:, :, d:] + _SLIP * right[:, :, :d]], axis=2)
    hessians = np.linalg.solve(costates, states)
    np.linalg.cholesky(hessians[:, d:, d:])
    if margin:
        onward = hessians[:, d:]
        hessians -= margin * onward.mT @ np.linalg.solve(onward[:, :, d:], onward)
    rows = np.zeros((len(left) + 1, d, 3 * d))
    rows[:-1, :, : 2 * d] = hessians[:, :d]
    rows[1:, :, :d] += hessians[:, d:, d:]
    return rows


def convex_along_sweep(arcs: Sequence[Quadratic], margin: float = 0.0) -> bool:
    """The exact test. It may raise `LinAlgError` where it fails."""
    later = np.zeros((0, 0))
    for arc in reversed(arcs):
        last = arc.end_curvature(_MIN_GIVE)
        if len(arc.onward):
            last = last + arc.onward.T @ later @ arc.onward
        first, given = _first_to_go(arc.left, arc.right, last, margin), arc.given
        if first is not None and given == len(first):
            later = first
            continue
        if first is None or not are_definite(first[None, given:, given:])[0]:
            return False
        if arc is arcs[0]:
            break
        chosen = np.linalg.solve(first[given:, given:], first[given:, :given])
        later = first[:given, :given] - first[:given, given:] @ chosen
    return True


@kernel
def _first_to_go(left: Array, right: Array, last: Array, margin: float) -> Array | None:
    """P at the arc's start, given the `last`. None if some interval is not convex."""
    d = len(last)
    unknown = np.concatenate([right[:, :, :d], left[:, :, d:]], axis=2)
    known = np.concatenate([left[:, :, :d], right[:, :, d:]], axis=2)
    maps = -np.linalg.solve(unknown, known)
    flow, reach, weight = maps[:, :d, :d], maps[:, :d, d:] / (margin - 1), maps[:, d:, :d]
    to_go = _sweep(flow, reach, weight, last)
    closed = np.linalg.solve(np.eye(d) + reach @ to_go[1:], reach)
    spectrum = np.linalg.eigvalsh(closed + closed.mT)
    # Far past a conjugate point that eigenvalue is small again, but these stay negative.
    sizes, axes = np.linalg.eigh(reach + reach.mT)
    root = axes * np.sqrt(np.maximum(sizes, 0.0) / 2)[:, None]
    relative = 1 + np.linalg.eigvalsh(root.mT @ to_go[1:] @ root)
    noise = _NOISE * np.abs(spectrum).max(axis=1) + _ROUND_OFF * np.abs(reach).max(axis=(1, 2))
    bent = relative[:, 0] < -1 - _NOISE**2 * relative[:, -1]
    convex = (spectrum[:, 0] >= -noise - _FLOOR).all() and not bent.any()
    return (to_go[0] + to_go[0].T) / 2 if convex else None


def _sweep(flow: Array, reach: Array, weight: Array, last: Array) -> Array:
    """P at all N + 1 nodes. Intervals are merged in pairs, so the depth is log N and batched."""
    count, identity = len(flow), np.eye(len(last))

    def back(chosen: slice, later: Array) -> Array:
        closed = np.linalg.solve(identity + reach[chosen] @ later, flow[chosen])
        return weight[chosen] + flow[chosen].mT @ later @ closed

    to_go = np.empty((count + 1, *last.shape))
    to_go[-1] = last
    if count % 2:
        to_go[-2] = back(slice(-1, None), last[None])[0]
    even = count - count % 2
    if even:
        one, two = slice(0, even, 2), slice(1, even, 2)
        link = np.linalg.inv(identity + reach[one] @ weight[two])
        onward = flow[two] @ link
        to_go[: even + 1 : 2] = _sweep(
            onward @ flow[one],
            reach[two] + onward @ reach[one] @ flow[two].mT,
            weight[one] + flow[one].mT @ weight[two] @ link @ flow[one],
            to_go[even],
        )
        to_go[two] = back(two, to_go[2 : even + 1 : 2])
    return to_go
