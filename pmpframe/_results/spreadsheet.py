"""Trajectories for a spreadsheet."""

import csv
import os
from typing import Any

import numpy as np

from .._base.arguments import real_vector
from .._base.files import replacing
from .solution import Solution


def to_csv(solution: Solution, path: str | os.PathLike[str], times: Any) -> None:
    """See `Solution.to_csv`."""
    if times is None:
        times = np.union1d(solution.mesh, np.linspace(0, solution.horizon, 201))
    t = real_vector(times, "times")
    rows = np.column_stack([t, solution.state(t), solution.costate(t), solution.control(t)])
    costates = [f"costate of {name}" for name in solution.state_names]
    header = ["t", *solution.state_names, *costates, *solution.control_names]
    # Without a byte-order mark, Excel reads UTF-8 in the local code page. ASCII needs none.
    encoding = "utf-8" if "".join(header).isascii() else "utf-8-sig"
    with replacing(path, "w", newline="", encoding=encoding, errors="backslashreplace") as file:
        writer = csv.writer(file)
        writer.writerow(map(_as_text, header))
        writer.writerows(rows.tolist())


def _as_text(name: str) -> str:
    # A spreadsheet runs a cell that starts like a formula. An apostrophe keeps it text.
    risky = name.lstrip().startswith(("=", "+", "-", "@")) or name.startswith(("\t", "\r", "\n"))
    return "'" + name if risky else name
