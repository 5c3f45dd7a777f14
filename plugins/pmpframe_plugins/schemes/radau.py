"""Radau IIA collocation: of order 2s − 1, with a stage on each interval's end."""

import functools
from collections.abc import Callable

import attrs
import numpy as np
from numpy.polynomial import legendre

from pmpframe.plugin import Array, Curve, Smoothed

from .collocation import Collocation
from .gauss import Gauss

# A node belongs to the later interval, so the last stage is read this share of its time earlier.
_JUST_BEFORE = 1e-15
# The rates may switch in an interval if their last coefficient is over this share of their slope.
_ROUGH = 0.3


@attrs.frozen
class Radau(Collocation):
    """It damps what is too fast for the mesh, and holds constraints at the nodes too.

    The costate is a polynomial of degree s − 1 that may jump at a node, as it must where a
    constraint acts at that instant alone. With one stage this is the implicit Euler method.
    """

    is_in_library = True

    @property
    def order(self) -> int:
        """See `Scheme`."""
        return 2 * self.stages - 1

    def abscissae(self) -> Array:
        """See `Collocation`."""
        roots = legendre.legroots([0.0] * (self.stages - 1) + [-1.0, 1.0]).real
        return np.append(np.sort(roots)[:-1], 1.0)

    def relaxed(self) -> Gauss:
        """The scheme for a soft minimum, whose mixtures nothing keeps from zigzagging."""
        return Gauss(self.stages)

    def sample(self, mesh: Array, path: Callable[[Array], Array]) -> Array:
        """See `Scheme`."""
        times = mesh[:-1, None] + (mesh[1:] - mesh[:-1])[:, None] * self.points
        times[:, -1] = (1 - _JUST_BEFORE) * mesh[1:]
        return path(times)

    def dense(self, mesh: Array, nodes: Array, stages: Array) -> Curve:
        """See `Scheme`. At a solution this is the collocation polynomial."""
        values = np.concatenate([nodes[:-1, None], stages], axis=1)
        return Curve.through(mesh, self.rules.framed[:-1], values)

    @functools.cached_property
    def moments(self) -> Array:
        """See `Collocation`. They take values at the stages to their slope and last coefficient."""
        return _moments(self)

    def probes(self, path: Curve, at_stages: Smoothed) -> tuple[Array, Array]:
        """See `Collocation`.

        A switch on the last stage puts H's kink on the interval's very end, where nothing shows it.
        So where the rates may switch, H is also read with the costate a little ahead.
        """
        return _with_ahead(self.moments, self.weights[-1], path.coefficients, at_stages.gradient)


@functools.cache
def _moments(scheme: Radau) -> Array:
    every = legendre.legvander(scheme.abscissae(), scheme.stages - 1).T * scheme.weights
    return every[[min(1, scheme.stages - 1), -1]]


def _with_ahead(moments: Array, share: float, terms: Array, gradient: Array) -> tuple[Array, Array]:
    """All intervals, and then the rough ones with the costate ahead by this share of its change."""
    n, d = len(terms), terms.shape[2] // 2
    change, rates = terms[:, 1:, d:].sum(axis=1), gradient[:, d:].reshape(n, moments.shape[1], d)
    slope, bend = np.abs(moments @ np.matvec(rates, change).T)
    rough = np.flatnonzero(bend > _ROUGH * slope)
    ahead = terms[rough]
    ahead[:, 0, d:] += share * change[rough]
    return np.append(np.arange(n), rough), np.concatenate([terms, ahead])
