"""Trajectories as a table: for pandas, or for a spreadsheet."""

import csv
import os
from typing import Any

import numpy as np

from .._base.arguments import Array, real_vector
from .._base.errors import require
from .._base.files import replacing
from .._reduction.course import by_phase
from .record import Record, by_name

# Besides the nodes, the whole time is read at so many more.
_EVEN_TIMES = 201
# What a table has, in order, and whose names each goes by.
_KINDS = {"state": "state", "costate": "state", "control": "control", "algebraic": "algebraic"}


def _table(record: Record, times: Any) -> tuple[list[str], Array, Array, Array]:
    """The header, the rows, which of their cells a phase has, and each row's phase."""
    phases = record.phases
    columns = {
        kind: by_name([getattr(phase, f"{names}_names") for phase in phases])
        for kind, names in _KINDS.items()
    }
    header, firsts = ["t"], {}
    for kind, (names, _) in columns.items():
        firsts[kind] = len(header)
        header += [f"costate of {name}" if kind == "costate" else name for name in names]
    t, owners = _times(record, times)
    rows, filled = np.full((len(t), len(header)), np.nan), np.zeros((len(t), len(header)), bool)
    for k, phase in enumerate(phases):
        own = t[owners == k]
        places = [firsts[kind] + i for kind, (_, each) in columns.items() for i in each[k]]
        cells = np.ix_(owners == k, [0, *places])
        filled[cells] = True
        rows[cells] = np.column_stack([own, *(getattr(phase, kind)(own) for kind in columns)])
    return header, rows, filled, owners


def to_dataframe(record: Record, times: Any) -> Any:
    """See `Solution.to_dataframe`."""
    pandas = require("pandas", "pandas")
    header, rows, _, owners = _table(record, times)
    frame = pandas.DataFrame(rows, columns=header)
    if len(record.phases) > 1:
        frame.insert(len(header), "phase", owners, allow_duplicates=True)
    return frame


def to_csv(record: Record, path: str | os.PathLike[str], times: Any) -> None:
    """See `Solution.to_csv`."""
    header, numbers, filled, owners = _table(record, times)
    rows = np.column_stack([np.where(filled, numbers.astype(object), ""), owners.astype(object)])
    header += ["phase"] * (len(record.phases) > 1)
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
