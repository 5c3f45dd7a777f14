"""What a refinement policy is told, and what it answers."""

from __future__ import annotations

from typing import NamedTuple

import attrs

from .._base.arguments import Array, positive
from .._base.small import greatest, total
from .._model.values import IntervalErrors


@attrs.frozen(init=False)
class Tolerances:
    """Absolute limits on the optimal value's error from each adaptive layer.

    `bundle` and `smoothing` default to `time`. Infinity switches a layer off: it is never refined,
    and `converged` then promises nothing.
    """

    time: float
    bundle: float
    smoothing: float

    def __init__(
        self, time: float, bundle: float | None = None, smoothing: float | None = None
    ) -> None:
        limit = positive(time, "Tolerances' time", infinite=True)
        self.__attrs_init__(
            limit,
            limit if bundle is None else positive(bundle, "Tolerances' bundle", infinite=True),
            limit
            if smoothing is None
            else positive(smoothing, "Tolerances' smoothing", infinite=True),
        )


@attrs.frozen(eq=False)
class Indicators:
    """Where the error of the present solution comes from.

    Attributes:
        mesh: node times, shape (N + 1,).
        order: the scheme's order.
        time: the scheme's errors.
        bundle: ∫ (H̄ − H) dt over each interval, shape (N,). Zero without a bundle.
        smoothing: ∫ (H̄ − H_δ) dt over each interval, shape (N,).
        smoothing_bound: at least the error that smoothing leaves in the corrected value.
        planes: the bundle's controls, shape (M, m); None if there is no bundle to enrich.
        best_controls: the oracle's control where H̄ − H peaks in each interval, shape (N, m);
            None with `planes`.
        delta: δ; zero if nothing is smoothed.
        newton_steps: how many steps the last Newton solve took.
        unconstrained: whether δ smooths no bound but the horizon's, and so can fall at once.
        state_constrained: whether the problem has path constraints.
        delicate: whether Newton has had trouble in this solve, so that δ should fall gently.
    """

    mesh: Array
    order: int
    time: IntervalErrors
    bundle: Array
    smoothing: Array
    smoothing_bound: float
    planes: Array | None
    best_controls: Array | None
    delta: float
    newton_steps: int
    unconstrained: bool = False
    state_constrained: bool = False
    delicate: bool = False

    @property
    def eta_time(self) -> float:
        """The paper's η_time: the largest indicator of an interval, to compare with ε/N."""
        return greatest(self.time.indicator)

    @property
    def eta_bundle(self) -> float:
        """The paper's η_PA."""
        return total(self.bundle)

    @property
    def eta_smoothing(self) -> float:
        """The paper's η_δ, or the bound if that is smaller: a barrier's gap is mostly exact."""
        return min(abs(total(self.smoothing)), self.smoothing_bound)


class Candidate(NamedTuple):
    """A control that was considered for the bundle. `verdict` is "added", or why it was not."""

    time: float
    control: tuple[float, ...]
    score: float
    verdict: str


@attrs.frozen(eq=False, kw_only=True)
class Refinement:
    """What to change before the next solve. `Refinement()` changes nothing, and so means stop.

    Attributes:
        mesh: new node times over the same span, or None to keep the mesh.
        controls: controls to add to the bundle, shape (k, m), or None.
        delta_factor: what to multiply δ by, in (0, 1].
        candidates: for the history, the controls that were considered.
    """

    mesh: Array | None = None
    controls: Array | None = None
    delta_factor: float = 1.0
    candidates: tuple[Candidate, ...] = ()

    @property
    def actions(self) -> tuple[str, ...]:
        """The layers that change, among "time", "bundle" and "smoothing"."""
        enriched = self.controls is not None and len(self.controls) > 0
        time, smoothing = self.mesh is not None, bool(self.delta_factor != 1)
        return ("time",) * time + ("bundle",) * enriched + ("smoothing",) * smoothing
