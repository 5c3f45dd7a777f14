"""Apply a control to the model, to see whether it does what the solution says.

This knows nothing of how the control was made. It follows the deviation e = x − X from the planned
path X, which to first order obeys e' = ∂f/∂x e + f(X, a) − X'. Every piece of the control takes one
step of Radau IIA with five stages: of order 9, stable however stiff the model is, and at other
times than the solver's own. The pieces are independent until their maps are chained.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ..._base.arguments import Array
from ..._base.curve import Curve, times_in
from ..._base.deadline import keep_time
from ..._library import binding
from ..._model.model import Model
from ..._statement.geometry import confine
from .events import Events

_STAGES = 5
# The last stage is read this share of a piece before its end, where data and control may jump.
_INSIDE = 1e-9
# No control can keep an unstable model on course for ever. So the flight starts again from the path
# once a deviation has had the time to grow by this factor.
_MAX_GROWTH = 100.0
# Misses may cancel over a whole flight, so they are also added up over so many windows.
_WINDOWS = 16
# A state's range counts as no less than this share of its value, or of its scale.
_MIN_RANGE = 1e-6
# An integrator's own error may be this share of that range.
_NEAR_EDGE = 1e-8
# The stages' equations are solved in batches of about so many numbers, to bound memory.
_BATCH = 2_000_000


class Flight(NamedTuple):
    """What a control does on one arc. Where the model is undefined, a miss is infinite.

    Attributes:
        drift: the largest distance from the path, as a share of that state's range.
        violation: the largest miss of a constraint, as a share of its scale.
        cost: that of the arc and its junction.
        at_edge: whether it goes so near the domain's edge that an integrator may cross.
        strays: how far each piece (n,) leads from the path by itself, as `drift`.
        defects: the same at the piece's end, which is what it passes on.
        breaches: the `violation` on each piece, shape (n,).
    """

    drift: float
    violation: float
    cost: float
    at_edge: bool
    strays: Array
    defects: Array
    breaches: Array


@functools.cache
def _tableau() -> tuple[Array, Array]:
    """The stages' places (s,) in [0, 1], and Butcher's matrix, whose last row is the weights."""
    nodes = np.sort(legendre.legroots([0.0] * (_STAGES - 1) + [-1.0, 1.0]).real)
    basis = np.linalg.inv(legendre.legvander(nodes, _STAGES - 1))
    butcher = legendre.legval(nodes, legendre.legint(basis, lbnd=-1)).T / 2
    return np.minimum((nodes + 1) / 2, 1 - _INSIDE), butcher


def fly(model: Model, path: Curve, control: Curve, events: Events | None = None) -> Flight:
    """From the start of `path`, whose first columns are the states. `control` has all its nodes."""
    (points, butcher), mesh, arc = _tableau(), control.mesh, model.arc
    moving, sizes, steps = arc.moving, model.scales.state[: arc.moving], np.diff(mesh)
    t = np.minimum(times_in(mesh, points), arc.last_time)
    a = confine(model.controls, control.at(points))
    planned, nodes = path(t)[:, :, : model.states], path(mesh)[:, : model.states]
    planned[:, -1] = path.before(mesh[1:])[:, : model.states] if events else nodes[1:]
    planned = model.walled(planned, planned.mean(axis=1, keepdims=True) + 0 * planned, _INSIDE)
    ranges = np.maximum(
        np.ptp(np.vstack([nodes, planned[:, _STAGES // 2]])[:, :moving], axis=0),
        _MIN_RANGE * np.maximum(np.abs(nodes[:, :moving]).max(axis=0), sizes),
    )

    plan, jumps = arc.stage.plan(0), events.jumps(mesh) if events else None
    chain = _Sparse(model, len(steps)) if plan and not jumps else _Dense(model, len(steps), jumps)
    own, deviations = np.empty((2, len(steps), _STAGES, moving))
    for part in (slice(n, n + chain.batch) for n in range(0, len(steps), chain.batch)):
        keep_time()
        moved = (planned[part] - nodes[:-1][part, None])[..., :moving]
        w = np.concatenate([planned[part], a[part]], axis=2).reshape(t[part].size, -1)
        own[part], deviations[part] = chain.through(steps[part], moved, w, t[part].ravel())

    flown, deviations[:, :, arc.held] = planned.copy(), 0.0
    flown[:, :, :moving] += deviations * sizes
    running, rows = _along(model, flown, planned, a, t)
    final, missed = _at_end(model, flown[-1, -1])
    doubt = _NEAR_EDGE * np.pad(ranges, (0, model.states - moving))
    doubt[arc.held] = 0.0  # No integrator has a part in those.
    nearby = flown, planned + doubt, planned - doubt
    breaches = _or_endless(rows.max(axis=(1, 2), initial=0.0))
    if events:
        cost, misses = events.judged(mesh, deviations[:, -1] * sizes)
        final, breaches = final + cost, np.maximum(breaches, misses)
    strays = _or_endless(np.abs(own * (sizes / ranges)).max(axis=2))
    furthest = np.maximum(np.abs(deviations).max(axis=(0, 1)), chain.summed) * sizes / ranges
    return Flight(
        drift=float(max(furthest.max(), strays.max())),
        violation=max(float(breaches.max()), missed),
        cost=float(steps @ running @ butcher[-1] + final),
        at_edge=model.arc.domain.has_edges and _nears_edge(model, nearby, a, t),
        strays=strays.max(axis=1),
        defects=strays[:, -1],
        breaches=breaches,
    )


class _Dense:
    """Carries scaled deviations through so many `pieces`, a `batch` at a time, by their whole maps.

    The `jumps` are as `Events` gives them.

    Attributes:
        summed: the sum of the sizes (d,) of the windows' misses.
    """

    def __init__(self, model: Model, pieces: int, jumps: tuple[Array, Array] | None = None) -> None:
        # Each is listed under the number of pieces that are left, the next at the end.
        self._jumps = (
            list(zip((pieces - jumps[0]).tolist(), jumps[1], strict=True))[::-1] if jumps else []
        )
        d, self.batch = model.arc.moving, max(_BATCH // (_STAGES * model.states) ** 2, 1)
        self._model, self._window, self._left = model, max(pieces // _WINDOWS, 1), pieces
        # The columns are the flight's deviation, the window's, and a probe that shows the growth.
        self._fresh = np.zeros((d + 1, 3))
        self._fresh[d, :2], self._fresh[:d, 2] = 1.0, np.cos(np.arange(d))
        self._now, self.summed = self._fresh.copy(), np.zeros(d)

    def through(self, steps: Array, moved: Array, w: Array, t: Array) -> tuple[Array, Array]:
        """At the stages (n, s, d) of the next pieces: what each makes alone, and the flight's.

        There the path has `moved` so far from the piece's start, and has w = (x, a) at the times t.
        """
        maps = self._maps(steps, moved, w, t)
        own, maps = maps[..., -1], np.nan_to_num(maps, posinf=0.0, neginf=0.0)
        starts, now = np.empty((len(maps), maps.shape[3])), self._now
        for n, each in enumerate(maps[:, -1]):
            while self._jumps and self._jumps[-1][0] == self._left:
                now[:-1] = self._jumps.pop()[1] @ now
            starts[n] = now[:, 0]
            now[:-1], self._left = each @ now, self._left - 1
            unstable = np.abs(now[:, 2]).max() > _MAX_GROWTH
            if unstable or not self._left % self._window:
                self.summed += np.abs(now[:-1, 1])
                now[:-1, 1] = 0.0
            if unstable:
                now[:] = self._fresh
        return own, np.matvec(maps, starts[:, None])

    def _maps(self, steps: Array, moved: Array, w: Array, t: Array) -> Array:
        """(n, s, d, d + 1) takes the scaled e at a piece's start, and a 1, to the stages'."""
        model, butcher, n = self._model, _tableau()[1], len(steps)
        d, sizes = model.arc.moving, model.scales.state[: model.arc.moving]
        weights = np.zeros((len(t), model.states + 1 + model.arc.rows))
        found = model.arc.stage.derivatives(w, t, model.constants, weights, model.typical)
        rates = found.values[:, :d].reshape(n, _STAGES, d)
        slopes = found.jacobian[:, :d, :d] * (sizes / sizes[:, None])
        slopes = np.where(np.isfinite(slopes), slopes, 0.0).reshape(n, _STAGES, d, d)
        matrix = np.einsum("n,ij,njkl->nikjl", -steps, butcher, slopes).reshape(n, -1, _STAGES * d)
        right = np.empty((n, _STAGES, d, d + 1))
        right[..., :d] = np.eye(d)
        right[..., d] = (steps[:, None, None] * (butcher @ rates) - moved) / sizes
        solved = np.linalg.solve(matrix + np.eye(_STAGES * d), right.reshape(n, -1, d + 1))
        return solved.reshape(right.shape)


class _Sparse:
    """The same by the C library, on the model's sparsity."""

    def __init__(self, model: Model, pieces: int) -> None:
        self._stage = model.arc.stage
        self._plan, self._constants = self._stage.plan(0), model.constants
        limits = model.arc.moving, pieces, max(pieces // _WINDOWS, 1), _MAX_GROWTH
        self._own = binding.Flight(self._plan, _tableau()[1], model.scales.state, *limits)
        self.batch, self.summed = (
            max(_BATCH // (8 * _STAGES * self._plan.width), 1),
            self._own.summed,
        )

    def through(self, steps: Array, moved: Array, w: Array, t: Array) -> tuple[Array, Array]:
        """See `_Dense`."""
        results = self._plan.nonzeros(w, t, self._stage.fed(w, t, self._constants))
        return self._own.through(steps, moved, results)


def _along(model: Model, flown: Array, planned: Array, a: Array, t: Array) -> tuple[Array, Array]:
    """The running cost (n, s), and the scaled path constraints (n, s, k)."""
    paths = model.arc.paths
    _, running, rows = model.values(flown, a, t)
    # A path along the edge of the model's domain is left by the least deviation.
    if (lost := ~np.isfinite(running + rows.sum(axis=2))).any():
        _, running[lost], rows[lost] = model.values(planned[lost], a[lost], t[lost])
    return running, rows[:, :, :paths] / model.scales.rows[:paths]


def _nears_edge(model: Model, paths: tuple[Array, ...], a: Array, t: Array) -> bool:
    """Whether it is undefined on one of these. A start on the edge is left, and does no harm."""
    rates, running, _ = model.values(np.array(paths), a, t)
    lost = np.isnan(rates.sum(axis=3) + running).any(axis=0).ravel()
    return bool(lost[lost.argmin() :].any() and not lost.all())


def _at_end(model: Model, x: Array) -> tuple[float, float]:
    """The junction's cost, and the largest scaled miss of its targets."""
    junction = model.arc.junction
    found = np.array(junction.function.values([*x, model.span, *model.constants]), dtype=float)
    misses = np.abs(junction.misses(found[1 : 1 + junction.targets])) / model.scales.targets
    return float(found[0]), float(_or_endless(misses.max(initial=0.0)))


def _or_endless(misses: Array) -> Array:
    return np.where(np.isnan(misses), np.inf, misses)
