"""The linearised least-squares problem of all experiments, in time linear in their number.

Each experiment's own unknowns are eliminated first, by orthogonal transformations.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from .._base.arguments import Array
from .unknowns import Unknowns


class Linearised:
    """Σ |rows (Δ, 1)|² over the experiments, each of which has its own `columns` of the step Δ.

    Attributes:
        gradient: half that of the sum at Δ = 0, shape (P,).
        norms: those of the Jacobian's columns.
    """

    def __init__(self, unknowns: Unknowns, rows: Sequence[Array]) -> None:
        self._rows, self._columns, self.shared = rows, unknowns.columns, unknowns.shared
        self.gradient, squares = np.zeros((2, len(unknowns.names)))
        self.parts: list[tuple[Array, Array]] = []
        for own, columns in zip(rows, self._columns, strict=True):
            self.gradient[columns] += own[:, -1] @ own[:, :-1]
            squares[columns] += (own[:, :-1] ** 2).sum(axis=0)
            apart = columns >= self.shared
            wide = np.zeros((len(own), self.shared + 1))
            wide[:, columns[~apart]], wide[:, -1] = own[:, :-1][:, ~apart], own[:, -1]
            self.parts.append((columns[apart], np.hstack([own[:, :-1][:, apart], wide])))
        self.norms = np.sqrt(squares)

    def gain(self, step: Array) -> float:
        """By how much this step (P,) lowers the sum."""
        moved = (
            own[:, :-1] @ step[columns]
            for own, columns in zip(self._rows, self._columns, strict=True)
        )
        return float(-2 * self.gradient @ step - sum(each @ each for each in moved))


class Damped:
    """That with the terms `weights`² (Δ − `targets`)² added, factored. No weight may be zero."""

    def __init__(self, linear: Linearised, weights: Array, targets: Array) -> None:
        self._shared, self._count = linear.shared, len(weights)
        self._tops: list[tuple[Array, Array]] = []

        def held(places: Array, width: int) -> Array:
            # Such rows may be heavy, and Householder's method needs those to come first.
            found = np.eye(len(places), width) * weights[places, None]
            found[:, -1] = -(weights * targets)[places]
            return found

        rest = [held(np.arange(self._shared), self._shared + 1)]
        for places, rows in linear.parts:
            if count := len(places):
                rows = triangle(held(places, rows.shape[1]), rows)
                self._tops.append((places, rows[:count]))
            rest.append(rows[count:, count:])
        self._last = triangle(*rest)[: self._shared]

    def step(self) -> Array:
        """The Δ (P,) at which it is least."""
        found = np.empty(self._count)
        found[: self._shared] = -_divided(self._last, self._last[:, -1])
        known = np.append(found[: self._shared], 1.0)
        for places, rows in self._tops:
            found[places] = -_divided(rows, rows[:, len(places) :] @ known)
        return found

    def roots(self) -> tuple[Array, list[tuple[Array, Array]]]:
        """Its matrix's inverse is L Lᵀ for the first (P, s), plus M Mᵀ at each of the places."""
        found, own = np.empty((self._count, self._shared)), []
        found[: self._shared] = shared = _divided(self._last, np.eye(self._shared))
        for places, rows in self._tops:
            found[places] = -_divided(rows, rows[:, len(places) : -1] @ shared)
            own.append((places, _divided(rows, np.eye(len(places)))))
        return found, own

    def variances(self) -> Array:
        """The diagonal (P,) of that inverse."""
        shared, own = self.roots()
        found = (shared**2).sum(axis=1)
        for places, root in own:
            found[places] += (root**2).sum(axis=1)
        return found


def triangle(*rows: Array) -> Array:
    """The R of a QR factorisation of these rows, one block above the other."""
    return np.asarray(np.linalg.qr(np.vstack(rows), "r"))


def _divided(rows: Array, right: Array) -> Array:
    """By the triangle with which these rows begin."""
    return lapack.dtrtrs(rows[:, : len(rows)], right)[0] if right.size else right
