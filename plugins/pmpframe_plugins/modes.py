"""The recipes: the paper's three, and `interior`."""

import math
from collections.abc import Sequence
from typing import Any

import attrs

from pmpframe import Box, FiniteSet, Problem, SolverBuilder
from pmpframe.plugin import Start, Strategy, is_plain

from .strategies.continuation import Geometric

# The paper's starts come after so many of the solver's own, which are cheaper.
_CHEAP_STARTS = 3


def _is_hamiltonian(problem: Problem) -> bool:
    return problem.dynamics is None and problem.hamiltonian is not None and not problem.samples


def _searching_oracle(problem: Problem) -> Any:
    if _is_hamiltonian(problem):
        from .oracles.tangent import Tangent

        return Tangent()
    if isinstance(problem.controls, FiniteSet):
        return "enumeration"
    # A held control is none of the oracle's, which sees a pinned one instead.
    return "box" if isinstance(problem.controls, Box) or problem.hold else "convex"


def _has_path_limits(problem: Problem) -> bool:
    return problem.path_constraints is not None or problem.state_bounds is not None


def _scheme(problem: Problem) -> str:
    """Gauss has the higher order. Radau copes with touching points, singular arcs and jolts."""
    if problem.hold or problem.samples:
        return "radau"
    controls = problem.controls
    bounded = any(map(math.isfinite, [*controls.lower.tolist(), *controls.upper.tolist()]))
    return (
        "radau"
        if _has_path_limits(problem) or (bounded and _smoother(problem) != "soft-min")
        else "gauss"
    )


def _smoother(problem: Problem) -> str:
    if _is_hamiltonian(problem):
        return "exact" if problem.smoothed_hamiltonian is None else "analytic"
    if not isinstance(problem.controls, FiniteSet):
        return "barrier"
    # A mixture is several times quicker. But with three controls or more its shares lie on a face,
    # along which round-off hides the curvature at a small δ. Switching times then lose digits.
    is_on_off = len(problem.controls.points) == 2
    return (
        "mixture" if is_on_off or _has_path_limits(problem) or not is_plain(problem) else "soft-min"
    )


def _first_choice(smoother: str) -> Any:
    """Only the trace can tell whether a soft minimum will do."""
    if smoother != "soft-min":
        return smoother
    from .smoothers.barrier.mixture import UnlessKinked

    return UnlessKinked()


def _interior_point(starts: Sequence[Start]) -> Strategy:
    return Strategy(starts, Geometric(ceiling=1.0))


def _published(starts: Sequence[Start]) -> Strategy:
    """The paper's, for smoothers whose control follows from the costate."""
    from .strategies.starts import HorizonContinuation, LargerDelta, Riccati

    own = LargerDelta(), HorizonContinuation(), Riccati()
    return Strategy(
        (*starts[:_CHEAP_STARTS], *own, *starts[_CHEAP_STARTS:]),
        Geometric(ceiling=1e3),
        residual_search=True,
        adaptive_scaling=False,
    )


@attrs.frozen
class Interior:
    """Barrier, Gauss collocation and an error budget: many digits, from no guess."""

    rtol: float = 1e-6
    atol: float = 1e-9

    def priority(self, problem: Problem, per_layer: bool) -> float:
        """First choice, unless the paper's per-layer tolerances are given."""
        return 0.5 if per_layer else 10.0

    def compose(self, builder: SolverBuilder, problem: Problem) -> SolverBuilder:
        """See `Mode`."""
        return (
            builder.oracle(_searching_oracle(problem))
            .smoother(_first_choice(_smoother(problem)))
            .scheme(_scheme(problem))
            .linear_solver("banded")
            .refinement("error-budget")
            .step("compiled")
        )

    def strategy(self, starts: Sequence[Start], lifted: bool) -> Strategy:
        """See `Strategic`. With a soft minimum it borrows the paper's."""
        return _interior_point(starts) if lifted else _published(starts)


@attrs.frozen
class PaSoftmin:
    """The paper's general mode: a bundle of planes under a soft minimum. First order."""

    rtol: float = 1e-2
    atol: float = 1e-3
    _smoother = "soft-min"

    def priority(self, problem: Problem, per_layer: bool) -> float:
        """It needs nothing from the user."""
        return 1.0

    def compose(self, builder: SolverBuilder, problem: Problem) -> SolverBuilder:
        """See `Mode`."""
        supplied = problem.minimizer is not None and is_plain(problem)
        return (
            builder.oracle("closed-form" if supplied else _searching_oracle(problem))
            .smoother(self._smoother)
            .scheme("symplectic-euler")
            .linear_solver("banded")
            .refinement("overload-ratio")
        )

    def strategy(self, starts: Sequence[Start], lifted: bool) -> Strategy:
        """See `Strategic`. If the user has named a barrier, it borrows that of `Interior`."""
        return _interior_point(starts) if lifted else _published(starts)


@attrs.frozen
class AnalyticSmoothing(PaSoftmin):
    """The paper's mode for a Hamiltonian that the user has smoothed."""

    _smoother = "analytic"

    def priority(self, problem: Problem, per_layer: bool) -> float:
        """It needs `smoothed_hamiltonian`, and giving that says that H itself is not smooth."""
        return 3.0 * (problem.smoothed_hamiltonian is not None and is_plain(problem))


@attrs.frozen
class ExactSmooth(PaSoftmin):
    """The paper's mode for a Hamiltonian that is smooth as it is."""

    _smoother = "exact"

    def priority(self, problem: Problem, per_layer: bool) -> float:
        """It is picked when `hamiltonian` is given."""
        return 2.0 * (problem.hamiltonian is not None and is_plain(problem))
