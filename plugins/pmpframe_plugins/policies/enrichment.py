"""Choose new planes for the bundle: the paper's steps P1 to P5."""

import math

import attrs
import numpy as np

from pmpframe.plugin import Array, Candidate, Indicators

# The history keeps the best-scoring candidates of each round, and all that were added.
_LOGGED = 40
# Controls within this share of the bundle's range are the same.
_SAME = 1e-10


@attrs.frozen
class Enrichment:
    """Adds the oracle's controls from the intervals where the bundle errs most.

    Attributes:
        fraction: the batch, as a share of the bundle's size.
        floor: the least score, as a share of the highest.
        separation: the least time between two picks, in local steps.
        novelty: a control is a duplicate if an earlier pick is nearer to it than this share of
            its distance from the old bundle. The paper rejects only exact duplicates.
    """

    fraction: float = 0.1
    floor: float = 0.2
    separation: float = 5.0
    novelty: float = 0.0

    def select(self, indicators: Indicators) -> tuple[Array, tuple[Candidate, ...]]:
        """Return the new controls (k, m), and the candidates with their verdicts."""
        planes, controls, scores = indicators.planes, indicators.best_controls, indicators.bundle
        assert planes is not None and controls is not None
        times, steps = indicators.mesh[:-1], np.diff(indicators.mesh)
        gaps = self.separation * np.maximum(steps, np.append(steps[0], steps[:-1]))
        sizes = np.ptp(np.vstack([planes, controls]), axis=0) + 1e-300
        batch = max(1, math.ceil(self.fraction * len(planes) - 1e-9))
        verdicts = np.where(scores < self.floor * scores.max(), "below the floor", "batch is full")
        verdicts, ranked = verdicts.astype(object), np.argsort(-scores, kind="stable")
        waiting = ranked[verdicts[ranked] == "batch is full"]
        picks: list[int] = []
        while waiting.size and len(picks) < batch:
            n, waiting = waiting[0], waiting[1:]
            distance = np.abs((planes - controls[n]) / sizes).max(axis=1).min()
            if distance <= _SAME:
                verdicts[n] = "duplicate"
                continue
            verdicts[n] = "added"
            picks.append(n)
            close = np.abs(times[waiting] - times[n]) <= gaps[waiting]
            apart = np.abs((controls[waiting] - controls[n]) / sizes).max(axis=1)
            alike = apart <= max(self.novelty * distance, _SAME)
            verdicts[waiting[alike]], verdicts[waiting[close]] = "duplicate", "too close in time"
            waiting = waiting[~(close | alike)]
        logged = [*ranked[:_LOGGED], *(n for n in picks if n not in ranked[:_LOGGED])]
        candidates = tuple(
            Candidate(float(times[n]), tuple(controls[n].tolist()), float(scores[n]), verdicts[n])
            for n in logged
        )
        return controls[picks], candidates
