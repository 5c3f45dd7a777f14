"""One arc's part of Newton's equations, in scaled units."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, cast

import numpy as np

from ...._base.arguments import Array
from ...._base.kernels import kernel
from ...._model.values import Linearization
from ...._protocols.components import (
    Expansion,
    InnerStep,
    Linking,
    Restorable,
    Reusable,
    Scheme,
    missing_members,
)
from ..conditions import Rows, linearized
from ..system import ArcSystem
from .blocks import Equations
from .linear_repeat import RepeatLinear, with_misses
from .point import ComposedArc
from .riccati import Quadratic
from .singular_arcs import SingularArcPenalty


@cache
def _selecting(d: int, states: int) -> Array:
    """The rows (d, 2d) that pick the first `states` states, and the costates of the others."""
    rows = np.eye(2 * d)[[*range(states), *range(d + states, 2 * d)]]
    rows.flags.writeable = False
    return rows


class Terms(NamedTuple):
    """What all arcs' equations share. `proximal` is added to the curvature in the choices."""

    shift: float
    singular_weight: float
    proximal: float
    restoring: bool
    edges: bool
    reusable: bool


class Residuals(NamedTuple):
    """What one arc's step is to remove of the constraints, in the terms of `ComposedArc`.

    `defects` (N, s + 1, 2d) are added to the point's own, and the others replace its own.
    """

    expansion: Expansion
    miss: Array
    jump: Array
    defects: Array | None = None

    def plus(self, trial: ComposedArc, weight: float) -> Residuals:
        """With those of `trial` added at this weight."""
        defects = trial.defects() * (weight * trial.system.states_only)
        return Residuals(
            with_misses(self.expansion, trial.expansion, weight),
            self.miss + weight * trial.end.left.miss,
            self.jump + weight * trial.end.left.jump,
            defects if self.defects is None else self.defects + defects,
        )


class ArcLinear:
    """One arc's part of `BlockLinear`. `jump` is the scaled miss of its given first states."""

    def __init__(self, point: ComposedArc, jump: Array, terms: Terms, bend: Array | None) -> None:
        self.point, self._terms, system = point, terms, point.system
        self.shift, self.restoring, model = terms.shift, terms.restoring, system.model
        self.residuals = Residuals(point.expansion, point.end.left.miss, point.end.left.jump)
        self.repeats = [
            RepeatLinear(own, system.units, terms.shift, terms.restoring) for own in point.repeats
        ]
        hessian, defects, links = self._condense()
        # Scaling x and p inversely keeps the system Hamiltonian, and makes pivoting meaningful.
        hessian, shifted = hessian if bend is None else hessian + bend, self.shift / model.whole
        self._hessian, defects = _scaled(hessian, defects, system.units, model.scales.cost, shifted)
        del hessian  # Elimination needs its memory.
        self.edge_metric = point.edge_metric if self.shift and terms.edges else None
        if self.edge_metric is not None:
            d = model.states
            self._hessian.reshape(-1, 2 * d, 2 * d)[:, :d, :d] += shifted * self.edge_metric
        intervals, self._again = _eliminated(system, self._hessian, defects, links, terms.reusable)
        self._assemble(intervals, jump)

    def corrected(self, trial: ComposedArc, weight: float, jump: Array) -> ArcLinear:
        """See `Factorization`."""
        found = copy.copy(self)
        pairs = zip(self.repeats, trial.repeats, strict=True)
        found.repeats = [own.corrected(there, weight) for own, there in pairs]
        found.aim_at(self.residuals.plus(trial, weight), jump)
        return found

    def aim_at(self, residuals: Residuals, jump: Array) -> None:
        """Change the right sides alone, so that the step removes these."""
        self.residuals = residuals
        self._assemble(self._again(self._condense()[1] / self.point.system.units), jump)

    def _condense(self) -> tuple[Array, Array, tuple[Array, Array] | None]:
        """Eliminate the smoother's unknowns. Gives H's Hessian, the defects and any links."""
        point, terms, (expansion, _, _, added) = self.point, self._terms, self.residuals
        system, (nodes, stages), model = point.system, point.iterate[:2], point.system.model
        held, links, self._penalty = terms.shift * model.scales.cost / model.whole, None, None
        if terms.restoring:
            gradient, hessian, self._respond = cast(Restorable, expansion).restoring(held)
            nodes, stages = nodes * system.states_only, stages * system.states_only
        elif point.feels(terms.singular_weight):
            self._penalty = own = SingularArcPenalty(
                system, expansion, held, point.variation[1], terms.singular_weight
            )
            gradient, hessian, links = own.gradient, own.hessian, own.links
        else:
            gradient, hessian, self._respond = expansion.condense(held, None)
        defects = system.defects(nodes, stages, gradient)
        return hessian, defects if added is None else defects + added, links

    def _assemble(self, intervals: Linearization, jump: Array) -> None:
        """Add the rows for both ends."""
        point, terms, model = self.point, self._terms, self.point.system.model
        (left, right, rhs, self.stage_step), d, arc = intervals, model.states, model.arc
        if self.repeats:
            left, right, rhs = left.copy(), right.copy(), rhs.copy()
        for each in self.repeats:
            at = each.point.system.links
            left[at], right[at], rhs[at] = each.left, each.right, each.rhs
        # A given state goes where it is given. A choice may start anywhere, so its costate is zero.
        added = np.zeros(d) + self.shift / arc.count if self.shift or arc.choices else None
        start_rhs = np.zeros(d)
        if jump.size:
            start_rhs[: arc.given] = -jump
        if added is not None and arc.choices:
            added[arc.given :] += terms.proximal / arc.count
            start_rhs[arc.given :] = 0.0 if terms.restoring else -point.unchosen
        own, miss = point.end, self.residuals.miss
        self.end = end = Rows(
            *linearized(own.terms, own.found, own.left.transversality, miss, added, terms.restoring)
        )
        start = _selecting(d, arc.given)
        self.equations = Equations(
            left, right, rhs, start, start_rhs, end.rows, end.rhs, end.onward
        )
        if links := point.system.links:
            self.equations = self.equations._replace(events=np.sort(np.concatenate(links.events)))

    def respond(self, step: Array) -> tuple[InnerStep, float]:
        """As `SingularArcPenalty.respond`."""
        return self._penalty.respond(step) if self._penalty else (self._respond(step), 0.0)

    @property
    def quadratic(self) -> Quadratic:
        """What the second-order test needs of these equations."""
        left, right, end = self.equations.left, self.equations.right, self.end
        given = self.point.system.model.arc.given
        return Quadratic(left, right, end.hessian, end.targets, end.give, given, end.onward)

    def tilted(self, forces: Array) -> Equations:
        """Its equations if the scaled cost only tilts by `forces` (N + 1, d) at the nodes."""
        own, d = self.equations, forces.shape[1]
        # A force makes the costate jump. Each node keeps the one that the interval before it sees.
        rhs = np.matvec(own.left[:, :, d:], forces[:-1])
        rhs[-1] -= own.right[-1, :, d:] @ forces[-1]
        return own._replace(rhs=rhs, start_rhs=np.zeros(d), end_rhs=np.zeros(d))


def _eliminated(
    system: ArcSystem,
    hessian: Array,
    defects: Array,
    links: tuple[Array, Array] | None,
    reusable: bool,
) -> tuple[Linearization, Callable[[Array], Linearization]]:
    """As `Reusable.linearize_reusably`, for any scheme. An event gets a block of no length."""
    if (own := system.links) is None:
        return _on_intervals(system.scheme, system.steps, hessian, defects, links, reusable)
    links = links and (own.spread(links[0]), own.spread(links[1]))
    steps, hessian, defects = map(own.spread, (system.steps, hessian, defects))
    first, again = _on_intervals(system.scheme, steps, hessian, defects, links, reusable)

    def picked(found: Linearization) -> Linearization:
        return found._replace(stage_step=lambda nodes: found.stage_step(nodes)[own.intervals])

    return picked(first), lambda defects: picked(again(own.spread(defects)))


def _on_intervals(
    scheme: Scheme,
    steps: Array,
    hessian: Array,
    defects: Array,
    links: tuple[Array, Array] | None,
    reusable: bool,
) -> tuple[Linearization, Callable[[Array], Linearization]]:
    if reusable and not missing_members(scheme, Reusable):
        return cast(Reusable, scheme).linearize_reusably(steps, hessian, defects, links)

    def anew(defects: Array) -> Linearization:
        if links is None:
            return scheme.linearize(steps, hessian, defects)
        return cast(Linking, scheme).linearize_linked(steps, hessian, defects, links)

    return anew(defects), anew


@kernel
def _scaled(
    hessian: Array, defects: Array, units: Array, cost: float, shift: float
) -> tuple[Array, Array]:
    """Both in scaled units, the Hessian as (N, s, 2d, 2d) and with `shift` added in the states."""
    (n, rows, w), squares = defects.shape, units[:, None] * (units / cost)
    found = hessian * squares + np.diag(shift * (np.arange(w) < w // 2))
    return found.reshape(n, rows - 1, w, w), defects / units
