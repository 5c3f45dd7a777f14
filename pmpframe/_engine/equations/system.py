"""The discrete optimality equations on one mesh, at one δ."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, cast

import attrs
import numpy as np

from ..._base.arguments import Array
from ..._model.model import Model
from ..._model.scales import Scales
from ..._protocols.components import Expansion, Lifted, LinearSolver, Scheme, Smoother
from .plain import PlainExpansion


class Iterate(NamedTuple):
    """Newton's unknowns. `inner` (N s, k) belongs to a lifted smoother, and is otherwise None."""

    nodes: Array
    stages: Array
    multipliers: Array
    inner: Array | None


@attrs.frozen(eq=False, slots=False)
class System:
    """A model discretised by a smoother and a scheme."""

    model: Model
    smoother: Smoother
    scheme: Scheme
    linear_solver: LinearSolver
    mesh: Array

    @cached_property
    def lifted(self) -> Lifted | None:
        """The smoother, if Newton is to solve for its minimiser too."""
        return cast(Lifted, self.smoother) if hasattr(self.smoother, "expand") else None

    @cached_property
    def steps(self) -> Array:
        """Δt, shape (N,)."""
        return self.mesh[1:] - self.mesh[:-1]

    @cached_property
    def times(self) -> Array:
        """The stages' times, shape (N s,)."""
        return (self.mesh[:-1, None] + self.steps[:, None] * self.scheme.points).ravel()

    @cached_property
    def weights(self) -> Array:
        """The stages' quadrature weights, shape (N s,)."""
        return (self.steps[:, None] * self.scheme.weights).ravel()

    @cached_property
    def per_stage(self) -> Array:
        """1/s for each row of defects, shape (N (s + 1),). A product sums faster than `sum`."""
        stages = len(self.scheme.points)
        return np.full(len(self.steps) * (stages + 1), 1 / stages)

    @cached_property
    def coarseness(self) -> Array:
        """(Δt / span)² at each stage, shape (N s,)."""
        return np.repeat((self.steps / self.model.span) ** 2, len(self.scheme.points))

    @cached_property
    def roughest(self) -> Array:
        """The projector (s, s) of values at the stages on their polynomial of highest degree."""
        points, weights = self.scheme.points, self.scheme.weights
        mode = 1 / (weights * (points[:, None] - points + np.eye(len(points))).prod(axis=1))
        return np.outer(mode, weights * mode) / (weights @ mode**2) * (len(points) > 1)

    @cached_property
    def units(self) -> Array:
        """The typical sizes of y = (x, p), shape (2d,)."""
        scales = self.model.scales
        return np.concatenate([scales.state, scales.cost / scales.state])

    @cached_property
    def squares(self) -> Array:
        """The factors (2d, 2d) that take a Hessian to scaled units."""
        return self.units[:, None] * (self.units / self.model.scales.cost)

    def with_smoother(self, smoother: Smoother) -> System:
        """This system with another smoother, whose δ the model's penalty follows."""
        model = attrs.evolve(self.model, delta=smoother.delta)
        return attrs.evolve(self, model=model, smoother=smoother)

    def at_delta(self, delta: float) -> System:
        """This system with another δ."""
        if delta == self.smoother.delta:
            return self
        return self.with_smoother(self.smoother.refined(delta / self.smoother.delta))

    def with_scales(self, scales: Scales) -> System:
        """This system with other typical sizes."""
        return attrs.evolve(self, model=attrs.evolve(self.model, scales=scales))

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
    ) -> Iterate:
        """The iterate that follows a trajectory. Without `inner`, it is lifted from `control`."""
        model, given = self.model, self.model.problem.initial_state.size
        nodes, stages = path(self.mesh).copy(), self.scheme.sample(self.mesh, path)
        nodes[0, :given] = model.initial_state[:given]
        if multipliers is None:
            multipliers = np.zeros(model.scales.targets.size)
        if self.lifted is None:
            return Iterate(nodes, stages, multipliers, None)
        if inner is not None:
            return Iterate(nodes, stages, multipliers, inner(self.times))
        a = control(self.times) if control else np.tile(model.centre, (self.times.size, 1))
        lifted = self.lifted.lift(model, self.split(stages)[1], a, self.times)
        return Iterate(nodes, stages, multipliers, lifted)

    def settled(self, p: Array, x: Array, t: Array, a: Array) -> Array:
        """A lifted smoother's optimal unknowns, downhill of the controls a (n, m)."""
        assert self.lifted is not None
        return self.lifted.settle(self.model, p, x, t, self.lifted.lift(self.model, x, a, t))[0]

    def expand(self, p: Array, x: Array, t: Array, inner: Array | None) -> Expansion:
        """The smoother at these points."""
        if self.lifted is None or inner is None:
            return PlainExpansion(self.model, self.smoother, p, x, t)
        return self.lifted.expand(self.model, p, x, t, inner)
