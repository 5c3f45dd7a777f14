"""The numbers behind a solution: enough to evaluate it, and to solve again from it."""

from __future__ import annotations

import attrs

from .._base.arguments import Array
from .._base.curve import Curve
from .scales import Scales


@attrs.frozen(eq=False, kw_only=True)
class Trajectory:
    """A solution in the solver's own time, which runs over [0, 1] if the horizon is free.

    Attributes:
        path: y = (x, p), with the horizon as a last state if it is free.
        control: a; the mean of the planes if there are any.
        states: the number of the user's states.
        time_unit: the user's time per unit of the solver's.
        order: the scheme's order.
        smoother: the name of the smoother's class.
        delta: its δ.
        stage_times: shape (N s,).
        stage_weights: their quadrature weights, shape (N s,).
        inner: a lifted smoother's unknowns, shape (N s, k).
        bundle: the planes' controls, shape (M, m).
        mixture: each plane's share, shape (N s, M), if only switching between them is admissible.
        narrowed: whether the oracle allowed fewer controls than the problem's set.
        scales: the typical sizes. They are not saved, as they only speed up the next solve.
    """

    path: Curve
    control: Curve
    states: int
    time_unit: float
    order: int
    smoother: str
    delta: float
    stage_times: Array
    stage_weights: Array
    inner: Array | None = None
    bundle: Array | None = None
    mixture: Array | None = None
    narrowed: bool = False
    scales: Scales | None = None
