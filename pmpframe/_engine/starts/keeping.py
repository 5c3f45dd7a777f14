"""Keep a user's guess: on a mesh that resolves it, and at a δ that leaves it in place."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..._base.arguments import Array
from ..._base.curve import Curve, interpolate, subdivide
from ..._form.scales import Scales
from ..._model.model import Model
from ..._protocols.step import Iterate
from .. import options
from ..equations.arc_point import ArcPoint
from ..equations.point import Point, Solved, point_at
from ..equations.system import System
from ..halt import Halt
from ..restoration import HARD_LEVEL, feasible_near
from ..solving.adapting import attempt, loose, solve
from ..state import CAUTIOUS, Kept, Rescue, State
from . import sweeps
from .assistance import with_assistance

# The guess is read on so many intervals of the chain, and gets at least the second number.
_READING_INTERVALS, _MIN_INTERVALS = 384, 24
# An interval resolves it if its polynomial is off by this share of each scale.
_RESOLUTION = 3e-3
# A guess with under this violation is a trajectory, and any other a sketch.
_TRAJECTORY_VIOLATION = 1.0
# δ, as shares of the cost's scale, in the order tried: for a trajectory, and for a sketch.
_TRAJECTORY_LEVELS, _SKETCH_LEVELS = (1e-4, 1e-2), (1e-3, 1e-1)
# It counts as feasible if so many restoring steps make it so.
_RESTORING_STEPS = 12
# Its value is trusted to this many times its change on a finer mesh, plus this share of the scale.
_SAFETY, _MARGIN = 2.0, 1e-5
# Scales measured on a guess may fall to this share of those judged from the initial state.
_MIN_SCALE = 0.1
GUESS_USED = "The guess was used."


def from_guess(
    state: State, make: Callable[[System], Iterate], target: float, own_mesh: bool
) -> Solved | None:
    """Solve from the iterate that `make` gives for any system. With `own_mesh`, choose the mesh."""
    system = state.origin.fenced()
    if own_mesh:
        fine = system.subdivided(1, _READING_INTERVALS)
        read = point_at(fine, make(fine))
        if read.finite:
            system = system.with_scales(read.scales(_expected(system, read), _MIN_SCALE))
            coarse = system.subdivided(1, _MIN_INTERVALS)
            resolved = coarse.with_arcs(
                arc.on(_resolving(arc.mesh, own, arc.model.scales.state))
                for arc, own in zip(coarse.arcs, read.arcs, strict=True)
            )
            system = resolved if resolved.intervals <= state.goal.max_intervals else system
    faint = system.at_level(HARD_LEVEL * system.cost)
    point = point_at(faint, make(faint))
    is_trajectory = point.finite and point.violation <= _TRAJECTORY_VIOLATION * len(point.arcs)
    if is_trajectory:
        state.kept = _priced(point)
    for share in _TRAJECTORY_LEVELS if is_trajectory else _SKETCH_LEVELS:
        tried = system.at_level(share * system.cost)
        start = point_at(tried, make(tried))
        if not (state.kept or state.sketch):
            state.sketch = start
        if solved := attempt(state, start, loose(tried, target), options.COLD).solved:
            return solved
    return from_sketch(state, target)


def from_sketch(state: State, target: float) -> Solved | None:
    """By virtual controls from the guess, if that is not feasible and this has not been tried."""
    if (sketch := state.sketch) is None:
        return None
    state.sketch = None
    state.tried.append("virtual controls")
    return with_assistance(state, sketch, target)


def _expected(system: System, guess: Point) -> Sequence[Scales]:
    """The sizes to which the controls of a sketch lead. Its states may wrongly stand still."""
    if guess.violation <= _TRAJECTORY_VIOLATION * len(guess.arcs):
        return system.scales

    def controls(model: Model, times: Array) -> Array:
        own = guess.arcs[model.arc.index]
        return interpolate(own.system.times, own.steering, times)

    swept = sweeps.under(system, controls)
    if sweeps.runs_away(system, swept):
        return system.scales
    return sweeps.measured(system, list(map(sweeps.path_of, swept)), swept)


def _resolving(mesh: Array, guess: ArcPoint, sizes: Array) -> Array:
    """`mesh`, with intervals halved until they follow the states of `guess`."""
    path, points = guess.path, np.linspace(0, 1, 4)
    between, shortest = (np.arange(12) + 0.5) / 12, 2 * mesh[-1] / len(guess.system.steps)
    for _ in range(int(np.log2(_READING_INTERVALS))):
        steps = np.diff(mesh)

        def states(shares: Array, mesh: Array = mesh, steps: Array = steps) -> Array:
            return path(mesh[:-1, None] + steps[:, None] * shares)[..., : sizes.size] / sizes

        off = np.abs(Curve.through(mesh, points, states(points)).at(between) - states(between))
        if not (rough := (off.max(axis=(1, 2)) > _RESOLUTION) & (steps > shortest)).any():
            break
        mesh = subdivide(mesh, 1 + rough)
    return mesh


def _priced(point: Point) -> Kept | None:
    """What a feasible trajectory at `point` costs at most. None if there seems to be none."""
    if (coarse := feasible_near(point, _RESTORING_STEPS)) is None:
        return None
    if (
        fine := feasible_near(coarse.start_on(coarse.system.subdivided(2)), _RESTORING_STEPS)
    ) is None:
        return None
    margin = _SAFETY * abs(fine.cost - coarse.cost) + _MARGIN * point.system.cost
    return Kept(fine, fine.cost + margin)


def last_word(state: State, status: str, message: str) -> tuple[str, str]:
    """The status and the message of a solve that had a guess. Nothing worse than that is kept."""
    kept, best = state.kept, state.best
    if kept is None or status == "converged":
        pass
    elif best is None or status == "infeasible" or best.value > kept.bound:
        state.best, state.latest, state.second_order = None, kept.point, "unchecked"
        if status == "infeasible":
            status, message = (
                "stalled",
                "Newton's method lost the constraints that the guess meets.",
            )
        return status, f"{message} This is the guess itself, since nothing better was found."
    used = GUESS_USED if state.from_guess else "The guess led nowhere, and was not used."
    return status, f"{message} {used}"


def back_to_guess(state: State) -> Solved:
    """Descend from the feasible guess, at a δ too small to lead anywhere worse. Or raise `Halt`."""
    assert state.kept is not None
    point, state.caution = state.kept.point, CAUTIOUS
    target = state.goal.newton_tolerance(point.cost)
    if state.spend(Rescue.RETURN, 1) and (
        solved := solve(state, point.system, point.iterate, target, options.SWEPT)
    ):
        state.first, state.from_guess = solved, True
        return solved
    raise Halt(
        "stalled",
        "The only minimum found costs more than the guess. Give a finer mesh, or a guess nearer "
        "to a minimum.",
    )
