"""Hold a user's Jacobian against differences."""

from __future__ import annotations

import numpy as np

from ..._base.arguments import Array
from ..._base.errors import ProblemError
from .box import BlackBox

# Differences are taken over these shares of the sizes. Where they agree, neither noise nor
# curvature nor a kink has had a say.
_STEPS = np.array([1e-3, 1.3e-4, 1.7e-5])
# An entry may be off by so many times their spread, by this share, and by that of its row.
_SPREADS, _OF_ENTRY, _OF_ROW = 20.0, 1e-3, 1e-5
_MOST_NAMED = 4


def require_right_jacobian(box: BlackBox, points: Array) -> None:
    """Raise `ProblemError` for its entries that are wrong at any of these points (n, k)."""
    points = points[np.isfinite(points).all(axis=1)]
    if not (box.has_jacobian and len(points)):
        return
    ranges, values = np.ptp(points, axis=0), np.abs(points).max(axis=0)
    sizes = np.where(ranges > 1e-6 * values, ranges, np.where(values > 0, values, 1.0))
    steps = _STEPS[:, None, None, None] * np.diag(sizes)
    ahead, behind = (box.values(points[:, None] + sign * steps) for sign in (1, -1))
    middle = box.values(points)[:, None]
    found = (ahead - behind).swapaxes(2, 3) / (2 * _STEPS[:, None, None, None])
    # At a kink the two sides differ over every step, and either is right.
    kink = (np.abs(ahead + behind - 2 * middle)[-1] / _STEPS[-1]).mT
    given, spread = box.jacobian(points) * sizes, np.ptp(found, axis=0)
    allowed = _SPREADS * spread + kink + _OF_ENTRY * np.abs(found[0])
    allowed += (
        _OF_ROW * (np.fmax.reduce(np.abs(found[0]), axis=2) + np.abs(middle[:, 0]))[..., None]
    )
    wrong = np.isfinite(allowed) & ~(np.abs(given - found[0]) <= allowed)
    if not wrong.any():
        return
    n = int(wrong.sum(axis=(1, 2)).argmax())
    entries = [
        f"that of result {i} in {box.entry_of(j)} is {given[n, i, j] / sizes[j]:.6g}, but "
        f"differences give {found[0, n, i, j] / sizes[j]:.6g}"
        for i, j in np.argwhere(wrong[n]).tolist()
    ]
    more = f"; and {len(entries) - _MOST_NAMED} more" * (len(entries) > _MOST_NAMED)
    raise ProblemError(
        f"The jacobian of {box.name} has wrong entries, where its arguments are {points[n]} side "
        f"by side: {'; '.join(entries[:_MOST_NAMED])}{more}. A matrix has a row for each result. "
        "Correct it, or leave it out."
    )
