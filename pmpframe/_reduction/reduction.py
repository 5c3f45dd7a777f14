"""A problem in the standard form."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.arguments import Array
from .._base.errors import ProblemError
from .._form.arc import Chain
from .._form.trajectory import Visited
from .._statement.phases import Statement, phases_of
from .functions import Functions
from .layout import HORIZON, layouts
from .outline import ends_of
from .pin import Pin
from .traces import ROOT, SETTLED, Refuted
from .unkinking import Restatement, restated, restatement

# Times that differ by this share of the whole are the same.
_SAME_TIME = 1e-9


class Reduction:
    """Checks and traces a problem. Raises `ProblemError` if one of its functions is faulty.

    What an earlier solve has `refuted` is done otherwise.
    If `unkinked`, phases are restated as in `unkinking.py`. A `pin` applies to one of them.
    For `recedes`, see `Layout`.

    Attributes:
        chain: the standard form.
        layouts: where the user's numbers are on each arc.
        functions: what each arc's functions are made of.
    """

    def __init__(
        self,
        problem: Statement,
        refuted: Refuted | None = None,
        unkinked: bool = False,
        pin: Pin | None = None,
        recedes: bool = False,
    ) -> None:
        self.problem, self._refuted, self._told = problem, refuted or {}, set[str]()
        self._pin, self._recedes = pin, recedes
        plain = [Restatement(None, [])] * len(phases_of(problem))
        self._reduce(plain)
        if unkinked:
            pairs = zip(self.chain.arcs, self.layouts, strict=True)
            if (needs := [restatement(arc, own.first, recedes) for arc, own in pairs]) != plain:
                self._reduce(needs)

    def _reduce(self, needs: Sequence[Restatement]) -> None:
        heights = [each.heights for each in needs]
        self.layouts = layouts(self.problem, heights, self._pin, self._recedes)
        self.functions, arcs = [], []
        for k, (layout, own) in enumerate(zip(self.layouts, needs, strict=True)):
            after = self.layouts[k + 1] if k + 1 < len(needs) else None
            self.functions.append(Functions(layout, after, self._refuted, self._told, own.controls))
            arcs.append(restated(self.functions[-1].arc(k, len(needs)), own, layout.outline.prefix))
        start = self.layouts[0].first
        self.chain = Chain(start[: arcs[0].given], tuple(arcs))

    def refuted(self, visits: Sequence[Visited], converged: bool = True) -> dict[str, Any]:
        """What these points of each arc show to be wrong, if that is news; see `Refuted`."""
        # Until the roots are right, no trace has one value at each point.
        if SETTLED not in self._refuted and (found := self.other_roots(visits)):
            return found | {SETTLED: None}
        pairs = zip(self.functions, visits, strict=True)
        return {name: None for own, visited in pairs for name in own.refuted(visited, converged)}

    @property
    def needs_anchors(self) -> bool:
        """Whether some root is followed from the start alone, and may go astray."""
        owns = (layout.elimination for layout in self.layouts)
        is_followed = any(not group.is_solved for own in owns if own for group in own.groups)
        return is_followed and not any(name.endswith(ROOT) for name in self._refuted)

    def other_roots(self, visits: Sequence[Visited]) -> dict[str, Any]:
        """The anchors that lead one root through these points, for each phase that has others."""
        found, before = {}, None
        for k, (layout, visited) in enumerate(zip(self.layouts, visits, strict=True)):
            if (own := layout.elimination) is None:
                before = None
                continue
            from .rooting import rerooted

            # A later phase was anchored where it would start if no state had moved before it.
            start = own.stated.guess if k else None
            if (
                before is not None
                and before[0] is own.stated
                and not self.layouts[k - 1].outline.reset
            ):
                start = before[1]
            points, name = own.along(layout, visited), layout.outline.prefix + ROOT
            if (other := rerooted(own, points, start)) is not None:
                found[name] = points = other
            before = own.stated, points[-1, own.own]
        return found

    def objection(self, visits: Sequence[Visited], converged: bool) -> tuple[str, str] | None:
        """A status and a message, if the model has broken down among these points."""
        for layout, visited in zip(self.layouts, visits, strict=True):
            if (own := layout.elimination) is not None:
                from .rooting import first_break

                if found := first_break(own, own.along(layout, visited), converged):
                    return "singular", found.message
            dual, t = layout.outline.legendre, layout.time(visited.last, visited.t)
            if dual and (why := dual.convexity(visited.y, t)):
                return "not-minimal", why
        return None

    @property
    def advice(self) -> str:
        """What in the statement may be why Newton's method has failed, as a sentence."""
        outline = self.layouts[0].outline
        is_rough = outline.legendre and outline.legendre.has_kinks
        if is_rough and outline.problem.smoothed_hamiltonian is None:
            return "If hamiltonian has a kink in p, give smoothed_hamiltonian too."
        return ""

    def meshes(self, mesh: int | Array) -> list[Array]:
        """Each arc's nodes, from a count of intervals for each, or from times since the start."""
        spans = [layout.span for layout in self.layouts]
        if isinstance(mesh, int):
            return [np.linspace(0.0, span, mesh + 1) for span in spans]
        ends = np.array([ends_of(layout.outline.problem) for layout in self.layouts])
        ends -= ends[0, 0]
        total, fixed = ends[-1, 1], not any(HORIZON in layout.choices for layout in self.layouts)
        if fixed and abs(mesh[-1] / total - 1) > _SAME_TIME:
            raise ProblemError(f"The mesh ends at {mesh[-1]:g}. End it at the horizon, {total:g}.")
        nodes, found = mesh * (total / mesh[-1]), []
        for k, ((start, end), span) in enumerate(zip(ends, spans, strict=True)):
            # A node that is all but on a junction would leave a sliver beside it.
            after, before = _SAME_TIME * total * np.array([k > 0, k < len(spans) - 1])
            inside = nodes[:-1][(nodes[:-1] > start + after) & (nodes[:-1] < end - before)]
            found.append(np.concatenate([[0.0], (inside - start) * (span / (end - start)), [span]]))
        return found
