"""Trace a function and check the trace on numbers, or fall back to finite differences."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from .._base.arguments import Array
from .._base.errors import ProblemError
from .._base.small import greatest
from .calls import ComplexResult
from .differences import DifferencedFunction, tabulate
from .function import Function, stacked
from .recording import Setting
from .refusal import Untraceable, warn_untraced
from .symbols import Recorder
from .tape import NUMPY, STEPS, Tape
from .traced import TracedFunction, traced

Pointwise = Callable[[Array], list[Any]]

MISMATCH = "make its result depend on its arguments' values alone, and compute in float64"
_NEW_PYTHON = "write it with NumPy's functions alone, or use CPython {}.{} or older"
# A trace may add in another order than NumPy does. It agrees if it is within this share, or
# within what errors of the second share in each of its operations would explain.
_SAME, _JOLT = 1e-11, 1e-13
_JOLTS = 6


def differentiable(
    pointwise: Pointwise, setting: Setting, outputs: int, name: str, told: set[str]
) -> Function:
    """Make a `Function` of `pointwise`.

    If it cannot be traced, warn, unless `told` shows that this problem has had its warning.
    """
    with suppress(Exception):  # Most functions need no more than symbols, and that is quicker.
        return _traced(pointwise, Recorder(setting))
    try:
        return _traced(pointwise, Recorder(setting, thorough=True))
    except ComplexResult as error:
        raise ProblemError(str(error)) from None
    except Exception as error:  # It ran on numbers, so any failure here is the symbols'.
        if not told:
            from .spellings.rewriting import IS_KNOWN, NEWEST

            told.add(name)
            warn_untraced(error if IS_KNOWN else Untraceable(_NEW_PYTHON.format(*NEWEST)), name)
        return DifferencedFunction(pointwise, outputs)


def _traced(pointwise: Pointwise, recorder: Recorder) -> Function:
    probes, variables = recorder.setting.probes, recorder.setting.variables
    tape = recorder.finish(pointwise(recorder.inputs(probes.shape[1])))
    function = traced(tape, variables, probes.shape[1] - variables - 1)

    def where_it_runs(point: Array) -> Any:
        try:
            return pointwise(point)
        except ProblemError:  # A probe may lie where no solution goes, as outside a table.
            return np.nan

    if not agrees(function, where_it_runs, probes):
        raise Untraceable(MISMATCH)
    return function


def agrees(function: Function, pointwise: Pointwise, points: Array) -> bool:
    """Whether `function` gives what `pointwise` gives, at the `points` where that is defined."""
    if not isinstance(function, TracedFunction):
        return True
    found = _replayed(function.tape, points, NUMPY)
    expected = tabulate(pointwise, points, found.shape[1])
    distance = np.abs(found - expected)
    if greatest(distance - _SAME * np.abs(expected)) <= 0:
        return True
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
