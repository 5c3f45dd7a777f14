"""Collocation of the state, paired with the rule for the costate that makes it symplectic."""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np
from numpy.polynomial import legendre

from pmpframe.plugin import Array, Curve, IntervalErrors, Linearization, Smoothed, keep_time

from ..validators import whole
from .partitioned import blocks, entering, leaving, swapped
from .sparse_stages import eliminate, thin

# A rule misses about a third of the first Legendre coefficient that it cannot integrate.
_MISSED = 0.4
# Intervals are eliminated a part at a time, so that their matrices stay this small.
_ELEMENTS = 400_000


class _Rules(NamedTuple):
    """On [0, 1]: a rule with its Butcher matrix, and a finer Lobatto rule to judge it by."""

    points: Array
    weights: Array
    butcher: Array
    fine: Array
    fine_weights: Array
    null_rules: Array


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
    return _Rules((nodes + 1) / 2, basis[0], butcher, (fine + 1) / 2, fit[0], fit[scheme.order :])


class _Matrices(NamedTuple):
    """For s stages and d states.

    `sources` orders the entries of an interval's Hessians by row, with the rows for p first.
    `coupling` (s + 1, 2d · s · 2d) weighs each of those in equation i.
    `defects` takes an interval's row (y_n, y_{n+1}, stages, Δt ∂H/∂y) to its defects. It is mostly
    zeros, but one matrix product is quicker than the many small operations that it stands for.
    """

    sources: Array
    coupling: Array
    defects: Array
    spread: Array
    identity: Array


@functools.lru_cache(maxsize=16)
def _matrices(scheme: Collocation, states: int) -> _Matrices:
    rules, stages, w = _rules(scheme), scheme.stages, 2 * states
    forward = np.vstack([rules.butcher, rules.weights])
    backward = np.vstack([rules.butcher.T * rules.weights / rules.weights[:, None], rules.weights])
    coupling = np.repeat(np.stack([forward, backward], axis=1), states, axis=1)
    coupling = np.repeat(coupling.reshape(stages + 1, -1), w, axis=1)
    spread, identity = np.tile(np.eye(w, w + 1), (stages, 1)), np.eye(stages * w)
    # The defects are linear in an interval's row, so those of the unit rows make their matrix.
    unit = np.eye(2 * (stages + 1) * w).reshape(-1, 2 * stages + 2, w)
    nodes, moves = unit[:, :2].reshape(-1, w), unit[:, -stages:]
    reached = np.dstack([forward @ moves[:, :, states:], backward @ moves[:, :, :states]])
    held = np.hstack([unit[:, 2:-stages], leaving(nodes)[::2, None]])
    defects = held - reached - entering(nodes)[::2, None]
    sources = swapped(np.arange(stages * w * w).reshape(1, stages, w, w))[0].swapaxes(0, 1).ravel()
    return _Matrices(sources, coupling, defects.reshape(len(unit), -1), spread, identity)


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

    @property
    def points(self) -> Array:
        """See `Scheme`."""
        return _rules(self).points

    @property
    def weights(self) -> Array:
        """See `Scheme`."""
        return _rules(self).weights

    def sample(self, mesh: Array, path: Callable[[Array], Array]) -> Array:
        """See `Scheme`."""
        return path(mesh[:-1, None] + (mesh[1:] - mesh[:-1])[:, None] * self.points)

    def defects(self, steps: Array, nodes: Array, stages: Array, gradient: Array) -> Array:
        """See `Scheme`."""
        n, s, w = stages.shape
        moves = steps[:, None] * gradient.reshape(n, -1)
        rows = np.concatenate([nodes[:-1], nodes[1:], stages.reshape(n, -1), moves], axis=1)
        return (rows @ _matrices(self, w // 2).defects).reshape(n, s + 1, w)

    def linearize(self, steps: Array, hessian: Array, defects: Array) -> Linearization:
        """See `Scheme`."""
        return self.linearize_linked(steps, hessian, defects, None)

    def linearize_linked(
        self, steps: Array, hessian: Array, defects: Array, links: tuple[Array, Array] | None
    ) -> Linearization:
        """As `linearize`, if ∂H/∂y at stage i also changes by U_i V times all stages' step.

        `links` holds U (N, s, 2d, m) and V (N, m, s · 2d).
        """
        n, s, w = hessian.shape[:3]
        (sources, coupling, effects, spread, identity), size = _matrices(self, w // 2), s * w
        responses, change = np.empty((n, size, w + 1)), np.empty((n, w, w + 1))
        responses[:], rhs = spread, -defects.reshape(n, -1)
        responses[:, :, w] = rhs[:, :size]
        thinned = thin(hessian, links)
        (hessian, links), is_sparse = thinned or (hessian, links), thinned is not None
        chunk = 1 if is_sparse else max(_ELEMENTS // size**2, 1)
        for start in range(0, n, chunk):
            keep_time()
            part, linked = slice(start, start + chunk), None
            slopes = (steps[part, None] * hessian[part].reshape(-1, size * w)).take(sources, axis=1)
            if links is not None:
                pushes = steps[part, None, None] * links[0][part].reshape(len(slopes), size, -1)
                linked = effects[-size:].T @ pushes, links[1][part]
            if is_sparse:
                responses[start], change[start] = eliminate(
                    slopes[0], coupling, linked, responses[start]
                )
                continue
            terms = (slopes[:, None] * coupling).reshape(-1, size + w, size)
            if linked is not None:
                terms -= linked[0] @ linked[1]
            responses[part] = np.linalg.solve(identity - terms[:, :size], responses[part])
            np.matmul(terms[:, size:], responses[part], out=change[part])

        def stage_step(step: Array) -> Array:
            moved = np.matvec(responses[:, :, :w], entering(step))
            return (moved + responses[:, :, w]).reshape(n, s, w)

        return blocks(change[:, :, :w], change[:, :, w] + rhs[:, size:], stage_step)

    def errors(
        self, path: Curve, at_stages: Smoothed, hamiltonian: Callable[[Array, Array], Array]
    ) -> IntervalErrors:
        """See `Scheme`.

        The true action ∫ H − p·x' is stationary, so along the polynomial it is wrong only by a
        product of the two defects, which is of higher order. The rule has p·x' exactly, and that
        leaves its error in ∫ H. At a switch this error can vanish by chance, but not all of H's
        Legendre coefficients that are beyond the rule can, so the bound takes those.
        """
        steps = path.mesh[1:] - path.mesh[:-1]
        values = self.read(path.coefficients, path.mesh[:-1], path.mesh[1:], hamiltonian)
        coarse = at_stages.value.reshape(len(steps), -1) @ self.weights
        signed = steps * (coarse - values @ _rules(self).fine_weights)
        bound = np.maximum(np.abs(signed), steps * self.tail(values))
        return IntervalErrors(signed, bound, bound)

    def read(
        self, terms: Array, starts: Array, ends: Array, hamiltonian: Callable[[Array, Array], Array]
    ) -> Array:
        """H (n, j) at the finer rule's points of n intervals, on which y has these coefficients."""
        fine = _rules(self).fine
        y = fine[:, None] ** np.arange(terms.shape[1]) @ terms
        t = starts[:, None] + (ends - starts)[:, None] * fine
        return hamiltonian(y.reshape(-1, y.shape[2]), t.ravel()).reshape(t.shape)

    def tail(self, values: Array) -> Array:
        """What the rule may miss (n,) of the mean of functions with these `read` values."""
        beyond = values @ _rules(self).null_rules.T
        return _MISSED * np.sqrt(np.vecdot(beyond, beyond))
