"""Is the error bar honest? Each gallery problem at three tolerances, from no guess.

A cell is the error as a share of the tolerance, then the estimate over the error. An error counts
as at least the reference's own accuracy.
"""

import timing  # noqa: F401  # isort: skip

import numpy as np

import pmpframe as pmp
from pmpframe import gallery
from pmpframe.tables import Table


def main():
    rows, ratios, misses, failures = [], {}, 0, 0
    for entry in map(gallery.get, gallery.names()):
        rows.append({"problem": entry.name})
        for rtol in (1e-3, 1e-6, 1e-9):
            options = {"rtol": rtol, "atol": entry.atol, "time_limit": 30}
            solution = pmp.solve(entry.problem, throw=False, **options)
            if any(abs(solution.value - other) < 2e-3 for other in entry.other_minima):
                solution = pmp.multistart(entry.problem, progress=False, **options).best
            error = abs(solution.value - entry.reference)
            tolerance = entry.atol + rtol * abs(solution.value)
            ratio = solution.error_estimate / max(error, entry.accuracy, 1e-300)
            cell = (
                f"{error / tolerance:.3f} {ratio:8.1f}" if solution.converged else solution.status
            )
            rows[-1][f"rtol {rtol:g}"] = cell
            failures += not solution.converged
            if solution.converged:
                misses += error > tolerance + entry.accuracy
                ratios.setdefault(rtol, []).append(ratio)
    print(Table(rows))
    print(f"{3 * len(rows)} runs: {failures} did not converge, {misses} converged and missed.")
    each = ", ".join(f"{np.median(found):.1f} at {rtol:g}" for rtol, found in ratios.items())
    overall = np.median(np.concatenate(list(ratios.values())))
    print(f"Median estimate over error: {overall:.1f} ({each}).")


if __name__ == "__main__":
    main()
