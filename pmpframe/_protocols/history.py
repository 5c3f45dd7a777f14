"""Records of a solve, as observers receive them and as a solution keeps them."""

from __future__ import annotations

from typing import NamedTuple

import attrs

from .._base.arguments import Array
from .refinement import Candidate, Tolerances

HEADER = (
    "iter intervals planes     delta  eta_time eta_bundle eta_smooth"
    "              value  estimate newton  next"
)


class NewtonReport(NamedTuple):
    """How one Newton solve ended. `residual` is scaled.

    `damping` is "residual", "cost" for the filter, or "merit".
    """

    solved: bool
    steps: int
    residual: float
    damping: str
    intervals: int
    delta: float


@attrs.frozen(eq=False, kw_only=True)
class Iteration:
    """One outer iteration: a solve, its error indicators and what was decided.

    Attributes:
        index: its place in the history, from 0.
        planes: the size of the bundle; zero without one.
        delta: the smoothing parameter δ.
        value: the corrected value.
        discrete_value: the discrete problem's value, J_h.
        error_estimate: the estimated error of `value`.
        eta_time: the largest indicator of one interval, which the paper compares with ε/N.
        eta_bundle: the bundle's indicator.
        eta_smoothing: the smoothing's indicator.
        tolerances: what the policy held each layer to.
        actions: what changed next: "time", "bundle", "smoothing", or one of the solver's own
            "newton", "controls", "wells", "saddle", "unlock", "warp", "corners", "retry", "guess",
            "relax", "mix", "unlift" and "rival". Empty at the end.
        unmet: what is not yet within the tolerance: "value", and up to three constraints by name.
        strategies: the starts tried for this solve, the last of which worked; usually empty.
            "yield" is a bound on a state made elastic, and "round" is corners rounded.
        newton_steps: the Newton steps since the last record, failed attempts included.
        step: the one that took them: "compiled", "composed", or the class of a plugin's.
        seconds: the time since the solve began.
        mesh: node times, shape (N + 1,).
        time_errors: each interval's indicator, shape (N,).
        bundle_gaps: ∫ (H̄ − H) dt over each interval, shape (N,).
        smoothing_gaps: ∫ (H̄ − H_δ) dt over each interval, shape (N,).
        candidates: the controls that were considered for the bundle.
    """

    index: int
    planes: int
    delta: float
    value: float
    discrete_value: float
    error_estimate: float
    eta_time: float
    eta_bundle: float
    eta_smoothing: float
    tolerances: Tolerances
    actions: tuple[str, ...]
    strategies: tuple[str, ...]
    newton_steps: int
    seconds: float
    mesh: Array = attrs.field(repr=False)
    time_errors: Array = attrs.field(repr=False)
    bundle_gaps: Array = attrs.field(repr=False)
    smoothing_gaps: Array = attrs.field(repr=False)
    candidates: tuple[Candidate, ...] = attrs.field(repr=False)
    unmet: tuple[str, ...] = ()
    step: str = "composed"

    @property
    def intervals(self) -> int:
        """The number of intervals, N."""
        return len(self.mesh) - 1

    def __str__(self) -> str:
        return (
            f"{self.index:4d} {self.intervals:9d} {self.planes:6d} {self.delta:9.2e} "
            f"{self.eta_time:9.2e} {self.eta_bundle:10.2e} {self.eta_smoothing:10.2e} "
            f"{self.value:18.11g} {self.error_estimate:9.2e} {self.newton_steps:6d}  "
            + (", ".join(self.actions) or "stop")
            + (f" (unmet: {', '.join(self.unmet)})" if self.unmet else "")
        )


class Progress:
    """The observer behind `progress=True`."""

    def after_iteration(self, record: Iteration) -> None:
        """Print the record as a row, under a header if it is the first."""
        print(f"{HEADER}\n{record}" if record.index == 0 else record, flush=True)
