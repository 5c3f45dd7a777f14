"""Trace a function and check the trace on numbers, or fall back to finite differences."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.arguments import Array
from .differences import DifferencedFunction, tabulate
from .function import Function, stacked
from .refusal import Untraceable, warn
from .symbols import Recorder
from .tape import NUMPY, STEPS, Tape
from .traced import TracedFunction, traced

Pointwise = Callable[[Array], list[Any]]

MISMATCH = "make its result depend on its arguments' values alone, and compute in float64"
# A trace may add in another order than NumPy does. It agrees if it is within this share, or
# within what errors of the second share in each of its operations would explain.
_SAME, _JOLT = 1e-11, 1e-13
_JOLTS = 6


def differentiable(
    pointwise: Pointwise, variables: int, probes: Array, outputs: int, name: str, told: set[str]
) -> Function:
    """Make a `Function` of `pointwise`, whose inputs are like the rows of `probes`.

    If it cannot be traced, warn, unless `told` shows that this problem has had its warning.
    """
    try:
        recorder = Recorder()
        tape = recorder.finish(pointwise(recorder.inputs(probes.shape[1])))
        function = traced(tape, variables, probes.shape[1] - variables - 1)
        if not agrees(function, pointwise, probes):
            raise Untraceable(MISMATCH)
        return function
    except Exception as error:  # It ran on numbers, so any failure here is the symbols'.
        if not told:
            told.add(name)
            warn(error, name)
        return DifferencedFunction(pointwise, outputs)


def agrees(function: Function, pointwise: Pointwise, points: Array) -> bool:
    """Whether `function` gives what `pointwise` gives, at the `points` where that is defined."""
    if not isinstance(function, TracedFunction):
        return True
    found = _replayed(function.tape, points, NUMPY)
    expected = tabulate(pointwise, points, found.shape[1])
    distance = np.abs(found - expected)
    apart = np.isfinite(expected) & ~(distance <= _SAME * np.abs(expected))
    if not apart.any():
        return True
    return bool((distance <= _round_off(function.tape, points, found))[apart].all())


def _replayed(tape: Tape, points: Array, operations: dict[str, Any]) -> Array:
    return stacked(tape.replay(list(points.T), operations), (len(points),))


def _round_off(tape: Tape, points: Array, exact: Array) -> Array:
    """How far the outputs move when each operation's result is jolted at random."""
    random = np.random.default_rng(0)

    def jolted(operation: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *operands: operation(*operands) * (1 + _JOLT * random.normal())

    operations = {name: each if name in STEPS else jolted(each) for name, each in NUMPY.items()}
    moved = [np.abs(_replayed(tape, points, operations) - exact) for _ in range(_JOLTS)]
    return np.fmax.reduce(moved)
