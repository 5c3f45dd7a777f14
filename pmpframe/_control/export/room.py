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


def room_of(blueprint: Blueprint) -> int:
    """The numbers in its workspace, with one lane."""
    terms = blueprint.terms
    assert terms.events is not None
    repeats, (inequalities, _, target_scales, _) = terms.events[0], terms.end
    d, q, n = len(terms.states[0]), len(target_scales), len(terms.mesh[1])
    links = n + sum(own.count for own in repeats)
    widest = max(len(own.layout.sizes) for own in repeats)
    m, ends = len(terms.layout.sizes), (links + 1) * 2 * d + q + inequalities
    used, spare = max(STAGES * m, widest), max(STAGES * (m + 1), widest) + d
    trial, direction, plan, aim, factors = (
        ends + (2 + q) * (d + 1) + d * d + q + 1,
        ends + links * used,
        ends,
        q,
        0,
    )
    scratch = [_function_scratch(terms.junction) + 2 * (q + 2), 6 * (d + m) + 4 * q]
    scratch.append((9 * d + 2 * (spare + q) + 4) * (spare + q) + d)
    rest = (
        len(blueprint.first_store)
        + 2 * len(terms.layout.give)
        + STAGES * n
        + 2 * d
        - len(terms.states[3])
        + q
    )
    parts = [
        (terms.stage, terms.layout, n, STAGES * n),
        *((*own[:2], len(own.steps), own.count) for own in repeats),
    ]
    for k, (function, layout, batches, points) in enumerate(parts):
        pattern, controls, rows = pattern_of(function, d), len(layout.sizes), len(layout.give)
        unknowns, curvatures = 2 * d + controls + 3 * rows, controls ** (1 + pattern["coupled"])
        trial += batches * STAGES * (unknowns + _results(function) + d + controls + rows + 1)
        trial += bool(k) * (4 * d + d * d + 3)
        direction += batches * STAGES * unknowns + bool(k) * 2 * d
        plan += points * unknowns
        aim += 2 * d + batches * (8 * d + STAGES * (2 * rows + controls))
        factors += batches * STAGES * (rows + curvatures + (not k) * STAGES * pattern["blocks"])
        scratch += [
            _function_scratch(function),
            STAGES * (3 * (curvatures + rows) + 4 * controls + 1),
        ]
        scratch.append(STAGES * (d + controls))
        rest += 2 * rows + controls
    factors += (
        1
        + q * (d + 3)
        + (d + q + 1) * (d + q)
        + (links + 1) * (d * spare + (spare + q + 1) * (spare + q))
    )
    lead = used + d + q + 1
    remainder = (links + 1) * (lead + d) + lead + q
    shared = max(remainder + max(scratch), _function_scratch(blueprint.derive))
    return int(2 * (trial + plan) + direction + aim + factors + shared + rest)
