"""Realise a mixture of controls by switching between them."""

import numpy as np

from ..._base.curve import Curve
from ..._form.trajectory import Trajectory

# Cycles over the horizon for a chattering optimum. The cost's excess falls as their square.
_CYCLES = 1000
_NEGLIGIBLE = 1e-9


def pulse_train(own: Trajectory) -> Curve:
    """A piecewise constant control that holds each plane for its share of each cell."""
    assert own.mixture is not None and own.bundle is not None
    # Each stage stands for a cell as long as its weight, which is finer than the mesh.
    mesh = np.concatenate([[0.0], np.cumsum(own.stage_weights)[:-1], own.path.mesh[-1:]])
    shares = own.mixture
    # Across a switch, the plane that was in use before it goes first.
    trend = np.vstack([shares[1:], shares[-1:]]) - np.vstack([shares[:1], shares[:-1]])
    edges, planes = [0.0], []
    for n, step in enumerate(np.diff(mesh)):
        order = [i for i in np.argsort(trend[n], kind="stable") if shares[n, i] > _NEGLIGIBLE]
        if len(order) > 1:
            order = (order + order[::-1]) * int(np.ceil(_CYCLES * step / mesh[-1]))
        ends = np.cumsum(shares[n, order])
        edges += [*(mesh[n] + step * ends[:-1] / ends[-1]), mesh[n + 1]]
        planes += order
    times, chosen = np.array(edges), np.array(planes)
    lasting = np.diff(times) > 0
    times, chosen = np.append(times[:-1][lasting], mesh[-1]), chosen[lasting]
    # The cells' edges stay, since the mesh knows where the model changes quickly.
    kept = np.append(True, chosen[1:] != chosen[:-1]) | np.isin(times[:-1], mesh)
    return Curve(np.append(times[:-1][kept], mesh[-1]), own.bundle[chosen[kept], None])
