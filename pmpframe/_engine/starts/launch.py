"""Try a mode's starts in turn, and give each the tools of a `Launch`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import attrs
import numpy as np

from ..._base.arguments import Array
from ..._base.errors import PluginError
from ..._model.model import Model
from ..._protocols.components import Smoother
from ..._protocols.step import Iterate
from ..._protocols.strategy import Sketch, Start
from .. import options
from ..equations.point import Solved, point_at
from ..equations.system import System
from ..options import Effort
from ..solving.adapting import loose, solve
from ..solving.continuation import lowered
from ..state import CAUTIOUS, State
from . import sweeps
from .steering import straight
from .sweeps import Sweep

# A sweep is no start for a plain smoother if it has this violation on the mesh.
_MAX_VIOLATION = 100.0
# With no target to be reached gradually, δ starts this much lower. A large one would drag the
# trajectory towards the middle control, and leave kinks in it that no later step can undo.
_NO_TARGET_FACTOR = 0.01


class Launched(NamedTuple):
    """See `FirstSolution`. It `was_easy` if a brief effort found it."""

    solved: Solved
    was_easy: bool = False

    @property
    def sketches(self) -> list[Sketch]:
        """See `FirstSolution`."""
        return [sweeps.sketch_of(arc) for arc in self.solved.point.arcs]


@attrs.frozen(eq=False, repr=False)
class Launcher:
    """See `Launch`. The solver's own starts also use its `system`, and the last three methods."""

    state: State
    system: System
    tolerance: float

    @property
    def models(self) -> Sequence[Model]:
        """See `Launch`."""
        return self.system.models

    @property
    def smoothers(self) -> Sequence[Smoother]:
        """See `Launch`."""
        return [arc.smoother for arc in self.system.arcs]

    @property
    def grids(self) -> Sequence[Array]:
        """See `Launch`."""
        return list(map(sweeps.grid, self.system.arcs))

    @property
    def level(self) -> float:
        """See `Launch`."""
        return self.system.level

    def eased(self, *, level: float | None = None, span: float = 1.0) -> Launcher:
        """See `Launch`."""
        if not (span > 0 and (level is None or level > 0)):
            raise PluginError(f"eased needs a positive level and span, not {level} and {span}.")
        system = self.system if level is None else self.system.at_level(level)
        if span != 1:
            system = system.with_arcs(
                arc.with_model(span=span * arc.model.span).on(span * arc.mesh)
                for arc in system.arcs
            )
        return attrs.evolve(self, system=system)

    def resting(self) -> list[Sketch]:
        """See `Launch`."""
        point = point_at(self.system, sweeps.at_rest(self.system))
        return [
            sweeps.sketch_of(arc)._replace(controls=sweeps.centred(arc.system.model, times))
            for arc, times in zip(point.arcs, self.grids, strict=True)
        ]

    def straight(self) -> list[Sketch]:
        """See `Launch`."""
        return [Sketch(*each[:3]) for each in straight(self.system)]

    def simulate(self, controls: Callable[[Model, Array], Array]) -> list[Sketch] | None:
        """See `Launch`."""

        def checked(model: Model, times: Array) -> Array:
            return _shaped(controls(model, times), "controls", len(times), model.controls.size)

        swept = sweeps.under(self.system, checked)
        return None if sweeps.runs_away(self.system, swept) else [Sketch(*s[:3]) for s in swept]

    def integrate(self, rates: Callable[[int, int, Array], Array]) -> list[Array]:
        """See `Launch`."""
        models, grids = self.models, self.grids

        def sweep(k: int, start: Array) -> Sweep:
            states = sweeps.forward(models[k], start, grids[k], partial(rates, k))
            return Sweep(grids[k], states, sweeps.centred(models[k], grids[k]))

        return [each.states for each in sweeps.in_turn(models, sweep)]

    def solve(self, sketches: Sequence[Sketch]) -> Launched | None:
        """See `Launch`."""
        if len(sketches) != len(self.models):
            raise PluginError(f"A start must give {len(self.models)} sketches, one for each phase.")
        system, own = self.system.fenced(), list(map(_checked, sketches, self.models))
        swept = [Sweep(*each[:3]) for each in own]
        if any(each.costates is None for each in own):
            return self.from_sweeps(system, swept)
        paths = [sweeps.path_of(Sweep(*each[:3]), np.asarray(each.costates)) for each in own]
        return self.attempt(system, sweeps.following(system, paths, swept))

    @property
    def adapts(self) -> bool:
        """As `Strategy.adaptive_scaling`."""
        return self.state.strategy(self.system).adaptive_scaling

    def attempt(
        self, system: System, start: Iterate, effort: Effort = options.COLD
    ) -> Launched | None:
        """Run Newton's method, as far as is worth while at this δ."""
        solved = solve(self.state, system, start, loose(system, self.tolerance), effort)
        return solved and Launched(solved, effort.brief)

    def from_sweeps(self, system: System, swept: Sequence[Sweep]) -> Launched | None:
        """`attempt` from these. The scales, and δ with them, grow to what the sweeps show."""
        if sweeps.runs_away(system, swept):
            return None
        paths = sweeps.adjoint(system.models, swept)
        seen = sweeps.measured(system, paths, swept)
        system = system.with_scales(seen).refined(seen[0].cost / system.cost)
        if self.adapts and not system.has_targets:
            system = system.refined(_NO_TARGET_FACTOR)
        start = sweeps.following(system, paths, swept)
        is_followed = not system.is_plain or point_at(system, start).violation < _MAX_VIOLATION
        return self.attempt(system, start, options.SWEPT) if is_followed else None


def _shaped(given: Array, name: str, *shape: int) -> Array:
    if np.shape(given) != shape:
        raise PluginError(
            f"A start gave {name} of shape {np.shape(given)}, where the model needs {shape}."
        )
    return np.asarray(given, dtype=float)


def _checked(sketch: Sketch, model: Model) -> Sketch:
    times = _shaped(sketch.times, "times", np.size(sketch.times))
    if len(times) < 2 or not (np.diff(times) > 0).all():
        raise PluginError("A start's sketch needs two or more times, which rise.")
    sizes = {"states": model.states, "controls": model.controls.size, "costates": model.states}
    parts = {name: own for name in sizes if (own := getattr(sketch, name)) is not None}
    return Sketch(times, **{k: _shaped(own, k, len(times), sizes[k]) for k, own in parts.items()})


def cold_start(state: State, system: System, starts: Sequence[Start]) -> Solved | None:
    """Try the starts in turn, and note their names. None if all fail."""
    launch = Launcher(state, system, state.goal.newton_tolerance(system.cost))
    for start in starts:
        state.tried.append(str(start.name))
        with suppress(np.linalg.LinAlgError):
            if (found := start.run(launch)) is None:
                continue
            spans = [model.span for model in system.models]
            if not isinstance(found, Launched) or spans != [
                model.span for model in found.solved.point.system.models
            ]:
                raise PluginError(
                    f"The start {start.name!r} must return None, or what launch.solve gives on the "
                    "whole span."
                )
            if not launch.adapts:
                return lowered(state, found.solved, system.level, launch.tolerance)
            if not found.was_easy:
                state.caution = CAUTIOUS
            return found.solved
    return None
