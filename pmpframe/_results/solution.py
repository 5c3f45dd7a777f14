"""The result of a solve: its record, and what can be done with it.

Each action imports its own module, so that a script pays only for those that it uses.
"""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import attrs

from .._base.errors import Error
from .._statement.phases import Statement
from .record import Record
from .summary import as_html, as_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .recovery.result import Recovery


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Solution(Record):
    """An extremal of a problem, with its value and how far that can be trusted.

    Lists that each phase has are joined in the order of the phases. A time on a junction belongs to
    the later phase. The control with its states, the gains and `state_error_estimate` take a few
    further solves, which are made when each is first read.

    Under the problem's dynamics, `control(t)` follows `state(t)`, keeps the constraints and costs
    `value`, each to the share 3√rtol. If it cannot be made to, reading it warns.

    Attributes:
        value: the optimal value, corrected by the signed error indicators.
        error_estimate: the estimated distance from `value` to this extremal's true value.
        errors: its shares by source: "time", "bundle", "smoothing" and "newton"; and "noise",
            if outside code has any.
        discrete_value: the value of the last discrete, smoothed problem.
        status: "converged", or a word for why not.
        message: the same in a sentence, with what to change.
        mode: the name of the mode that was used.
        second_order: "minimum", "saddle" or "unchecked".
        phases: one for each `Phase`, or just one. Each has its own times, mesh, trajectories,
            multipliers, violations and names, under the names that they have here.
        parameters: the problem's, by name, with the optimal value for each `Unknown`.
        parameter_gradient: the value's derivative in each parameter, by name. For an `Unknown` it
            is zero, unless that rests on a bound. It is NaN where it cannot be known, as for the
            time of a jump in an active constraint.
        initial_state_gradient: the same for the initial state, shape (d,). It is p at the start,
            if no function names `x0`.
        history: a record per outer iteration.
        seconds: how long the solve took.
        problem: what was solved; None if the solution was loaded from a file.
    """

    def recover(self, problem: Statement | None = None) -> Recovery:
        """Apply an admissible control to the true dynamics, accurately. See `Recovery`.

        A loaded solution needs its `problem`.
        """
        from .recovery.recover import recover

        return recover(self, problem or self.problem)

    def lower_bound(self) -> float:
        """A value that no control can beat, if the trace proves the problem convex; else −inf.

        It holds however poor the solution is. For one that has converged it is as a rule within two
        tolerances of `value`, which may take a few further solves. With `recover().cost` it
        brackets the optimum.
        """
        return self.phases[0].closer.lower_bound()

    def plot(
        self, states: Any = None, *, figure: Figure | None = None, label: str | None = None
    ) -> Figure:
        """Draw states, costates, controls and algebraic variables. Needs the `plot` extra.

        Up to six of a kind get a panel each, as their units differ; more share one. Bounds are
        dashed, junctions dotted, and the arcs on which a constraint is active are shaded.

        Args:
            states: the names or indices of those to show, with their costates; by default all.
            figure: an earlier one to draw onto, to compare solutions. Curves go by name.
            label: this solution's, in the title or the key.
        """
        from . import drawing

        return drawing.trajectories(self, states, figure, label)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file at exactly this path, atomically. `pmp.load` reads it."""
        from . import storage

        storage.save(self, path)

    def to_csv(self, path: str | os.PathLike[str], times: Any = None) -> None:
        """Write t, states, costates, controls and any algebraic variables at `times`.

        By default those are the nodes and 200 more. With several phases a column says which one a
        row is of, and the others go by name.
        """
        from . import tabular

        tabular.to_csv(self, path, times)

    def to_dataframe(self, times: Any = None) -> Any:
        """The rows of `to_csv` as a pandas DataFrame, with NaN for what a phase lacks.

        Needs the `pandas` extra.
        """
        from . import tabular

        return tabular.to_dataframe(self, times)

    def __repr__(self) -> str:
        return f"<Solution {self.status}: {self.value:.10g} ± {self.error_estimate:.1e}>"

    def __str__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)


def load(path: str | os.PathLike[str]) -> Solution:
    """Read a solution that `Solution.save` wrote. It needs none of the problem's code.

    Raises `ProblemError` for a file that is missing, cut short, foreign, from a newer release, or
    over 8 GiB unpacked.
    """
    from . import storage

    return Solution(**attrs.asdict(storage.read(path), recurse=False))


class ConvergenceError(Error):
    """A solve could not keep its promise. `solution` is the best that it reached."""

    def __init__(self, message: str, solution: Solution) -> None:
        super().__init__(message)
        self.solution = solution

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.solution)
