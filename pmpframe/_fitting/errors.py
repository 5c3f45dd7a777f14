"""The covariance of the unknowns, and those of them that the data do not determine."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._base.arguments import Array
from .descent import FIRM
from .normal import Damped, Linearised
from .unknowns import Unknowns

# A faint prior keeps each unknown within so many times its size. It is firmer if that would be
# lost in this share of the largest column, which is about the Jacobian's own error.
_PRIOR, _NOISE = 1e3, 1e-7
# An unknown is left to the prior if its variance grows by the first factor when that is the second
# times wider, and if it has the third share of the prior's own.
_GROWTH, _WIDER, _SHARE = 2.0, 10.0, 1e-8


class Errors(NamedTuple):
    """Those of P unknowns.

    Attributes:
        deviations: the standard errors (P,), which are infinite where it is `undetermined`.
        undetermined: shape (P,), and true too for those that are held on a bound.
        freedom: the number of values, less that of the combinations which they determine.
        roots: those of the covariance, as `Damped` has them.
    """

    deviations: Array
    undetermined: Array
    freedom: int
    roots: tuple[Array, list[tuple[Array, Array]]]

    @classmethod
    def none(cls, unknowns: Unknowns) -> Errors:
        """Those of guesses, of which nothing is known."""
        free = np.ones(count := len(unknowns.names), dtype=bool)
        return cls(np.full(count, np.inf), free, unknowns.values, (np.zeros((count, 0)), []))

    def covariance(self) -> Array:
        """Shape (P, P). The row and the column of an undetermined unknown are infinite."""
        shared, own = self.roots
        found = shared @ shared.T
        for places, root in own:
            found[np.ix_(places, places)] += root @ root.T
        found[self.undetermined] = found[:, self.undetermined] = np.inf
        return found


def errors_of(
    unknowns: Unknowns,
    theta: Array,
    linear: Linearised,
    bounded: Array,
    cost: float | None,
) -> Errors:
    """With those that are `bounded` held still. χ² is the `cost` if there are no sigmas."""
    sizes, still = unknowns.sizes(theta, linear.norms), np.zeros(len(theta))
    count = unknowns.values
    noise = 1.0 if cost is None else math.sqrt(cost / count)
    prior = max(noise / _PRIOR, _NOISE * (linear.norms * sizes).max(), 1e-150) / sizes
    own, wider = (
        Damped(linear, np.where(bounded, FIRM * (linear.norms + each), each), still)
        for each in (prior, prior / _WIDER)
    )
    variances = own.variances()
    shares = variances * prior**2
    undetermined = bounded | ((wider.variances() > _GROWTH * variances) & (shares > _SHARE))
    freedom = count - round(float((1 - shares)[~bounded].sum()))
    if cost is not None and freedom < 1:  # Nothing is left over to show the noise.
        undetermined[:] = True
    factor = 1.0 if cost is None else math.sqrt(cost / max(freedom, 1))
    shared, apart = own.roots()
    return Errors(
        np.where(undetermined, np.inf, factor * np.sqrt(variances)),
        undetermined,
        freedom,
        (factor * shared, [(places, factor * root) for places, root in apart]),
    )
