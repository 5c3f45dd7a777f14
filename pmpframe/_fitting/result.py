"""What `fit` returns."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from .._base.arguments import Array
from .._base.lazy import lazy
from .._results.solution import Solution
from .._statement.experiment import Experiment
from .errors import Errors

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A longer table shows only its ends.
_MOST_ROWS = 120


@attrs.frozen(eq=False, kw_only=True, repr=False, slots=False)
class Fit:
    """The least-squares estimates of a model's unknowns, with their errors.

    Attributes:
        parameters: by name, each in its own shape. An experiment's own unknowns are there too, as
            "experiments[0].heat" or "experiments[0].initial_state".
        standard_errors: shaped as `parameters`. They are zero for a given number, and infinite for
            those that are `undetermined` or `on_bound`.
        names: the unknowns, in the order of `covariance`: the fit's, then each experiment's.
        undetermined: the names of those that the data leave free, alone or with others.
        on_bound: the names of those that a bound holds. The others' errors take them as given.
        chi_square: Σ (residual / sigma)², with a sigma of 1 where none is given.
        error_estimate: the estimated distance from that to the true χ² of this minimum.
        degrees_of_freedom: the number of values, less that of the unknowns which they determine.
        residuals: for each experiment, its values less the model's, in its own shape and order.
        solutions: for each, the `Solution` of the fitted model, whose value is its part of χ².
        experiments: those that were fitted.
        status: "converged", or a word for why not.
        message: the same in a sentence.
        seconds: how long it took.
    """

    parameters: dict[str, Any]
    standard_errors: dict[str, Any]
    names: tuple[str, ...]
    undetermined: tuple[str, ...]
    on_bound: tuple[str, ...]
    chi_square: float
    error_estimate: float
    degrees_of_freedom: int
    residuals: tuple[Array, ...]
    solutions: tuple[Solution, ...]
    experiments: tuple[Experiment, ...]
    status: str
    message: str
    seconds: float
    _warnings: tuple[str, ...]
    _estimates: Array
    _errors: Errors
    _curves: tuple[tuple[Array, Array], ...]

    @property
    def converged(self) -> bool:
        """Whether `chi_square` is within the tolerance of a minimum's."""
        return self.status == "converged"

    @lazy
    def covariance(self) -> Array:
        """That of the unknowns in `names`, shape (P, P). An infinite error has an infinite row."""
        return self._errors.covariance()

    def plot(self) -> Figure:
        """Draw each output's data and curves, with its residuals below. Needs the `plot` extra."""
        from .drawing import drawn

        title = (
            f"χ² = {self.chi_square:.6g}"
            + (not self.converged) * f", NOT converged ({self.status})"
        )
        return drawn(self.experiments, self.residuals, self._curves, title)

    def __repr__(self) -> str:
        return f"<Fit {self.status}: {len(self.names)} unknowns, χ² = {self.chi_square:.8g}>"

    def __str__(self) -> str:
        notes = dict.fromkeys(self.undetermined, "not determined by the data")
        notes |= dict.fromkeys(self.on_bound, "on a bound")
        width = max(map(len, (*self.names, "unknown"))) + 2
        rows = [
            f"{name:<{width}}{estimate:>14.7g}{error:>16.3g}  {notes.get(name, '')}".rstrip()
            for name, estimate, error in zip(
                self.names, self._estimates, self._errors.deviations, strict=True
            )
        ]
        if len(rows) > _MOST_ROWS:
            rows[_MOST_ROWS // 2 : -_MOST_ROWS // 2] = ["..."]
        count = sum(int(np.isfinite(each.values).sum()) for each in self.experiments)
        verdict = (
            "converged" if self.converged else f"NOT converged ({self.status}). {self.message}"
        )
        scaled = "; errors scaled by the residuals" * (self.experiments[0].sigma is None)
        return "\n".join(
            [
                f"{'unknown':<{width}}{'estimate':>14}{'standard error':>16}",
                *rows,
                f"chi-square {self.chi_square:.8g} ± {self.error_estimate:.1e}, from {count} "
                f"values with {self.degrees_of_freedom} degrees of freedom{scaled}",
                f"{verdict} in {self.seconds:.3f} s" if self.converged else verdict,
                *(self._warnings if self.converged else ()),
            ]
        )
