"""What it costs to read a solution's control, its states' error and its gains, over the gallery."""

import time
import warnings

import timing  # noqa: F401  # isort: skip

import numpy as np

import pmpframe as pmp
from pmpframe import gallery
from pmpframe.tables import Table

REPEATS = 3
PARTS = {
    "control": lambda solution: solution.switching_times,
    "state error": lambda solution: solution.state_error_estimate,
    "gain": lambda solution: solution.gain(solution.start_time),
}


def seconds(entry):
    """Of the solve, and then of each part."""
    solution = pmp.solve(entry.problem, rtol=1e-6, atol=entry.atol)
    found = [solution.seconds]
    for read in PARTS.values():
        start = time.perf_counter()
        read(solution)
        found.append(time.perf_counter() - start)
    return found


def main():
    warnings.filterwarnings("ignore", "There is no gain")
    entries = [each for each in map(gallery.get, gallery.names()) if not each.hard]
    times = np.array([np.min([seconds(each) for _ in range(REPEATS)], axis=0) for each in entries])
    ratios = times[:, 1:] / times[:, :1]
    rows = {each.name: own for each, own in zip(entries, ratios, strict=True)}
    rows |= {"median": np.median(ratios, axis=0), "most": ratios.max(axis=0)}
    print("In multiples of the solve's time:")
    print(
        Table(
            {"problem": name} | {part: f"{x:.2f}" for part, x in zip(PARTS, own, strict=True)}
            for name, own in rows.items()
        )
    )


if __name__ == "__main__":
    main()
