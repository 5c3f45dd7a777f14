"""Radau IIA collocation: of order 2s − 1, with a stage on each interval's end."""

from collections.abc import Callable

import attrs
import numpy as np
from numpy.polynomial import legendre

from pmpframe.plugin import Array, Curve

from .collocation import Collocation

# A node belongs to the later interval, so the last stage is read this share of its time earlier.
_JUST_BEFORE = 1e-15


@attrs.frozen
class Radau(Collocation):
    """It damps what is too fast for the mesh, and holds constraints at the nodes too.

    The costate is a polynomial of degree s − 1 that may jump at a node, as it must where a
    constraint acts at that instant alone. With one stage this is the implicit Euler method.
    """

    @property
    def order(self) -> int:
        """See `Scheme`."""
        return 2 * self.stages - 1

    def abscissae(self) -> Array:
        """See `Collocation`."""
        roots = legendre.legroots([0.0] * (self.stages - 1) + [-1.0, 1.0]).real
        return np.append(np.sort(roots)[:-1], 1.0)

    def sample(self, mesh: Array, path: Callable[[Array], Array]) -> Array:
        """See `Scheme`."""
        times = mesh[:-1, None] + (mesh[1:] - mesh[:-1])[:, None] * self.points
        times[:, -1] = (1 - _JUST_BEFORE) * mesh[1:]
        return path(times)

    def dense(self, mesh: Array, nodes: Array, stages: Array) -> Curve:
        """See `Scheme`. At a solution this is the collocation polynomial."""
        values = np.concatenate([nodes[:-1, None], stages], axis=1)
        return Curve.through(mesh, np.append(0.0, self.points), values)
