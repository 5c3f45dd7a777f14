"""Try every member of a finite control set."""

from __future__ import annotations

import attrs

from pmpframe import FiniteSet
from pmpframe.plugin import Array, Minimum, Model

from ..batches import in_parts
from .answer import attained, on_grid, require_set


@attrs.frozen
class Enumeration:
    """Exact for a `FiniteSet`."""

    def prepare(self, model: Model) -> Enumeration:
        """See `HamiltonianOracle`."""
        require_set("enumeration", model, FiniteSet)
        return self

    def minimize(self, model: Model, p: Array, x: Array, t: Array) -> Minimum:
        """See `HamiltonianOracle`."""
        assert isinstance(model.controls, FiniteSet)
        points = model.controls.points

        def best(p: Array, x: Array, t: Array) -> Minimum:
            return attained(model, p, x, t, points[on_grid(model, p, x, t, points).argmin(axis=1)])

        return in_parts(best, len(points), p, x, t)
