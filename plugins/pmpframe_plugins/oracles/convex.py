"""Minimisation over a convex set with no further dependency: sample, then follow a barrier."""

from __future__ import annotations

import attrs
import numpy as np

from pmpframe import Box, ConvexSet
from pmpframe.plugin import Array, Minimum, Model, confine, count, sample

from ..batches import in_parts
from ..smoothers.barrier import Barrier
from .answer import attained, on_grid, require_set

# The barrier's weights, as shares of how much the objective varies over the set.
_WEIGHTS = (1e-3, 1e-6, 1e-9, 1e-12)


@attrs.frozen
class ConvexOracle:
    """Minimises any objective over a `ConvexSet`, from the best of `samples` controls per dimension.

    It is global for a convex objective, and otherwise as far as the samples find the right basin.
    """

    samples: int = attrs.field(default=32, converter=lambda n: count(n, "samples", 1, 100_000))

    def prepare(self, model: Model) -> ConvexOracle:
        """See `HamiltonianOracle`."""
        require_set("convex", model, ConvexSet, Box)
        return self

    def minimize(self, model: Model, p: Array, x: Array, t: Array) -> Minimum:
        """See `HamiltonianOracle`."""
        grid = sample(model.controls, self.samples * model.controls.size, model.scales.control)

        def descend(p: Array, x: Array, t: Array) -> Minimum:
            values = on_grid(model, p, x, t, grid)
            start, finite = grid[values.argmin(axis=1)], np.where(np.isfinite(values), values, 0.0)
            variation = np.ptp(finite, axis=1).mean() or model.scales.cost / model.span
            inner = None
            for weight in _WEIGHTS:
                barrier = Barrier(weight * variation)
                inner = barrier.lift(model, x, start, t) if inner is None else inner
                inner = barrier.settle(model, p, x, t, inner)
            assert inner is not None
            end = confine(model.controls, inner[:, : model.controls.size])
            improved = model.objective(p, x, end, t) <= values.min(axis=1)
            found = attained(model, p, x, t, np.where(improved[:, None], end, start))
            # Only the barrier's faint pull to the centre stops a control this far out.
            runaway = (np.abs(found.control - model.centre) > 1e8 * model.scales.control).any(
                axis=1
            )
            return found._replace(value=np.where(runaway, -np.inf, found.value))

        return in_parts(descend, len(grid), p, x, t)
