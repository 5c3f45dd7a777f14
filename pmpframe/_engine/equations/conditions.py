"""A junction's conditions, and Newton's equations for them.

With the next arc's given states x⁺ = R(x) and their costates p⁺, the conditions are
p = ∇g + μ·∇ψ + p⁺·∇R, and ψ = εμ. An inequality has a slack s instead: ψ + s = εμ and s μ = δ.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.arguments import Array
from ..._base.kernels import kernel
from ..._calculus.function import Derivatives
from ..._model.penalty import BOUNDARY_FRACTION, YIELD_BOUND


class Terms(NamedTuple):
    """The constants and the unknowns of a junction with d states, q targets and o onward states.

    Attributes:
        cost: the cost's scale.
        state: the typical sizes of x, as `targets` has those of ψ and `onward` those of x⁺.
        give: ε, shape (q,).
        weights: (μ, p⁺), shape (q + o,).
        slacks: those of the last targets, which are inequalities.
    """

    cost: float
    delta: float
    state: Array
    targets: Array
    onward: Array
    give: Array
    weights: Array
    slacks: Array

    @property
    def inequalities(self) -> slice:
        """Their places among the targets."""
        return slice(len(self.give) - len(self.slacks), len(self.give))

    @property
    def held(self) -> Array:
        """The multipliers of the inequalities."""
        return self.weights[self.inequalities]

    @property
    def barrier(self) -> float:
        """What the slacks take off the cost."""
        return float(self.delta * np.log(self.slacks / self.targets[self.inequalities]).sum())


class Rows(NamedTuple):
    """Newton's equations in scaled units.

    Attributes:
        hessian: that of the junction's Lagrangian, shape (d, d).
        targets: ∂ψ/∂x, shape (q, d).
        give: ε for each target, plus s/μ for an inequality.
        onward: ∂R/∂x.
        rows: d equations for the step of (x, p, p⁺), from which μ has been eliminated.
        rhs: their right-hand sides.
        triangle: times μ's step, this (q, q) gives `rest` times (that step, −1).
    """

    hessian: Array
    targets: Array
    give: Array
    onward: Array
    rows: Array
    rhs: Array
    triangle: Array
    rest: Array


@kernel
def residuals(
    terms: Terms, found: Derivatives, node: Array, after: Array
) -> tuple[Array, Array, Array, float, float, float, float]:
    """The junction's `Conditions` at y = `node`, x⁺ = `after`."""
    q, multipliers = len(terms.give), terms.weights[: len(terms.give)]
    transversality = node[len(node) // 2 :] - found.jacobian[0] - terms.weights @ found.jacobian[1:]
    miss, jump = found.values[1 : 1 + q] - terms.give * multipliers, after - found.values[1 + q :]
    miss[terms.inequalities] += terms.slacks
    cost = float(found.values[0] + terms.give @ multipliers**2 / 2) - terms.barrier
    missed = np.abs(np.concatenate([miss / terms.targets, jump / terms.onward]))
    # A steep terminal cost magnifies the round-off in x(T), so its row counts as one for x.
    rows = transversality / (terms.cost / terms.state + np.abs(found.hessian) @ terms.state)
    products = (terms.slacks * terms.held - terms.delta) / terms.cost
    residual = float(np.abs(np.concatenate([rows, missed, products])).max())
    action = cost + float(terms.weights @ np.concatenate([miss, -jump]))
    return transversality, miss, jump / terms.onward, cost, float(missed.sum()), residual, action


@kernel
def linearized(
    terms: Terms,
    found: Derivatives,
    transversality: Array,
    miss: Array,
    added: Array | None,
    restoring: bool,
) -> tuple[Array, ...]:
    """The `Rows`, with any `added` (d,) curvature. `restoring` is as for `Linear`."""
    d, q, state = len(terms.state), len(miss), terms.state
    hessian = found.hessian * (0.0 if restoring else np.outer(state, state / terms.cost))
    if added is not None:
        hessian += np.diag(added)
    targets = found.jacobian[1 : 1 + q] * state / terms.targets[:, None]
    onward = found.jacobian[1 + q :] * state / terms.onward[:, None]
    give, miss = terms.give.copy(), miss.copy()
    give[terms.inequalities] += terms.slacks / terms.held
    miss[terms.inequalities] += 0.0 if restoring else terms.delta / terms.held - terms.slacks
    give *= terms.cost / terms.targets**2
    rows = np.zeros((d + q, 2 * d + len(onward) + 1))
    rows[:d, :-1] = np.concatenate([-hessian, np.eye(d), -onward.T], axis=1)
    rows[:d, -1] = 0.0 if restoring else -transversality * state / terms.cost
    rows[d:, :d], rows[d:, -1] = targets, -miss / terms.targets
    # Rotating, unlike dividing by ε, stays accurate however small ε is.
    both = _reflected(np.hstack([np.concatenate([targets.T, np.diag(give)]), rows]), q)
    triangle, rows = np.triu(both[:q, :q]), both[:, q:]
    own = rows[q:] / np.abs(rows[q:, :-1]).max(axis=1, keepdims=True)
    return hessian, targets, give, onward, own[:, :-1], own[:, -1], triangle, rows[:q]


def _reflected(rows: Array, columns: int) -> Array:
    """Householder's triangulation of the first columns, in place.

    The largest entry leads. A row that had none would otherwise pass through the others, and its
    round-off would swamp a target whose slope is tiny.
    """
    for k in range(columns):
        best = k + int(np.abs(rows[k:, k]).argmax())
        rows[[k, best]] = rows[[best, k]]
        if rows[k + 1 :, k].any():
            normal = rows[k:, k] / rows[k, k]
            normal[0] += np.linalg.norm(normal)
            rows[k:] -= np.outer(2 * normal / (normal @ normal), normal @ rows[k:])
    return rows


@kernel
def changes(terms: Terms, rows: Rows, step: Array, restoring: bool) -> tuple[Array, Array, float]:
    """Those of μ and of the slacks for a scaled step in (x, p, p⁺), and the scaled curvature."""
    scaled, moved = rows.rest[:, :-1] @ step - rows.rest[:, -1], step[: len(terms.state)]
    for i in reversed(range(len(scaled))):
        scaled[i] = (scaled[i] - rows.triangle[i, i + 1 :] @ scaled[i + 1 :]) / rows.triangle[i, i]
    multipliers = terms.cost / terms.targets * scaled
    slacks = -terms.slacks * multipliers[terms.inequalities] / terms.held
    if not restoring:  # That keeps each slack times its multiplier as it is.
        slacks += terms.delta / terms.held - terms.slacks
    return multipliers, slacks, float(moved @ rows.hessian @ moved + rows.give @ scaled**2)


@kernel
def taken(terms: Terms, multipliers: Array, slacks: Array, length: float) -> tuple[Array, Array]:
    """μ and the slacks, after this share of their `changes`."""
    found = terms.weights[: len(multipliers)] + length * multipliers
    found[terms.inequalities] = np.maximum(
        found[terms.inequalities], BOUNDARY_FRACTION * terms.held
    )
    return found, np.maximum(terms.slacks + length * slacks, BOUNDARY_FRACTION * terms.slacks)


@kernel
def remainder(
    terms: Terms, step: Array, multipliers: Array, slacks: Array, transversality: Array, miss: Array
) -> float:
    """What these `changes` may leave in the action, given the residuals after them."""
    # `residuals` discounts this row under a steep terminal cost. The value does not.
    left = np.abs(step[: len(terms.state)]) @ np.abs(transversality * terms.state)
    # A target with no multiplier has one that doubles in a step or two, and is met slowly.
    left += 2 * YIELD_BOUND * np.abs(multipliers) @ np.abs(miss)
    held = multipliers[terms.inequalities]
    # A multiplier that wanted to turn negative still holds a state that should leave.
    left -= np.minimum(terms.held + held, 0.0) @ terms.targets[terms.inequalities]
    return float(left + np.abs(held) @ np.abs(slacks))
