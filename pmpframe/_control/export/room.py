"""What the library's `open` and `pmp_find_pattern` find, for an install that has not built it.

An export states both, and a test holds them to the library's own.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._calculus.listing import CODES
from ..._engine.equations.compiled.problem import STAGES
from ..blueprint import Blueprint


def pattern_of(plan: Any, states: int) -> dict[str, Any]:
    """The fields of a `pmp_pattern`, by Markowitz's rule."""
    on, left, order = np.eye(states, dtype=bool), list(range(states)), []
    own = [[j for j in row if j < states] for row in plan.slopes]
    for a in range(states):
        on[a, own[a]] = True
    while left:
        part = on[np.ix_(left, left)]
        order.append(
            pivot := left.pop(int(((part.sum(axis=0) - 1) * (part.sum(axis=1) - 1)).argmin()))
        )
        on[np.ix_(left, left)] |= np.outer(on[left, pivot], on[pivot, left])
    blocks = [(a, b) for a in order for b in order if on[a, b]]
    place = {block: i for i, block in enumerate(blocks)}
    first = [place[a, next(b for b in order if on[a, b])] for a in range(states)]
    starts = np.cumsum([0, *map(len, plan.slopes)])[:-1]
    links = (
        len(row) - len(of_x) > 1
        for row, of_x in list(zip(plan.slopes, own, strict=True))[states + 1 :]
    )
    return {
        "coupled": int(
            any(links) or any(states <= a < b for a, b in zip(*plan.bends, strict=True))
        ),
        "blocks": len(blocks),
        "split": starts + list(map(len, own)),
        "order": np.array(order),
        "first": np.array(first),
        "diagonal": np.array([place[a, a] for a in range(states)]),
        "end": first + on.sum(axis=1),
        "column": np.array([b for _, b in blocks]),
        "block": np.array(
            [place.get((a, b), 0) for a in range(states) for b in plan.slopes[a]], dtype=int
        ),
    }


def registers_of(plan: Any) -> int:
    """How many its tape writes."""
    return int(plan.tape[plan.tape[:, 0] != CODES.split().index("output"), 1].max(initial=-1)) + 1


def _results(plan: Any) -> int:
    return int(plan.sizes[2] + sum(map(len, plan.slopes)) + len(plan.bends[0]) + len(plan.rates))


def _function_scratch(plan: Any) -> int:
    return int(STAGES * (sum(plan.sizes) + 1 + _results(plan) + registers_of(plan)))


def _of_points(
    plan: Any, layout: Any, d: int, batches: int, points: int, staged: bool
) -> tuple[int, int]:
    """What an arc's stages or a repeat's events take, and the scratch that they need."""
    pattern, m, rows = pattern_of(plan, d), len(layout.sizes), len(layout.give)
    unknowns, curvatures = 2 * d + m + 3 * rows, m ** (1 + pattern["coupled"])
    trial = STAGES * (unknowns + _results(plan) + d + m + rows + 1)
    aim = 8 * d + STAGES * (2 * rows + m)
    factors = STAGES * (rows + curvatures + staged * STAGES * pattern["blocks"])
    taken = batches * (2 * trial + STAGES * unknowns + aim + factors)
    taken += 2 * points * unknowns + 2 * d + 2 * rows + m
    barrier = STAGES * max(3 * (curvatures + rows) + 4 * m + 1, d + m)
    return taken, max(_function_scratch(plan), barrier)


def _of_links(d: int, m: int, q: int, widest: int, links: int) -> tuple[int, int, int]:
    """What the sweep takes, with q targets and the `widest` event; its remainder; its scratch."""
    controls, size = max(STAGES * m, widest), max(STAGES * (m + 1), widest) + d + q
    factors = 1 + q * (d + 3) + (d + q + 1) * (d + q)
    factors += (links + 1) * (d * (size - q) + (size + 1) * size)
    lead = controls + d + q + 1
    scratch = max((9 * d + 2 * size + 4) * size + d, 6 * (d + m) + 4 * q)
    return factors + links * controls, (links + 1) * (lead + d) + lead + q, scratch


def room_of(blueprint: Blueprint) -> int:
    """The numbers in its workspace, with one lane. That has two trials and two plans."""
    terms = blueprint.terms
    assert terms.events is not None
    repeats, (inequalities, _, targets, _) = terms.events[0], terms.end
    d, m, q, n = len(terms.states[0]), len(terms.layout.sizes), len(targets), len(terms.mesh[1])
    links, widest = (
        n + sum(own.count for own in repeats),
        max(len(own.layout.sizes) for own in repeats),
    )
    parts = [_of_points(terms.stage, terms.layout, d, n, STAGES * n, True)]
    parts += [_of_points(*own[:2], d, len(own.steps), own.count, False) for own in repeats]
    sweep, remainder, scratch = _of_links(d, m, q, widest, links)
    scratch = max(
        scratch, _function_scratch(terms.junction) + 2 * (q + 2), *(own[1] for own in parts)
    )
    nodes = 5 * ((links + 1) * 2 * d + q + inequalities)
    # Each repeat has the places of a junction too.
    ends = 2 * ((2 + q) * (d + 1) + d * d + q + 1) + q + len(repeats) * (2 * d * d + 10 * d + 6)
    data = len(blueprint.first_store) + 2 * len(terms.layout.give) + STAGES * n
    data += 2 * d - len(terms.states[3]) + q
    shared = max(remainder + scratch, _function_scratch(blueprint.derive))
    return sum(own[0] for own in parts) + sweep + nodes + ends + data + shared
