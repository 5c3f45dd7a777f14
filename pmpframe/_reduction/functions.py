"""Gather a phase's functions into those of an arc and of its junction, and trace them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.arguments import Array
from .._base.errors import PluginError, ProblemError
from .._base.small import beside
from .._calculus.refuting import (
    Pointwise,
)
from .._calculus.symbols import holds_symbols, objects, wrap
from .._calculus.tape import Tape
from .._calculus.traced import Function
from .._form.arc import PINNED, Arc, Junction
from .._form.trajectory import Visited
from .._form.walls import Wall, traced_walls
from .._statement.controls import NO_CONTROLS, Box
from .._statement.geometry import scatter
from .._statement.sampled import DATA
from .._statement.signatures import START
from . import constraints
from .faces import Faces
from .inputs import Inputs, Places
from .layout import CLOCK, Layout, labels_of
from .outline import PROBES
from .repeats import Part, with_repeats
from .traces import Refuted, Traces

_PROBE_DELTA = 0.1
_HAMILTONIANS = ("hamiltonian", "smoothed_hamiltonian")


class Functions:
    """The functions of one arc, which is followed by the arc of the layout `after`.

    They are recorded anew for every solve, since a function may read data that have changed.
    For `refuted` and `told`, see `Traces`. `controls` may replace the phase's.

    Attributes:
        levels: the tape of the path equalities that are held through a rate of change, if any.
    """

    def __init__(
        self,
        layout: Layout,
        after: Layout | None,
        refuted: Refuted,
        told: set[str],
        controls: Box | None,
    ) -> None:
        self.layout, self._after = layout, after
        own = layout.outline.problem.controls if controls is None else controls
        own = NO_CONTROLS if layout.is_held else own
        self._own, self._controls = own, own if own.size else PINNED
        self._faces = Faces(own)
        self._steering = slice(len(layout.states), len(layout.states) + own.size)
        self._along, self._at_end = Places(layout, self._controls.size), Places(layout, 0)
        self.paths = constraints.along(layout)
        self._with_rows = [group for group in self.paths if group.rows]
        self._equal = constraints.equal_at_end(layout)
        self.targets = self._equal + constraints.below_at_end(layout)
        self._constants = np.array(list(layout.constants.values()))
        self._probes = self._probe_inputs()
        self._traces = Traces(layout, self._controls, refuted, told)
        self.parts: list[Part] = []
        self.levels: Tape | None = None

    def stage_at(self, inputs: Array) -> list[Any]:
        """The arc's `stage` at one point."""
        layout, first = self.layout, len(self.layout.states)
        a = layout.control(inputs) if layout.is_held else self._faces.pinned(inputs[self._steering])
        point, totals = Inputs(self._along, inputs, a), layout.integrals.stop
        flows = point.call("dynamics") if "dynamics" in layout.users else [0.0] * layout.size
        for j in range(totals - layout.size):
            flows += point.call(f"integrals[{j}]")
        flows += point.call("running_cost")
        if point.unit is not None:
            flows = [point.unit * rate for rate in flows]
        flows[totals:totals] = [0.0] * (first - totals)
        rows = []
        for group in self._with_rows:
            rows += group.values(point)
        for bound, (side, label) in layout.bounds.items():
            less, more = (bound, label) if side == "lower" else (label, bound)
            rows.append(point[less] - point[more])
        return flows + rows + self._faces.rows(a)

    def junction_at(self, inputs: Array) -> list[Any]:
        """The junction's function at one point."""
        point, after, reset = Inputs(self._at_end, inputs), self._after, self.layout.outline.reset
        found = point.call("terminal_cost")
        found += [row for group in self.targets if group.rows for row in group.values(point)]
        if after is None:
            return found
        last = self._after_last_jumps(point)
        x = point.given(reset, (last, point.t), {}) if reset else list(last)
        new = dict(zip(labels_of(START, after.size), x, strict=True)) | {CLOCK: point.t}
        carried = [new[label] if label in new else point[label] for label in after.carried]
        return found + x + [0.0] * (after.integrals.stop - after.size) + after.unheld + carried

    def _after_last_jumps(self, point: Inputs) -> Array:
        x = point.x
        for name, times, samples in (own for own in self.layout.timings if own.jumps):
            for row in range(len(times), len(samples.times) if samples else 0):
                data = {} if not samples or samples.data is None else {DATA: samples.data[row]}
                found = point.sample(name, point.t, data, x)
                x = wrap(objects(found)) if holds_symbols([point.t]) else np.array(found)
        return x

    def arc(self, index: int, count: int) -> Arc:
        """The traced arc, at this place in a chain of `count`."""
        layout, prefix, states = self.layout, self.layout.outline.prefix, len(self.layout.states)
        flows = ["dynamics"] * states + ["running_cost"]
        flows = ["hamiltonian"] * len(flows) if layout.outline.legendre else flows
        flows[layout.integrals] = layout.states[layout.integrals]
        paths = [name for group in self.paths for name in group.names(prefix)]
        rows = len(paths) + len(layout.bounds) + len(self._faces)
        variables, kin = states + self._controls.size, np.arange(states)
        for i in layout.shifted:
            kin[layout.places[f"{START}[{i}]"]] = i
        stage = self._traces.add("stage", self.stage_at, variables, self._probes)
        equalities = np.arange(len(paths) - len(self.paths[-1].rows), len(paths), 2)
        if equalities.size:
            stage = self._with_steered_equalities(stage, states + 1 + equalities)
        arc = Arc(
            problem=layout.outline.problem,
            reading=layout,
            span=layout.span,
            last_time=layout.last_time,
            controls=self._controls,
            states=states,
            moving=layout.moving,
            choices=tuple(layout.choices.values()),
            stage=stage,
            pointwise=self.stage_at,
            supplied=self._supplied,
            names=(*(prefix + name for name in flows), *paths),
            rows=rows,
            equalities=equalities,
            walls=self._walls(stage),
            constants=self._constants,
            sensitive=layout.sensitive,
            kin=kin,
            clock=tuple(layout.clock),
            pinned=layout.pin is not None,
            junction=self._junction(),
            index=index,
            count=count,
            held=layout.held,
            unsigned=layout.unsigned,
        )
        if layout.timings:
            arc, self.parts = with_repeats(layout, arc, self.paths, self._traced_event)
        return arc

    def _with_steered_equalities(self, stage: Function, outputs: Array) -> Function:
        """Those are the first of each two. Raises `ProblemError` if no control can keep one."""
        from .state_equalities import differentiated, is_steered  # Most problems have none.

        layout, tape = self.layout, stage.tape.keeping([stage.tape.outputs[i] for i in outputs])
        own = range(stage.variables)[layout.held if layout.is_held else self._steering]

        def enters(inputs: Sequence[int]) -> Array:
            if stage.is_veiled(inputs):  # The trace cannot tell what a black box ignores.
                return is_steered(tape, inputs, self._probes)
            return np.array(tape.degrees(inputs)) > 0

        steered = enters(own)
        if layout.is_held or any(each.jumps for each in layout.timings):
            moves = [*range(layout.size), *[stage.variables] * layout.is_held]
            lost = ~steered | (layout.is_held & enters(moves))
            why = "no held control can keep it" if layout.is_held else "jumps will not leave it"
            for i in np.flatnonzero(lost)[:1]:
                raise ProblemError(
                    f"{layout.outline.prefix}path_equalities[{i}] involves the state or the time, "
                    f"so {why} at zero. State it at given times, as two constraints of a "
                    "pmp.Samples."
                )
        if steered.all():
            return stage
        rows = {i: int(outputs[i]) for i in np.flatnonzero(~steered).tolist()}
        stage, targets, self.levels = differentiated(stage, self._along, self._probes, rows)
        self._equal += targets
        self.targets = self._equal + constraints.below_at_end(layout)
        return stage

    def _walls(self, stage: Function) -> tuple[Wall, ...]:
        layout, (called, bounds, *_) = self.layout, self.paths
        states = len(layout.states)
        outputs = range(states + 1, states + 1 + called.size)
        walls = traced_walls(stage, outputs, states, self._constants)
        walls += [Wall(i, *row) for i, row in enumerate(bounds.rows, called.size)]
        # A state with an unknown start is the sum of two of the arc's.
        return tuple(w for w in walls if w.state < layout.size and w.state not in layout.shifted)

    def _junction(self) -> Junction:
        prefix, after, states = self.layout.outline.prefix, self._after, len(self.layout.states)
        names = [prefix + "terminal_cost"]
        names += [name for group in self.targets for name in group.names(prefix)]
        onward = [] if after is None else [after.outline.prefix + "reset"] * after.moving
        onward += [] if after is None else after.carried
        probes = beside(PROBES, self._probes[:, :states], self._probes[:, self._along.time :])
        return Junction(
            function=self._traces.add("junction", self.junction_at, states, probes),
            pointwise=self.junction_at,
            names=(*names, *onward),
            equalities=sum(len(group.rows) for group in self._equal),
            onward=len(onward),
        )

    def _probe_inputs(self) -> Array:
        layout, (x, a, shares) = self.layout, self.layout.probes
        own, times = a if self._own.size else np.zeros((PROBES, 1)), shares[:, None] * layout.span
        found = beside(PROBES, x, layout.guesses, own, times, self._constants)
        if layout.is_held:
            found[:, layout.held] = a
        return found

    def _traced_event(self, part: str, pointwise: Pointwise) -> Function:
        states, rest = len(self.layout.states), self._probes[:, self._along.time :]
        probes = beside(PROBES, self._probes[:, :states], np.zeros(1), rest)
        return self._traces.add(part, pointwise, states + 1, probes)

    def _supplied(self, role: str) -> Function:
        """The user's `minimizer`, `hamiltonian` or `smoothed_hamiltonian`, traced on first use."""
        if role in self._traces.known:
            return self._traces.known[role][0]
        d, user = self.layout.size, self.layout.users[role]
        if len(self.layout.states) > d or not self._own.size:
            raise PluginError(
                f"{role} cannot serve a problem with an Unknown, an Integral, a free horizon or no "
                "control. Use the mode 'interior' or 'pa-softmin'."
            )
        places = Places(self.layout, d)

        def pointwise(inputs: Array) -> list[Any]:
            point = Inputs(places, inputs)
            arguments = inputs[d : 2 * d], point.x, point.t, inputs[-1]
            return user(arguments[: len(user.names)], point.keywords(user.parameters))

        p, rest = 4 * scatter(PROBES, d)[::-1] - 1.9, self._probes[:, d + self._own.size :]
        probes = np.hstack([self._probes[:, :d], p, rest, np.full((PROBES, 1), _PROBE_DELTA)])
        return self._traces.add(role, pointwise, 2 * d, probes)

    @property
    def unused(self) -> list[str]:
        """The Hamiltonians that the user has supplied, if no component has asked for any."""
        roles = [role for role in _HAMILTONIANS if role in self.layout.users]
        return [] if self._traces.known.keys() & roles else roles

    def refuted(self, visited: Visited, converged: bool) -> set[str]:
        """As `Traces.refuted`."""
        return self._traces.refuted(visited, self.parts, converged)
