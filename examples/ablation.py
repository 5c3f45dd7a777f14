"""What each adaptive layer is worth: the paper's runs with each switched off in turn.

An infinite tolerance switches a layer off, and leaves it at the paper's starting value.
"""

import math

import attrs

from pmpframe import gallery
from pmpframe.tables import Table

LAYERS = {
    "hypersensitive": "time bundle smoothing",
    "nonsmooth": "time smoothing",
    "lqr": "time bundle smoothing",
}

rows = []
for name, layers in LAYERS.items():
    entry = gallery.get(name)
    for off in ["none", *layers.split()]:
        changes = {} if off == "none" else {off: math.inf}
        solution = entry.solve_as_published(
            tolerances=attrs.evolve(entry.paper.tolerances, **changes), throw=False
        )
        last = solution.history[-1]
        row = {
            "problem": name,
            "off": off,
            "N": last.intervals,
            "M": last.planes,
            "delta": last.delta,
        }
        row |= {"J_h error": abs(solution.discrete_value - entry.reference)}
        rows.append(
            row
            | {
                "value error": abs(solution.value - entry.reference),
                "estimate": solution.error_estimate,
            }
        )
print(Table(rows))
