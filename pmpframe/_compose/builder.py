"""Compose a solver from components."""

from __future__ import annotations

import numbers
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from .._base.arguments import Array, count, real_vector
from .._base.errors import PluginError, ProblemError
from .._protocols.components import Lifted, missing_members
from .registry import KINDS, create, registry

if TYPE_CHECKING:
    from .solver import Solver

MOST_INTERVALS = 10**7


@attrs.frozen(eq=False)
class SolverBuilder:
    """Each step returns a new builder, and takes a registered name with options, or an instance.

    What no step chooses comes from the mode; and with no mode named, one is picked per problem.
    """

    _choices: dict[str, tuple[Any, dict[str, Any]]] = attrs.field(factory=dict, kw_only=True)
    _mesh: int | Array | None = attrs.field(default=None, kw_only=True)
    _observers: tuple[Any, ...] = attrs.field(default=(), kw_only=True)

    def _with(self, kind: str, choice: Any, options: dict[str, Any]) -> SolverBuilder:
        return attrs.evolve(self, choices={**self._choices, kind: (choice, options)})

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

    def mesh(self, mesh: Any, /) -> SolverBuilder:
        """Choose the first mesh: a number of equal intervals, or node times from 0 to T."""
        if isinstance(mesh, numbers.Number):
            return attrs.evolve(self, mesh=count(mesh, "mesh", 1, MOST_INTERVALS))
        nodes = real_vector(mesh, "mesh")
        if nodes.size < 2 or nodes[0] != 0 or (np.diff(nodes) <= 0).any():
            raise ProblemError(
                "mesh must be a number of intervals, or times that rise from 0 to T."
            )
        return attrs.evolve(self, mesh=nodes)

    def observer(self, observer: Any, /) -> SolverBuilder:
        """Add an object with `after_newton(report)` or `after_iteration(record)`, or both.

        A plain function counts as `after_iteration`. Returning True stops the solve.
        """
        return attrs.evolve(self, observers=(*self._observers, as_observer(observer)))

    def build(self) -> Solver:
        """Make and check the chosen components. Raises `PluginError` if one is faulty."""
        from .solver import Solver

        for rival in registry().contested:
            registry().factory(rival.kind, rival.name)
        parts = {kind: self._make(kind) for kind in self._choices}
        mode = self._choices.get("mode", ("", {}))[0]
        name = mode if isinstance(mode, str) else type(mode).__name__
        return Solver(parts, name, self._mesh, self._observers)

    def _make(self, kind: str) -> Any:
        choice, options = self._choices[kind]
        if isinstance(choice, str):
            component = create(kind, choice, **options)
        elif isinstance(choice, type):
            component = choice(**options)
        elif options:
            raise PluginError(f"Options go with a name, not with the instance {choice!r}.")
        else:
            component = choice
        lifted = kind == "smoother" and hasattr(component, "expand")
        for protocol in (KINDS[kind], Lifted) if lifted else (KINDS[kind],):
            if missing := missing_members(component, protocol):
                label = repr(choice) if isinstance(choice, str) else type(component).__name__
                raise PluginError(
                    f"The {kind.replace('_', ' ')} {label} lacks {', '.join(missing)}. Add what "
                    f"pmpframe.plugin.{protocol.__name__} lists."
                )
        return component


def as_observer(observer: Any) -> Any:
    """An object with the observer's methods, from such an object or from a plain function."""
    if hasattr(observer, "after_newton") or hasattr(observer, "after_iteration"):
        return observer
    if callable(observer):
        return SimpleNamespace(after_iteration=observer)
    raise PluginError(
        f"The observer {observer!r} is no function, and has neither after_newton nor "
        "after_iteration. Give it one of them."
    )
