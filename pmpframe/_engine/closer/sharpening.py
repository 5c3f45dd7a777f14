"""Find the switches exactly, by solving again with a finer mesh around each and a smaller δ.

The value is flat in a switching time, so its tolerance leaves that time half as many digits.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._base.arguments import Array
from ..._base.curve import subdivide
from ..._model.resolution import with_nodes
from ..accuracy.estimate import ArcEstimate
from .cleaning import Cleaned

# In each round, the intervals at a switch shrink by this factor.
_FINER = 8.0
# The new nodes around a switch, in units of the new interval.
_NODES = np.array([-3.0, -1.0, 0.0, 1.0, 3.0])
# In tolerances: the interval around a switch between two levels, and how far a settled one moves.
_SHARP, _SETTLED = 8.0, 5.0
# With a free control on one side, the interval need only be this times the tolerance's root. So
# need the move, if there is no jump.
_LOOSE = 0.5
# Singular arcs get intervals under this share of the span, since their zigzag goes with its square.
_SINGULAR = 0.01
# So many tolerances are a notable change of the control's integral over one interval.
_NOTABLE = 5.0
# The tolerance is kept in this range. A looser one would leave a bound undecided.
_TIGHTEST, _LOOSEST = 1e-10, 1e-6


class Sharpening:
    """Follows the switches through a series of solutions, which have this relative tolerance."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance = min(max(tolerance, _TIGHTEST), _LOOSEST)
        self._last: Sequence[Cleaned] = ()
        self._moves, self._displaced = [np.inf, np.inf], np.inf

    def next_meshes(
        self, estimates: Sequence[ArcEstimate], found: Sequence[Cleaned], meshes: list[Array]
    ) -> list[Array] | None:
        """Finer `meshes`, for a solve at a smaller δ. None if the switches are sharp."""
        tolerance, moves = self.tolerance, self._moves
        if self._last:
            moves.append(
                max(_moved(*two, tolerance) for two in zip(self._last, found, strict=True))
            )
        self._last, drifts = found, list(map(_drift, estimates, found))
        finer = [_finer(*each, tolerance) for each in zip(estimates, found, drifts, strict=True)]
        same = all(mesh is own.system.mesh for mesh, own in zip(finer, estimates, strict=True))
        loose = any(not each.fixed for own in found for each in own.switches)
        moving = loose and _SETTLED * tolerance <= moves[-1] and not moves[-2] <= moves[-1] < np.inf
        # A smaller δ may lower what cleaning displaces, but not if that is the mesh's doing.
        before, self._displaced = self._displaced, max(map(_displaced, estimates, drifts))
        faithful = not tolerance <= self._displaced < before / 2
        if same and faithful and not moving and _is_decided(estimates, tolerance):
            return None
        return list(map(_joined, finer, meshes))


def _joined(mesh: Array, other: Array) -> Array:
    """`mesh`, with those nodes of the `other` that leave no sliver beside one of its own."""
    new, steps = other[1:-1], np.diff(other)
    return _with_clear(mesh, new, np.minimum(steps[:-1], steps[1:]) / 3)


def _with_clear(mesh: Array, new: Array, room: Array) -> Array:
    """`mesh`, with those `new` nodes that have this much `room` from its own."""
    after = mesh.searchsorted(new).clip(1, len(mesh) - 1)
    return with_nodes(mesh, new[np.minimum(new - mesh[after - 1], mesh[after] - new) > room])


def _finer(estimate: ArcEstimate, own: Cleaned, drift: Array, tolerance: float) -> Array:
    """The mesh with shorter intervals where cleaning needs them. Otherwise the same object."""
    mesh, model = estimate.system.mesh, estimate.system.model
    loose = [each for each in own.switches if not each.fixed]
    times = np.array([each.time for each in loose])
    wanted = [_LOOSE * tolerance**0.5 if each.free else _SHARP * tolerance for each in loose]
    steps, n = np.pad(np.diff(mesh), 1), mesh.searchsorted(times)
    nearest = np.where(times - mesh[n - 1] < mesh[n] - times, n - 1, n + 1)
    lengths = np.maximum(steps[n], np.minimum(steps[nearest], _FINER * steps[n]))
    coarse = lengths > model.span * np.array(wanted)
    # What cleaning takes away may be a pulse that the mesh has not resolved.
    shares = np.diff(mesh) / model.span
    changed = np.abs(np.diff(drift, axis=0)).max(axis=1) > _NOTABLE * tolerance
    longest = np.where(changed, _LOOSE * tolerance**0.5, _SINGULAR)
    cut = np.where(own.singular, shares > longest, changed)
    if cut.any():
        mesh = subdivide(mesh, 1 + cut)
    if not coarse.any():
        return mesh
    times, lengths = times[coarse], lengths[coarse] / _FINER
    new = (times[:, None] + np.outer(lengths, _NODES)).ravel()
    return _with_clear(mesh, new, lengths.repeat(len(_NODES)) / 3)


def _is_decided(estimates: Sequence[ArcEstimate], tolerance: float) -> bool:
    """Whether δ is small enough to show where a control rests, if it has anywhere to."""
    models = [each.system.model for each in estimates]
    return not any(model.arc.blurring for model in models) or all(
        model.delta * model.whole < _SETTLED * tolerance * model.scales.cost for model in models
    )


def _drift(estimate: ArcEstimate, own: Cleaned) -> Array:
    """How far cleaning has changed each control's integral up to each node, scaled: (N + 1, m)."""
    model, mesh = estimate.system.model, estimate.system.mesh
    cleaned_sums = own.control.integrals[own.control.mesh.searchsorted(mesh)]
    return (cleaned_sums - estimate.control.integrals) / (model.scales.control * model.span)


def _displaced(estimate: ArcEstimate, drift: Array) -> float:
    """Its size at the end, or on average."""
    sizes, system = np.abs(drift).max(axis=1), estimate.system
    return float(max(sizes[-1], system.steps @ sizes[1:] / system.model.span))


def _moved(before: Cleaned, after: Cleaned, tolerance: float) -> float:
    """The furthest that a switch has moved, as a share of the span. A gentle one counts less."""
    if len(before.switches) != len(after.switches):
        return np.inf
    pairs, weight = (
        zip(before.switches, after.switches, strict=True),
        _SETTLED * tolerance**0.5 / _LOOSE,
    )
    moves = (abs(a.time - b.time) * (weight if b.gentle else 1.0) for a, b in pairs)
    return max(moves, default=0.0) / float(after.control.mesh[-1])
