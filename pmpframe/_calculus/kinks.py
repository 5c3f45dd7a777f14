"""Replace the kinks of a cost by extra controls: |u| becomes e, with u ≤ e and −u ≤ e.

Newton's method cannot settle on a kink, but it can on this smooth equivalent (the epigraph).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._arguments import Array
from .symbols import Recorder, apply
from .tape import NUMPY, Tape
from .traced import TracedFunction

# Each kink enlarges the small system solved at every point.
MAX_KINKS = 24
_SIGNS = {"absolute": 1.0, "maximum": 1.0, "minimum": -1.0}


class Unkinked(NamedTuple):
    """`function` has one more variable and two more rows per kink; `heights` gives each e."""

    function: TracedFunction
    heights: Tape


def unkink(stage: TracedFunction, states: int, costs: int, probes: Array) -> Unkinked | None:
    """Lift the kinks that the minimisation will press e down on. None if there are none.

    The outputs of `stage` are `states` rates, then `costs` entries that should be small.
    """
    tape = stage.tape
    kinks = [i for i, (name, _) in enumerate(tape.nodes) if name in _SIGNS]
    kinks = [i for i in kinks[:MAX_KINKS] if _pressed(stage, i, states, costs, probes)]
    if not kinks:
        return None
    lifted, heights = _lifted(stage, kinks)
    return Unkinked(TracedFunction(lifted, stage.variables + len(kinks), stage.constants), heights)


def _lifted(stage: TracedFunction, kinks: list[int]) -> tuple[Tape, Tape]:
    recorder, k = Recorder(), stage.variables
    symbols = list(recorder.inputs(k + len(kinks) + 1 + stage.constants))
    extra = dict(zip(kinks, symbols[k:], strict=False))
    inputs = symbols[:k] + symbols[k + len(kinks) :]
    values: list[Any] = []
    rows = []
    for i, (name, operands) in enumerate(stage.tape.nodes):
        if name in ("input", "constant"):
            values.append(inputs[operands[0]] if name == "input" else operands[0])
            continue
        sides = [values[j] for j in operands]
        if i in extra:
            sides = [sides[0], -sides[0]] if name == "absolute" else sides
            rows += [_SIGNS[name] * side - extra[i] for side in sides]
        values.append(_SIGNS[name] * extra[i] if i in extra else apply(name, *sides))
    nodes = list(stage.tape.nodes)
    nodes += [("negative", (i,)) for i in kinks]
    first = len(stage.tape.nodes)
    signed = [i if _SIGNS[nodes[i][0]] > 0 else first + n for n, i in enumerate(kinks)]
    outputs = [values[i] for i in stage.tape.outputs]
    return recorder.finish(outputs + rows), Tape(nodes, ()).keeping(signed)


def _pressed(stage: TracedFunction, kink: int, states: int, costs: int, probes: Array) -> bool:
    k, alone = stage.variables, Tape(stage.tape.nodes, (kink,))
    if not alone.degrees(range(k))[0]:
        return False
    lifted, heights = _lifted(stage, [kink])
    columns = list(probes.T)
    height = heights.replay(columns)[0]
    step = 1e-4 * (np.nanmax(np.abs(height), initial=0.0) or 1.0)
    above, below = (
        lifted.replay([*columns[:k], height + shift, *columns[k:]], NUMPY)
        for shift in (step, -step)
    )
    slopes = np.array(np.broadcast_arrays(*map(np.subtract, above, below)))[: states + costs]
    slopes = slopes[:, np.isfinite(slopes).all(axis=0)]
    if (slopes[states:] < 0).any():
        return False
    if not any(lifted.degrees([k])[:states]):
        return bool((slopes[states:] > 0).all(axis=1).any())
    # Fuel flow, m' = −|a|, is the one common kink in dynamics. Whether wasting fuel pays
    # depends on the costate, so the solver compares with the oracle at the end.
    return (
        stage.tape.nodes[kink][0] == "absolute"
        and not alone.degrees(range(states))[0]
        and max(lifted.degrees(range(states, k + 1))[:states]) <= 1
    )
