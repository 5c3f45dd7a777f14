"""Where each arc of a chain starts, and its typical sizes, before anything is solved."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._base.arguments import Array
from .arc import Arc, Chain
from .averaging import averaged, first_held, with_repeats
from .first_scales import estimate_scales
from .scales import Scales, or_one, stage_slopes

# An arc starts where the one before it leads, if that makes its dynamics this many times slower.
_TAMER = 10.0
# Where that is, is judged by so many explicit steps.
_STEPS = 16
# A duration is absurd if the states could go these many times the way to the targets in it.
_TOO_SHORT, _TOO_LONG = 0.02, 15.0
# It is then stretched by this factor, at most so many times, until they could go the third number.
_STRETCH, _STRETCHES, _IN_REACH = 3.0, 30, 3.0
# That ends early once a stretch changes their reach by less than this factor.
_FELT = 1.5


def first_look(
    chain: Chain, scales: Sequence[Scales] | None, guesses: Sequence[Array] | None
) -> tuple[list[Array], Sequence[Scales]]:
    """Each arc's first state, and `scales` or new ones. `guesses` replaces those of its choices."""
    if not any(arc.repeats for arc in chain.arcs):
        return _first_look(chain, scales, guesses)
    plain = Chain(chain.start, tuple(map(averaged, chain.arcs)))
    starts, found = _first_look(plain, scales, guesses)
    scales = scales or list(map(with_repeats, chain.arcs, starts, found))
    for arc, start, own in zip(chain.arcs, starts, scales, strict=True):
        if arc.hold:
            start[arc.held] = first_held(arc.hold, own.repeats[0])
    return starts, scales


def _first_look(
    chain: Chain, scales: Sequence[Scales] | None, guesses: Sequence[Array] | None
) -> tuple[list[Array], Sequence[Scales]]:
    unsized, told = [np.zeros(arc.states) for arc in chain.arcs], guesses is not None
    guesses = guesses or [np.array([each.guess for each in arc.choices]) for arc in chain.arcs]
    starts = _starts(chain, guesses, unsized)
    if scales is None:
        scales, reach = estimate_scales(chain.arcs, starts)
        if not (told or _TOO_SHORT < reach < _TOO_LONG or np.isnan(reach)):
            guesses, scales = _fitted(chain, guesses, scales, reach)
            starts = _starts(chain, guesses, unsized)
    if not all(map(all, guesses)):  # Only its scale can move a zero off its bound.
        starts = _starts(chain, guesses, [each.state for each in scales])
    return starts, scales


def _fitted(
    chain: Chain, guesses: Sequence[Array], scales: Sequence[Scales], reach: float
) -> tuple[Sequence[Array], Sequence[Scales]]:
    """`guesses` with all factors stretched until the targets are just in `reach`, and the scales.

    In a far too short time nothing can move, and the violation does not show that more helps. In a
    far too long one, the targets look as good as met from the start.
    """
    factors = [np.array([each.factor for each in arc.choices], bool) for arc in chain.arcs]
    unsized, longer = [np.zeros(arc.states) for arc in chain.arcs], reach < _IN_REACH
    for _ in range(_STRETCHES if any(each.any() for each in factors) else 0):
        ratio = _STRETCH if longer else 1 / _STRETCH
        tried = [guess * ratio**own for guess, own in zip(guesses, factors, strict=True)]
        sizes, now = estimate_scales(chain.arcs, _starts(chain, tried, unsized))
        if not (now > _FELT * reach if longer else _IN_REACH <= now < reach / _FELT):
            break
        guesses, scales, reach = tried, sizes, now
        if longer and reach >= _IN_REACH:
            break
    return guesses, scales


def passed_on(arc: Arc, x: Array, otherwise: Array | float) -> Array:
    """The states that the arc gives to the next if it ends at x, or `otherwise` where undefined."""
    if not arc.junction.onward:
        return np.zeros(0)
    outputs = arc.junction.function.values([*x, arc.span, *arc.constants])
    given = np.array(outputs[-arc.junction.onward :], dtype=float)
    return np.where(np.isfinite(given), given, otherwise)


def _starts(chain: Chain, guesses: Sequence[Array], sizes: Sequence[Array]) -> list[Array]:
    """Each arc's first state, as a rule if no state moves along the arcs before it."""
    starts: list[Array] = []
    for k, (arc, guess, size) in enumerate(zip(chain.arcs, guesses, sizes, strict=True)):
        pairs = zip(arc.choices, guess, size[arc.given :], strict=True)
        chosen = [choice.inside(*rest) for choice, *rest in pairs]
        if not k:
            starts.append(np.concatenate([chain.start, chosen]))
            continue
        before = chain.arcs[k - 1]
        start = np.append(passed_on(before, starts[-1], 0.0), chosen)
        # A phase may be singular at rest, as one that divides by the speed is.
        if (pace := _pace(arc, start)) > _TAMER:
            moved = np.append(passed_on(before, _drifted(before, starts[-1]), np.nan), chosen)
            start = moved if _pace(arc, moved) < pace / _TAMER else start
        starts.append(start)
    return starts


def _pace(arc: Arc, x: Array) -> float:
    """How many of the time constants at x fit into the span; infinite where it is undefined."""
    w, t = np.append(x, arc.middle), arc.span / 2
    found = stage_slopes(arc, w[None], np.array([t]), or_one(np.append(w, t)))
    slopes = np.abs(found.jacobian[0, : x.size, : x.size])
    if not np.isfinite(found.values.sum() + slopes.sum() + x.sum()):
        return np.inf
    return float(arc.span * np.abs(np.linalg.eigvals(slopes)).max())


def _drifted(arc: Arc, x: Array) -> Array:
    """Roughly where the arc ends under its middle control."""
    a, step = arc.middle, arc.span / _STEPS
    for t in step * (np.arange(_STEPS) + 0.5):
        x = x + step * np.array(arc.stage.values([*x, *a, t, *arc.constants])[: x.size], float)
    return x
