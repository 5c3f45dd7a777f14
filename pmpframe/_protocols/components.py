"""The interfaces of the components.

Components are immutable, and each call serves a batch: p and x have shape (n, d), t has shape (n,).
Where the model is undefined they return NaN rather than raise, and Newton shortens its step.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

from .._base.arguments import Array
from .._base.curve import Curve
from .._base.errors import PluginError
from .._model.model import Model
from .._model.values import Bias, BlockSystem, IntervalErrors, Linearization, Minimum, Smoothed
from .refinement import Indicators, Refinement, Tolerances


@runtime_checkable
class HamiltonianOracle(Protocol):
    """Finds H(p, x, t), the least `model.objective` over the whole control set."""

    def prepare(self, model: Model) -> HamiltonianOracle:
        """Return the oracle to use on this model, or raise `PluginError` if it does not fit."""

    def minimize(self, model: Model, p: Array, x: Array, t: Array) -> Minimum:
        """Return H, the drift and a minimising control."""


@runtime_checkable
class Smoother(Protocol):
    """A twice differentiable H_δ, concave in p, that tends to the Hamiltonian as δ falls."""

    @property
    def delta(self) -> float:
        """δ, in cost per unit of time; zero if nothing is smoothed. Read only after `prepare`."""

    def prepare(self, model: Model, oracle: HamiltonianOracle) -> Smoother:
        """Return the smoother to use on this model, or raise `PluginError` if it does not fit."""

    def evaluate(self, model: Model, p: Array, x: Array, t: Array) -> Smoothed:
        """Return H_δ with its derivatives."""

    def bias(self, model: Model, p: Array, x: Array, t: Array) -> Bias:
        """Return how far H_δ is from its limit."""

    def refined(self, factor: float) -> Smoother:
        """Return this smoother with δ multiplied by `factor`, which exceeds 1 after a stall."""


@runtime_checkable
class Scheme(Protocol):
    """A symplectic one-step discretisation of x' = ∂H/∂p, p' = −∂H/∂x with s stages.

    `nodes` has shape (N + 1, 2d), `stages` (N, s, 2d), and `steps` (N,) holds the Δt.
    """

    @property
    def order(self) -> int:
        """The order at which the discrete value converges."""

    @property
    def points(self) -> Array:
        """The stages' times within an interval, increasing in [0, 1]; shape (s,)."""

    @property
    def weights(self) -> Array:
        """The stages' positive quadrature weights, which sum to 1; shape (s,)."""

    def sample(self, mesh: Array, path: Callable[[Array], Array]) -> Array:
        """Return the stages of a given trajectory; `path` maps times (...) to y (..., 2d)."""

    def defects(self, steps: Array, nodes: Array, stages: Array, gradient: Array) -> Array:
        """Return the residual (N, s + 1, 2d), given ∂H/∂y (N, s, 2d) at the stages.

        Row i < s is (X_i − x_n − …, P_i − p_{n+1} − …), and the last row is
        (x_{n+1} − x_n − …, p_n − p_{n+1} − …).
        """

    def linearize(self, steps: Array, hessian: Array, defects: Array) -> Linearization:
        """Return the Newton equations for `defects`, given ∂²H/∂y² (N, s, 2d, 2d)."""

    def dense(self, mesh: Array, nodes: Array, stages: Array) -> Curve:
        """Return y at all times, through the nodes. Only the costate may jump, on reaching one."""

    def errors(
        self, path: Curve, at_stages: Smoothed, hamiltonian: Callable[[Array, Array], Array]
    ) -> IntervalErrors:
        """Return each interval's error, for the `dense` path of a solution.

        `at_stages` holds N s points, and need not carry a Hessian. `hamiltonian(y, t)` gives the
        values (n,) of H_δ at further points y (n, 2d).
        """


@runtime_checkable
class LinearSolver(Protocol):
    """Solves Newton's block system."""

    def solve(self, system: BlockSystem) -> Array:
        """Return y, shape (N + 1, w), leaving `system` as it was.

        Raise `numpy.linalg.LinAlgError` if it is singular, and `PluginError` if it is beyond
        this solver.
        """


@runtime_checkable
class RefinementPolicy(Protocol):
    """Decides from the indicators whether to stop, or what to refine."""

    def decide(self, indicators: Indicators, tolerances: Tolerances) -> Refinement:
        """Return what to change; nothing only if every layer is within its tolerance."""


@runtime_checkable
class Bundled(Protocol):
    """What a smoother adds if it blends frozen controls, so that the solver can enrich them."""

    @property
    def bundle(self) -> Array:
        """The planes' controls, shape (M, m)."""

    def with_bundle(self, controls: Array) -> Smoother:
        """Return this smoother with these planes, shape (M, m)."""

    def mixture(self, model: Model, p: Array, x: Array, t: Array) -> Array:
        """Return each plane's share, shape (n, M); each row sums to 1."""


class InnerStep(Protocol):
    """How a lifted smoother's own unknowns follow a Newton step in y."""

    def size(self) -> float:
        """Return the largest change of a control, in scaled units."""

    def curvature(self) -> Array:
        """Return the Lagrangian's second derivative along the step in state and control, (n,)."""

    def advance(self, length: float) -> Array | None:
        """Return the unknowns after a step of this length in (0, 1]. They stay admissible."""

    def remainder(self, after: Any) -> Array:
        """Return at least what H has left to gain from them, given the `Expansion` after, (n,)."""


class Expansion(Protocol):
    """A lifted smoother at n points whose own unknowns need not be optimal yet."""

    @property
    def smoothed(self) -> Smoothed:
        """The Lagrangian and its first derivatives with those unknowns held fixed; no Hessian."""

    @property
    def flow(self) -> Array:
        """Just the gradient of `smoothed`, shape (n, 2d)."""

    @property
    def cost(self) -> Array:
        """The smoothed running cost, shape (n,)."""

    @property
    def violation(self) -> Array:
        """By how much the unknowns miss their constraints, in scaled units; shape (n,)."""

    @property
    def limits(self) -> tuple[Array, Array]:
        """The slacks and the multipliers of the model's penalized rows, each (n, penalized)."""

    def condense(
        self, shift: Array | float, force: Array | None = None
    ) -> tuple[Array, Array, Callable[[Array], InnerStep]]:
        """Eliminate the unknowns from Newton's equations.

        Returns the gradient (n, 2d) and Hessian (n, 2d, 2d) that remain, and the unknowns' answer
        to a step (n, 2d). `shift`, one number or (n,), over the squared scale is added to each
        control's curvature, and `force` (n, m) to its slope.
        """

    def bias(self) -> Bias:
        """As `Smoother.bias`."""


@runtime_checkable
class Lifted(Protocol):
    """What a smoother adds so that Newton solves for its minimiser along with y.

    That is far more robust at a small δ. The unknowns `inner` have shape (n, k), and any convex
    combination of their rows must be valid too.
    """

    def lift(self, model: Model, x: Array, a: Array, t: Array) -> Array:
        """Return unknowns to start from, near the controls a (n, m)."""

    def settle(
        self, model: Model, p: Array, x: Array, t: Array, inner: Array
    ) -> tuple[Array, Array]:
        """Return the optimal unknowns that lie downhill of `inner`, and H_δ (n,) there."""

    def expand(self, model: Model, p: Array, x: Array, t: Array, inner: Array) -> Expansion:
        """Evaluate with these unknowns."""

    def relaxed(self) -> Smoother:
        """Return a smoother that minimises globally, for when this one's minimiser is not."""


class Response(Protocol):
    """How the m controls at n points answer a step Δy and a further force on them.

    They change by `feed` + `gain` Δy − `inverse` force. Rows and columns beyond m are ignored.
    """

    @property
    def feed(self) -> Array:
        """Shape (n, m)."""

    @property
    def gain(self) -> Array:
        """Shape (n, m, 2d)."""

    @property
    def inverse(self) -> Array:
        """Shape (n, m, m)."""

    def __call__(self, step: Array, force: Array | None = None) -> InnerStep:
        """Return the change of all unknowns for a step (n, 2d) and a force (n, m)."""


class Restorable(Protocol):
    """What an `Expansion` adds so that Newton can restore feasibility, and link its controls.

    Only then is there a merit search, which hard problems need. The answer that its `condense`
    returns must be a `Response`.
    """

    def restoring(self, shift: float) -> tuple[Array, Array, Callable[[Array], InnerStep]]:
        """As `condense`, with p = 0 and no cost but the step's own length."""


class Correctable(Protocol):
    """What an `Expansion` adds so that second-order corrections mend its constraints too."""

    @property
    def misses(self) -> Array:
        """The residuals (n, j) of the constraints that `violation` measures."""

    def with_misses(self, misses: Array) -> Expansion:
        """Return it with steps that remove these residuals instead, and with the same Hessian."""


class Blended(Protocol):
    """What the `Expansion` of a `Bundled` smoother adds if the planes' shares are unknowns."""

    @property
    def shares(self) -> Array:
        """As `Bundled.mixture`, but as Newton has solved for them; shape (n, M)."""


class Linking(Protocol):
    """What a `Scheme` adds so that the stages of an interval can share a term of the cost.

    Without it, singular arcs take more Newton steps.
    """

    def linearize_linked(
        self, steps: Array, hessian: Array, defects: Array, links: tuple[Array, Array]
    ) -> Linearization:
        """As `linearize`, with `links` U (N, s, 2d, m) and V (N, m, s · 2d).

        ∂H/∂y at stage i then changes by U_i V times the step of all stages, too.
        """


class Reusable(Protocol):
    """What a `Scheme` adds so that corrections need not eliminate its stages anew."""

    def linearize_reusably(
        self, steps: Array, hessian: Array, defects: Array, links: tuple[Array, Array] | None
    ) -> tuple[Linearization, Callable[[Array], Linearization]]:
        """Return the equations, and a function that gives them for other defects.

        `links` is None unless it is `Linking`.
        """


class Factors(Protocol):
    """The factorised matrix of a `BlockSystem`."""

    @property
    def is_convex(self) -> bool | None:
        """Whether its solution is a minimum, with y = (x, p). None unless it `has_inertia`."""

    def solve(self, system: BlockSystem) -> Array:
        """As `LinearSolver.solve`, for a system that differs only in its right sides."""


class Factorizing(Protocol):
    """What a `LinearSolver` adds so that its work serves several right sides."""

    @property
    def has_inertia(self) -> bool:
        """Whether its factors tell `is_convex`. They then replace Newton's own test of that."""

    def factorize(self, system: BlockSystem) -> Factors:
        """Return the factors, or raise as `solve` does."""


class Relaxable(Protocol):
    """What a `Scheme` adds if it suits only smoothers that are `Lifted`."""

    def relaxed(self) -> Scheme:
        """Return the scheme that takes its place beside any other, unless the user has named it."""


def is_lifted(smoother: Any) -> bool:
    """Whether it claims to be `Lifted`. The builder checks that it has the other members."""
    return hasattr(smoother, "expand")


def for_plain_smoother(scheme: Any) -> Scheme:
    """Its `Relaxable.relaxed`, or else itself."""
    return scheme if missing_members(scheme, Relaxable) else scheme.relaxed()


def missing_members(component: Any, protocol: type) -> list[str]:
    """The protocol's members that `component` lacks. Unlike isinstance, it runs no property."""
    kind: type = type(component)
    absent = _not_in_class(kind, protocol)
    return [name for name in absent if not hasattr(component, name)] if absent else []


def require_members(component: Any, protocol: type, label: str) -> None:
    """Raise `PluginError` if it lacks any. The message calls it by this `label`."""
    if missing := missing_members(component, protocol):
        raise PluginError(
            f"The {label} lacks {', '.join(missing)}. Add what "
            f"pmpframe.plugin.{protocol.__name__} lists."
        )


@functools.lru_cache(maxsize=256)
def _not_in_class(kind: type, protocol: type) -> list[str]:
    return [name for name in vars(protocol) if not (name.startswith("_") or hasattr(kind, name))]
