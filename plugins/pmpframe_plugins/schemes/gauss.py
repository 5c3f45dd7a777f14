"""Gauss–Legendre collocation: symplectic, and of order 2s with s stages."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np
from numpy.polynomial import legendre

from pmpframe.plugin import Array, Curve, IntervalErrors, Linearization, Smoothed, count

from .partitioned import blocks, entering, leaving, swapped

# Gauss's rule misses about a third of the first Legendre coefficient that it cannot integrate.
_MISSED = 0.4
# Intervals are eliminated a part at a time, so that their matrices stay this small.
_ELEMENTS = 400_000


class _Rules(NamedTuple):
    """On [0, 1]: Gauss's rule with its Butcher matrix, and a finer Lobatto rule to judge it by."""

    points: Array
    weights: Array
    butcher: Array
    fine: Array
    fine_weights: Array
    fine_integral: Array
    null_rules: Array


def _integrals(nodes: Array) -> tuple[Array, Array]:
    """For values at `nodes` in [−1, 1]: their Legendre coefficients, and ∫ up to each node / 2."""
    fit = np.linalg.inv(legendre.legvander(nodes, len(nodes) - 1))
    return fit, legendre.legval(nodes, legendre.legint(fit, lbnd=-1)).T / 2


@functools.cache
def _rules(stages: int) -> _Rules:
    nodes, weights = legendre.leggauss(stages)
    inner = legendre.legroots(legendre.legder(np.eye(2 * stages + 3)[-1]))
    # Just inside the ends, so that data which jump at a node are read on the right side of it.
    fine = np.concatenate([[-1 + 1e-9], inner, [1 - 1e-9]])
    fit, integral = _integrals(fine)
    butcher = _integrals(nodes)[1]
    return _Rules((nodes + 1) / 2, weights / 2, butcher, (fine + 1) / 2, fit[0], integral, fit[-3:])


@functools.cache
def _coupling(stages: int, states: int) -> Array:
    """The weight of stage j's derivative in component c of equation i: shape (s + 1, 2d, s)."""
    rules = _rules(stages)
    forward = np.vstack([rules.butcher, rules.weights])
    backward = np.vstack([rules.weights - rules.butcher, rules.weights])
    return np.repeat(np.stack([forward, backward], axis=1), states, axis=1)


@attrs.frozen
class Gauss:
    """X_i = x_n + Δt Σ a_ij H_p(j) and P_i = p_{n+1} + Δt Σ (b_j − a_ij) H_x(j).

    The stages are eliminated given x_n and p_{n+1}. That is a small control problem of its own,
    well posed however stiff the flow is; given y_n alone it would not be.
    """

    stages: int = attrs.field(default=3, converter=lambda n: count(n, "stages", 1, 6))

    @property
    def order(self) -> int:
        """See `Scheme`."""
        return 2 * self.stages

    @property
    def points(self) -> Array:
        """See `Scheme`."""
        return _rules(self.stages).points

    @property
    def weights(self) -> Array:
        """See `Scheme`."""
        return _rules(self.stages).weights

    def sample(self, mesh: Array, path: Callable[[Array], Array]) -> Array:
        """See `Scheme`."""
        return path(mesh[:-1, None] + (mesh[1:] - mesh[:-1])[:, None] * self.points)

    def defects(self, steps: Array, nodes: Array, stages: Array, gradient: Array) -> Array:
        """See `Scheme`."""
        d = nodes.shape[1] // 2
        coupling, moves = _coupling(self.stages, d), steps[:, None, None] * gradient
        defects = (
            np.concatenate([stages, leaving(nodes)[:, None]], axis=1) - entering(nodes)[:, None]
        )
        defects[:, :, :d] -= coupling[:, 0] @ moves[:, :, d:]
        defects[:, :, d:] -= coupling[:, -1] @ moves[:, :, :d]
        return defects

    def linearize(self, steps: Array, hessian: Array, defects: Array) -> Linearization:
        """See `Scheme`."""
        n, s, w = hessian.shape[:3]
        coupling, size = _coupling(s, w // 2)[..., None], s * w
        slopes = (steps[:, None, None, None] * swapped(hessian)).transpose(0, 2, 1, 3)
        responses, change = np.empty((n, size, w + 1)), np.empty((n, w, w + 1))
        responses[:, :, :w] = np.arange(size)[:, None] % w == np.arange(w)
        responses[:, :, w] = -defects[:, :s].reshape(n, size)
        chunk = max(_ELEMENTS // size**2, 1)
        for start in range(0, n, chunk):
            part = slice(start, start + chunk)
            terms = (coupling * slopes[part, None]).reshape(-1, size + w, size)
            responses[part] = np.linalg.solve(np.eye(size) - terms[:, :size], responses[part])
            change[part] = terms[:, size:] @ responses[part]

        def stage_step(step: Array) -> Array:
            moved = np.einsum("nij,nj->ni", responses[:, :, :w], entering(step))
            return (moved + responses[:, :, w]).reshape(n, s, w)

        return blocks(change[:, :, :w], change[:, :, w] - defects[:, s], stage_step)

    def dense(self, mesh: Array, nodes: Array, stages: Array) -> Curve:
        """See `Scheme`. At a solution this is the collocation polynomial."""
        values = np.concatenate([nodes[:-1, None], stages, nodes[1:, None]], axis=1)
        return Curve.through(mesh, np.concatenate([[0.0], self.points, [1.0]]), values)

    def errors(
        self, path: Curve, at_stages: Smoothed, hamiltonian: Callable[[Array, Array], Smoothed]
    ) -> IntervalErrors:
        """See `Scheme`.

        The true action ∫ H − p·x' is stationary, so along the polynomial it is wrong only by a
        product of the two defects. Gauss's rule has p·x' exactly, which leaves its error in ∫ H.
        That error can vanish by chance at a switch; H's last three Legendre coefficients cannot.
        """
        rules, steps, y = _rules(self.stages), np.diff(path.mesh), path.at(_rules(self.stages).fine)
        n, d = len(steps), y.shape[2] // 2
        t = path.mesh[:-1, None] + steps[:, None] * rules.fine
        fine = hamiltonian(y.reshape(-1, 2 * d), t.ravel())
        values, moves = (
            fine.value.reshape(n, -1),
            steps[:, None, None] * fine.gradient.reshape(y.shape),
        )
        coarse = at_stages.value.reshape(n, -1) @ rules.weights
        signed = steps * (coarse - values @ rules.fine_weights)
        rough = _MISSED * steps * np.sqrt(((values @ rules.null_rules.T) ** 2).sum(axis=1))
        slopes = path.slope_at(rules.fine)
        state_defect = slopes[:, :, :d] - moves[:, :, d:]
        costate_error = rules.fine_integral @ (slopes[:, :, d:] + moves[:, :, :d])
        product = np.vecdot(state_defect, costate_error) @ rules.fine_weights
        bound = np.maximum(np.abs(signed), rough) + np.abs(product)
        return IntervalErrors(signed, bound, bound)
