"""Find the switches exactly, by solving again with a finer mesh around each and a smaller δ.

The value is flat in a switching time, so its tolerance leaves that time half as many digits.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..._base.arguments import Array
from ..._base.curve import subdivide
from ..._model.resolution import with_nodes
from ..accuracy.estimate import ArcEstimate, Estimate
from ..equations.point import Point
from ..state import State
from .again import again
from .cleaning import Cleaned, cleaned

_ROUNDS = 8
# In each, the intervals at a switch shrink by the first factor, and δ by the second.
_FINER, _FAINTER = 8.0, 0.1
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
# The value may move by this many times its error. Any more, and it is another extremal's.
_SAME_VALUE = 10.0


def sharpened(
    state: State,
    point: Point,
    chatters: Sequence[bool],
    value: float,
    error: float,
    converged: bool,
) -> tuple[Point, list[Cleaned]]:
    """The last of those solutions, with each arc's control. `point` has this value and error."""
    tolerance = float(np.clip(state.goal.relative(value, point.system.cost), _TIGHTEST, _LOOSEST))
    estimates, clean = list(map(ArcEstimate, point.arcs)), partial(cleaned, tolerance=tolerance)
    found, moves = list(map(clean, estimates, chatters)), [np.inf, np.inf]
    for _ in range(_ROUNDS * (converged and not state.goal.hasty)):
        drifts = list(map(_drift, estimates, found))
        meshes = [_finer(*each, tolerance) for each in zip(estimates, found, drifts, strict=True)]
        same = all(mesh is arc.mesh for mesh, arc in zip(meshes, point.system.arcs, strict=True))
        loose = any(not each.fixed for own in found for each in own.switches)
        moving = loose and _SETTLED * tolerance <= moves[-1] and not moves[-2] <= moves[-1] < np.inf
        faithful = max(map(_displaced, estimates, drifts)) < tolerance
        if same and faithful and not moving and _is_decided(point, tolerance):
            break
        solved = again(state, point, meshes, _FAINTER, tolerance)
        if solved is None and not same:
            solved = again(state, point, meshes, 1.0, tolerance)
        better = solved and Estimate(solved)
        if better is None or not abs(better.value - value) <= _SAME_VALUE * error:
            break
        point, before, estimates = better.point, found, better.arcs
        found = list(map(clean, estimates, chatters))
        moves.append(max(_moved(*pair, tolerance) for pair in zip(before, found, strict=True)))
    return point, found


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
    new, room = (
        (times[:, None] + np.outer(lengths, _NODES)).ravel(),
        lengths.repeat(len(_NODES)) / 3,
    )
    # A node that is next to an old one would leave a sliver.
    after = mesh.searchsorted(new).clip(1, len(mesh) - 1)
    clear = np.minimum(new - mesh[after - 1], mesh[after] - new) > room
    return with_nodes(mesh, new[clear])


def _is_decided(point: Point, tolerance: float) -> bool:
    """Whether δ is small enough to show where a control rests, if it has anywhere to."""
    system = point.system
    bounded = any(model.arc.blurring for model in system.models)
    return not bounded or system.level < _SETTLED * tolerance * system.cost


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
