"""The second-order test: is the Lagrangian convex along the linearised dynamics?

Each interval relates small changes by  x_{n+1} = F x_n − G p_{n+1}  and  p_n = Q x_n + Fᵀ p_{n+1}.
A backward sweep gives p_n = P_n x_n, where P_n is the Hessian of the cost to go. The extremal is a
minimum if on every interval the control has positive curvature given P_{n+1}, which is so when
(I + G P_{n+1})⁻¹ G has no negative eigenvalue.
"""

import numpy as np

from .._arguments import Array
from .step import Linear

# Softer terminal constraints only make the test stricter, and they keep P accurate.
_LEAST_GIVE = 1e-9
# A conjugate point turns an eigenvalue negative through infinity, far beyond this noise.
_NOISE = 1e-5


def is_minimum(linear: Linear) -> bool:
    """Whether the quadratic model behind these Newton equations is bounded below."""
    blocks, d = linear.blocks, len(linear.end_hessian)
    unknown = np.concatenate([blocks.right[:, :, :d], blocks.left[:, :, d:]], axis=2)
    known = np.concatenate([blocks.left[:, :, :d], blocks.right[:, :, d:]], axis=2)
    penalty = linear.targets.T / np.maximum(linear.give, _LEAST_GIVE) @ linear.targets
    try:
        maps = -np.linalg.solve(unknown, known)
        flow, reach, weight = maps[:, :d, :d], -maps[:, :d, d:], maps[:, d:, :d]
        to_go = _sweep(flow, reach, weight, linear.end_hessian + penalty)
        closed = np.linalg.solve(np.eye(d) + reach @ to_go[1:], reach)
        spectrum = np.linalg.eigvalsh(closed + closed.mT)
    except np.linalg.LinAlgError:
        return False
    noise = _NOISE * np.abs(spectrum).max(axis=1) + 1e-13 * np.abs(reach).max(axis=(1, 2)) + 1e-14
    given = linear.point.system.model.problem.initial_state.size
    return bool((spectrum[:, 0] >= -noise).all() and (to_go[0].diagonal()[given:] > 0).all())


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
