"""Optimal control by Pontryagin's minimum principle: no derivatives, no guess, an error bar.

`pmpframe.gallery` has example problems, `pmpframe.plots` and `pmpframe.tables` explain a solve,
and `pmpframe.plugin` and `pmpframe.testing` serve those who write components.
"""

from ._builder import SolverBuilder
from ._controls import Box, ConvexSet, FiniteSet
from ._errors import ConvergenceError, Error, PluginError, ProblemError, TracingWarning
from ._guess import Guess
from ._many import multistart, solve_many
from ._problem import Free, Problem
from ._refinement import Tolerances
from ._solution import Solution
from ._solver import Solver, solve
from ._storage import load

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
