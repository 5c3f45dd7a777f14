"""Decline to trace a function, and tell its author where and why."""

import sys
import traceback
import warnings
from pathlib import Path
from typing import Any

from .._base.errors import TracingWarning

# The start of the paths of all private modules.
_OURS = str(Path(__file__).parents[1] / "_")
_LIBRARIES = ("site-packages", "dist-packages", ".pyx")
_ADAPTED = {"numpy", "scipy", "pandas", "sympy", "casadi", "pmpframe", *sys.stdlib_module_names}
_PLAIN_NUMPY = "write it with NumPy's elementary functions, and return a list"
# Python's record of the warnings shown, so that a loop of solves shows each only once.
_shown: dict[Any, Any] = {}


class Untraceable(TypeError):
    """The function did something that a symbol cannot follow. The text is the remedy.

    It `is_vague` if the symbol does not know who asked, so that a caller may have a better one.
    `callee` names the library's function that took no symbols, if one is to blame.
    """

    def __init__(self, remedy: str, is_vague: bool = False, callee: str = "") -> None:
        super().__init__(remedy)
        self.is_vague, self.callee = is_vague, callee


def is_library(namespace: dict[str, Any]) -> bool:
    """Whether a function with these globals is left as it is, for an adapter to stand in for."""
    package = str(namespace.get("__name__")).partition(".")[0]
    return package in _ADAPTED and "__followed__" not in namespace


def _wrapping(callee: str) -> str:
    call = f"{callee or 'code'}(u, v)"
    return (
        f"Or wrap that call alone, with any derivatives that you have: for {call}, write "
        f"pmp.External(lambda u, v: {call}, jacobian=...)(u, v)."
    )


def _framework(error: BaseException | None) -> str:
    """The remedy if the error, or one that caused it, comes from JAX or PyTorch."""
    while error is not None:
        frames = traceback.walk_tb(error.__traceback__)
        packages = {str(frame.f_globals.get("__name__")).partition(".")[0] for frame, _ in frames}
        callee = getattr(error, "callee", "").partition(".")[0]
        for name in {"jax", "torch"} & {*packages, callee}:
            return f"Wrap the {name} code as pmp.External.{name}(function), which has exact ones."
        error = error.__cause__
    return ""


def warn_untraced(error: BaseException, name: str) -> None:
    """Warn that the function `name` could not be traced, at the line of it that raised `error`."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith(_OURS)
    ]
    own = [frame for frame in frames if not any(part in frame.filename for part in _LIBRARIES)]
    # NumPy wraps our refusal in its own error when a symbol is put into an array of floats.
    cause = next((e for e in (error, error.__cause__) if isinstance(e, Untraceable)), None)
    beyond = [frame.name for frame in frames[frames.index(own[-1]) + 1 :]] if own else []
    wrapping = _wrapping((cause and cause.callee) or next(iter(beyond), ""))
    remedy = _framework(error) or f"To make it traceable, {cause or _PLAIN_NUMPY}. {wrapping}"
    effect = "so its derivatives come from finite differences, which is much slower"
    if not frames:
        warnings.warn(f"{name} could not be traced, {effect}. {remedy}", TracingWarning, 2)
        return
    frame = (own or frames)[-1]
    place = f"{Path(frame.filename).name}, line {frame.lineno}"
    source = f" (`{frame.line}`)" if frame.line else ""
    message = f"{name} could not be traced at {place}{source}, {effect}. {remedy}"
    warnings.warn_explicit(
        message, TracingWarning, frame.filename, frame.lineno or 0, registry=_shown
    )
