"""The problem as components see it: batched values and exact derivatives."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from .._base.arguments import Array
from .._calculus.function import Derivatives, stacked
from .._statement.controls import ControlSet
from .._statement.problem import Free, Problem
from .arc import Formulas, constants_of
from .first_scales import estimate_scales
from .program import Program
from .scales import Scales
from .values import Smoothed


class Lagrangian(NamedTuple):
    """L = p·f + ℓ at n points with fixed controls, and its derivatives in w = (x, a).

    Attributes:
        value: L, shape (n,).
        drift: f = ∂L/∂p, shape (n, d).
        gradient: ∂L/∂w, shape (n, d + m).
        jacobian: ∂f/∂w, shape (n, d, d + m).
        hessian: ∂²L/∂w², shape (n, d + m, d + m).
        rate: ∂L/∂t, shape (n,).
    """

    value: Array
    drift: Array
    gradient: Array
    jacobian: Array
    hessian: Array
    rate: Array


@attrs.frozen(eq=False, slots=False)
class Model:
    """A problem with a fixed time span and no path constraints, equivalent to the user's.

    A free horizon T is a last, constant state, and time runs over [0, 1]. Path constraints and the
    bounds on T are a smooth penalty in ℓ that sharpens as `delta` falls. So a component that
    works with `objective` and `derivatives` handles both without knowing of them.

    Attributes:
        problem: the user's problem.
        initial_state: x(0), shape (d,); the guess for a free horizon comes last.
        span: the length of the time interval.
        scales: typical sizes.
        delta: the smoothing parameter that the penalty follows.
    """

    problem: Problem
    initial_state: Array
    span: float
    scales: Scales
    delta: float
    _formulas: Formulas = attrs.field(repr=False)
    _constants: Array = attrs.field(repr=False)

    @classmethod
    def of(cls, problem: Problem, delta: float = 0.0) -> Model:
        """Check and trace `problem`. Raises `ProblemError` if one of its functions is faulty."""
        with np.errstate(all="ignore"):
            return attrs.evolve(assemble(problem, Formulas(problem)), delta=delta)

    @cached_property
    def states(self) -> int:
        """The number of states, d."""
        return self.initial_state.size

    @property
    def controls(self) -> ControlSet:
        """The control set."""
        return self.problem.controls

    @cached_property
    def penalized(self) -> int:
        """How many inequalities the penalty holds: path constraints and bounds on the horizon."""
        return self._formulas.paths + self._formulas.bounds

    @property
    def centre(self) -> Array:
        """A control (m,) well inside the convex hull of the control set."""
        return self.scales.centre

    @cached_property
    def control_degree(self) -> float:
        """L's polynomial degree in the control: 1 if affine, 2 if quadratic, inf if not known."""
        d, degrees = self.states, self._formulas.control_degrees
        return np.inf if any(degrees[d + 1 : d + 1 + self.penalized]) else max(degrees[: d + 1])

    @cached_property
    def program(self) -> Program:
        """The minimisation over the control with its inequalities spelled out."""
        return Program(self._formulas, self._constants, self.scales, self.span, self.delta)

    def _outputs(self, x: Array, a: Array, t: Any) -> list[Any]:
        columns = [x[..., i] for i in range(x.shape[-1])] + [a[..., j] for j in range(a.shape[-1])]
        return self._formulas.stage.values([*columns, t, *self._constants])

    def objective(self, p: Array, x: Array, a: Array, t: Any) -> Array:
        """L = p·f + ℓ. Leading axes of p, x (..., d), a (..., m) and t (...) broadcast together.

        So `objective(p[:, None], x[:, None], grid, t[:, None])` tries a grid (k, m) at n points.
        """
        d, outputs = self.states, self._outputs(x, a, t)
        total = outputs[d]
        for i in range(d):
            total = total + p[..., i] * outputs[i]
        if self.penalized:
            limits = outputs[d + 1 : d + 1 + self.penalized]
            rows = stacked(limits, np.broadcast_shapes(*map(np.shape, limits)))
            total = total + self.program.penalty(rows)[0]
        shape = np.broadcast(total, x[..., 0], a[..., 0], t).shape
        return total if total.shape == shape else np.broadcast_to(total, shape).copy()

    def values(self, x: Array, a: Array, t: Any) -> tuple[Array, Array, Array]:
        """f (..., d), ℓ (...) without its penalty, and the penalized inequalities (..., k)."""
        d, shape = self.states, np.broadcast(x[..., 0], a[..., 0], t).shape
        found = stacked(self._outputs(x, a, t)[: d + 1 + self.penalized], shape)
        return found[..., :d], found[..., d], found[..., d + 1 :]

    def derivatives(
        self, p: Array, x: Array, a: Array, t: Array, *, only_control: bool = False
    ) -> Lagrangian:
        """Differentiate L at p, x (n, d), a (n, m), t (n,).

        With `only_control`, derivatives in x and t may be left zero, if that is faster.
        """
        d, end = self.states, self.states + 1 + self.penalized
        weights = np.zeros((len(t), d + 1 + self._formulas.rows))
        weights[:, :d], weights[:, d] = p, 1.0
        penalty: Array | float = 0.0
        stiffness = None
        if self.penalized:
            penalty, weights[:, d + 1 : end], stiffness = self.program.penalty(
                self.values(x, a, t)[2]
            )
        values, jacobian, hessian, rate = self._formulas.stage.derivatives(
            np.concatenate([x, a], axis=1), t, self._constants, weights, self._typical,
            d * only_control,
        )  # fmt: skip
        if stiffness is not None:
            rows = jacobian[:, d + 1 : end]
            hessian = hessian + rows.mT @ (stiffness[:, :, None] * rows)
        return Lagrangian(
            np.vecdot(p, values[:, :d]) + values[:, d] + penalty,
            values[:, :d],
            np.vecmat(weights, jacobian),
            jacobian[:, :d],
            hessian,
            np.vecdot(weights, rate),
        )

    def supplied_minimizer(self, p: Array, x: Array, t: Array) -> Array:
        """The user's `minimizer` at p, x (n, d) and t (n,): shape (n, m)."""
        inputs = [*x.T, *p.T, t, *self._constants, 0.0]
        return stacked(self._formulas.supplied("minimizer").values(inputs), t.shape)

    def supplied_hamiltonian(
        self, p: Array, x: Array, t: Array, delta: float | None = None
    ) -> Smoothed:
        """Differentiate the user's `hamiltonian`, or with `delta` their `smoothed_hamiltonian`."""
        role = "hamiltonian" if delta is None else "smoothed_hamiltonian"
        typical = np.concatenate([self.scales.state, self.scales.cost / self.scales.state])
        found = self._formulas.supplied(role).derivatives(
            np.concatenate([x, p], axis=1), t, np.append(self._constants, delta or 0.0),
            np.ones((len(t), 1)), np.append(typical, self.span),
        )  # fmt: skip
        return Smoothed(found.values[:, 0], found.jacobian[:, 0], found.hessian, found.rate[:, 0])

    def _terminal(self, x: Array, multipliers: Array | float = 0.0) -> Derivatives:
        """(g, ψ) at one state, with the Hessian of g + μ·ψ. The batch axis is dropped."""
        weights = np.empty((1, 1 + self._formulas.targets))
        weights[0, 0], weights[0, 1:] = 1.0, multipliers
        typical = self._typical_end
        found = self._formulas.terminal.derivatives(
            x[None], typical[-1:], self._constants, weights, typical
        )
        return Derivatives(found.values[0], found.jacobian[0], found.hessian[0], found.rate[0])

    @cached_property
    def _typical_end(self) -> Array:
        return np.concatenate([self.scales.state, [self.span]])

    @cached_property
    def _typical(self) -> Array:
        return np.concatenate([self.scales.state, self.scales.control, [self.span]])


def assemble(
    problem: Problem, formulas: Formulas, scales: Scales | None = None, guess: float | None = None
) -> Model:
    """The model of a traced problem, with δ = 0. `guess` replaces that of a free horizon."""
    horizon, x0, constants = problem.horizon, problem.initial_state, constants_of(problem)
    if isinstance(horizon, Free):
        guess = min(guess or horizon.guess, horizon.upper)
        # The barrier on T needs a start strictly inside its bounds.
        margin = 0.02 * min(horizon.upper - horizon.lower, guess)
        x0 = np.append(x0, np.clip(guess, horizon.lower + margin, horizon.upper - margin))
    span = 1.0 if isinstance(horizon, Free) else horizon
    scales = scales or estimate_scales(formulas, problem.controls, x0, span, constants)
    return Model(problem, x0, span, scales, 0.0, formulas, constants)
