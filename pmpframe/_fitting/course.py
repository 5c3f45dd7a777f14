"""One experiment's states on a mesh, as a function of the unknowns θ.

The states obey the dynamics, or under a finite `firmness` they are a compromise between those and
the data. Either way they follow from θ, which leaves a small least-squares problem in θ alone.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import attrs
import numpy as np

from .._base.arguments import Array
from .._base.curve import Curve, subdivide
from .._base.deadline import keep_time
from .._base.lazy import lazy
from .._engine.equations.system import discretised
from .._engine.starts.sweeps import Care, integrated
from .._model.model import Model, changed
from .._model.resolution import event_times
from .collocation import RADAU, Local, Rule, along_dynamics, between, by_interval, on_intervals
from .normal import triangle
from .stating import Run

# Dense derivatives of about so many numbers are held at once.
_ELEMENTS = 1_000_000
# Newton's method on the dynamics takes at most so many steps. It ends after one of this scaled size
# that moves the residuals by the second share, or by the third of the data.
_MAX_STEPS, _SETTLED, _OF_RESIDUALS, _OF_DATA = 12, 1e-5, 1e-4, 1e-10
# It gives up once a step is this many times as long as the last.
_DIVERGING = 10.0
# A compromise takes at most so many, each halved at most so often, until one would gain this share.
_MAX_SOFT_STEPS, _BACKTRACKS, _SOFT_GAIN = 6, 6, 1e-3
# A simulation follows each state with this care, down to the second share of its size.
_CARE, _FLOOR = Care(1e-3, 1e-15, 300, 5000), 1e-5


class Reading(NamedTuple):
    """The states x (N s + 1, d) at the start and at each stage, for the unknowns `theta` (q,).

    Attributes:
        cost: the sum of the squares that is to be least.
        residuals: (output − value) / sigma, shape (K, c).
        moves: the derivative (N s + 1, d, q) of x in θ.
        rows: a triangle (q + 1, q + 1). For a step Δ, the cost is about |rows (Δ, 1)|².
    """

    theta: Array
    x: Array
    cost: float
    residuals: Array
    moves: Array
    rows: Array


@attrs.frozen(eq=False, repr=False, slots=False)
class Course:
    """A run on a `mesh` that has a node for each sample. Its states have the typical `sizes` (d,).

    Under a `firmness`, a scaled defect between two samples costs that times its square.
    """

    run: Run
    mesh: Array
    sizes: Array
    rule: Rule = RADAU
    firmness: float = math.inf

    @lazy
    def times(self) -> Array:
        """Those of the states."""
        (points, weights), last = self.rule, self.run.model.arc.last_time
        return np.append(0.0, discretised(self.mesh, points[1:], weights, last)[1])

    @lazy
    def _fixed(self) -> tuple[Array, Array, Array]:
        """The rule's slopes, the steps (N, 1, 1), and which of the states each sample sees."""
        nodes = self.mesh.searchsorted(event_times(self.run.model)[1][0])
        return self.rule.slopes, np.diff(self.mesh)[:, None, None], len(self.rule.weights) * nodes

    @lazy
    def _prices(self) -> Array:
        """The roots of the defects' weights (N, s, d) under the `firmness`."""
        nodes = np.union1d(0.0, event_times(self.run.model)[0])
        gaps = np.diff(nodes)[nodes.searchsorted(self.mesh[:-1], side="right") - 1]
        roots = np.sqrt(self.firmness * np.outer(gaps / np.diff(self.mesh), self.rule.weights))
        return np.repeat(roots[..., None], len(self.sizes), axis=2)

    def cut(self, pieces: Array | int) -> Course:
        """With each interval in so many pieces."""
        return attrs.evolve(self, mesh=subdivide(self.mesh, pieces + np.zeros(len(self.mesh) - 1)))

    def curve(self, x: Array) -> Curve:
        """These states at all times."""
        return Curve.through(self.mesh, self.rule.points, by_interval(x, len(self.rule.weights)))

    def swept(self, theta: Array) -> tuple[Array, Array]:
        """Rough states, by an integrator, and the ends of the steps that it took."""
        model, d = self.run.model, len(self.sizes)
        start = np.append(model.initial_state[:d], theta)
        sizes = np.minimum(self.sizes, np.abs(start[:d]).max() or np.inf)
        scales = attrs.evolve(model.scales, state=np.append(_FLOOR * sizes, model.scales.state[d:]))
        idle = np.zeros((len(self.times), 1))
        sweep = integrated(changed(model, scales=scales), start, self.times, idle, _CARE)
        return sweep.states[:, :d], sweep.steps

    def read(self, theta: Array, x: Array) -> Reading | None:
        """At θ, from states that are near. None if they cannot be found."""
        keep_time()
        x = np.vstack([self.run.model.initial_state[: len(self.sizes)], x[1:]])
        try:
            if self.firmness < math.inf:
                return self._compromise(theta, x)
            return self._obeying(theta, x) or self._obeying(theta, self.swept(theta)[0])
        except np.linalg.LinAlgError:
            return None

    def strays(self, theta: Array, exact: Array) -> Array:
        """How far (N,) each interval alone leads from these `exact` states, in scaled units."""
        if (local := self._local(theta, exact)) is None:
            return np.ones(len(self.mesh) - 1)
        stages, ends = len(self.rule.weights), on_intervals(local)[:, -len(self.sizes) :, -1]
        # A state counts as smaller where it is, since an output may be its logarithm.
        sizes = np.minimum(np.abs(exact[stages::stages]) / self.sizes + _SETTLED, 1.0)
        return np.asarray((np.abs(ends) / sizes).max(axis=1))

    def _local(self, theta: Array, x: Array) -> Local | None:
        run, sizes, d, (slopes, steps, sampled) = self.run, self.sizes, len(self.sizes), self._fixed
        units, stages = np.append(sizes, np.ones(len(theta))), by_interval(x, len(slopes))
        rates, flows = _differentiated(run.model, x[1:], theta, self.times[1:], range(d))
        rows = range(len(units) + 1, len(units) + 1 + run.y.shape[1])
        looks, seen = (run.model.repeats[0], x[sampled], theta, run.own_times), run.weights > 0
        outputs, sights = _differentiated(*looks, rows)
        rates, flows = (
            rates.reshape(len(steps), -1, d),
            flows.reshape(len(steps), -1, d, len(units)),
        )
        found = (
            (slopes @ (stages - stages[:, :1]) - steps * rates) / sizes,
            steps[..., None] * flows * (units / sizes[:, None]),
            np.where(seen, (outputs - run.y) * run.weights, 0.0),
            np.where(seen[..., None], sights * run.weights[..., None] * units, 0.0),
        )
        if not math.isfinite(sum(part.sum() for part in found)):
            # A slope may be infinite where a state rests on the domain's edge, as under a root.
            for part in found[1::2]:
                part[np.isinf(part)] = 0.0
            if not all(np.isfinite(part).all() for part in found):
                return None
        return Local(slopes, *found, sampled)

    def _obeying(self, theta: Array, x: Array) -> Reading | None:
        floor, before = _OF_DATA * np.linalg.norm(self.run.y * self.run.weights), math.inf
        for _ in range(_MAX_STEPS):
            if (local := self._local(theta, x)) is None:
                return None
            rows = local.seen(moves := along_dynamics(local))
            x, residuals = x + moves[..., -1] * self.sizes, rows[..., -1]
            size = np.abs(moves[..., -1]).max() / max(np.abs(x / self.sizes).max(), 1.0)
            change, cost = np.linalg.norm(residuals - local.residuals), _squares(residuals)
            if size <= _SETTLED and change <= _OF_RESIDUALS * math.sqrt(cost) + floor:
                return Reading(theta, x, cost, residuals, *self._linear(moves, rows))
            if not size < _DIVERGING * before:
                return None
            before = size
        return None

    def _compromise(self, theta: Array, x: Array) -> Reading | None:
        if (local := self._local(theta, x)) is None:
            return None
        for left in reversed(range(_MAX_SOFT_STEPS)):
            cost, (moves, defects) = self._soft_cost(local), between(local, self._prices)
            rows = local.seen(moves)
            is_least = (
                _squares(defects[..., -1]) + _squares(rows[..., -1]) > (1 - _SOFT_GAIN) * cost
            )
            if is_least or not left or not (lower := self._lower(theta, x, moves, cost)):
                break
            x, local = lower
        return Reading(theta, x, cost, local.residuals, *self._linear(moves, rows, defects))

    def _lower(
        self, theta: Array, x: Array, moves: Array, cost: float
    ) -> tuple[Array, Local] | None:
        for length in 0.5 ** np.arange(_BACKTRACKS):
            there = self._local(theta, trial := x + length * moves[..., -1] * self.sizes)
            if there and self._soft_cost(there) < cost:
                return trial, there
        return None

    def _soft_cost(self, local: Local) -> float:
        return _squares(self._prices * local.defects) + _squares(local.residuals)

    def _linear(self, moves: Array, *rows: Array) -> tuple[Array, Array]:
        """The last two fields of a `Reading`."""
        width = moves.shape[2]
        found = triangle(np.zeros((width, width)), *(own.reshape(-1, width) for own in rows))
        return moves[..., :-1] * self.sizes[:, None], found


def _squares(numbers: Array) -> float:
    return float(np.vdot(numbers, numbers))


def _differentiated(
    model: Model, x: Array, theta: Array, t: Array, outputs: range
) -> tuple[Array, Array]:
    """These outputs (n, k) of its stage function, and their slopes (n, k, d + q) in x and θ."""
    stage, width = model.arc.stage, model.states
    w = np.zeros((len(x), width + 1))
    w[:, : x.shape[1]], w[:, x.shape[1] : width] = x, theta
    if plan := stage.plan(0):
        results = plan.nonzeros(w, t, stage.fed(w, t, model.constants))
        first = len(plan.slopes) + sum(map(len, plan.slopes[: outputs.start]))
        places = [k * width + j for k, i in enumerate(outputs) for j in plan.slopes[i]]
        own, slopes = (
            results[:, first : first + len(places)],
            np.zeros((len(x), len(outputs) * width)),
        )
        if math.isfinite(own.sum()):
            slopes[:, places] = own
            return results[:, outputs.start : outputs.stop], slopes.reshape(len(x), -1, width)
    values, slopes = np.empty((len(x), len(outputs))), np.empty((len(x), len(outputs), width))
    count, typical = width + 1 + model.arc.rows, model.typical.copy()
    # A black box's steps follow each unknown's own value, which may be far from its first scale.
    typical[x.shape[1] : width][theta != 0] = 0.0
    size = max(_ELEMENTS // (width * (width + count)), 1)
    for part in (slice(n, n + size) for n in range(0, len(x), size)):
        weights = np.zeros((len(w[part]), count))
        found = stage.derivatives(w[part], t[part], model.constants, weights, typical)
        values[part], slopes[part] = found.values[:, outputs], found.jacobian[:, outputs, :width]
    return values, slopes
