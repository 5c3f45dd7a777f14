"""The constants of one model's barrier problem."""

import functools
from typing import NamedTuple

import numpy as np

from pmpframe import Box
from pmpframe.plugin import Array, Model

# The pull costs this share of δ/2 one scale from the centre: it only has to rule out infinity.
_PULL = 0.02
# The fraction to the boundary: a step leaves this share of each slack and multiplier. At a bound on
# a state it leaves what the solver leaves of that state's room.
BOUNDARY_FRACTION, _STATE_BOUNDARY_FRACTION = 0.005, 0.1
# A cone's row divides by its height, so a long step towards the tip would miss it by far.
_CONE_FRACTION = 0.3


class Layout(NamedTuple):
    """For m entries of u and k rows. What `Model.program` has too means the same here.

    Attributes:
        penalized: how many of the rows, from the first, are the model's own.
        curved: whether the objective may be more than quadratic in the control.
        conic: whether a norm is among the kinks.
        centre: where u is pulled to, shape (m,), and `pull` is the curvature that does it.
        sizes: the typical sizes of u.
        deltas: the model's δ for the rows that it penalizes, and else the barrier's own; (k,).
        give: ε for each row, zero for those that must hold strictly.
        kept: the fraction to the boundary of each row.
        stops: whether a control's step must stop short of each row.
        box: the controls' bounds (2, m), if the objective is quadratic on a box; or else None.
    """

    delta: float
    penalized: int
    curved: bool
    conic: bool
    centre: Array
    pull: Array
    sizes: Array
    deltas: Array
    give: Array
    kept: Array
    row_scales: Array
    controlled: Array
    stops: Array
    box: Array | None

    def split(self, inner: Array) -> tuple[Array, Array, Array, Array]:
        """u, s, z and v, from unknowns (n, m + 3k) or from their changes."""
        m, k = len(self.sizes), len(self.give)
        return inner[:, :m], inner[:, m : m + k], inner[:, m + k : m + 2 * k], inner[:, m + 2 * k :]

    @property
    def per_give(self) -> Array:
        """1/ε for the rows that give, and zero for the others."""
        return (self.give > 0) / (self.give + 1e-300)


# A chain has a model for each arc, and the verdict looks at a few others.
@functools.lru_cache(maxsize=128)
def layout(model: Model, delta: float) -> Layout:
    """The constants of this model, under a barrier of this δ."""
    program, penalty, controls = model.program, model.penalty, model.controls
    sizes, penalized = program.sizes[model.states :], model.penalized
    # These are so short that lists are quicker than arrays.
    others = len(program.row_scales) - penalized
    widths = [*(controls.upper - controls.lower).tolist(), *[0.0] * program.kinks]
    pairs = zip(widths, sizes.tolist(), strict=True)
    pull = [0.0 if 0 < width < np.inf else _PULL * delta / size / size for width, size in pairs]
    centre = np.append(model.centre, np.zeros(program.kinks)) if program.kinks else model.centre
    deltas = penalty.deltas.tolist() + [delta] * others
    give = penalty.elasticity.tolist() + [0.0] * others
    kept = [BOUNDARY_FRACTION] * len(give)
    stops = program.controlled.tolist()[: program.paths] + [True] * (len(give) - program.paths)
    for row in program.state_bounds:
        kept[row], stops[row] = _STATE_BOUNDARY_FRACTION, False
    for row in program.cones:
        kept[row] = _CONE_FRACTION
    for row in program.equalities:
        stops[row] = False
    rows = np.array(deltas), np.array(give), np.array(kept), program.row_scales, program.controlled
    curved = model.control_degree > 2
    is_simple = isinstance(controls, Box) and not (curved or program.kinks)
    box = np.array([controls.lower, controls.upper]) if is_simple else None
    kinds = penalized, curved, bool(program.cones)
    return Layout(delta, *kinds, centre, np.array(pull), sizes, *rows, np.array(stops, bool), box)
