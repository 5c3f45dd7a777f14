"""Optimal control by Pontryagin's minimum principle: no derivatives, no guess, an error bar.

`pmpframe.gallery` has example problems, `pmpframe.plots` and `pmpframe.tables` explain a solve,
and `pmpframe.plugin` and `pmpframe.testing` serve those who write components.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ._base.errors import Error, PluginError, ProblemError, TracingWarning
from ._calculus.table import Table
from ._compose.builder import SolverBuilder, solve
from ._compose.solver import Solver
from ._protocols.refinement import Tolerances
from ._results.solution import ConvergenceError, Solution, load
from ._statement.algebraic import Algebraic
from ._statement.controls import Box, ConvexSet, FiniteSet
from ._statement.guess import Guess
from ._statement.parts import Integral
from ._statement.phases import Multiphase, Phase
from ._statement.problem import Problem
from ._statement.sampled import Hold, Samples
from ._statement.unknowns import Free, Unknown

if TYPE_CHECKING:
    from ._calculus.external import External
    from ._compose.many import solve_many
    from ._compose.search import multistart
    from ._control.controller import Controller
    from ._fitting.fit import fit
    from ._statement.experiment import Experiment

# A script that solves one problem starts sooner without these.
_LATER = {
    "External": "_calculus.external",
    "Controller": "_control.controller",
    "multistart": "_compose.search",
    "solve_many": "_compose.many",
    "Experiment": "_statement.experiment",
    "fit": "_fitting.fit",
}


def __getattr__(name: str) -> Any:
    if name not in _LATER:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LATER[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*globals(), *_LATER])


__all__ = [
    "Algebraic",
    "Box",
    "Controller",
    "ConvergenceError",
    "ConvexSet",
    "Error",
    "Experiment",
    "External",
    "FiniteSet",
    "Free",
    "Guess",
    "Hold",
    "Integral",
    "Multiphase",
    "Phase",
    "PluginError",
    "Problem",
    "ProblemError",
    "Samples",
    "Solution",
    "Solver",
    "SolverBuilder",
    "Table",
    "Tolerances",
    "TracingWarning",
    "Unknown",
    "fit",
    "load",
    "multistart",
    "solve",
    "solve_many",
]
