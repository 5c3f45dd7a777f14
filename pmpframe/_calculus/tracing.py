"""Trace a function and check the trace on numbers, or fall back to finite differences."""

import traceback
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._arguments import Array
from .._errors import TracingWarning
from .differences import DifferencedFunction, tabulate
from .function import Function
from .symbols import Recorder, Untraceable
from .traced import TracedFunction

Pointwise = Callable[[Array], list[Any]]

_OURS = (str(Path(__file__).parent), str(Path(__file__).parents[1] / "_formulas.py"))
_LIBRARIES = ("site-packages", "dist-packages")
_PLAIN_NUMPY = "write it with NumPy's elementary functions, and return a list"


def differentiable(
    pointwise: Pointwise, variables: int, probes: Array, outputs: int, name: str, told: set[str]
) -> Function:
    """Make a `Function` of `pointwise`, whose inputs are like the rows of `probes`.

    If it cannot be traced, warn, unless `told` shows that this problem has had its warning.
    """
    try:
        recorder = Recorder()
        tape = recorder.finish(pointwise(recorder.inputs(probes.shape[1])))
        traced = TracedFunction(tape, variables, probes.shape[1] - variables - 1)
        if not agrees(traced, pointwise, probes):
            raise Untraceable("make its result depend on its arguments alone")
        return traced
    except Exception as error:  # It ran on numbers, so any failure here is the symbols'.
        if not told:
            told.add(name)
            _warn(error, name)
        return DifferencedFunction(pointwise, outputs)


def agrees(function: Function, pointwise: Pointwise, probes: Array) -> bool:
    """Whether `function` gives what `pointwise` gives at the rows of `probes`."""
    columns = function.values(list(probes.T))
    found = np.empty((len(probes), len(columns)))
    for i, column in enumerate(columns):
        found[:, i] = column
    expected = tabulate(pointwise, probes, len(columns))
    defined = np.isfinite(expected)
    size = np.where(defined, np.abs(expected), 0.0).max(axis=0)
    return bool(((np.abs(found - expected) <= 1e-11 * size) | ~defined).all())


def _warn(error: BaseException, name: str) -> None:
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith(_OURS)
    ]
    own = [frame for frame in frames if not any(part in frame.filename for part in _LIBRARIES)]
    # NumPy wraps our refusal in its own error when a symbol is put into an array of floats.
    cause = next((e for e in (error, error.__cause__) if isinstance(e, Untraceable)), None)
    remedy = f"To make it traceable, {cause or _PLAIN_NUMPY}."
    effect = "so derivatives come from finite differences, which is much slower"
    if not frames:
        warnings.warn(f"{name} could not be traced, {effect}. {remedy}", TracingWarning, 2)
        return
    frame = (own or frames)[-1]
    place = f"{Path(frame.filename).name}, line {frame.lineno}"
    source = f" (`{frame.line}`)" if frame.line else ""
    message = f"{name} could not be traced at {place}{source}, {effect}. {remedy}"
    warnings.warn_explicit(message, TracingWarning, frame.filename, frame.lineno or 0)
