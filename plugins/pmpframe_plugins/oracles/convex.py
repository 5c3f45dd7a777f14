"""Minimisation over a convex set with no further dependency: sample, then follow a barrier."""

from __future__ import annotations

import attrs
import numpy as np

from pmpframe import ConvexSet
from pmpframe.plugin import Array, Minimum, Model, confine, sample

from ..batches import in_parts
from ..smoothers.barrier import Barrier
from ..validators import whole
from .answer import attained, on_grid, quadratic, require_set

# The barrier's weights, as shares of how much the objective varies over the set.
_WEIGHTS = (1e-4, 1e-8, 1e-12)
_BASINS = 3
# A control this many scales out has no minimum. A curvature of this share of the largest is none.
_RUNAWAY, _FLAT = 1e8, 1e-12


@attrs.frozen
class ConvexOracle:
    """Minimises any objective over a `ConvexSet`, from the best of `samples` per dimension.

    It is global for a convex objective, and otherwise as far as the samples find the right basin.
    """

    samples: int = attrs.field(default=16, validator=whole(1, 100_000))

    def prepare(self, model: Model) -> ConvexOracle:
        """See `HamiltonianOracle`."""
        require_set("convex", model, ConvexSet)
        return self

    def minimize(self, model: Model, p: Array, x: Array, t: Array) -> Minimum:
        """See `HamiltonianOracle`."""
        controls, scale = model.controls, model.scales.control
        inside = sample(controls, self.samples * controls.size, scale)
        grid = np.vstack([inside, confine(controls, model.centre + 3 * (inside - model.centre))])

        def search(p: Array, x: Array, t: Array) -> Minimum:
            values = on_grid(model, p, x, t, grid)
            variation = np.ptp(np.where(np.isfinite(values), values, 0.0), axis=1).mean()
            best = grid[values.argmin(axis=1)]
            for _ in range(1 if _is_convex(model, p, x, t) else _BASINS):
                start = grid[values.argmin(axis=1)]
                end = _descend(model, p, x, t, start, variation or model.scales.cost / model.span)
                lower = model.objective(p, x, end, t) <= model.objective(p, x, best, t)
                best = np.where(lower[:, None], end, best)
                values[(np.abs(grid - start[:, None]) < 0.5 * scale).all(axis=2)] = np.inf
            found = attained(model, p, x, t, best)
            # Only the barrier's faint pull to the centre stops a control this far out.
            runaway = (np.abs(best - model.centre) > _RUNAWAY * scale).any(axis=1)
            return found._replace(value=np.where(runaway, -np.inf, found.value))

        return in_parts(search, len(grid), p, x, t)


def _is_convex(model: Model, p: Array, x: Array, t: Array) -> bool:
    if model.control_degree > 2:
        return False
    spectrum = np.linalg.eigvalsh(np.nan_to_num(quadratic(model, p, x, t)[1]))
    return bool((spectrum[:, 0] >= -_FLAT * spectrum[:, -1]).all())


def _descend(model: Model, p: Array, x: Array, t: Array, start: Array, variation: float) -> Array:
    inner = Barrier(_WEIGHTS[0] * variation).lift(model, x, start, t)
    for weight in _WEIGHTS:
        inner = Barrier(weight * variation).settle(model, p, x, t, inner)[0]
    return confine(model.controls, inner[:, : model.controls.size])
