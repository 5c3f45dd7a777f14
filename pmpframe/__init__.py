"""Optimal control by Pontryagin's minimum principle: no derivatives, no guess, an error bar.

`pmpframe.gallery` has example problems, `pmpframe.plots` and `pmpframe.tables` explain a solve,
and `pmpframe.plugin` and `pmpframe.testing` serve those who write components.
"""

from ._base.errors import ConvergenceError, Error, PluginError, ProblemError, TracingWarning
from ._compose.builder import SolverBuilder
from ._compose.many import multistart, solve_many
from ._compose.solver import Solver, solve
from ._protocols.refinement import Tolerances
from ._results.solution import Solution
from ._results.storage import load
from ._statement.controls import Box, ConvexSet, FiniteSet
from ._statement.guess import Guess
from ._statement.problem import Free, Problem

__all__ = [
    "Box",
    "ConvergenceError",
    "ConvexSet",
    "Error",
    "FiniteSet",
    "Free",
    "Guess",
    "PluginError",
    "Problem",
    "ProblemError",
    "Solution",
    "Solver",
    "SolverBuilder",
    "Tolerances",
    "TracingWarning",
    "load",
    "multistart",
    "solve",
    "solve_many",
]
