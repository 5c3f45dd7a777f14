"""Which operands can be moved together, so that differences need few calls."""

from __future__ import annotations

import numpy as np

from ..._base.arguments import Array


def coloured(pattern: Array, chosen: Array) -> Array:
    """Groups (c, k) of the `chosen` columns of a pattern (r, k), of which none has two in a row.

    That is Curtis, Powell and Reid's grouping, with the fullest columns first.
    """
    groups: list[Array] = []
    rows: list[Array] = []
    for j in np.argsort(-pattern.sum(axis=0), kind="stable"):
        if not (chosen[j] and pattern[:, j].any()):
            continue
        place = next((g for g, own in enumerate(rows) if not (own & pattern[:, j]).any()), None)
        if place is None:
            groups.append(np.zeros(len(chosen), bool))
            rows.append(np.zeros(len(pattern), bool))
        groups[-1 if place is None else place][j] = True
        rows[-1 if place is None else place] |= pattern[:, j]
    return np.array(groups, bool).reshape(-1, len(chosen))


def cover(pattern: Array) -> Array:
    """Few rows (k,) of a symmetric pattern (k, k), from which its symmetry gives all the rest."""
    found = pattern.diagonal().copy()
    while (left := pattern & ~found & ~found[:, None]).any():  # Each round adds a row.
        found[left.sum(axis=1).argmax()] = True
    return found
