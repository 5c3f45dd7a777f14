"""Everything that a component or a plugin package needs. The shipped plugins use no more."""

from ._base.arguments import Array, count, positive
from ._base.curve import Curve, subdivide
from ._base.deadline import keep_time
from ._base.errors import require
from ._base.kernels import kernel
from ._compose.builder import Mode
from ._compose.registry import Component, components, create, hookimpl
from ._engine.equations.compiled.step import CompiledStep
from ._engine.equations.composed.step import ComposedStep
from ._model.model import Lagrangian, Model
from ._model.penalty import Penalty
from ._model.program import Program
from ._model.values import Bias, BlockSystem, IntervalErrors, Linearization, Minimum, Smoothed
from ._protocols.components import (
    Blended,
    Bundled,
    Correctable,
    Expansion,
    Factorizing,
    Factors,
    HamiltonianOracle,
    InnerStep,
    Lifted,
    LinearSolver,
    Linking,
    RefinementPolicy,
    Relaxable,
    Response,
    Restorable,
    Reusable,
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
    "Blended",
    "BlockSystem",
    "Bundled",
    "Candidate",
    "CompiledStep",
    "Component",
    "ComposedStep",
    "Continuation",
    "Correctable",
    "Curve",
    "Direction",
    "DiscreteArc",
    "DiscreteProblem",
    "Expansion",
    "Factorization",
    "Factorizing",
    "Factors",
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
    "Linking",
    "Minimum",
    "Mode",
    "Model",
    "NewtonReport",
    "Penalty",
    "Program",
    "Refinement",
    "RefinementPolicy",
    "Regularization",
    "Relaxable",
    "Response",
    "Restorable",
    "Reusable",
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
