"""Small corrections that keep the true trajectory on the computed one.

Applied blindly, a computed control drifts off on unstable dynamics and just misses its target.
A regulator adds a constant on each piece, and adjusts the choices. The sum is again an ordinary,
admissible control. Its cost to go is a quadratic form in the scaled deviation, followed by a 1.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import expm

from ..._base.arguments import Array
from ..._base.curve import Curve
from ..._form.arc import Repeat
from ..._form.scales import stage_slopes
from ..._form.trajectory import Trajectory
from ..._model.model import Model
from ..._model.resolution import with_nodes
from ..._statement.controls import ConvexSet
from ..._statement.geometry import excess
from ..._statement.sampled import SAME_TIME
from .agenda import Agenda
from .simulation import Simulation

_TARGET_WEIGHT = 1e12
# An inequality within this share of its scale is held as a target, the second inside its limit.
_ACTIVE, _CLEAR = 1e-4, 1e-10
# A run has left the path once it deviates by this share of a scale.
_LEFT = 0.05
# A control's room is judged at so many points of a piece. It is at least this share of its scale.
_ROOM_POINTS, _NO_ROOM = 9, 1e-30
# A switch may move by this many times the scaled miss, within these shares of the span.
_RAMP, _SHORTEST_RAMP, _LONGEST_RAMP = 30.0, 1e-9, 3e-3


class Tracker:
    """A discrete linear-quadratic regulator for one arc's deviation from its `own` trajectory.

    It changes nothing until it has learnt, and never the control of an arc that is not `steerable`.
    """

    def __init__(self, model: Model, own: Trajectory, control: Curve, steerable: bool) -> None:
        path, d, steered = own.path, model.states, model.averaged
        self.model, self.control, self._path = model, control, path
        self.can_act = steerable
        self.reference = (path.before if model.repeats else path)(control.mesh)[:, :d]
        self.reference[0] = own.first[:d]
        self._room = (
            _room(steered, control, model.arc.hold)
            if steerable
            else np.tile(_NO_ROOM * steered.scales.control, (len(control.mesh) - 1, 1))
        )
        self._flows: Array | None = None
        self._gains = np.zeros((len(self._room), steered.controls.size, d + 1))
        self._choices = np.zeros((len(model.arc.choices), model.arc.given + 1))

    def start(self, given: Array) -> Array:
        """The arc's first state, with its choices adjusted to these `given` ones."""
        arc, sizes, planned = self.model.arc, self.model.scales.state, self.reference[0]
        error = np.append((given - planned[: arc.given]) / sizes[: arc.given], 1.0)
        chosen = planned[arc.given :] + sizes[arc.given :] * (self._choices @ np.nan_to_num(error))
        return np.append(given, np.clip(chosen, *_limits(self.model)))

    def correction(self, n: int, x: Array) -> Array:
        """What to add to the control on piece n, which starts at x."""
        error = np.append((x - self.reference[n]) / self.model.scales.state, 1.0)
        return self._room[n] * np.clip(self._gains[n] @ error, -1.0, 1.0)

    def _linearised(self) -> Array:
        """How each piece's end (N, d, d + m) follows its start and its correction."""
        model, mesh, d = self.model, self.control.mesh, self.model.states
        scales, arc, middle = model.scales, model.arc, (mesh[:-1] + mesh[1:]) / 2
        x, a = self._path(middle)[:, :d], self.control(middle)
        w = np.hstack([x, 0 * a[:, :1] if arc.hold else a])
        slopes = stage_slopes(arc, w, middle, model.typical).jacobian
        if arc.hold:  # Its corrections act through the events.
            slopes = np.pad(slopes[:, :, :d], ((0, 0), (0, 0), (0, a.shape[1])))
        # A correction is counted in units of its room, so that a saturated control is left alone.
        units = np.hstack([np.tile(scales.state, (len(w), 1)), self._room])[:, None]
        slopes = np.nan_to_num(slopes) * units
        rates, tied = slopes[:, :d], slopes[:, d + 1 + arc.equalities]
        if tied.size:  # The control is moved back onto its equalities.
            rates = rates - rates[:, :, d:] @ np.linalg.pinv(tied[:, :, d:]) @ tied
        generator = np.zeros((len(w), units.shape[2], units.shape[2]))
        generator[:, :d] = np.diff(mesh)[:, None, None] * rates / scales.state[:, None]
        flows = expm(generator)[:, :d]
        if arc.repeats:
            each = map(Agenda(model, mesh).slopes, range(len(w)), self.reference, a)
            entered = flows[:, :, :d] @ (np.array(list(each)) * units / scales.state[:, None])
            flows = entered + np.pad(flows[:, :, d:], ((0, 0), (0, 0), (d, 0)))
        return flows

    def at_end(self, after: Tracker | None, later: Array) -> Array:
        """The cost to go at the arc's end, given that of the next arc's given states."""
        model, d, junction = self.model, self.model.states, self.model.arc.junction
        end, scales, q = model.terminal(self.reference[-1]), model.scales, junction.targets
        rows = np.column_stack([end.jacobian * scales.state, end.values])
        targets = rows[1 : 1 + q] / scales.targets[:, None]
        below = targets[junction.equalities :]
        below[below[:, d] < -_ACTIVE] = 0.0
        below[:, d] = np.maximum(below[:, d] + _CLEAR, 0.0)
        to_go = _TARGET_WEIGHT * targets.T @ targets
        to_go[:d, :d] += np.diag(1 + np.abs(end.hessian.diagonal()) * scales.state**2 / scales.cost)
        if after is None:
            return to_go
        onward = rows[1 + q :]
        onward[:, d] -= after.reference[0, : len(onward)]
        onward = np.vstack(
            [onward / after.model.scales.state[: len(onward), None], np.eye(d + 1)[d]]
        )
        return to_go + onward.T @ later @ onward

    def learn(self, run: Simulation, to_go: Array) -> Array:
        """Plan against the drift that `run` showed. Returns the cost to go of the given states."""
        model, d = self.model, self.model.states
        flows = self._flows = self._linearised() if self._flows is None else self._flows
        errors = (run.nodes - self.reference) / model.scales.state
        added = (run.control.coefficients[:, 0] - self.control.coefficients[:, 0]) / self._room
        drift = errors[1:] - np.matvec(flows, np.hstack([errors[:-1], added]))
        # Once the run has left the path, what it shows is no longer this path's drift.
        drift[~(np.maximum.accumulate(np.abs(errors[1:]).max(axis=1)) < _LEFT)] = 0.0
        weight, shares = (
            np.diag(np.append(np.ones(d), 0.0)),
            np.diff(self.control.mesh) / model.whole,
        )
        flow, steer = np.eye(d + 1), np.zeros((d + 1, self._room.shape[1]))
        for n in reversed(range(len(shares))):
            flow[:d, :d], flow[:d, d], steer[:d] = flows[n, :, :d], drift[n], flows[n, :, d:]
            self._gains[n], to_go = _regulated(flow, steer, shares[n], to_go)
            to_go += shares[n] * weight
        given, (lower, upper) = model.arc.given, _limits(model)
        chosen = self.reference[0, given:]
        room = np.minimum(
            np.minimum(chosen - lower, upper - chosen) / model.scales.state[given:], 1.0
        )
        every = np.eye(d + 1)
        gain, to_go = _regulated(every[:, [*range(given), d]], every[:, given:d] * room, 1.0, to_go)
        self._choices = room[:, None] * gain
        return to_go


def learn(trackers: Sequence[Tracker], runs: Sequence[Simulation]) -> bool:
    """Let each arc's tracker plan, from the last to the first. False if no plan can be made."""
    after, to_go = None, np.zeros(0)
    try:
        for tracker, run in zip(trackers[::-1], runs[::-1], strict=True):
            after, to_go = tracker, tracker.learn(run, tracker.at_end(after, to_go))
    except np.linalg.LinAlgError:
        return False
    return bool(np.isfinite(to_go).all())


def with_ramps(control: Curve, switches: Array, missed: float) -> Curve:
    """`control`, held at its mean for a moment around each switch.

    A control on its bounds has no room for a correction. Changing that mean is as good as moving
    the switch, by enough to make up for a run that has `missed` by this share.
    """
    if not switches.size:
        return control
    span = control.mesh[-1]
    gaps = np.diff(switches, prepend=0.0, append=span)
    width = span * np.clip(_RAMP * missed, _SHORTEST_RAMP, _LONGEST_RAMP)
    ends = switches + np.outer([-1, 1], np.minimum(width, np.minimum(gaps[:-1], gaps[1:]) / 3))
    fine = control.on(with_nodes(control.mesh, ends.ravel()))
    terms, sums = fine.coefficients.copy(), fine.integrals
    for first, last in fine.mesh.searchsorted(ends.T).clip(max=len(terms)):
        if last > first:
            terms[first:last] = 0.0
            terms[first:last, 0] = (sums[last] - sums[first]) / (fine.mesh[last] - fine.mesh[first])
    return Curve(fine.mesh, terms)


def _regulated(flow: Array, steer: Array, effort: float, to_go: Array) -> tuple[Array, Array]:
    """One step back of Riccati's recursion, in Joseph's form: the gain, and the cost to go."""
    curvature = effort * np.eye(steer.shape[1]) + steer.T @ to_go @ steer
    gain = -np.linalg.solve(curvature, steer.T @ to_go @ flow)
    closed = flow + steer @ gain
    return gain, effort * gain.T @ gain + closed.T @ to_go @ closed


def _limits(model: Model) -> Array:
    """The lower and the upper bounds of the choices, shape (2, k)."""
    return np.reshape([(each.lower, each.upper) for each in model.arc.choices], (-1, 2)).T


def _room(model: Model, control: Curve, hold: Repeat | None) -> Array:
    """How far each control (N, m) may move either way on each piece, up to its scale."""
    controls, a = model.controls, control.at(np.linspace(0, 1, _ROOM_POINTS))
    room = np.minimum(a - controls.lower, controls.upper - a).min(axis=1)
    if model.arc.kinks:  # One that rests at zero is on a kink, whose slopes no regulator sees.
        room[(a == 0).all(axis=1)] = 0.0
    if isinstance(controls, ConvexSet):
        norms = np.append(np.abs(controls.slack_rows()[0]).sum(axis=1), np.sqrt(controls.size))
        faces = -excess(controls, a)
        room = np.minimum(
            room, (faces / norms[: faces.shape[2]]).min(axis=(1, 2), initial=np.inf)[:, None]
        )
    if hold is not None:  # Both pieces at a move may use half of what its limit leaves.
        first = a[:1, 0] if hold.previous is None else hold.previous[None]
        spare = (hold.limits - np.abs(np.diff(a[:, 0], axis=0, prepend=first))) / 2
        starts = np.unique(control.mesh.searchsorted(hold.times * (1 - 2 * SAME_TIME)))
        room[starts] = np.minimum(
            room[starts], np.minimum(spare[starts], np.roll(spare[starts], -1, 0))
        )
    return np.clip(room, _NO_ROOM * model.scales.control, model.scales.control)
