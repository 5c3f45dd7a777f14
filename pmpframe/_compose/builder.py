"""Compose a solver from components."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

import attrs
import numpy as np

from .._base.arguments import Array, count, real_vector
from .._base.errors import PluginError, ProblemError
from .._model.model import Model
from .._protocols.components import (
    HamiltonianOracle,
    Lifted,
    LinearSolver,
    RefinementPolicy,
    Scheme,
    Smoother,
    for_plain_smoother,
    is_lifted,
    missing_members,
    require_members,
)
from .._protocols.step import Step
from .._protocols.strategy import Strategic
from .._results.solution import Solution
from .._statement.controls import FiniteSet
from .._statement.parts import is_sampled
from .._statement.phases import Statement
from .._statement.problem import Problem
from .registry import KINDS, create, registry
from .solver import MOST_INTERVALS, Composition, Solver, as_observer


@attrs.frozen(eq=False)
class SolverBuilder:
    """Each step returns a new builder, and takes a registered name with options, or an instance.

    What no step chooses comes from the mode; and with no mode named, one is picked per problem.
    """

    choices: dict[str, tuple[Any, dict[str, Any]]] = attrs.field(factory=dict, kw_only=True)
    first_mesh: int | Array | None = attrs.field(default=None, kw_only=True)
    _observers: tuple[Any, ...] = attrs.field(default=(), kw_only=True)

    def _with(self, kind: str, choice: Any, options: dict[str, Any]) -> SolverBuilder:
        choices = {**self.choices, kind: (choice, options)}
        return type(self)(choices=choices, first_mesh=self.first_mesh, observers=self._observers)

    def mode(self, choice: Any, /, **options: Any) -> SolverBuilder:
        """Choose the recipe for whatever the other steps leave open."""
        return self._with("mode", choice, options)

    def oracle(self, choice: Any, /, **options: Any) -> SolverBuilder:
        """Choose the `HamiltonianOracle`."""
        return self._with("oracle", choice, options)

    def smoother(self, choice: Any, /, **options: Any) -> SolverBuilder:
        """Choose the `Smoother`."""
        return self._with("smoother", choice, options)

    def scheme(self, choice: Any, /, **options: Any) -> SolverBuilder:
        """Choose the `Scheme`."""
        return self._with("scheme", choice, options)

    def linear_solver(self, choice: Any, /, **options: Any) -> SolverBuilder:
        """Choose the `LinearSolver`."""
        return self._with("linear_solver", choice, options)

    def refinement(self, choice: Any, /, **options: Any) -> SolverBuilder:
        """Choose the `RefinementPolicy`."""
        return self._with("refinement", choice, options)

    def step(self, choice: Any, /, **options: Any) -> SolverBuilder:
        """Choose the `Step`. Without one, the smoother, scheme and linear solver are composed."""
        return self._with("step", choice, options)

    def mesh(self, mesh: Any, /) -> SolverBuilder:
        """Choose the first mesh: a number of equal intervals, or node times from 0 to T.

        The times count from the start. Of several phases, each gets that number of intervals.
        """
        if isinstance(mesh, numbers.Number):
            return attrs.evolve(self, first_mesh=count(mesh, "mesh", 1, MOST_INTERVALS))
        nodes = real_vector(mesh, "mesh")
        if nodes.size < 2 or nodes[0] != 0 or (np.diff(nodes) <= 0).any():
            raise ProblemError(
                "mesh must be a number of intervals, or times that rise from 0 to T."
            )
        return attrs.evolve(self, first_mesh=nodes)

    def observer(self, observer: Any, /) -> SolverBuilder:
        """Add an object with `after_newton(report)` or `after_iteration(record)`, or both.

        A plain function counts as `after_iteration`. Returning True stops the solve.
        """
        return attrs.evolve(self, observers=(*self._observers, as_observer(observer)))

    def build(self) -> Solver:
        """Make and check the chosen components. Raises `PluginError` if one is faulty."""
        for rival in registry().contested:
            registry().factory(rival.kind, rival.name)
        parts = {kind: made(kind, *choice) for kind, choice in self.choices.items()}
        mode = self.choices.get("mode", ("", {}))[0]
        name = mode if isinstance(mode, str) else type(mode).__name__
        return Solver(Recipe(parts, name, self.first_mesh), self._observers)


@runtime_checkable
class Mode(Protocol):
    """A named recipe of components, with the tolerances that it uses by default.

    Of a `Multiphase` it sees one phase at a time, as a `Problem`. Each gets its own oracle and
    smoother, and the first one's other components serve all. It may also be `Strategic`.
    """

    @property
    def rtol(self) -> float:
        """The default relative tolerance."""

    @property
    def atol(self) -> float:
        """The default absolute tolerance."""

    def priority(self, problem: Problem, per_layer: bool) -> float:
        """How well this suits the problem; zero if not at all. `per_layer`: `tolerances=` given."""

    def compose(self, builder: SolverBuilder, problem: Problem) -> SolverBuilder:
        """Return `builder` with an oracle, smoother, scheme, linear solver and policy chosen."""


_PROTOCOLS = dict(
    zip(
        KINDS,
        (Mode, HamiltonianOracle, Smoother, Scheme, LinearSolver, RefinementPolicy, Step),
        strict=True,
    )
)


# Whoever names one of these gets it through the composed step.
_BYPASSED = ("smoother", "scheme", "linear_solver")


def made(kind: str, choice: Any, options: dict[str, Any]) -> Any:
    """The component for a builder's step. Raises `PluginError` if it lacks a member."""
    if isinstance(choice, str):
        component = create(kind, choice, **options)
    elif isinstance(choice, type):
        component = choice(**options)
    elif options:
        raise PluginError(f"Options go with a name, not with the instance {choice!r}.")
    else:
        component = choice
    label = repr(choice) if isinstance(choice, str) else type(component).__name__
    lifted = kind == "smoother" and is_lifted(component)
    for protocol in (_PROTOCOLS[kind], Lifted) if lifted else (_PROTOCOLS[kind],):
        require_members(component, protocol, f"{kind.replace('_', ' ')} {label}")
    return component


def _made_for_mode(kind: str, choice: Any, options: dict[str, Any]) -> Any:
    """The same. Our own components never change, so those with no options are made only once."""
    if (
        options
        or not isinstance(choice, str)
        or (kind, choice) not in (own := registry().own_parts)
    ):
        return made(kind, choice, options)
    own[kind, choice] = own[kind, choice] or made(kind, choice, options)
    return own[kind, choice]


@attrs.frozen(eq=False, repr=False)
class Recipe:
    """The `parts` that a builder's steps chose, the name of its mode, and its first mesh."""

    parts: dict[str, Any] = attrs.field(factory=dict)
    name: str = ""
    mesh: int | Array | None = None

    def __call__(self, phases: Sequence[Problem], per_layer: bool) -> Composition:
        """Those parts, and the mode's for whatever they leave open."""
        name, mode = self.name, self.parts.get("mode")
        if mode is None:
            name, mode = _suited(phases, per_layer)
        builders = [mode.compose(SolverBuilder(), phase) for phase in phases]
        parts = [
            {
                kind: _made_for_mode(kind, *choice)
                for kind, choice in each.choices.items()
                if kind not in self.parts
            }
            | {**self.parts, "mode": mode}
            for each in builders
        ]
        needed = (kind for kind in KINDS if kind != "step")
        if missing := [kind for kind in needed if any(kind not in each for each in parts)]:
            raise PluginError(f"The mode {name!r} chooses no {missing[0]}. Add .{missing[0]}(...).")
        is_default = (
            builders[0].choices.get("step", ("",))[0] == "compiled" and "step" not in self.parts
        )
        if is_default and not self.parts.keys().isdisjoint(_BYPASSED):
            del parts[0]["step"]
        if "smoother" in self.parts and "scheme" not in self.parts:
            # The mode chose its scheme for its own smoother.
            for each in parts:
                if not is_lifted(each["smoother"]):
                    each["scheme"] = for_plain_smoother(each["scheme"])
        for each, phase in zip(parts, phases, strict=True):
            if is_sampled(phase):
                each["barrier"] = _for_events(each["smoother"], phase, name)
        parts[0]["strategy"] = (
            _suited(phases, False)[1] if missing_members(mode, Strategic) else mode
        )
        return Composition(name, parts, builders[0].first_mesh if self.mesh is None else self.mesh)


def _for_events(smoother: Any, phase: Problem, mode: str) -> Any:
    """The smoother for what happens at the phase's given times, if it has this one in between."""
    if not is_lifted(smoother):
        raise PluginError(
            f"The mode {mode!r}, with the smoother {type(smoother).__name__}, cannot solve a "
            f"problem with {'samples' if phase.hold is None else 'hold'}. Use the mode 'interior', "
            "and rtol in place of any tolerances."
        )
    return (
        _made_for_mode("smoother", "barrier", {})
        if isinstance(phase.controls, FiniteSet)
        else smoother
    )


def _suited(phases: Sequence[Problem], per_layer: bool) -> tuple[str, Any]:
    """The best mode, by name. Only shipped ones compete, so that a package changes no numbers."""
    modes = registry().own_modes
    if not modes:
        raise PluginError("pmpframe's own plugins are not registered. Install it with pip.")
    name = max(
        modes, key=lambda each: min(modes[each].priority(phase, per_layer) for phase in phases)
    )
    return name, modes[name]


def usual_oracle(model: Model) -> HamiltonianOracle:
    """The oracle that `solve` would use on this model, prepared."""
    return Recipe()([model.problem], False).parts[0]["oracle"].prepare(model)


def chosen_solver(solver: Solver | None, mode: str | None) -> Solver:
    """The user's `solver`, or else that of the named `mode`, or else the default."""
    if solver is None:
        return (SolverBuilder() if mode is None else SolverBuilder().mode(mode)).build()
    if mode is not None or not isinstance(solver, Solver):
        raise ProblemError("Give either mode, or a solver from SolverBuilder().build().")
    return solver


def solve(problem: Statement, *, mode: str | None = None, **options: Any) -> Solution:
    """Solve with the named mode, or with the one that suits. `options` are `Solver.solve`'s."""
    return chosen_solver(None, mode).solve(problem, **options)
