"""A problem's functions, checked and gathered into the few vector functions that the solver uses.

A free horizon T becomes a last, constant state, and time then runs over [0, 1].
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from .._base.arguments import Array
from .._base.errors import ProblemError
from .._calculus.calls import UserFunction
from .._calculus.differences import DifferencedFunction
from .._calculus.function import Function
from .._calculus.kinks import Unkinked, unkink
from .._calculus.refusal import Untraceable, warn
from .._calculus.tape import WAVES
from .._calculus.traced import TracedFunction
from .._calculus.tracing import MISMATCH, Pointwise, agrees, differentiable
from .._statement.controls import ConvexSet, FiniteSet
from .._statement.geometry import sample, scatter
from .._statement.problem import SIGNATURES, Free, Problem, parameters_of

_PROBES = 4


def constants_of(problem: Problem) -> Array:
    """What may change without compiling again: parameters, then the horizon's bounds."""
    horizon = problem.horizon
    bounds = [horizon.lower, horizon.upper] if isinstance(horizon, Free) else []
    finite = np.array([bound for bound in bounds if np.isfinite(bound)])
    return np.concatenate([*(value.ravel() for value in problem.parameters.values()), finite])


class Formulas:
    """The traced functions. With D states (T included), their inputs and outputs are:

    - `stage`: (x, a, t, constants) ↦ D rates, the running cost, `paths` path constraints,
      `bounds` rows for the horizon, then the rows of the control set. Rows must be ≤ 0.
    - `terminal`: (x, t, constants) ↦ the terminal cost, then `targets` terminal constraints.
    - `supplied(role)`: (x, p, t, constants, delta) ↦ what the user's function in that role gives.

    They are recorded anew for every solve, since a function may read data that have changed.
    Those named in `refuted`, as that method names them, get finite differences instead.
    `breaks` keeps what `break_times` has found.
    """

    def __init__(self, problem: Problem, refuted: Collection[str] = ()) -> None:
        horizon, controls = problem.horizon, problem.controls
        self._d, self._m = problem.initial_state.size, controls.size
        self._shapes = {name: value.shape for name, value in problem.parameters.items()}
        self._rows, self._limits = controls.slack_rows()
        self._radius = controls.radius if isinstance(controls, ConvexSet) else None
        pinned = np.flatnonzero(controls.lower == controls.upper)
        self._pinned = {int(i): float(controls.lower[i]) for i in pinned}
        self.bounds = 1 + int(np.isfinite(horizon.upper)) if isinstance(horizon, Free) else 0
        self.states = self._d + bool(self.bounds)
        self._refuted, self._controls = refuted, controls
        self._told: set[str] = set()
        self._supplied: dict[str, Function] = {}
        self.breaks: dict[Any, Array] = {}
        self._probes = self._probes_for(problem)
        self.users = dict(self._checked(problem))
        self.paths, self.targets = (
            self.users[role].size or 0 if role in self.users else 0
            for role in ("path_constraints", "terminal_constraints")
        )
        self.rows = self.paths + self.bounds + len(self._rows) + bool(self._radius)
        k, outputs = self.states + self._m, self.states + 1 + self.rows
        self.stage = self._function("stage", self.stage_at, k, self._probes, outputs)
        ends, outputs = self._ends(self._probes), 1 + self.targets
        self.terminal = self._function("terminal", self.terminal_at, self.states, ends, outputs)

    def _function(
        self, part: str, pointwise: Pointwise, variables: int, probes: Array, outputs: int
    ) -> Function:
        names = {"stage": ("x", "a", "t"), "terminal": ("x", "t")}.get(part)
        name = " or ".join(role for role in self.users if SIGNATURES[role] == names) or part
        if part not in self._refuted:
            return differentiable(pointwise, variables, probes, outputs, name, self._told)
        warn(Untraceable(MISMATCH), name)
        return DifferencedFunction(pointwise, outputs)

    def _probes_for(self, problem: Problem) -> Array:
        """A few inputs of `stage`: the start, then points scattered around it."""
        horizon, x0 = problem.horizon, problem.initial_state
        shares = scatter(_PROBES, self._d + 1)
        x = x0 + (shares[:, 1:] - 0.5) * np.where(x0 == 0, 1.0, np.abs(x0))
        t = shares[:, :1].copy()
        x[0], t[0] = x0, 0.0
        if isinstance(horizon, Free):
            x = np.column_stack([x, np.full(_PROBES, horizon.guess)])
        else:
            t *= horizon
        a = sample(problem.controls, _PROBES, np.ones(self._m))
        if isinstance(problem.controls, FiniteSet):
            a = np.resize(a, (_PROBES, self._m))
        return np.hstack([x, a, t, np.tile(constants_of(problem), (_PROBES, 1))])

    def refuted(self, y: Array, a: Array, t: Array, last: Array, delta: float) -> set[str]:
        """The parts whose traces differ from the user's functions along a trajectory.

        That has y (n, 2D) and a (n, m) at times t (n,), and ends with (x, t) = `last`.
        """
        constants = self._probes[0, self.states + self._m + 1 :]
        rest = np.column_stack([t, np.broadcast_to(constants, (len(t), constants.size))])
        checks: dict[str, tuple[Function, Pointwise, Array]] = {
            "stage": (self.stage, self.stage_at, np.hstack([y[:, : self.states], a, rest])),
            "terminal": (self.terminal, self.terminal_at, np.append(last, constants)[None]),
        }
        for role, function in self._supplied.items():
            points = np.column_stack([y, rest, np.full(len(t), delta)])
            checks[role] = function, self._costate_function(role), points
        return {part for part, check in checks.items() if not agrees(*check)}

    def supplied(self, role: str) -> Function:
        """The user's `minimizer`, `hamiltonian` or `smoothed_hamiltonian`, traced on first use."""
        if role not in self._supplied:
            probes, size = self._with_costates(self._probes), self.users[role].size or 0
            pointwise = self._costate_function(role)
            self._supplied[role] = self._function(role, pointwise, 2 * self._d, probes, size)
        return self._supplied[role]

    @cached_property
    def unkinked(self) -> Unkinked | None:
        """`stage` with its kinks lifted, if it has any that can be."""
        if not isinstance(self.stage, TracedFunction):
            return None
        k, lower, upper = self.states + self._m, self._controls.lower, self._controls.upper
        signs = np.sign(self._probes[0])
        signs[: self._d], signs[k] = np.nan, 1.0
        signs[self.states : k] = np.where(lower >= 0, 1.0, np.where(upper <= 0, -1.0, np.nan))
        # A kink in time is none in the unknowns, even if a free horizon stretches it.
        moving = [*range(self._d), *range(self.states, k)]
        return unkink(self.stage, self.states, moving, signs.tolist())

    @cached_property
    def control_degrees(self) -> list[float]:
        """The polynomial degree of each output of `stage` in the controls."""
        return self.stage.degrees(range(self.states, self.states + self._m))

    @cached_property
    def may_be_singular(self) -> bool:
        """Whether the Hamiltonian may be piecewise affine in some control."""
        if self.unkinked or not isinstance(self.stage, TracedFunction):
            return True
        each = (self.stage.degrees([self.states + j]) for j in range(self._m))
        return any(max(degrees[: self.states + 1]) <= 1 for degrees in each)

    @cached_property
    def periodic(self) -> bool:
        """Whether `stage` may be periodic in a control."""
        return self.stage.may_use(WAVES, range(self.states, self.states + self._m))

    @cached_property
    def timed(self) -> bool:
        """Whether `stage` may depend on time."""
        return any(self.stage.degrees([self.states + self._m])[: self.states + 1 + self.paths])

    def _ends(self, probes: Array) -> Array:
        return np.hstack([probes[:, : self.states], probes[:, self.states + self._m :]])

    def _with_costates(self, probes: Array) -> Array:
        p = 4 * scatter(len(probes), self._d)[::-1] - 1.9
        rest = probes[:, self.states + self._m :]
        return np.hstack([probes[:, : self._d], p, rest, np.full((len(probes), 1), 0.1)])

    def _parameters(self, constants: Array) -> dict[str, Any]:
        found, start = {}, 0
        for name, shape in self._shapes.items():
            end = start + int(np.prod(shape))
            found[name] = constants[start:end].reshape(shape).copy() if shape else constants[start]
            start = end
        return found

    def _call(self, role: str, arguments: tuple[Any, ...], constants: Array) -> list[Any]:
        if role not in self.users:
            return [0.0] if role.endswith("cost") else []
        return self.users[role](arguments, self._parameters(constants))

    def stage_at(self, inputs: Array) -> list[Any]:
        """`stage` at one point, by calling the user's own functions."""
        d, k = self._d, self.states + self._m
        a, constants = inputs[self.states : k].copy(), inputs[k + 1 :]
        for i, value in self._pinned.items():
            a[i] = value
        point = (inputs[:d], a, inputs[k] * inputs[d] if self.bounds else inputs[k])
        rates = self._call("dynamics", point, constants)
        cost = self._call("running_cost", point, constants)
        rows = self._call("path_constraints", point, constants)
        if self.bounds:
            horizon, (lower, *upper) = inputs[d], constants[-self.bounds :]
            rates, cost = [*(horizon * rate for rate in rates), 0.0], [horizon * cost[0]]
            rows += [lower - horizon, *(horizon - bound for bound in upper)]
        if len(self._rows):
            rows += list(self._rows @ a - self._limits)
        if self._radius:
            rows.append((a @ a - self._radius**2) / (2 * self._radius))
        return rates + cost + rows

    def terminal_at(self, inputs: Array) -> list[Any]:
        """`terminal` at one point, by calling the user's own functions."""
        # inputs[d] is the horizon either way: the last state if free, else the time.
        point, constants = (inputs[: self._d], inputs[self._d]), inputs[self.states + 1 :]
        cost = self._call("terminal_cost", point, constants)
        return cost + self._call("terminal_constraints", point, constants)

    def _costate_function(self, role: str) -> Pointwise:
        d, count = self._d, len(SIGNATURES[role])

        def pointwise(inputs: Array) -> list[Any]:
            point = (inputs[d : 2 * d], inputs[:d], inputs[2 * d], inputs[-1])
            return self._call(role, point[:count], inputs[2 * d + 1 :])

        return pointwise

    def _checked(self, problem: Problem) -> Iterator[tuple[str, UserFunction]]:
        """Each function that the problem has, once it has run on numbers and shown its size."""
        d, k = self._d, self.states + self._m
        sizes = {"dynamics": d, "minimizer": self._m}
        for role, names in SIGNATURES.items():
            if (function := getattr(problem, role)) is None:
                continue
            size = None if role.endswith("constraints") else sizes.get(role, 1)
            taken = parameters_of(problem, role) if problem.parameters else ()
            user = UserFunction(role, names, function, taken, size)
            failure: tuple[BaseException, tuple[Any, ...]] | None = None
            for row in self._probes:
                t = row[k] * row[d] if self.bounds else row[k]
                if role.startswith("terminal"):
                    t = row[d] if self.bounds else problem.horizon
                named = {"x": row[:d], "a": row[self.states : k], "t": t}
                named |= {"p": np.full(d, 0.5), "delta": 0.1}
                arguments = tuple(named[name] for name in names)
                try:
                    size = len(user(arguments, self._parameters(row[k + 1 :])))
                    break
                except ProblemError as error:
                    if error.__cause__ is None:  # It ran, and what it returned is wrong.
                        raise
                    failure = failure or (error.__cause__, arguments)
                except (ArithmeticError, ValueError) as error:
                    failure = failure or (error, arguments)
            else:
                assert failure is not None
                raise user.fault(*failure) from failure[0]
            yield role, UserFunction(role, names, function, taken, size)
