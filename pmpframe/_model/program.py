"""The minimisation over the control at one point in time, with its inequalities spelled out."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.arguments import Array
from .._base.lazy import lazy
from .._base.small import beside
from .._calculus.function import Derivatives, stacked
from .._calculus.rounding import rounded
from .._calculus.tape import Tape
from .._calculus.traced import Function, traced
from .._form.arc import Arc
from .._form.scales import Scales
from .._form.walls import Wall
from .former_names import FormerNames
from .penalty import Penalty


class Program(FormerNames):
    """Minimise p·f + ℓ over u subject to k rows c(x, u, t) ≤ 0, for smoothers with multipliers.

    u is the control, followed by one height for each kink that was lifted out of the cost. The
    rows are the model's penalized ones, then the control set's, then two for each kink, then
    one for each of the model's fences. All but the first kind must hold strictly.

    Attributes:
        kinks: the number of heights in u.
        row_scales: typical sizes of the rows, shape (k,); of the heights too, for their rows.
    """

    def __init__(
        self,
        arc: Arc,
        constants: Array,
        scales: Scales,
        span: float,
        walls: Sequence[Wall],
        fences: Sequence[Wall],
        held: tuple[Penalty, float],
        bands: tuple[float, ...] = (),
    ) -> None:
        self._bands = bands
        self._arc, self._constants, self.kinks = arc, constants, arc.kinks
        self._typical = np.concatenate([scales.state, scales.control, scales.kinks, [span]])
        self._walls, self._fences, (self._penalty, self._delta) = walls, fences, held
        self.row_scales = scales.rows
        if self.kinks:
            self.row_scales = np.append(scales.rows, np.repeat(scales.kinks, 2))
        if fences:
            self.row_scales = np.append(self.row_scales, scales.state[[f.state for f in fences]])

    @property
    def sizes(self) -> Array:
        """Typical sizes of (x, u)."""
        return self._typical[:-1]

    @property
    def cones(self) -> list[int]:
        """The rows of those kinks that are norms."""
        norms = self._arc.unkinked.norms if self._arc.unkinked else []
        return [self._arc.rows + 2 * k + side for k in norms for side in (0, 1)]

    @lazy
    def controlled(self) -> Array:
        """Whether each row depends on u, shape (k,)."""
        degrees = self._arc.control_degrees[self._arc.states + 1 :]
        return np.array(degrees + [1] * 2 * self.kinks + [0] * len(self._fences), dtype=bool)

    @property
    def state_bounds(self) -> list[int]:
        """The rows that the solver keeps the states inside. A step leaves a tenth of their room."""
        count = len(self.row_scales)
        return [wall.row for wall in self._walls] + list(range(count - len(self._fences), count))

    @property
    def equalities(self) -> list[int]:
        """The rows that come in pairs, h ≤ 0 and −h ≤ 0, and so have no inside."""
        return [row + side for row in self._arc.equalities.tolist() for side in (0, 1)]

    @property
    def paths(self) -> int:
        """How many rows, from the first, are path constraints."""
        return self._arc.paths

    @lazy
    def function(self) -> Function:
        """(x, u, t, constants) ↦ (f, ℓ, c)."""
        own = _rounded(self._arc, self._bands) if self._bands else self._arc.lifted
        return _fenced(own, self._fences) if self._fences else own

    @lazy
    def is_fed(self) -> bool:
        """Whether that has constants that differ from point to point."""
        return self.function.is_fed

    def fed(self, x: Array, inner: Array, t: Array) -> Array:
        """The constants of what is compiled of that, where each row of `inner` begins with u."""
        if not self.function.is_fed:
            return self._constants
        w = beside(len(t), x, inner[:, : self.function.variables - x.shape[1]])
        return self.function.fed(w, t, self._constants)

    @property
    def settling_plan(self) -> Any:
        """The C library's plan of that with no slopes in x, or None if it cannot settle on it."""
        function, d = self.function, self._arc.states
        return None if function.feeds_on(d) else function.plan(d)

    def settled(
        self, layout: Any, at: tuple[Array, Array, Array], inner: Array
    ) -> tuple[Array, Array] | None:
        """The shipped barrier's `settle` at (p, x, t) by the C library, or None if that cannot."""
        plan = self.settling_plan
        return plan and plan.settled(layout, self.fed(at[1], inner, at[2]), *at, inner)

    def extend(self, x: Array, a: Array, t: Array) -> Array:
        """u for the controls a (n, m): each height lies on its kink. Shape (n, m + kinks)."""
        if self._arc.unkinked is None:
            return a
        heights = self._arc.unkinked.heights.replay([*x.T, *a.T, t, *self._constants])
        return np.column_stack([a, *heights])

    def derivatives(
        self, x: Array, u: Array, t: Array, weights: Array, *, only_control: bool = False
    ) -> Derivatives:
        """The outputs (f, ℓ, c) in w = (x, u), with `weights` (n, d + 1 + k) in the Hessian."""
        w, first = beside(len(t), x, u), x.shape[1]
        return self.function.derivatives(
            w, t, self._constants, weights, self._typical, first * only_control
        )

    def rows(self, x: Array, a: Array, t: Array) -> Array:
        """c (n, k) at the controls a (n, m). The rows of the kinks are left zero."""
        outputs = self._arc.stage.values([*x.T, *a.T, t, *self._constants])[x.shape[1] + 1 :]
        fences = [sign * (x[:, i] - level) for _, i, sign, level in self._fences]
        return stacked([*outputs, *[0.0] * (2 * self.kinks), *fences], t.shape)


def _rounded(arc: Arc, bands: tuple[float, ...]) -> Function:
    """The arc's lifted function, with its `corners` rounded over these half widths."""
    if (key := ("rounded", bands)) not in arc.known:
        assert arc.corners is not None
        own, widths = arc.lifted, dict(zip(arc.corners.places, bands, strict=True))
        tape = rounded(own.tape, own.variables + 1 + own.constants, arc.corners.outputs, widths)
        arc.known[key] = traced(tape, own.variables, own.constants)
    return arc.known[key]


def _fenced(function: Function, fences: Sequence[Wall]) -> Function:
    """With an output for each fence."""
    nodes, outputs = list(function.tape.nodes), list(function.tape.outputs)
    for _, i, sign, level in fences:
        both = len(nodes), len(nodes) + 1
        nodes += [("input", (i,)), ("constant", (float(level),))]
        nodes.append(("subtract", both if sign > 0 else both[::-1]))
        outputs.append(len(nodes) - 1)
    return traced(Tape(nodes, tuple(outputs)), function.variables, function.constants)
