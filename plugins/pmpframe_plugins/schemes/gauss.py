"""Gauss–Legendre collocation: of order 2s with s stages, the most there can be."""

import attrs
import numpy as np
from numpy.polynomial import legendre

from pmpframe.plugin import Array, Curve

from .collocation import Collocation


@attrs.frozen
class Gauss(Collocation):
    """States and costates are both polynomials of degree s. Nothing is damped."""

    is_in_library = True

    @property
    def order(self) -> int:
        """See `Scheme`."""
        return 2 * self.stages

    def abscissae(self) -> Array:
        """See `Collocation`."""
        return legendre.leggauss(self.stages)[0]

    def dense(self, mesh: Array, nodes: Array, stages: Array) -> Curve:
        """See `Scheme`. At a solution this is the collocation polynomial."""
        values = np.concatenate([nodes[:-1, None], stages, nodes[1:, None]], axis=1)
        return Curve.through(mesh, self.rules.framed, values)
