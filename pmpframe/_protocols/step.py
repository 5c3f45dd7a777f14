"""The step: all the arithmetic of Newton's method, behind a few coarse calls.

    step.evaluate(problem, iterate) → Trial
    step.factorize(trial, regularization) → Factorization → Direction → the next Trial

The equations are those of docs/method.md. Sizes and curvatures are scaled: a state by its entry in
`model.scales.state`, a cost by `model.scales.cost`, and a costate by their ratio.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeAlias, runtime_checkable

from .._base.arguments import Array
from .._model.model import Model
from .components import LinearSolver, Scheme, Smoother


class ArcIterate(NamedTuple):
    """Newton's unknowns on one phase and at its end. An iterate is a tuple with one for each.

    Attributes:
        nodes: y, shape (N + 1, 2d). With `hold` or `samples`, one more comes before each event.
        stages: y, shape (N, s, 2d).
        inner: the smoother's own, shape (N s, k).
        multipliers: those of the constraints at the end, shape (q,).
        slacks: those of the last of these, which are inequalities.
        events: the barrier's unknowns (K, k) at the events of each junction that repeats.
    """

    nodes: Array
    stages: Array
    inner: Array
    multipliers: Array
    slacks: Array
    events: tuple[Array, ...] = ()


Iterate: TypeAlias = tuple[ArcIterate, ...]


class DiscreteArc(Protocol):
    """One phase of a `DiscreteProblem`."""

    @property
    def model(self) -> Model:
        """Its functions, scales and constraints."""

    @property
    def smoother(self) -> Smoother:
        """Prepared, and at the present δ."""

    @property
    def scheme(self) -> Scheme:
        """Its discretisation."""

    @property
    def mesh(self) -> Array:
        """The node times, shape (N + 1,)."""


class DiscreteProblem(Protocol):
    """The equations on one mesh at one δ. Nothing in it changes while Newton solves them."""

    @property
    def arcs(self) -> Sequence[DiscreteArc]:
        """The phases in order."""

    @property
    def linear_solver(self) -> LinearSolver:
        """The one that the user or the mode has chosen."""


class Regularization(NamedTuple):
    """What is added to Newton's equations, in scaled units. The default adds nothing.

    Attributes:
        shift: curvature in all states and controls.
        singular_weight: the weight of the singular-arc penalty, which is part of the cost.
        proximal: curvature in the constants that the solver chooses.
        edges: whether the shift grows towards the edges of the model's domain.
        restoring: whether to drop the cost, and head for the dynamics and constraints alone.
        least_squares: if not zero, the direction minimises |residual|² + this × |direction|².
    """

    shift: float = 0.0
    singular_weight: float = 0.0
    proximal: float = 0.0
    edges: bool = False
    restoring: bool = False
    least_squares: float = 0.0


class Trial(Protocol):
    """An iterate, evaluated."""

    @property
    def iterate(self) -> Iterate:
        """The unknowns."""

    @property
    def cost(self) -> float:
        """The smoothed problem's objective."""

    @property
    def violation(self) -> float:
        """The scaled 1-norm of the residuals of the dynamics and the constraints."""

    @property
    def total(self) -> float:
        """The scaled 1-norm of the scheme's defects, over the number of stages."""

    @property
    def residual(self) -> float:
        """The largest scaled residual of all."""

    @property
    def finite(self) -> bool:
        """Whether all of these are."""

    @property
    def defined(self) -> bool:
        """Whether it is finite, and crosses no pole of the model."""

    @property
    def can_restore(self) -> bool:
        """Whether `Regularization.restoring` is available."""

    def penalized_cost(self, singular_weight: float) -> float:
        """Return the cost with the singular-arc penalty at this weight."""

    def action(self) -> tuple[float, float]:
        """Return the cost less multipliers times defects, and the size of its round-off."""


class Direction(Protocol):
    """A change of every unknown of the trial at which the equations were factorised."""

    @property
    def state_size(self) -> float:
        """The largest scaled change of a state."""

    @property
    def costate_size(self) -> float:
        """That of a costate."""

    @property
    def choice_size(self) -> float:
        """That of a constant that the solver chooses."""

    @property
    def size(self) -> float:
        """That of a state or a control."""

    def curvature(self) -> float:
        """Return the scaled second derivative of the regularised Lagrangian along it."""

    def longest(self) -> float:
        """Return the longest length up to 1 that keeps the chosen constants inside their bounds."""

    def take(self, length: float) -> Trial:
        """Return the trial this share of the way. Slacks and their multipliers stay positive."""

    def remainder(self, after: Trial) -> float:
        """Return the error that the action may still have `after` the whole step."""


class Factorization(Protocol):
    """Newton's equations at one trial. Its methods may raise `numpy.linalg.LinAlgError`."""

    def is_convex(self) -> bool:
        """Return whether they have the inertia of a minimum."""

    def solve(self) -> Direction:
        """Return Newton's direction."""

    def corrected(self, trial: Trial, weight: float) -> Factorization:
        """Return the same factors for a second-order correction. Called only if it `can_restore`.

        The residuals of the dynamics and the constraints at `trial`, times `weight`, are added to
        the right side.
        """


@runtime_checkable
class Step(Protocol):
    """Evaluates and linearises a discrete problem. It decides nothing."""

    def evaluate(self, problem: DiscreteProblem, iterate: Iterate) -> Trial:
        """Return the residuals at `iterate`, with NaN where the model is undefined."""

    def factorize(
        self, trial: Trial, regularization: Regularization, reusable: bool = False
    ) -> Factorization:
        """Return the equations at one of this step's own trials, or raise `LinAlgError`.

        Only those that are `reusable` will be `corrected`.
        """
