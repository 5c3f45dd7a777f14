"""Trajectories for a spreadsheet."""

import csv
import os
from typing import Any

import numpy as np

from .._base.arguments import Array, real_vector
from .._base.files import replacing
from .._reduction.course import by_phase
from .record import Record, by_name

# Besides the nodes, the whole time is read at so many more.
_EVEN_TIMES = 201


def to_csv(record: Record, path: str | os.PathLike[str], times: Any) -> None:
    """See `Solution.to_csv`."""
    phases = record.phases
    states, of_states = by_name([phase.state_names for phase in phases])
    controls, of_controls = by_name([phase.control_names for phase in phases])
    header = ["t", *states, *(f"costate of {name}" for name in states), *controls]
    t, owners = _times(record, times)
    rows = np.full((len(t), len(header) + 1), "", dtype=object)
    rows[:, 0], rows[:, -1] = t, owners
    for k, (phase, x, a) in enumerate(zip(phases, of_states, of_controls, strict=True)):
        own, columns = (
            t[owners == k],
            [*x, *(len(states) + i for i in x), *(2 * len(states) + j for j in a)],
        )
        values = np.hstack([phase.state(own), phase.costate(own), phase.control(own)])
        rows[np.ix_(owners == k, 1 + np.array(columns))] = values
    header += ["phase"] * (len(phases) > 1)
    # Without a byte-order mark, Excel reads UTF-8 in the local code page. ASCII needs none.
    encoding = "utf-8" if "".join(header).isascii() else "utf-8-sig"
    with replacing(path, "w", newline="", encoding=encoding, errors="backslashreplace") as file:
        writer = csv.writer(file)
        writer.writerow(map(_as_text, header))
        writer.writerows(rows[:, : len(header)].tolist())


def _times(record: Record, times: Any) -> tuple[Array, Array]:
    """Each row's time and phase. By default a junction gets a row on either side."""
    if times is not None:
        t = real_vector(times, "times")
        return t, by_phase(record.phases, t)[1]
    even = np.linspace(record.start_time, record.final_time, _EVEN_TIMES)
    each = [
        np.union1d(phase.mesh, even[(phase.start_time < even) & (even < phase.final_time)])
        for phase in record.phases
    ]
    return np.concatenate(each), np.repeat(np.arange(len(each)), list(map(len, each)))


def _as_text(name: str) -> str:
    # A spreadsheet runs a cell that starts like a formula. An apostrophe keeps it text.
    risky = name.lstrip().startswith(("=", "+", "-", "@")) or name.startswith(("\t", "\r", "\n"))
    return "'" + name if risky else name
