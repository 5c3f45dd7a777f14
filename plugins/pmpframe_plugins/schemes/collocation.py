"""Collocation of the state, paired with the rule for the costate that makes it symplectic."""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np
from numpy.polynomial import legendre

from pmpframe.plugin import Array, Curve, IntervalErrors, Linearization, Smoothed

from ..validators import whole
from .stages import Elimination, eliminated, stage_defects, stage_step

# A rule misses about a third of the first Legendre coefficient that it cannot integrate.
_MISSED = 0.4
# The stages' factors are kept for corrections if they have at most so many entries.
_MAX_KEPT = 20_000_000


class _Rules(NamedTuple):
    """On [0, 1]: a rule with the `tables` of `stages.py`, and a finer Lobatto rule to judge it by.

    `framed` holds the points between 0 and 1.
    """

    points: Array
    weights: Array
    tables: Array
    fine: Array
    fine_weights: Array
    null_rules: Array
    framed: Array


def _to_legendre(nodes: Array) -> Array:
    """The matrix from values at `nodes` in [−1, 1] to Legendre coefficients."""
    return np.linalg.inv(legendre.legvander(nodes, len(nodes) - 1))


@functools.cache
def _rules(scheme: Collocation) -> _Rules:
    nodes = scheme.abscissae()
    basis = _to_legendre(nodes)
    butcher = legendre.legval(nodes, legendre.legint(basis, lbnd=-1)).T / 2
    # The roots are real, but from NumPy 2.5 on their type is complex.
    inner = legendre.legroots(legendre.legder(np.eye(2 * scheme.stages + 3)[-1])).real
    # Just inside the ends, so that data which jump at a node are read on the right side of it.
    fine = np.concatenate([[-1 + 1e-9], inner, [1 - 1e-9]])
    fit = _to_legendre(fine)
    weights, paired = basis[0], butcher.T * basis[0] / basis[0][:, None]
    framed = np.concatenate([[0.0], (nodes + 1) / 2, [1.0]])
    tables = np.array([np.vstack([each, weights]) for each in (butcher, paired)])
    return _Rules(
        (nodes + 1) / 2, weights, tables, (fine + 1) / 2, fit[0], fit[scheme.order :], framed
    )


@attrs.frozen
class Collocation(abc.ABC):
    """X_i = x_n + Δt Σ a_ij H_p(j) and P_i = p_{n+1} + Δt Σ (b_j a_ji / b_i) H_x(j).

    The stages are eliminated given x_n and p_{n+1}. That is a small control problem of its own,
    well posed however stiff the flow is; given y_n alone it would not be.
    """

    stages: int = attrs.field(default=3, validator=whole(1, 6))

    @property
    @abc.abstractmethod
    def order(self) -> int:
        """See `Scheme`."""

    @abc.abstractmethod
    def abscissae(self) -> Array:
        """The stages' places in [−1, 1], shape (s,)."""

    @functools.cached_property
    def rules(self) -> _Rules:
        """Its constants."""
        return _rules(self)

    @property
    def points(self) -> Array:
        """See `Scheme`."""
        return self.rules.points

    @property
    def weights(self) -> Array:
        """See `Scheme`."""
        return self.rules.weights

    @property
    def moments(self) -> Array:
        """The rows (2, s) by which `probes` tells that the rates may switch. These never do."""
        return np.zeros((2, self.stages))

    def sample(self, mesh: Array, path: Callable[[Array], Array]) -> Array:
        """See `Scheme`."""
        return path(mesh[:-1, None] + (mesh[1:] - mesh[:-1])[:, None] * self.points)

    def defects(self, steps: Array, nodes: Array, stages: Array, gradient: Array) -> Array:
        """See `Scheme`."""
        return stage_defects(self.rules.tables, steps, nodes, stages, gradient)

    def linearize(self, steps: Array, hessian: Array, defects: Array) -> Linearization:
        """See `Scheme`."""
        return self.linearize_linked(steps, hessian, defects, None)

    def linearize_linked(
        self, steps: Array, hessian: Array, defects: Array, links: tuple[Array, Array] | None
    ) -> Linearization:
        """See `Linking`."""
        left, right, rhs, responses = eliminated(self.rules.tables, steps, hessian, defects, links)
        return Linearization(left, right, rhs, functools.partial(stage_step, responses))

    def linearize_reusably(
        self, steps: Array, hessian: Array, defects: Array, links: tuple[Array, Array] | None
    ) -> tuple[Linearization, Callable[[Array], Linearization]]:
        """See `Reusable`."""
        if hessian.size * self.stages > _MAX_KEPT:
            anew = functools.partial(self.linearize_linked, steps, hessian, links=links)
            return anew(defects), anew
        kept = Elimination(self.rules.tables, steps, hessian, defects, links)
        left, right, rhs, responses = kept.first

        def again(other: Array) -> Linearization:
            rhs, offsets = kept.again(other)
            moved = (offsets - responses[:, :, -1]).reshape(hessian.shape[:3])
            return Linearization(left, right, rhs, lambda step: stage_step(responses, step) + moved)

        return Linearization(left, right, rhs, functools.partial(stage_step, responses)), again

    def errors(
        self, path: Curve, at_stages: Smoothed, hamiltonian: Callable[[Array, Array], Array]
    ) -> IntervalErrors:
        """See `Scheme`.

        The true action ∫ H − p·x' is stationary, so along the polynomial it is wrong only by a
        product of the two defects, which is of higher order. The rule has p·x' exactly, and that
        leaves its error in ∫ H. At a switch this error can vanish by chance, but not all of H's
        Legendre coefficients that are beyond the rule can, so the bound takes those.
        """
        rules, (intervals, terms) = self.rules, self.probes(path, at_stages)
        values = hamiltonian(*_readings(rules.fine, path.mesh, intervals, terms))
        judges = rules.weights, rules.fine_weights, rules.null_rules
        signed, bound = _judged(*judges, path.mesh, intervals, at_stages.value, values)
        return IntervalErrors(signed, bound, bound)

    def probes(self, path: Curve, at_stages: Smoothed) -> tuple[Array, Array]:
        """The intervals (n,) on which to read H, all in order first, and y's terms there."""
        return np.arange(len(path.coefficients)), path.coefficients


def _readings(fine: Array, mesh: Array, intervals: Array, terms: Array) -> tuple[Array, Array]:
    """y (n j, 2d) and t (n j,) at the j `fine` points of these probes."""
    y = fine[:, None] ** np.arange(terms.shape[1]) @ terms
    t = mesh[intervals, None] + np.diff(mesh)[intervals, None] * fine
    return y.reshape(t.size, terms.shape[2]), t.ravel()


def _judged(
    weights: Array,
    fine_weights: Array,
    null_rules: Array,
    mesh: Array,
    intervals: Array,
    at_stages: Array,
    values: Array,
) -> tuple[Array, Array]:
    """Each interval's signed error and its bound, from H at the stages and at the `_readings`."""
    steps, values = np.diff(mesh), values.reshape(len(intervals), len(fine_weights))
    coarse, beyond = at_stages.reshape(len(steps), len(weights)) @ weights, values @ null_rules.T
    signed = steps * (coarse - values[: len(steps)] @ fine_weights)
    bound = np.abs(signed)
    np.maximum.at(bound, intervals, steps[intervals] * _MISSED * np.sqrt(np.vecdot(beyond, beyond)))
    return signed, bound
