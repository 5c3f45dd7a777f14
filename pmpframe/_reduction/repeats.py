"""A hold and samples as junctions that repeat.

Each is stated as an arc of its own, with one explicit step for each event. Its rates are the jump
of the states over that step's length, and its time only counts the events.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import attrs
import numpy as np

from .._base.arguments import Array
from .._calculus.piecewise import reader
from .._calculus.recording import apply
from .._calculus.refuting import Pointwise
from .._calculus.symbols import Recorder, holds_symbols, objects, wrap
from .._calculus.traced import Function, traced
from .._form.arc import PINNED, Arc, Repeat
from .._statement.sampled import DATA, SAME_TIME
from .constraints import Group
from .faces import Faces
from .inputs import Inputs, Places
from .layout import CLOCK, HAS_PREVIOUS, Layout, rate_label
from .timetable import HOLD, Timing

ENTRY = "entry"

# (the part's name, its pointwise function) ↦ its trace
Tracer = Callable[[str, Pointwise], Function]


class Part(NamedTuple):
    """A `Repeat` in the user's terms, with the `names` of its path constraints.

    Those are the limits of the controls in `rows`, or for an `ENTRY` those rows of the arc.
    """

    name: str
    times: Array
    own_times: Array
    names: Sequence[str]
    rows: Sequence[int]


class _Reading(NamedTuple):
    """See `Reading`. An event's own time stands for its entry of `times`."""

    layout: Layout
    times: Array

    def _of_arc(self, t: Array | float) -> Array:
        index = np.asarray(t * len(self.times) / self.layout.span).astype(int)
        return np.asarray(self.times.take(index, mode="clip"))

    def time(self, x: Array, t: Array | float) -> Array:
        return self.layout.time(x, self._of_arc(t))

    def describe(self, x: Array, t: float, a: Array | None = None) -> str:
        return self.layout.describe(x, float(self._of_arc(t)))

    def fault(self, x: Array, a: Array, t: float) -> str:
        return ""

    def mover(self, i: int) -> str:
        return self.layout.mover(i)

    def runaway(self, value: float) -> str:
        return self.layout.runaway(value)


def with_repeats(
    layout: Layout, arc: Arc, paths: Sequence[Group], trace: Tracer
) -> tuple[Arc, list[Part]]:
    """`arc` with those of its layout, and what each of them is. It has these `paths`."""
    timings = [own for own in layout.timings if own.times.size]
    found = [
        _held(layout, arc, own) if own.name == HOLD else _sampled(layout, arc, own, trace)
        for own in timings
    ]
    names = [own.name for own in timings]
    rows, times = _entered(layout, arc)
    if rows:
        found.append(_entry(layout, arc, paths, rows, times, trace))
        names.append(ENTRY)
    if not found:
        return arc, []
    order = np.concatenate([each.times for each in found]).argsort(kind="stable").argsort()
    ranks = np.split(order, np.cumsum([len(each.times) for each in found])[:-1])
    repeats = tuple(attrs.evolve(each, ranks=own) for each, own in zip(found, ranks, strict=True))
    parts = [
        Part(
            name,
            own.times,
            own.own_times,
            own.arc.names[arc.states + 1 :],
            rows if name == ENTRY else np.flatnonzero(np.isfinite(own.limits)).tolist(),
        )
        for name, own in zip(names, found, strict=True)
    ]
    return attrs.evolve(arc, repeats=repeats), parts


def _repeat(
    layout: Layout,
    arc: Arc,
    times: Array,
    functions: tuple[Function, Pointwise],
    names: Sequence[str],
    **kind: Any,
) -> Repeat:
    """`names` are those of its rates, its cost and its path constraints."""
    controls = kind.pop("controls", PINNED)
    own = attrs.evolve(
        arc,
        reading=_Reading(layout, times),
        controls=controls,
        choices=(),
        stage=functions[0],
        pointwise=functions[1],
        names=(*[names[0]] * arc.states, *names[1:]),
        rows=len(names) - 2 + len(Faces(controls)),
        equalities=np.zeros(0, dtype=int),
        walls=(),
        clock=(),
        known={},
    )
    return Repeat(arc=own, times=times, **kind)


def _held(layout: Layout, arc: Arc, timing: Timing) -> Repeat:
    """Its controls are the next piece's, which replace the held states."""
    problem, prefix = layout.outline.problem, layout.outline.prefix
    hold, controls = problem.hold, problem.controls
    assert hold is not None
    m, faces, places = controls.size, layout.faces, Places(layout, controls.size)
    limited = [j for j in range(m) if f"max_move[{j}]" in layout.constants]

    def pointwise(inputs: Array) -> list[Any]:
        point, a = Inputs(places, inputs), faces.pinned(inputs[arc.states : arc.states + m])
        rate, before = point[rate_label(HOLD)], inputs[layout.held]
        rates = [0.0] * arc.states
        rates[layout.held] = [(a[j] - before[j]) * rate for j in range(m)]
        is_first, cost, rows = inputs[places.time] * rate < 1, 0.0, []
        for j in range(m):
            first = point[f"previous[{j}]"] if f"previous[{j}]" in layout.constants else a[j]
            if layout.recedes:
                first = apply("where", point[HAS_PREVIOUS], first, a[j])
            move = a[j] - apply("where", is_first, first, before[j])
            if f"move_cost[{j}]" in layout.constants:
                cost = cost + point[f"move_cost[{j}]"] * rate * (move * move)
            if j in limited:
                rows += [side - point[f"max_move[{j}]"] for side in (move, -move)]
        return [*rates, cost, *rows, *faces.rows(a)]

    recorder, count = Recorder(), arc.constants.size
    tape = recorder.finish(pointwise(recorder.inputs(arc.states + m + 1 + count)))
    names = [HOLD, "move_cost", *(f"max_move[{j}]" for j in limited for _ in range(2))]
    return _repeat(
        layout,
        arc,
        timing.times,
        (traced(tape, arc.states + m, count), pointwise),
        [prefix + name for name in names],
        controls=controls,
        holds=True,
        limits=np.broadcast_to(hold.max_move, m),
        previous=None if hold.previous is None else np.broadcast_to(hold.previous, m),
    )


def _looking_up(rows: Array, span: float) -> Callable[[Any], Any]:
    """An event's own time ↦ its entry of `rows`, for numbers and symbols alike."""
    readers = list(map(reader, rows.reshape(len(rows), -1).T))

    def row(t: Any) -> Any:
        found = [read(t * (len(rows) / span) - 0.5) for read in readers]
        array = wrap(objects(found)) if holds_symbols(found) else np.array(found)
        return array.reshape(rows.shape[1:])[()]

    return row


def _sampled(layout: Layout, arc: Arc, timing: Timing, trace: Tracer) -> Repeat:
    name, samples, count = timing.name, timing.samples, len(timing.times)
    assert samples is not None
    places, time = Places(layout, 1), _looking_up(samples.times[:count], layout.span)
    data = None if samples.data is None else _looking_up(samples.data[:count], layout.span)
    constraints = layout.users.get(f"{name}.constraints")

    def pointwise(inputs: Array) -> list[Any]:
        point, t = Inputs(places, inputs), inputs[places.time]
        now = time(t) + (point[CLOCK] - layout.constants[CLOCK]) if layout.recedes else time(t)
        call = partial(point.sample, t=now, offered={} if data is None else {DATA: data(t)})
        rate, rates = point[rate_label(name)], [0.0] * arc.states
        if timing.jumps:
            pairs = zip(call(name), point.x, strict=True)
            rates[: layout.size] = [(new - old) * rate for new, old in pairs]
            return [*rates, 0.0]
        rows = call(f"{name}.constraints") if constraints else []
        return [*rates, call(f"{name}.cost")[0] * rate, *rows]

    rows = range(constraints.size or 0) if constraints else ()
    names = [name, f"{name}.cost", *(f"{name}.constraints[{i}]" for i in rows)]
    functions = trace(name, pointwise), pointwise
    names = [layout.outline.prefix + each for each in names]
    return _repeat(layout, arc, timing.times, functions, names, jumps=timing.jumps)


def _entered(layout: Layout, arc: Arc) -> tuple[list[int], Array]:
    """The path constraints that events may make jump, and the times of those events.

    No stage lies on an interval's start, so a mesh would have to close in on each such time.
    """
    if not (arc.paths and layout.timings):
        return [], np.zeros(0)
    held = range(arc.states)[layout.held]
    of_held, of_states, of_others = (
        np.array(arc.stage.degrees(inputs)[arc.states + 1 :][: arc.paths]) > 0
        for inputs in (held, range(layout.size), [arc.states + arc.controls.size])
    )
    jumps = [own.times for own in layout.timings if own.jumps and own.times.size]
    of_controls = np.array(arc.control_degrees[arc.states + 1 :][: arc.paths]) > 0
    moved = of_held & (of_states | of_others)
    chosen = moved | (of_states & bool(jumps) & (bool(held) | ~of_controls))
    chosen[[*arc.equalities, *arc.equalities + 1]] = False
    times = [*jumps, layout.timings[0].times] if (moved & chosen).any() else jumps
    return np.flatnonzero(chosen).tolist(), np.unique(np.concatenate([*times, ()]))


def _entry(
    layout: Layout, arc: Arc, paths: Sequence[Group], rows: list[int], times: Array, trace: Tracer
) -> Repeat:
    # Just after, since data may jump there too.
    places, time = Places(layout, 1), _looking_up(times * (1 + SAME_TIME), layout.span)

    def pointwise(inputs: Array) -> list[Any]:
        inputs = inputs.copy()
        inputs[places.time] = time(inputs[places.time])
        a = layout.control(inputs) if layout.is_held else layout.probes[1][0]
        point = Inputs(places, inputs, a)
        every = [row for group in paths if group.rows for row in group.values(point)]
        return [0.0] * (arc.states + 1) + [every[i] for i in rows]

    functions = trace(ENTRY, pointwise), pointwise
    names = [ENTRY, ENTRY, *(arc.names[arc.states + 1 + i] for i in rows)]
    return _repeat(layout, arc, times, functions, names)
