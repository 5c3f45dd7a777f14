"""Trace a function and check the trace on numbers, or fall back to finite differences."""

from contextlib import suppress
from contextvars import ContextVar

from .._base.errors import ProblemError
from .calls import ComplexResult
from .differences import DifferencedFunction
from .function import Function
from .recording import Setting
from .refusal import Untraceable, warn_untraced
from .refuting import MISMATCH, Pointwise, agrees
from .symbols import Recorder
from .traced import traced

# Whether a user's function is being called on symbols, so that any number it reads is taken in.
IS_TRACING = ContextVar("is_tracing", default=False)


def differentiable(
    pointwise: Pointwise, setting: Setting, outputs: int, name: str, told: set[str]
) -> Function:
    """Make a `Function` of `pointwise`.

    If it cannot be traced, warn, unless `told` shows that this problem has had its warning.
    """
    with suppress(Exception):  # Most functions are plain, and so are spared the hooks.
        return _traced(pointwise, Recorder(setting))
    try:
        return _traced(pointwise, Recorder(setting, thorough=True))
    except ComplexResult as error:
        raise ProblemError(str(error)) from None
    except Exception as error:  # It ran on numbers, so any failure here is the symbols'.
        if not told:
            told.add(name)
            warn_untraced(error, name)
        return DifferencedFunction(pointwise, outputs)


def _traced(pointwise: Pointwise, recorder: Recorder) -> Function:
    probes, variables = recorder.setting.probes, recorder.setting.variables
    before = IS_TRACING.set(True)
    try:
        tape = recorder.finish(pointwise(recorder.inputs(probes.shape[1])))
    finally:
        IS_TRACING.reset(before)
    function = traced(tape, variables, probes.shape[1] - variables - 1)
    if not agrees(function, pointwise, probes):
        raise Untraceable(MISMATCH)
    return function
