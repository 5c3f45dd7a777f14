"""The paper's policy: refine every layer that is nearly as overloaded as the worst."""

import attrs

from pmpframe import Tolerances
from pmpframe.plugin import Indicators, Refinement

from .paper import PaperPolicy

_NEARLY = 0.1


@attrs.frozen
class OverloadRatio(PaperPolicy):
    """Stops when no ratio exceeds 1; else refines those within a tenth of the largest."""

    def decide(self, indicators: Indicators, tolerances: Tolerances) -> Refinement:
        """See `RefinementPolicy`."""
        ratios = self.ratios(indicators, tolerances)
        if max(ratios.values()) <= 1:
            return Refinement()
        if self.guarded(indicators, tolerances):
            ratios["time"] = 0.0
        least = _NEARLY * max(ratios.values())
        layers = [layer for layer, ratio in ratios.items() if ratio >= least and ratio > 0]
        return self.act(layers, indicators, tolerances)
