"""A problem with what is known of its answer."""

from __future__ import annotations

from typing import Any

import attrs

from .._base.errors import ProblemError
from .._compose.builder import SolverBuilder
from .._protocols.refinement import Tolerances
from .._results.solution import Solution
from .._statement.phases import Statement


@attrs.frozen(eq=False)
class PaperRun:
    """The settings of one of the paper's runs. `builder` may be changed further."""

    builder: SolverBuilder
    tolerances: Tolerances


@attrs.frozen(eq=False, kw_only=True)
class Entry:
    """A problem of the gallery.

    Attributes:
        reference: its optimal value, found independently of this solver.
        accuracy: how far `reference` may be from the truth.
        other_minima: the values of other local minima, to a few digits.
        smooth: whether the optimal control is continuous and no state constraint is active.
        hard: whether it takes seconds, rather than milliseconds.
        atol: the absolute tolerance to ask for; it matters only where the value is near zero.
        about: what makes it interesting, and where it comes from.
        paper: the paper's settings, if the paper solves it.
    """

    name: str
    problem: Statement
    reference: float
    accuracy: float
    about: str
    other_minima: tuple[float, ...] = ()
    smooth: bool = False
    hard: bool = False
    atol: float = 1e-9
    paper: PaperRun | None = None

    def solve_as_published(self, **options: Any) -> Solution:
        """Solve with the paper's settings. `options` are `Solver.solve`'s."""
        if self.paper is None:
            raise ProblemError(f"The paper does not solve {self.name}. Use pmp.solve instead.")
        options = {"tolerances": self.paper.tolerances, **options}
        return self.paper.builder.build().solve(self.problem, **options)
