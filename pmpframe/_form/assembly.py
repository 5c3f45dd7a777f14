"""Where each arc of a chain starts, and its typical sizes, before anything is solved."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._base.arguments import Array
from .arc import Arc, Chain
from .first_scales import estimate_scales
from .scales import Scales


def first_look(
    chain: Chain, scales: Sequence[Scales] | None, guesses: Sequence[Array] | None
) -> tuple[list[Array], Sequence[Scales]]:
    """Each arc's first state, and `scales` or new ones. `guesses` replaces those of its choices."""
    guesses = guesses or [np.array([each.guess for each in arc.choices]) for arc in chain.arcs]
    starts = _at_rest(chain, guesses, [np.zeros(arc.states) for arc in chain.arcs])
    scales = scales or estimate_scales(chain.arcs, starts)
    if not all(each.all() for each in guesses):  # Only its scale can move a zero off its bound.
        starts = _at_rest(chain, guesses, [each.state for each in scales])
    return starts, scales


def passed_on(arc: Arc, x: Array, otherwise: Array | float) -> Array:
    """The states that the arc gives to the next if it ends at x, or `otherwise` where undefined."""
    if not arc.junction.onward:
        return np.zeros(0)
    outputs = arc.junction.function.values([*x, arc.span, *arc.constants])
    given = np.array(outputs[-arc.junction.onward :], dtype=float)
    return np.where(np.isfinite(given), given, otherwise)


def _at_rest(chain: Chain, guesses: Sequence[Array], sizes: Sequence[Array]) -> list[Array]:
    """Each arc's first state, if no state moves along the arcs before it."""
    starts, given = [], chain.start
    for arc, guess, size in zip(chain.arcs, guesses, sizes, strict=True):
        chosen = zip(arc.choices, guess, size[arc.given :], strict=True)
        starts.append(np.append(given, [choice.inside(*rest) for choice, *rest in chosen]))
        given = passed_on(arc, starts[-1], 0.0)
    return starts
