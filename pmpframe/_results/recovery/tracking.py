"""Small corrections that keep the true trajectory on the computed one.

Applied blindly, a computed control drifts off on unstable dynamics and just misses its target.
A regulator adds a constant on each piece; the sum is again an ordinary, admissible control.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import expm

from ..._base.arguments import Array
from ..._base.curve import Curve
from ..._model.model import Model
from ..._statement.controls import ConvexSet
from ..._statement.geometry import excess
from ..._statement.problem import Free
from .simulation import Simulation

_TARGET_WEIGHT = 1e12


class Tracker:
    """A discrete linear-quadratic regulator for the deviation from `path`, in scaled units."""

    def __init__(self, model: Model, path: Curve, control: Curve) -> None:
        self._model, self._control, d = model, control, model.states
        scales, mesh = model.scales, control.mesh
        self._steps, middle = np.diff(mesh), (mesh[:-1] + mesh[1:]) / 2
        self._reference, x = path(mesh)[:, :d], path(middle)[:, :d]
        self._room = _room(model, control)
        slopes = np.nan_to_num(model.derivatives(0 * x, x, control(middle), middle).jacobian)
        # A correction is counted in units of its room, so that a saturated control is left alone.
        sizes = np.hstack([np.tile(scales.state, (len(x), 1)), self._room])
        generator = np.zeros((len(x), sizes.shape[1], sizes.shape[1]))
        generator[:, :d] = (
            self._steps[:, None, None] * slopes * sizes[:, None] / scales.state[:, None]
        )
        self._flows = expm(generator)[:, :d]
        self._gains = np.zeros((len(x), model.controls.size, d + 1))
        self._first = np.eye(d + 1)

    def learn(self, run: Simulation) -> bool:
        """Plan against the drift that `run` showed. False if no plan can be made."""
        model, d, scales = self._model, self._model.states, self._model.scales
        errors = (run.nodes - self._reference) / scales.state
        added = (run.control.coefficients[:, 0] - self._control.coefficients[:, 0]) / self._room
        drift = errors[1:] - np.matvec(self._flows, np.hstack([errors[:-1], added]))
        # Once the run has left the path, what it shows is no longer this path's drift.
        drift[~(np.maximum.accumulate(np.abs(errors[1:]).max(axis=1)) < 0.05)] = 0.0
        end = model._terminal(self._reference[-1])
        targets = np.column_stack([end.jacobian[1:] * scales.state, end.values[1:]])
        targets /= scales.targets[:, None]
        weight = np.diag(np.append(np.ones(d), 0.0))
        to_go = weight + _TARGET_WEIGHT * targets.T @ targets
        to_go[:d, :d] += np.diag(np.abs(end.hessian.diagonal()) * scales.state**2 / scales.cost)
        flow, steer = np.eye(d + 1), np.zeros((d + 1, model.controls.size))
        try:
            for n in reversed(range(len(self._steps))):
                share = self._steps[n] / model.span
                flow[:d, :d], flow[:d, d], steer[:d] = (
                    self._flows[n, :, :d],
                    drift[n],
                    self._flows[n, :, d:],
                )
                effort = share * np.eye(steer.shape[1])
                gain = -np.linalg.solve(effort + steer.T @ to_go @ steer, steer.T @ to_go @ flow)
                closed, self._gains[n] = flow + steer @ gain, gain
                to_go = share * weight + gain.T @ effort @ gain + closed.T @ to_go @ closed
        except np.linalg.LinAlgError:
            return False
        self._first = to_go
        return bool(np.isfinite(self._gains).all())

    def start(self, state: Array) -> Array:
        """The initial state, with a free horizon adjusted to the plan."""
        horizon, d = self._model.problem.horizon, self._model.states
        if not isinstance(horizon, Free):
            return state
        change = -self._first[d - 1, d] / self._first[d - 1, d - 1] * self._model.scales.state[-1]
        return np.append(state[:-1], np.clip(state[-1] + change, horizon.lower, horizon.upper))

    def correction(self, n: int, x: Array) -> Array:
        """What to add to the control on piece n, which starts at x."""
        error = np.append((x - self._reference[n]) / self._model.scales.state, 1.0)
        return self._room[n] * np.clip(self._gains[n] @ error, -1.0, 1.0)


def _room(model: Model, control: Curve) -> Array:
    """How far each control (N, m) may move either way on each piece, up to its scale."""
    controls, a = model.controls, control.at(np.linspace(0, 1, 9))
    room = np.minimum(a - controls.lower, controls.upper - a).min(axis=1)
    if isinstance(controls, ConvexSet):
        norms = np.append(np.abs(controls.slack_rows()[0]).sum(axis=1), np.sqrt(controls.size))
        faces = -excess(controls, a)
        room = np.minimum(
            room, (faces / norms[: faces.shape[2]]).min(axis=(1, 2), initial=np.inf)[:, None]
        )
    return np.clip(room, 1e-30 * model.scales.control, model.scales.control)
