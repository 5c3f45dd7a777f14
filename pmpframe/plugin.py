"""Everything that a component or a plugin package needs. The shipped plugins use no more."""

from ._base.arguments import Array, count, positive
from ._base.curve import Curve, subdivide
from ._base.deadline import keep_time
from ._base.errors import require
from ._base.kernels import kernel
from ._compose.builder import Mode
from ._compose.registry import Component, components, create, hookimpl
from ._engine.equations.composed import ComposedStep
from ._model.model import Lagrangian, Model
from ._model.values import Bias, BlockSystem, IntervalErrors, Linearization, Minimum, Smoothed
from ._protocols.components import (
    Bundled,
    Expansion,
    HamiltonianOracle,
    InnerStep,
    Lifted,
    LinearSolver,
    RefinementPolicy,
    Relaxable,
    Scheme,
    Smoother,
)
from ._protocols.history import Iteration, NewtonReport
from ._protocols.refinement import Candidate, Indicators, Refinement
from ._protocols.step import (
    ArcIterate,
    Direction,
    DiscreteArc,
    DiscreteProblem,
    Factorization,
    Regularization,
    Step,
    Trial,
)
from ._protocols.strategy import (
    Continuation,
    FirstSolution,
    Homotopy,
    Launch,
    Sketch,
    Start,
    Strategic,
    Strategy,
)
from ._reduction.outline import is_plain
from ._statement.geometry import confine, sample, scatter

__all__ = [
    "ArcIterate",
    "Array",
    "Bias",
    "BlockSystem",
    "Bundled",
    "Candidate",
    "Component",
    "ComposedStep",
    "Continuation",
    "Curve",
    "Direction",
    "DiscreteArc",
    "DiscreteProblem",
    "Expansion",
    "Factorization",
    "FirstSolution",
    "HamiltonianOracle",
    "Homotopy",
    "Indicators",
    "InnerStep",
    "IntervalErrors",
    "Iteration",
    "Lagrangian",
    "Launch",
    "Lifted",
    "LinearSolver",
    "Linearization",
    "Minimum",
    "Mode",
    "Model",
    "NewtonReport",
    "Refinement",
    "RefinementPolicy",
    "Regularization",
    "Relaxable",
    "Scheme",
    "Sketch",
    "Smoothed",
    "Smoother",
    "Start",
    "Step",
    "Strategic",
    "Strategy",
    "Trial",
    "components",
    "confine",
    "count",
    "create",
    "hookimpl",
    "is_plain",
    "keep_time",
    "kernel",
    "positive",
    "require",
    "sample",
    "scatter",
    "subdivide",
]
