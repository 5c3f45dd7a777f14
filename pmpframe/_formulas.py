"""A problem's functions, checked and gathered into the few vector functions that the solver uses.

A free horizon T becomes a last, constant state, and time then runs over [0, 1].
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ._arguments import Array
from ._calculus.calls import UserFunction
from ._calculus.function import Function
from ._calculus.kinks import Unkinked, unkink
from ._calculus.tape import WAVES
from ._calculus.traced import TracedFunction
from ._calculus.tracing import agrees, differentiable
from ._controls import ConvexSet, FiniteSet
from ._errors import Error, ProblemError
from ._geometry import sample, scatter
from ._problem import SIGNATURES, Free, Problem, parameters_of

_PROBES = 4
_REMEMBERED = 32
_cache: dict[tuple[Any, ...], Formulas] = {}
_lock = threading.Lock()


def formulas_of(problem: Problem, *, fresh: bool = False) -> tuple[Formulas, bool]:
    """The problem's formulas, and whether they were traced for an earlier, like problem.

    If so, the caller must check that they `still_hold`.
    """
    controls, horizon = problem.controls, problem.horizon
    # A cached entry keeps its functions alive, so their ids stay theirs.
    key = (
        *(id(getattr(problem, role)) for role in SIGNATURES),
        *(part.tobytes() for part in (controls.lower, controls.upper, *controls.slack_rows())),
        getattr(controls, "radius", None),
        problem.initial_state.size,
        isinstance(horizon, Free) and 1 + bool(np.isfinite(horizon.upper)),
        *((name, value.shape) for name, value in problem.parameters.items()),
    )
    known = None if fresh else _cache.get(key)
    if known is not None:
        return known, True
    formulas = Formulas(problem)
    with _lock:
        _cache[key] = formulas
        if len(_cache) > _REMEMBERED:
            del _cache[next(iter(_cache))]
    return formulas, False


def constants_of(problem: Problem) -> Array:
    """The numbers that may change without a new trace: parameters, then the horizon's bounds."""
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
    """

    def __init__(self, problem: Problem) -> None:
        horizon, controls = problem.horizon, problem.controls
        self._d, self._m = problem.initial_state.size, controls.size
        self._shapes = {name: value.shape for name, value in problem.parameters.items()}
        self._rows, self._limits = controls.slack_rows()
        self._radius = controls.radius if isinstance(controls, ConvexSet) else None
        pinned = np.flatnonzero(controls.lower == controls.upper)
        self._pinned = {int(i): float(controls.lower[i]) for i in pinned}
        self.bounds = 1 + int(np.isfinite(horizon.upper)) if isinstance(horizon, Free) else 0
        self.states = self._d + bool(self.bounds)
        self._told: set[str] = set()
        self._supplied: dict[str, Function] = {}
        self._probes = self.probes_for(problem)
        self.users = dict(self._checked(problem))
        self.paths, self.targets = (
            self.users[role].size or 0 if role in self.users else 0
            for role in ("path_constraints", "terminal_constraints")
        )
        self.rows = self.paths + self.bounds + len(self._rows) + bool(self._radius)
        k, outputs = self.states + self._m, self.states + 1 + self.rows
        name = " or ".join(role for role in self.users if SIGNATURES[role] == ("x", "a", "t"))
        self.stage = differentiable(self.stage_at, k, self._probes, outputs, name, self._told)
        name = " or ".join(role for role in self.users if role.startswith("terminal"))
        self.terminal = differentiable(
            self.terminal_at,
            self.states,
            self._ends(self._probes),
            1 + self.targets,
            name,
            self._told,
        )

    def probes_for(self, problem: Problem) -> Array:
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

    def still_hold(self, probes: Array) -> bool:
        """Whether the user's functions still give what was traced, at these inputs of `stage`."""
        ends = self._ends(probes[-1:])
        return (
            agrees(self.stage, self.stage_at, probes)
            and agrees(self.terminal, self.terminal_at, ends)
            and all(
                agrees(function, self._costate_function(role), self._with_costates(probes))
                for role, function in list(self._supplied.items())
            )
        )

    def supplied(self, role: str) -> Function:
        """The user's `minimizer`, `hamiltonian` or `smoothed_hamiltonian`, traced on first use."""
        if role not in self._supplied:
            probes, size = self._with_costates(self._probes), self.users[role].size or 0
            self._supplied[role] = differentiable(
                self._costate_function(role), 2 * self._d, probes, size, role, self._told
            )
        return self._supplied[role]

    @cached_property
    def unkinked(self) -> Unkinked | None:
        """`stage` with its kinks lifted, if it has any that can be."""
        if not isinstance(self.stage, TracedFunction):
            return None
        return unkink(self.stage, self.states, 1 + self.paths, self._probes)

    @cached_property
    def control_degrees(self) -> list[float]:
        """The polynomial degree of each output of `stage` in the controls."""
        return self.stage.degrees(range(self.states, self.states + self._m))

    @cached_property
    def may_be_singular(self) -> bool:
        """Whether the Hamiltonian may be piecewise affine in some control."""
        function = self.unkinked.function if self.unkinked else self.stage
        if not isinstance(function, TracedFunction):
            return True
        each = (function.degrees([self.states + j]) for j in range(self._m))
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

    def _costate_function(self, role: str) -> Callable[[Array], list[Any]]:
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
            user = UserFunction(role, function, taken, size)
            failure = None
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
                except Error:
                    raise
                except Exception as error:
                    failure = failure or (error, dict(zip(names, arguments, strict=True)))
            else:
                assert failure is not None
                raise _raised(role, *failure) from failure[0]
            yield role, UserFunction(role, function, user.parameters, size)


def _raised(role: str, error: Exception, arguments: dict[str, Any]) -> ProblemError:
    where = ", ".join(f"{name} = {value}" for name, value in arguments.items())
    return ProblemError(
        f"{role} raised {type(error).__name__} ({error}) at {where}. It must accept these "
        "arguments: check it against the sizes of initial_state and controls."
    )
