"""Each kind of constraint as rows: along an arc, where they are ≤ 0, or at its junction.

A new kind of constraint is one more `Group` here. Its rows are then scaled, enforced, estimated
and named in messages, and its multipliers can be read under its `argument`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._base.arguments import Array
from .._statement.parts import state_limits
from .inputs import Inputs
from .layout import Layout


class Row(NamedTuple):
    """`sign` × (entry `entry` of a quantity − `level`)."""

    entry: int
    sign: float = 1.0
    level: float = 0.0


class Group(NamedTuple):
    """The rows made of one `quantity`, which has `size` entries and comes from one `argument`."""

    argument: str
    size: int
    quantity: Callable[[Inputs], Any]
    rows: list[Row]

    def values(self, inputs: Inputs) -> list[Any]:
        """The rows at one point."""
        found = self.quantity(inputs)
        moved = (
            (found[entry] - level if level else found[entry], sign)
            for entry, sign, level in self.rows
        )
        return [value if sign > 0 else -value for value, sign in moved]

    def names(self, prefix: str) -> list[str]:
        """What messages call each row."""
        return [f"{prefix}{self.argument}[{row.entry}]" for row in self.rows]

    def multipliers(self, of_rows: Array) -> Array:
        """The quantity's multipliers (..., size), from those of the rows (..., k)."""
        found = np.zeros((*of_rows.shape[:-1], self.size))
        for column, (entry, sign, _) in enumerate(self.rows):
            found[..., entry] += sign * of_rows[..., column]
        return found


def along(layout: Layout) -> list[Group]:
    """The path constraints. Equalities come last, each as h ≤ 0 and then −h ≤ 0."""
    problem = layout.outline.problem
    limits = [] if problem.state_bounds is None else between(*state_limits(problem, layout.size))
    roots = []
    if (own := problem.algebraic) is not None:
        rows = between(own.lower, own.upper)
        roots.append(Group("algebraic", own.guess.size, lambda inputs: inputs.z, rows))
    return [
        _called(layout, "path_constraints", (1.0,)),
        Group("state_bounds", layout.size, lambda inputs: inputs.x, limits),
        *roots,
        _called(layout, "path_equalities", (1.0, -1.0)),
    ]


def equal_at_end(layout: Layout) -> list[Group]:
    """The junction's targets that must be zero."""
    integrals = enumerate(layout.outline.problem.integrals)
    rows = [Row(i, 1.0, each.lower) for i, each in integrals if each.lower == each.upper]
    return [_called(layout, "terminal_constraints", (1.0,)), _of_integrals(layout, rows)]


def below_at_end(layout: Layout) -> list[Group]:
    """The junction's targets that must be at most zero."""
    integrals = layout.outline.problem.integrals
    rows = between([each.lower for each in integrals], [each.upper for each in integrals])
    return [_called(layout, "terminal_inequalities", (1.0,)), _of_integrals(layout, rows)]


def _called(layout: Layout, role: str, signs: tuple[float, ...]) -> Group:
    size = layout.users[role].size or 0 if role in layout.users else 0
    rows = [Row(i, sign) for i in range(size) for sign in signs]
    return Group(role, size, lambda inputs: inputs.call(role), rows)


def _of_integrals(layout: Layout, rows: list[Row]) -> Group:
    count = len(layout.outline.problem.integrals)
    return Group("integrals", count, lambda inputs: inputs.integrals, rows)


def between(lower: Any, upper: Any) -> list[Row]:
    """A row for each finite bound, unless the two are equal."""
    return [
        Row(i, sign, float(level))
        for i, (low, high) in enumerate(zip(lower, upper, strict=True))
        for sign, level in ((-1.0, low), (1.0, high))
        if math.isfinite(level) and low < high
    ]
