"""One action per iteration: the policy behind the tables of the paper's first three examples."""

import attrs

from pmpframe import Tolerances
from pmpframe.plugin import Indicators, Refinement

from .paper import PaperPolicy


@attrs.frozen
class Sequential(PaperPolicy):
    """Under the guard, acts on the larger of η_δ and η_PA; else on the first overloaded."""

    def decide(self, indicators: Indicators, tolerances: Tolerances) -> Refinement:
        """See `RefinementPolicy`."""
        over = [layer for layer, ratio in self.ratios(indicators, tolerances).items() if ratio > 1]
        if over and self.guarded(indicators, tolerances):
            etas = self.etas(indicators, tolerances)
            over = [max(etas, key=etas.__getitem__)]
        return self.act(over[:1], indicators, tolerances)
