"""The discrete optimality equations of a chain, on one mesh for each arc, at one δ."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any

import attrs
import numpy as np

from ..._base.arguments import Array
from ..._base.curve import Curve, subdivide
from ..._base.kernels import kernel
from ..._base.lazy import lazy
from ..._base.small import beside
from ..._form.scales import Scales
from ..._model.model import Model, changed
from ..._model.resolution import break_times, with_events
from ..._protocols.components import HamiltonianOracle, LinearSolver, Scheme, Smoother, is_lifted
from ..._protocols.step import ArcIterate, Step
from .lifted import LiftedSmoothing
from .plain import PlainSmoothing
from .repeats import Links, RepeatSystem, hold_still, prepared
from .smoothing import Smoothing, Stages

# Data that jump at a node are read on the stage's own side of it.
_JUST_BEFORE = 1 - 1e-15

# Controls are held constant on each interval from this scaled δ up. Their price then falls with its
# square, and is dropped at the second number.
_CONSTANT_CONTROL_LEVEL, _MIN_EARLY_PRICE = 1e-3, 1e-6


@cache
def orthonormal(points: tuple[float, ...], weights: tuple[float, ...]) -> Array:
    """Polynomials (s, s) of rising degree at these points."""
    roots = np.sqrt(weights)[:, None]
    return np.linalg.qr(roots * np.vander(points, increasing=True))[0] / roots


@kernel
def discretised(mesh: Array, points: Array, weights: Array, last: float) -> tuple[Array, ...]:
    """An `ArcSystem`'s steps, times and weights. No time is later than the `last`."""
    steps = mesh[1:] - mesh[:-1]
    latest = np.minimum(_JUST_BEFORE * mesh[1:, None], last)
    times = np.minimum(mesh[:-1, None] + steps[:, None] * points, latest)
    return steps, times.ravel(), (steps[:, None] * weights).ravel()


@attrs.define(eq=False, repr=False, slots=False)
class ArcSystem:
    """One arc's model, discretised by a smoother and a scheme. It is never changed.

    Attributes:
        mesh: it gets a node at each event, if it lacks one.
        barriers: a prepared, lifted smoother for each of the model's repeats, at any δ.
        links: how its intervals and events follow each other. None if it has no events.
        smoothing: the smoother, as the engine meets it.
        steps: Δt, shape (N,).
        times: the stages', shape (N s,). One on its interval's end is just before it.
        weights: the stages' quadrature weights, shape (N s,).
    """

    model: Model
    oracle: HamiltonianOracle
    smoother: Smoother
    scheme: Scheme
    mesh: Array
    barriers: tuple[Smoother, ...] = ()

    def __attrs_post_init__(self) -> None:
        self.links: Links | None = None
        if self.barriers:
            self.mesh = with_events(self.mesh, self.model)
            self.links = Links.of(self.model, self.mesh)
        kind = LiftedSmoothing if is_lifted(self.smoother) else PlainSmoothing
        self.smoothing: Smoothing = kind(self.smoother)
        self.steps, self.times, self.weights = discretised(
            self.mesh, self.scheme.points, self.scheme.weights, self.model.arc.last_time
        )

    @lazy
    def repeats(self) -> tuple[RepeatSystem, ...]:
        """The junctions that repeat within it."""
        links = self.links
        return prepared(self.model, self.barriers, self.smoother.delta, links) if links else ()

    @property
    def node_times(self) -> Array:
        """Those of an iterate's nodes."""
        return self.links.times if self.links else self.mesh

    @property
    def firsts(self) -> Array:
        """The node with which each interval begins, shape (N,)."""
        return self.links.intervals if self.links else np.arange(len(self.steps))

    def defects(self, nodes: Array, stages: Array, gradient: Array) -> Array:
        """The scheme's on each interval, given ∂H/∂y at the stages."""
        gradient, links = gradient.reshape(stages.shape), self.links
        if links is None:
            return self.scheme.defects(self.steps, nodes, stages, gradient)
        steps, stages, gradient = map(links.spread, (self.steps, stages, gradient))
        return self.scheme.defects(steps, nodes, stages, gradient)[links.intervals]

    def dense(self, nodes: Array, stages: Array) -> Curve:
        """y at all times. At an event it is what comes after."""
        if (links := self.links) is None:
            return self.scheme.dense(self.mesh, nodes, stages)
        every = self.scheme.dense(links.times, nodes, links.spread(stages))
        return Curve(self.mesh, every.coefficients[links.intervals])

    def holding(self, iterate: ArcIterate) -> ArcIterate:
        """`iterate`, in whose own arrays any held states are set to the hold's controls."""
        if self.links and self.model.arc.hold:
            hold_still(self.links, self.model.arc.held, *iterate[:2], iterate.events[0])
        return iterate

    def with_events(self, iterate: ArcIterate, events: Sequence[Array] = ()) -> ArcIterate:
        """`iterate` with these unknowns at its events, or else with new ones that fit its nodes."""
        if not self.links:
            return iterate
        if not events:
            nodes, held, firsts = iterate.nodes, self.model.arc.held, self.links.intervals
            # Only an interval is sure to have the control that is to be held on it.
            nodes[1:, held] = nodes[
                firsts.take(firsts.searchsorted(range(len(nodes) - 1)), mode="clip"), held
            ]
            events = [each.lift(nodes) for each in self.repeats]
        return self.holding(iterate._replace(events=tuple(events)))

    @lazy
    def may_be_singular(self) -> bool:
        """Whether it may have a singular arc."""
        return self.smoothing.may_be_singular(self.model)

    @lazy
    def variation_modes(self) -> tuple[Array, Array]:
        """The polynomials (s, r) at the stages that have a price, and those costs (N, r).

        They are orthonormal. The last has the highest degree, and the power of Δt / span that gives
        its squared coefficient the scheme's order. See `SingularArcPenalty`.
        """
        scheme, model, s = self.scheme, self.model, len(self.scheme.points)
        modes = orthonormal(tuple(scheme.points), tuple(scheme.weights))
        lower, highest, fine, power = self.variation_prices
        first = 1 if lower else s - 1
        prices = np.full((len(self.steps), s - first), lower)
        prices[:, -1] = highest + fine * (self.steps / model.span) ** power
        return np.array(modes[:, first:]), prices

    @property
    def variation_prices(self) -> tuple[float, float, float, int]:
        """That of the lower modes, and that of the last as a + b (Δt / span)^c."""
        model, stages = self.model, len(self.scheme.points)
        unit = model.scales.cost / model.whole
        early = min(model.delta / unit / _CONSTANT_CONTROL_LEVEL, 1.0) ** 2
        power = max(self.scheme.order - 2 * (stages - 1), 1)
        return unit * early * (early > _MIN_EARLY_PRICE), unit * early, unit, power

    @lazy
    def units(self) -> Array:
        """The typical sizes of y = (x, p), shape (2d,)."""
        scales = self.model.scales
        return np.concatenate([scales.state, scales.cost / scales.state])

    @lazy
    def states_only(self) -> Array:
        """The factors (2d,) that set the costates in y to zero."""
        return np.repeat([1.0, 0.0], self.model.states)

    def within_piece(self, t: Array) -> Array:
        """The times t, each moved so that no jump in time lies between the stages around it."""
        jumps, times = break_times(self.model, order=1), self.times
        if not jumps.size:
            return t
        piece, firsts = jumps.searchsorted(t, side="right"), times.searchsorted(jumps)
        first, last = np.append(0, firsts)[piece], np.append(firsts, len(times))[piece] - 1
        return np.where(first <= last, t.clip(times.take(first, mode="clip"), times[last]), t)

    def with_model(self, **changes: Any) -> ArcSystem:
        """This system with these attributes of its model changed."""
        model = changed(self.model, **changes)
        return ArcSystem(model, self.oracle, self.smoother, self.scheme, self.mesh, self.barriers)

    def with_smoother(self, smoother: Smoother) -> ArcSystem:
        """This system with another smoother, whose δ the model's penalty follows."""
        model = changed(self.model, delta=smoother.delta)
        return ArcSystem(model, self.oracle, smoother, self.scheme, self.mesh, self.barriers)

    def refined(self, factor: float) -> ArcSystem:
        """This system with δ multiplied by `factor`."""
        if factor == 1 or not self.smoother.delta:
            return self
        return self.with_smoother(self.smoother.refined(factor))

    def on(self, mesh: Array) -> ArcSystem:
        """This system on another mesh."""
        if mesh is self.mesh:
            return self
        return ArcSystem(self.model, self.oracle, self.smoother, self.scheme, mesh, self.barriers)

    def split(self, stages: Array) -> tuple[Array, Array]:
        """p and x at the stages, each (N s, d)."""
        d = self.model.states
        flat = stages.reshape(-1, 2 * d)
        return flat[:, d:], flat[:, :d]

    def sample(
        self,
        path: Callable[[Array], Array],
        control: Callable[[Array], Array] | None = None,
        multipliers: Array | None = None,
        inner: Callable[[Array], Array] | None = None,
        events: Sequence[Array] = (),
    ) -> ArcIterate:
        """The iterate that follows a trajectory. Without `inner`, it is lifted from `control`."""
        nodes, stages, own = self.along(path, control, inner)
        held = self.model.held_at(nodes[-1, : self.model.states], multipliers)
        return self.with_events(ArcIterate(nodes, stages, own, *held), events)

    def along(
        self,
        path: Callable[[Array], Array],
        control: Callable[[Array], Array] | None,
        inner: Callable[[Array], Array] | None,
    ) -> tuple[Array, Array, Array]:
        """That, without the junctions' unknowns."""
        model, given = self.model, self.model.arc.given
        nodes = self.links.sample(path) if self.links else path(self.mesh).copy()
        nodes, stages = model.walled(nodes), model.walled(self.scheme.sample(self.mesh, path))
        if not model.arc.index:
            starts = max(self.links.intervals[0], 1) if self.links else 1
            nodes[:starts, :given] = model.initial_state[:given]
        if inner is None:
            a = control(self.times) if control else beside(self.times.size, model.centre)
            own = self.smoothing.lift(model, self.split(stages)[1], a, self.times)
        else:
            own = inner(self.times)
        return nodes, stages, own

    def settled(self, p: Array, x: Array, t: Array, a: Array) -> Array:
        """The smoother's optimal unknowns, downhill of the controls a (n, m)."""
        start = self.smoothing.lift(self.model, x, a, t)
        return self.smoothing.settle(Stages(self.model, p, x, t), start)[0]


class System:
    """All arcs. They share the cost's scale, and their δ rise and fall together. It never changes.

    Attributes:
        step: the one that Newton takes. The rest of the engine has `own_step`, a shipped one.
        described: what the compiled step has made of it, once it has been asked.
        models: each arc's, and so are `scales`.
        is_plain: whether some arc's smoother is; see `Smoothing`.
        cost: the cost's scale.
        delta: δ as records and messages give it: the first arc's.
        level: δ in units of cost: what it comes to over the whole chain.
        intervals: their number on all arcs.
        has_poles: as for `Domain`.
    """

    def __init__(
        self, arcs: tuple[ArcSystem, ...], linear_solver: LinearSolver, step: Step, own_step: Step
    ) -> None:
        self.arcs, self.linear_solver, first = arcs, linear_solver, arcs[0]
        self.step, self.own_step = step, own_step
        self.described: Any = None
        self.models: list[Model] = []
        self.scales: list[Scales] = []
        self.is_plain, self.level, self.intervals = False, 0.0, 0
        self.cost, self.delta = first.model.scales.cost, float(first.smoother.delta)
        self.has_poles = False
        for arc in arcs:
            self.models.append(model := arc.model)
            self.scales.append(model.scales)
            self.level = max(arc.smoother.delta * (model.span * model.arc.count), self.level)
            self.intervals += len(arc.steps)
            self.has_poles |= model.arc.domain.has_poles
            self.is_plain |= arc.smoothing.is_plain

    @lazy
    def may_be_singular(self) -> bool:
        """Whether some arc may."""
        return any(arc.may_be_singular for arc in self.arcs)

    @property
    def has_targets(self) -> bool:
        """Whether some junction has."""
        return any(model.arc.junction.targets for model in self.models)

    def with_arcs(self, arcs: Iterable[ArcSystem]) -> System:
        """The system of these arcs."""
        return System(tuple(arcs), self.linear_solver, self.step, self.own_step)

    def refined(self, factor: float) -> System:
        """This system with δ multiplied by `factor`."""
        return self if factor == 1 else self.with_arcs(arc.refined(factor) for arc in self.arcs)

    def at_level(self, level: float) -> System:
        """This system with another δ, unless it has none."""
        return self.refined(level / self.level) if self.level else self

    def with_scales(self, scales: Sequence[Scales]) -> System:
        """This system with other typical sizes."""
        pairs = zip(self.arcs, scales, strict=True)
        return self.with_arcs(arc.with_model(scales=own) for arc, own in pairs)

    def fenced(self) -> System:
        """This system with a barrier at the plain edges of the model's domain, if it can have."""
        if self.is_plain:
            return self
        return self.with_arcs(attrs.evolve(arc, model=arc.model.fenced()) for arc in self.arcs)

    def subdivided(self, pieces: int, density: int = 0) -> System:
        """With each interval in at least so many `pieces`, and `density` intervals on the chain."""

        def finer(arc: ArcSystem) -> ArcSystem:
            needed = np.ceil(density * arc.steps / arc.model.whole).astype(int)
            return arc.on(subdivide(arc.mesh, np.maximum(needed, pieces)))

        return self.with_arcs(map(finer, self.arcs))
