"""Compare each layer's total error with its budget, and take large steps towards it."""

import attrs
import numpy as np

from pmpframe import Tolerances
from pmpframe.plugin import Array, Indicators, Refinement, subdivide

from .enrichment import Enrichment

# Aiming below the budget saves the iteration that would just miss it.
_SMOOTHING_AIM, _TIME_AIM = 0.6, 0.3
# On a short mesh a few more intervals cost far less than that iteration. So its last refinement
# aims lower, and counts on no higher order than a switch leaves.
_SHORT_MESH, _LAST_AIM, _AT_SWITCH = 40, 0.1, 2
# Lowering δ far below the mesh's error only makes Newton's work harder: these shares of it are the
# least after an easy solve, and after a hard one.
_LEVEL, _HARD_LEVEL = 0.03, 0.3
# Where Newton is delicate the mesh is refined first, while δ is large and switches move freely.
_AHEAD = 0.1
_MOST_PIECES = 6
_EASY_STEPS = 12
# On a longer mesh a state may meet its bounds many times, and the worst of those shortens the step
# for all. So no solve counts as easy.
_LONG_MESH = 300
# The least factor on δ: after an easy Newton solve, after a hard one, and where it smooths nothing.
_AFTER_EASY, _AFTER_HARD, _AT_ONCE = 0.01, 0.1, 1e-9
# A step in δ stretches by up to this factor, if that saves a last one.
_STRETCH = 10
# The mesh's error says little about a δ that is smaller by more than this factor.
_FORESEEN = 1e-3
# The bundle may double at once, from nearly any interval, with controls that differ.
_ENRICHMENT = Enrichment(fraction=1.0, floor=0.01, separation=0.0, novelty=0.8)


@attrs.frozen
class ErrorBudget:
    """Refines only layers over budget, and keeps the mesh's error level with δ's as δ falls."""

    def decide(self, indicators: Indicators, tolerances: Tolerances) -> Refinement:
        """See `RefinementPolicy`."""
        time, smoothing = float(indicators.time.bound.sum()), indicators.smoothing_bound
        time_over = time > tolerances.time
        bundle_over = indicators.planes is not None and indicators.eta_bundle > tolerances.bundle
        others = max(time * time_over, indicators.eta_bundle if bundle_over else 0.0)
        factor, level = 1.0, tolerances.time
        easy = indicators.newton_steps <= _EASY_STEPS and not indicators.delicate
        easy &= not (indicators.state_constrained and len(indicators.mesh) > _LONG_MESH)
        least = (_LEVEL if easy else _HARD_LEVEL) * others
        if indicators.delta and smoothing > max(tolerances.smoothing, least):
            factor = _factor(indicators, _SMOOTHING_AIM * tolerances.smoothing / smoothing, easy)
            ahead = _AHEAD if indicators.delicate else 1.0
            level = max(level, 2 * ahead * smoothing * max(factor, _FORESEEN))
        mesh = None
        if time > level:
            errors = indicators.time.bound
            aim, order = _TIME_AIM, indicators.order
            if level == tolerances.time and len(errors) < _SHORT_MESH:
                aim, order = _LAST_AIM, min(order, _AT_SWITCH)
            pieces = _pieces(errors, aim * level, order)
            mesh = subdivide(indicators.mesh, pieces)
        controls, candidates = _ENRICHMENT.select(indicators) if bundle_over else (None, ())
        return Refinement(mesh=mesh, controls=controls, delta_factor=factor, candidates=candidates)


def _factor(indicators: Indicators, wanted: float, easy: bool) -> float:
    """The factor on δ, towards the one that is `wanted`."""
    boldest = _AFTER_EASY if easy else _AFTER_HARD
    stretches = wanted > boldest / _STRETCH and not indicators.delicate
    return min(max(wanted, _AT_ONCE if indicators.unconstrained or stretches else boldest), 0.5)


def _pieces(errors: Array, target: float, order: int) -> Array:
    """The fewest pieces k_n with Σ errors_n / k_n^q = target, which have k_n ∝ errors_n^(1/(q+1)).

    Where the error is largest there is usually a switch, which spoils a high order. So q is less.
    """
    q = min(order, 3)
    roots = errors ** (1 / (q + 1))
    pieces = np.fmax(np.rint(roots * (roots.sum() / target) ** (1 / q)), 1).clip(max=_MOST_PIECES)
    pieces[errors.argmax()] = max(pieces.max(), 2)
    return pieces.astype(int)
