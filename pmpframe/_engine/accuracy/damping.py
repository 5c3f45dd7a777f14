"""Oscillations that Radau's rule damps away, though the model would keep them.

The estimate sees one only until it has died on the mesh. It would have lasted longer by the share
that an interval takes from it, times the number of intervals in its true life.
"""

from __future__ import annotations

import numpy as np

from ..._base.arguments import Array
from ..._base.curve import nearest, subdivide, times_in
from ..._base.small import beside
from ..._form.scales import stage_slopes
from .estimate import ArcEstimate

# An interval over which a mode turns by the angle y takes (y / _ANGLE)⁶ of its square, or all.
_ANGLE = 3.9
# The estimate may miss this share of the value's tolerance, and is sound while the rule takes no
# more than the second share of a mode in its whole life.
_HIDDEN, _LOST = 0.05, 0.1
# The modes are found on at most so many intervals, whose Jacobians have at most so many entries.
_LOOKS, _ENTRIES = 8, 20_000
# The mesh is cut into at most so many pieces at once, as far as so many lives from a suspect.
_MAX_PIECES, _LIVES = 4, 5.0


def undamping_times(estimate: ArcEstimate, limit: float) -> Array:
    """New nodes where such an oscillation may count for the value, which may be off by `limit`."""
    system, bound = estimate.system, estimate.time.bound
    steps, span, scheme = system.steps, system.model.span, system.scheme
    if system.model.arc.moving < 2 or scheme.order < 3 or scheme.points[-1] < 1:
        return np.zeros(0)
    looks = np.sort((bound / steps).argsort()[-_count(system.model.states) :])
    if (modes := _modes(estimate, looks)) is None:
        return np.zeros(0)
    own = modes[looks.searchsorted(nearest(looks, np.arange(len(steps))))]
    turns, decays = np.abs(own.imag) * steps[:, None], np.maximum(-2 * own.real, 1 / span)
    # A mode that truly dies within an interval has no life to lose.
    lives = np.maximum(1 / (decays * steps[:, None]) - 0.5, 0.0)
    taken = (turns / _ANGLE) ** 6
    hidden = bound * (np.minimum(taken, 1.0) * lives).max(axis=1)
    if not hidden.sum() > _HIDDEN * limit:
        return np.zeros(0)
    middles = times_in(system.mesh, np.array([0.5]))[:, 0]
    suspects = middles[hidden > _HIDDEN * limit / len(steps)]
    # The costate carries it backwards.
    is_alive = np.abs(nearest(suspects, middles) - middles)[:, None] * decays < _LIVES
    pieces = np.ceil((is_alive * taken * lives / _LOST).max(axis=1) ** 0.2).clip(1, _MAX_PIECES)
    return subdivide(system.mesh, pieces)


def _count(states: int) -> int:
    return min(max(_ENTRIES // states**2, 1), _LOOKS)


def _modes(estimate: ArcEstimate, intervals: Array) -> Array | None:
    """The eigenvalues (n, d) of ∂f/∂x on these intervals. None if none can turn fast enough."""
    system, model, (_, _, x, t) = estimate.system, estimate.system.model, estimate.point.at
    d, at = model.arc.moving, len(system.scheme.points) * intervals
    w = beside(len(at), x[at], estimate.stage_controls[at])
    sizes = model.scales.state[:d]
    slopes = stage_slopes(model.arc, w, t[at], model.typical).jacobian[:, :d, :d]
    slopes = np.where(np.isfinite(slopes), slopes, 0.0) * (sizes / sizes[:, None])
    # By Bendixson's theorem, no mode turns faster than the skew part does.
    fastest, longest = np.abs(slopes - slopes.mT).sum(axis=2).max() / 2, system.steps.max()
    if (fastest * longest / _ANGLE) ** 6 * model.span / longest <= _LOST:
        return None
    return np.asarray(np.linalg.eigvals(slopes))
