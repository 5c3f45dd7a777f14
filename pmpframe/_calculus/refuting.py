"""Hold a trace against the function itself, on numbers."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.arguments import Array
from .._base.errors import ProblemError
from .._base.small import greatest, total
from .calls import tabulate
from .flips import branch_tape
from .function import stacked
from .opaque import ENTRY, VEILED, Opaque, Result, is_box
from .recording import Controls
from .tape import BREAKS, NUMPY, STEPS, Tape
from .traced import Function

Pointwise = Callable[[Array], list[Any]]

MISMATCH = "make its result depend on its arguments' values alone, and compute in float64"
# A trace may add in another order than NumPy does. It agrees if it is within this share, or
# within what errors of the second share in each of its operations would explain.
_SAME, _JOLT = 1e-11, 1e-13
_JOLTS = 6
# A path is checked at so many points, at one more for every so many, and on so many pieces.
_CHECKS, _PIECES = 16, 64
# The function is asked at so many points beside a path where the trace is undefined.
_GAPS = 4
# A Jacobian is checked at so many points.
_JACOBIANS = 5
# Outside code may differ from call to call, by this share of its results or so many noises.
_BOX_JOLT, _BOX_NOISES = 1e-5, 10.0


def agrees(function: Function, pointwise: Pointwise, points: Array) -> bool:
    """Whether `function` gives what `pointwise` gives, at the `points` where that is defined."""
    found = _replayed(function.tape, points, NUMPY)
    return _agree(function.tape, points, found, _asked(pointwise, points, found.shape[1]))


def holds_along(function: Function, pointwise: Pointwise, path: Array, inside: Array) -> bool:
    """Likewise on a path, whose points are in order, and on each piece between its breaks.

    Where the mask `inside` holds, the trace must also be undefined if the function is.
    """
    # Spread over the points rather than over time, since the mesh is finest where most happens.
    chosen = _spread(len(path), _CHECKS + len(path) // _CHECKS)
    if function.may_use(BREAKS, range(path.shape[1])):
        chosen = np.union1d(chosen, _one_per_piece(function.tape, path))
    points = path[chosen]
    found = _replayed(function.tape, points, NUMPY)
    expected = tabulate(pointwise, points, found.shape[1])
    if math.isnan(total(expected)):
        lost = np.isnan(expected).any(axis=1) & np.isfinite(found).all(axis=1)
        if (lost & inside[chosen]).any():
            return False
    return _agree(function.tape, points, found, expected)


def require_right_jacobians(function: Function, path: Array) -> None:
    """Raise `ProblemError` if the user has given one that is wrong at a few of these points."""
    if function.splicing is not None:
        from .outside.checking import require_right_jacobian

        for box, points in function.splicing.operands_at(path[_spread(len(path), _JACOBIANS)]):
            require_right_jacobian(box, points)


def trust_affinity(function: Function, controls: Controls, points: Array) -> None:
    """Take its black boxes to be affine in the controls, if they are so at these points."""
    if function.splicing is not None and controls:
        from .affinity import affine_boxes

        for box in affine_boxes(function, controls, points):
            moved = function.splicing.moved_by(box, [own[0] for own in controls])
            box.affine = np.flatnonzero(moved).tolist()


def stays_affine(function: Function, controls: Controls, path: Array) -> bool:
    """Whether those are so along a path too."""
    if not (
        function.splicing and (trusted := {c.box for c in function.splicing.calls if c.box.affine})
    ):
        return True
    from .affinity import affine_boxes

    return trusted.issubset(affine_boxes(function, controls, path))


def holds_beside(
    function: Function, pointwise: Pointwise, path: Array, moves: Array, bounds: Array
) -> bool:
    """Whether the function is undefined too, where the trace is so near the path (n, k).

    `moves` (j, k) are the steps from it to try, the shortest first, within the `bounds` (2, k).
    """
    own = path[_spread(len(path), _CHECKS)]
    # Each point goes its own way, and the opposite one.
    signs = np.sign(
        np.sin(np.outer(np.arange(1, len(own) + 1), np.arange(1, path.shape[1] + 1) ** 2))
    )
    steps = moves[:, None, None] * np.stack([signs, -signs])
    points = np.clip(own + steps, *bounds).reshape(-1, path.shape[1])
    undefined = points[np.isnan(_replayed(function.tape, points, NUMPY)).any(axis=1)]
    return not len(undefined) or agrees(
        function, pointwise, undefined[_spread(len(undefined), _GAPS)]
    )


@functools.lru_cache(maxsize=64)
def _spread(count: int, most: int) -> Array:
    most = min(most, count)
    return np.arange(most) * (count - 1) // max(most - 1, 1)


def _one_per_piece(tape: Tape, path: Array) -> Array:
    branches = _replayed(branch_tape(tape, BREAKS, ())[0], path, NUMPY)
    edges = np.flatnonzero((np.abs(np.diff(branches, axis=0)) > 0).any(axis=1)) + 1
    middles = (np.append(0, edges) + np.append(edges, len(path)) - 1) // 2
    return middles[_spread(len(middles), _PIECES)]


def _asked(pointwise: Pointwise, points: Array, outputs: int) -> Array:
    def where_it_runs(point: Array) -> Any:
        try:
            return pointwise(point)
        except ProblemError:  # A point may lie where no solution goes, as outside a table.
            return np.nan

    return tabulate(where_it_runs, points, outputs)


def _agree(tape: Tape, points: Array, found: Array, expected: Array) -> bool:
    distance = np.abs(found - expected)
    if greatest(distance - _SAME * np.abs(expected)) <= 0:
        return True
    apart = np.isfinite(expected) & ~(distance <= _SAME * np.abs(expected))
    if not apart.any():
        return True
    return bool((distance <= round_off(tape, points, found))[apart].all())


def _replayed(tape: Tape, points: Array, operations: dict[str, Any]) -> Array:
    return stacked(tape.replay(list(points.T), operations), (len(points),))


def round_off(tape: Tape, points: Array, exact: Array) -> Array:
    """How far the outputs move when each operation's result is jolted at random."""
    random = np.random.default_rng(0)

    def jolted(operation: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *operands: operation(*operands) * (1 + _JOLT * random.normal())

    def inexact(name: Any) -> Any:
        return Opaque(ENTRY, object(), jolted(name.function)) if isinstance(name, Result) else name

    nodes = _shaken(tape, random, _BOX_JOLT, _BOX_NOISES).nodes
    tape = Tape([(inexact(name), own) for name, own in nodes], tape.outputs)
    operations = {name: each if name in STEPS else jolted(each) for name, each in NUMPY.items()}
    moved = [np.abs(_replayed(tape, points, operations) - exact) for _ in range(_JOLTS)]
    return np.fmax.reduce(moved)


def scatter_of(function: Function, points: Array) -> Array:
    """How far its outputs (n, r) move with the noise of its black boxes."""
    tape = _shaken(function.tape, np.random.default_rng(0), 0.0, 1.0)
    found = np.array([_replayed(tape, points, NUMPY) for _ in range(_JOLTS)])
    return np.asarray((found - found[0]).std(axis=0, ddof=1))


def _shaken(tape: Tape, random: np.random.Generator, share: float, noises: float) -> Tape:
    """With each box's results jolted by so many times their noise, or this share of themselves."""

    def shaken(box: Any) -> Opaque:
        def function(*operands: Any) -> Array:
            found = box.function(*operands)
            jolts = noises * box.noise
            if share:  # Its noise may not have been measured yet.
                both = share * np.abs(found) + noises * np.abs(box.function(*operands) - found)
                jolts = np.fmax(jolts, np.fmax.reduce(both.reshape(len(found), -1), axis=1))
            return (found.T + jolts * random.normal(size=found.T.shape)).T

        return Opaque(VEILED, object(), function)

    nodes = [(shaken(name) if is_box(name) else name, own) for name, own in tape.nodes]
    return Tape(nodes, tape.outputs)
