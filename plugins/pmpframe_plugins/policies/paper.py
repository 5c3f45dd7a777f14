"""What the paper's two policies share: overload ratios, the guard and the three actions."""

from collections.abc import Collection

import attrs
import numpy as np

from pmpframe import ProblemError, Tolerances
from pmpframe.plugin import Indicators, Refinement, subdivide

from ..validators import not_negative, share
from .enrichment import Enrichment


@attrs.frozen
class PaperPolicy:
    """The options of both policies.

    Attributes:
        marking: an interval is halved if its indicator exceeds marking × ε_time / N.
        balance: the guard holds the mesh back while η_time ≤ balance × max(η_PA, η_δ).
        batch: an enrichment adds up to this share of the bundle's size.
        score_floor: it skips intervals that score below this share of the highest.
        separation: its picks lie at least this many local steps apart.
    """

    marking: float = attrs.field(default=0.5, validator=share)
    balance: float = attrs.field(default=0.1, validator=share)
    batch: float = attrs.field(default=0.1, validator=share)
    score_floor: float = attrs.field(default=0.2, validator=share)
    separation: float = attrs.field(default=5.0, validator=not_negative)

    def ratios(self, indicators: Indicators, tolerances: Tolerances) -> dict[str, float]:
        """Each indicator over its tolerance. A layer that is absent or switched off has zero."""
        for layer in self.etas(indicators, tolerances):
            if getattr(tolerances, layer) > 2 * tolerances.time:
                raise ProblemError(
                    f"The {layer} tolerance is over twice the time tolerance, so the guard could "
                    "hold the mesh back for ever. Lower it, or use the policy 'error-budget'."
                )
        return {
            "time": indicators.eta_time * len(indicators.bundle) / tolerances.time,
            "bundle": indicators.eta_bundle / tolerances.bundle,
            "smoothing": indicators.eta_smoothing / tolerances.smoothing,
        }

    def etas(self, indicators: Indicators, tolerances: Tolerances) -> dict[str, float]:
        """η_PA and η_δ, of the layers that can be refined."""
        found = {}
        if indicators.planes is not None and np.isfinite(tolerances.bundle):
            found["bundle"] = indicators.eta_bundle
        if indicators.delta and np.isfinite(tolerances.smoothing):
            found["smoothing"] = indicators.eta_smoothing
        return found

    def guarded(self, indicators: Indicators, tolerances: Tolerances) -> bool:
        """Whether the other layers dominate so much that refining the mesh would be wasted."""
        others = self.etas(indicators, tolerances).values()
        return bool(others) and indicators.eta_time <= self.balance * max(others)

    def act(
        self, layers: Collection[str], indicators: Indicators, tolerances: Tolerances
    ) -> Refinement:
        """Halve the marked intervals, enrich the bundle and halve δ, as far as `layers` says."""
        refinement = Refinement(delta_factor=0.5 if "smoothing" in layers else 1.0)
        marked = indicators.time.indicator > self.marking * tolerances.time / len(indicators.bundle)
        if "time" in layers and marked.any():
            refinement = attrs.evolve(refinement, mesh=subdivide(indicators.mesh, 1 + marked))
        if "bundle" in layers:
            enrichment = Enrichment(self.batch, self.score_floor, self.separation)
            controls, candidates = enrichment.select(indicators)
            refinement = attrs.evolve(refinement, controls=controls, candidates=candidates)
        return refinement
