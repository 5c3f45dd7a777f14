"""Everything that a component or a plugin package needs. The shipped plugins use no more."""

from ._arguments import Array, count, positive
from ._curve import Curve, subdivide
from ._deadline import keep_time
from ._errors import require
from ._geometry import confine, sample, scatter
from ._history import Iteration, NewtonReport
from ._model import Lagrangian, Model
from ._protocols import (
    Bundled,
    Expansion,
    HamiltonianOracle,
    InnerStep,
    Lifted,
    LinearSolver,
    Mode,
    RefinementPolicy,
    Scheme,
    Smoother,
)
from ._refinement import Candidate, Indicators, Refinement
from ._registry import Component, components, create, hookimpl
from ._values import Bias, BlockSystem, IntervalErrors, Linearization, Minimum, Smoothed

__all__ = [
    "Array",
    "Bias",
    "BlockSystem",
    "Bundled",
    "Candidate",
    "Component",
    "Curve",
    "Expansion",
    "HamiltonianOracle",
    "Indicators",
    "InnerStep",
    "IntervalErrors",
    "Iteration",
    "Lagrangian",
    "Lifted",
    "LinearSolver",
    "Linearization",
    "Minimum",
    "Mode",
    "Model",
    "NewtonReport",
    "Refinement",
    "RefinementPolicy",
    "Scheme",
    "Smoothed",
    "Smoother",
    "components",
    "confine",
    "count",
    "create",
    "hookimpl",
    "keep_time",
    "positive",
    "require",
    "sample",
    "scatter",
    "subdivide",
]
