"""The picture of a solution's trajectories."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.arguments import Array
from .._base.curve import times_in
from .._base.errors import ProblemError, require
from .._reduction.phase_solution import PhaseSolution
from .record import Record, by_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OWN_PANELS = 6
_MOST_LABELS = 12
# A phase is drawn at so many points in each of at most so many intervals, and at so many more.
_INSIDE, _MOST_NODES, _EVEN = 8, 2000, 400
# A bound is drawn if the curve comes within this many times its range of it.
_NEAR = {"state": 0.5, "control": 3.0, "algebraic": 0.5}
# An axis spans at least this share of its values, or it would magnify the error of a constant.
_LEAST_RANGE = 0.01
# Either side of a switch is drawn this share of the phase from it.
_BESIDE = 1e-9
_STYLES = ("-", "--", "-.", ":")
# A figure remembers what it shows in the ids of its parts. This one marks each solution's key.
_KEY = "solution"
# Matplotlib would hide "_name" and typeset "$name$".
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}

# The name of each column's curves, and where each phase's own are among those.
_Column = tuple[list[str], list[list[int]]]


def trajectories(record: Record, states: Any, figure: Figure | None, label: str | None) -> Figure:
    """See `Solution.plot`."""
    named = by_name([each.state_names for each in record.phases])
    columns = {
        "state": named,
        "costate": named,
        "control": by_name([each.control_names for each in record.phases]),
        "algebraic": by_name([each.algebraic_names for each in record.phases]),
    }
    picked = _picked(named[0], states)
    shown = {kind: list(range(len(names))) for kind, (names, _) in columns.items()}
    shown |= {"state": picked, "costate": picked}
    if figure is None or _is_blank(figure):
        figure = _laid_out(
            figure,
            {kind: _ids(kind, columns[kind][0], shown[kind]) for kind in shown if shown[kind]},
        )
    panels = {panel.get_gid(): panel for panel in figure.axes}
    count, drawn = sum(part.get_gid() == _KEY for part in figure.artists), 0
    for kind, (names, places) in columns.items():
        for place in shown[kind]:
            shared = f"{kind} *" in panels and _id(kind, names, place) not in panels
            if panel := panels.get(f"{kind} *" if shared else _id(kind, names, place)):
                style = {
                    "color": f"C{(place if shared else count) % 10}",
                    "linestyle": _STYLES[count % len(_STYLES)],
                }
                _draw(panel, record, kind, place, places, style | {"gid": names[place]})
                drawn += 1
    if not drawn:
        raise ProblemError(
            "That figure shows none of these states or controls. Give both problems the same "
            "state_names and control_names."
        )
    for name, panel in panels.items():
        _mark(panel, record, str(name), columns)
        if str(name).endswith(" *") and not count:
            _legend(panel)
    _title(figure, record, label, count)
    return figure


def _picked(names: list[str], states: Any) -> list[int]:
    if states is None:
        return list(range(len(names)))
    found = []
    for each in [states] if isinstance(states, str) or not np.iterable(states) else states:
        if isinstance(each, numbers.Integral) and -len(names) <= int(each) < len(names):
            found.append(int(each) % len(names))
        elif isinstance(each, str) and each in names:
            found.append(names.index(each))
        else:
            raise ProblemError(
                f"There is no state {each!r}. Give indices, or some of: {', '.join(names)}."
            )
    return list(dict.fromkeys(found))


def _is_blank(figure: Any) -> bool:
    if not isinstance(figure, require("matplotlib.figure", "plot").Figure):
        raise ProblemError(f"figure must be one that plot() has returned, but is {figure!r}.")
    return not figure.axes


def _id(kind: str, names: list[str], place: int) -> str:
    """A panel's: its kind, how many of its name come before it, and that name."""
    return f"{kind} {names[:place].count(names[place])} {names[place]}"


def _ids(kind: str, names: list[str], places: list[int]) -> list[str]:
    return [_id(kind, names, i) for i in places] if len(places) <= OWN_PANELS else [f"{kind} *"]


def _laid_out(figure: Figure | None, columns: dict[str, list[str]]) -> Figure:
    """Empty panels with these ids."""
    if not columns:
        raise ProblemError("There is nothing to draw. Name some states.")
    size = 11 * len(columns) / 3, max(3.6, 1.2 + 1.35 * max(map(len, columns.values())))
    figure = figure or require("matplotlib.pyplot", "plot").figure(figsize=size)
    figure.set_layout_engine("constrained")
    grid = figure.add_gridspec(1, len(columns))
    for k, (kind, ids) in enumerate(columns.items()):
        panels = grid[k].subgridspec(len(ids), 1).subplots(sharex=True, squeeze=False)[:, 0]
        for panel, own in zip(panels, ids, strict=True):
            panel.set_gid(own)
            panel.grid(visible=True, alpha=0.25)
            if not own.endswith(" *"):
                name = own.split(" ", 2)[2]
                panel.set_ylabel(f"costate of\n{name}" if kind == "costate" else name, **AS_TEXT)
        panels[0].set_title(kind)
        panels[-1].set_xlabel("time")
    return figure


def _times(phase: PhaseSolution) -> Array:
    nodes = phase.mesh[:: -(-len(phase.mesh) // _MOST_NODES)]
    inside = times_in(nodes, np.linspace(0, 1 - 1e-9, _INSIDE))
    beside = phase.switching_times[:, None] + phase.horizon * np.array([-_BESIDE, _BESIDE])
    even = np.linspace(phase.start_time, phase.final_time, _EVEN)
    return np.unique(np.concatenate([inside.ravel(), beside.ravel(), even]).clip(even[0], even[-1]))


def _draw(
    panel: Any,
    record: Record,
    kind: str,
    place: int,
    places: list[list[int]],
    style: dict[str, Any],
) -> None:
    """One curve through all phases that have it, with its bounds."""
    parts = [
        (phase, own.index(place), _times(phase))
        for phase, own in zip(record.phases, places, strict=True)
        if place in own
    ]
    curves = [getattr(phase, kind)(t)[:, i] for phase, i, t in parts]
    values = np.concatenate(curves)
    for (phase, i, t), curve in zip(parts, curves, strict=True):
        panel.plot(t, curve, **style)
        limits: dict[str, Any] = {
            "state": phase.state_limits,
            "control": (phase.controls.lower, phase.controls.upper),
            "algebraic": phase.algebraic_limits,
        }
        for bound in (side[i] for side in limits.get(kind, ())):
            # A bound far from the curve would flatten it to a line.
            reach = _NEAR[kind] * (np.ptp(values) or abs(values[0])) + 1e-6 * abs(bound)
            if np.abs(values - bound).min() <= reach < np.inf:
                panel.plot(
                    t[[0, -1]], [bound, bound], color="0.4", linestyle="--", linewidth=0.8, zorder=1
                )


def _mark(panel: Any, record: Record, name: str, columns: dict[str, _Column]) -> None:
    """Junctions, and active arcs: a bound's on its own state, and a path constraint's on all."""
    kind, (names, places) = name.split(" ")[0], columns["state"]
    for phase, own in zip(record.phases, places, strict=True):
        if phase is not record.phases[0]:
            panel.axvline(phase.start_time, color="0.3", linestyle=":", linewidth=1.1)
        for each in phase.active:
            mine = each.state < 0 or name in (_id("state", names, own[each.state]), "state *")
            if each.start < each.end and kind != "costate" and mine:
                panel.axvspan(each.start, each.end, color="C3", alpha=0.12, zorder=0)
    # A phase may have nothing to show here.
    panel.update_datalim([(record.start_time, 0), (record.final_time, 0)], updatey=False)
    low, high = panel.dataLim.intervaly
    if high - low < (least := _LEAST_RANGE * abs(low)) < np.inf:
        panel.update_datalim([(0, low - least), (0, high + least)], updatex=False)
    panel.autoscale_view()
    if kind == "control" and record.relaxed and panel.get_title():
        panel.set_title("control (mean of a chattering one)")


def _legend(panel: Any) -> None:
    lines = {(line.get_gid(), line.get_color()): line for line in panel.lines if line.get_gid()}
    if len(lines) <= _MOST_LABELS:
        _labelled(
            panel.legend(lines.values(), ["name"] * len(lines), fontsize="small", ncols=2),
            [name for name, _ in lines],
        )


def _labelled(legend: Any, names: Sequence[str]) -> None:
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **AS_TEXT)


def _title(figure: Figure, record: Record, label: str | None, count: int) -> None:
    """The value, as the title of one solution or in the key to several."""
    verdict = "" if record.converged else f", NOT converged ({record.status})"
    text = f"value {record.value:.9g} ± {record.error_estimate:.1e}{verdict}"
    text = text if label is None else f"{label}: {text}"
    style = {"color": f"C{count % 10}", "linestyle": _STYLES[count % len(_STYLES)]}
    figure.add_artist(
        require("matplotlib.lines", "plot").Line2D(
            [], [], gid=_KEY, label=text, in_layout=False, **style
        )
    )
    figure.suptitle("" if count else text, **AS_TEXT)
    if count:
        keys = [part for part in figure.artists if part.get_gid() == _KEY]
        figure.legends.clear()
        legend = figure.legend(
            keys, ["name"] * len(keys), loc="outside upper center", ncols=2, frameon=False
        )
        _labelled(legend, [str(key.get_label()) for key in keys])
