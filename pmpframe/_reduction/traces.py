"""Trace an arc's functions, and afterwards hold those traces against the user's own code."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._base.arguments import Array
from .._base.curve import interpolate
from .._base.small import beside
from .._calculus import refuting
from .._calculus.calls import Undefined
from .._calculus.recording import Controls, Setting
from .._calculus.refuting import Pointwise
from .._calculus.traced import Function
from .._calculus.tracing import differentiable
from .._form.trajectory import Visited
from .._statement.controls import ControlSet
from .layout import Layout
from .repeats import Part

# What a solve has shown to be wrong, by a phase's prefix and a name. That is a part's, whose
# functions then become black boxes; or AFFINE, if outside code is not so in the controls after all;
# or ROOT, which alone has a value: the anchors of the algebraic variables' right root. SETTLED says
# that those are from a whole solve, and change no more.
Refuted = Mapping[str, Any]
AFFINE, ROOT, SETTLED, ALGEBRAIC = "affine", "root", "settled", "algebraic"
# How far from a solution, as shares of each variable's size, a trace must not be falsely undefined.
_NEAR, _FAR = (1e-2,), (1e-2, 1e-1, 1.0)


class Traces:
    """Those of the arc with this `layout` and these `controls`, by the name of their part.

    `told` is shared by all phases, so that a problem gets one warning. Making it gives the layout
    its `elimination`.
    """

    def __init__(self, layout: Layout, controls: ControlSet, refuted: Refuted, told: set[str]):
        self._layout, self._controls, self._told = layout, controls, told
        self._prefix, self._refuted = layout.outline.prefix, refuted
        self.known: dict[str, tuple[Function, Pointwise]] = {}
        if ALGEBRAIC in layout.users:
            from .elimination import Elimination  # It needs SciPy.

            lessons = self._is_refuted(ALGEBRAIC), refuted.get(self._prefix + ROOT)
            layout.elimination = Elimination(
                layout.outline, layout.users[ALGEBRAIC], told, *lessons
            )

    def _is_refuted(self, name: str) -> bool:
        return self._prefix + name in self._refuted

    def _steered(self, part: str) -> Controls:
        """The controls among the inputs of this part."""
        layout, controls = self._layout, self._layout.outline.problem.controls
        first = layout.held.start if layout.is_held else len(layout.states)
        count = controls.size * (layout.is_held or part == "stage")
        return list(zip(range(first, first + count), controls.lower, controls.upper, strict=False))

    def add(self, part: str, pointwise: Pointwise, variables: int, probes: Array) -> Function:
        """Trace it."""
        layout, controls = self._layout, self._steered(part)
        if layout.elimination and layout.elimination.steered.any() and not layout.is_held:
            with suppress(Undefined):  # On numbers, a z that is refused gives its own error.
                pointwise(probes[0])
        setting = Setting(probes, variables, layout.clock, len(layout.states), controls)
        function = differentiable(pointwise, setting, self._told, self._is_refuted(part))
        if part == "stage" and not (layout.is_held or self._is_refuted(AFFINE)):
            refuting.trust_affinity(function, controls, probes)
        self.known[part] = function, pointwise
        return function

    def refuted(self, visited: Visited, events: Sequence[Part], converged: bool) -> set[str]:
        """What differs from the user's functions at these points, or near them.

        A solve that has not `converged` may have been kept out of a region that lies further off.
        Raises `ProblemError` if a Jacobian that the user has given is wrong.
        """
        found = set()
        for part, trace in self.known.items():
            path, inside = self._path(part, visited, events)
            refuting.require_right_jacobians(trace[0], path)
            if not refuting.stays_affine(trace[0], self._steered(part), path):
                found.add(AFFINE)
            if self._is_refuted(part):
                continue
            holds = refuting.holds_along(*trace, path, inside)
            if holds and part in ("stage", "junction") and trace[0].may_be_undefined:
                reach = self._reach(path, trace[0].variables, converged)
                holds = refuting.holds_beside(*trace, path, *reach)
            found |= set() if holds else {part}
        if (own := self._layout.elimination) and not self._is_refuted(ALGEBRAIC):
            path = own.along(self._layout, visited)
            refuting.require_right_jacobians(own.function, path)
            inside = visited.t < self._layout.span
            if not refuting.holds_along(own.function, own.pointwise, path, inside):
                found.add(ALGEBRAIC)
        return {self._prefix + name for name in found}

    def _path(self, part: str, visited: Visited, events: Sequence[Part]) -> tuple[Array, Array]:
        """The part's inputs, and whether each lies where the function must be defined too."""
        (y, a, t, last, delta), span = visited, self._layout.span
        constants = np.array(list(self._layout.constants.values()))
        # A look-up may end with the horizon, so there the trace may outlast the function.
        inside = (t < span) & (part == "stage")
        if part == "junction":
            return beside(1, last, np.array([span]), constants), inside
        if part == "stage":
            return beside(len(t), y[:, : last.size], a, t[:, None], constants), inside
        if event := next((own for own in events if own.name == part), None):
            x, own = interpolate(t, y[:, : last.size], event.times), event.own_times
            return beside(len(x), x, np.zeros(1), own[:, None], constants), np.ones(len(x), bool)
        return beside(len(t), y, t[:, None], constants, np.array([delta])), inside

    def _reach(self, path: Array, variables: int, converged: bool) -> tuple[Array, Array]:
        """The moves and the bounds for `holds_beside`."""
        sizes, bounds = np.abs(path).max(axis=0), np.full((2, path.shape[1]), [[-np.inf], [np.inf]])
        sizes[variables:] = 0.0
        own = slice(len(self._layout.states), variables)
        if variables > own.start:
            bounds[:, own] = self._controls.lower, self._controls.upper
        return np.outer(_NEAR if converged else _FAR, sizes), bounds
