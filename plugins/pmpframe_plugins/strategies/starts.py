"""The paper's starts. Its smoothers cannot restore feasibility, so the costate must fit."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from pmpframe.plugin import Array, FirstSolution, Launch, Model, Sketch, confine

_DELTA_FACTOR = 30.0
_SPAN_SHARES = (1 / 8, 1 / 4, 1 / 2, 1)
# In scaled units: the regulator's least curvature, and its weight on a terminal constraint.
_MIN_CURVATURE, _TARGET_WEIGHT = 1e-2, 1e2


@attrs.frozen
class LargerDelta:
    """From rest, at a δ that is at least as large as the cost."""

    name = "larger delta"

    def run(self, launch: Launch) -> FirstSolution | None:
        """See `Start`."""
        easier = launch.eased(level=max(_DELTA_FACTOR * launch.level, launch.models[0].scales.cost))
        return easier.solve(easier.resting())


@attrs.frozen
class HorizonContinuation:
    """Solve on an eighth of every span, then stretch the solution to twice its length, thrice."""

    name = "horizon continuation"

    def run(self, launch: Launch) -> FirstSolution | None:
        """See `Start`."""
        if any(model.has_free_horizon for model in launch.models):
            return None  # The solver stretches time already.
        found = None
        for share in _SPAN_SHARES:
            part = launch.eased(span=share)
            pairs = zip(found.sketches if found else part.resting(), part.grids, strict=True)
            stretched = [sketch._replace(times=times) for sketch, times in pairs]
            if not (found := part.solve(_steered(part, stretched)) or part.solve(stretched)):
                break
        return found


def _steered(launch: Launch, sketches: Sequence[Sketch]) -> list[Sketch]:
    """The forward sweep: their costates, with the states that x' = ∂H_δ/∂p leads to."""
    models, smoothers = launch.models, launch.smoothers

    def rates(k: int, n: int, x: Array) -> Array:
        p, t = np.asarray(sketches[k].costates)[n + 1, None], sketches[k].times[n, None]
        return smoothers[k].evaluate(models[k], p, x[None], t).gradient[0, len(x) :]

    pairs = zip(sketches, launch.integrate(rates), strict=True)
    return [sketch._replace(states=states) for sketch, states in pairs]


@attrs.frozen
class Riccati:
    """The trajectory under the regulator that is linearised on the uncontrolled one."""

    name = "riccati"

    def run(self, launch: Launch) -> FirstSolution | None:
        """See `Start`."""
        models = launch.models
        free = launch.simulate(lambda model, t: np.tile(model.centre, (len(t), 1)))
        free = free or launch.straight()
        gains: list[Array] = []
        matrix, vector = np.zeros((0, 0)), np.zeros(0)
        for model, around in zip(models[::-1], free[::-1], strict=True):
            gain, matrix, vector = _gains(model, around, matrix, vector)
            gains.insert(0, gain)
        applied = [each.controls.copy() for each in free]

        def rates(k: int, n: int, x: Array) -> Array:
            times, states, controls, _ = free[k]
            wanted = controls[n] + gains[k][n] @ np.append(x - states[n], 1)
            applied[k][n] = confine(models[k].controls, wanted)
            return models[k].values(x, applied[k][n], times[n])[0]

        return launch.solve(list(map(Sketch, launch.grids, launch.integrate(rates), applied)))


def _gains(model: Model, free: Sketch, matrix: Array, vector: Array) -> tuple[Array, Array, Array]:
    """An arc's gains, and its cost to go at its start, from that of the next arc."""
    (times, states, controls, _), d, scales = free, model.states, model.scales
    found = model.derivatives(np.zeros_like(states), states, controls, times)
    end, (misses, slopes, onward) = model.terminal(states[-1]), model.linearized_end(states[-1])
    sizes, given = np.concatenate([scales.state, scales.control]), len(onward)
    # Only the size of each diagonal curvature is kept, so that the regulator always exists.
    curvature = np.abs(found.hessian.diagonal(axis1=1, axis2=2))
    curvature += _MIN_CURVATURE * scales.cost / (model.whole * sizes**2)
    pull = _TARGET_WEIGHT * scales.cost * slopes.T
    matrix = (
        np.diag(np.abs(end.hessian.diagonal()))
        + pull @ slopes
        + onward.T @ matrix[:given, :given] @ onward
    )
    vector = end.jacobian[0] + pull @ misses + vector[:given] @ onward
    gains = np.zeros((len(times), controls.shape[1], d + 1))
    for n, step in reversed(list(enumerate(np.diff(times)))):
        flow = np.eye(d, len(sizes)) + step * found.jacobian[n]
        quadratic = step * np.diag(curvature[n]) + flow.T @ matrix @ flow
        linear = step * found.gradient[n] + vector @ flow
        coupling = np.column_stack([quadratic[d:, :d], linear[d:]])
        gains[n] = -np.linalg.solve(quadratic[d:, d:], coupling)
        matrix = quadratic[:d, :d] + quadratic[:d, d:] @ gains[n, :, :d]
        vector = linear[:d] + quadratic[:d, d:] @ gains[n, :, d]
    return gains, matrix, vector
