"""A control set as rows, for numbers and symbols alike."""

from __future__ import annotations

from typing import Any

from .._base.arguments import Array
from .._statement.controls import ControlSet, ConvexSet


class Faces:
    """The rows of a control set."""

    def __init__(self, controls: ControlSet) -> None:
        self._faces = [
            ([(j, slope) for j, slope in enumerate(face) if slope], limit)
            for face, limit in zip(*(part.tolist() for part in controls.slack_rows()), strict=True)
        ]
        self._radius = controls.radius if isinstance(controls, ConvexSet) else None
        bounds = enumerate(zip(controls.lower.tolist(), controls.upper.tolist(), strict=True))
        self._pinned = {i: lower for i, (lower, upper) in bounds if lower == upper}

    def __len__(self) -> int:
        return len(self._faces) + bool(self._radius)

    def pinned(self, a: Array) -> Array:
        """The controls, with each that has equal bounds at that value."""
        for i, value in self._pinned.items():
            a = a.copy()
            a[i] = value
        return a

    def rows(self, a: Array) -> list[Any]:
        """Their values."""
        rows = []
        for terms, limit in self._faces:
            height = 0.0
            for j, slope in terms:
                height = height + slope * a[j]
            rows.append(height - limit)
        if self._radius:
            rows.append((a @ a - self._radius**2) / (2 * self._radius))
        return rows
