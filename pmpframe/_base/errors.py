"""The exceptions and the warning that users meet."""

from __future__ import annotations

import importlib
import inspect
import warnings
from types import ModuleType


class Error(Exception):
    """The base of every error that pmpframe raises on purpose."""


class ProblemError(Error, ValueError):
    """The problem, an argument or a file is faulty."""

    role = ""  # For the solver's messages: which of the functions raised, if one did.


class PluginError(Error):
    """A component is unknown or broken, or does not fit the problem or the other components."""


class TracingWarning(UserWarning):
    """A function could not be traced, so its derivatives come from finite differences."""


def warn(text: str) -> None:
    """Issue a `UserWarning` at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("pmpframe."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, stacklevel=level)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or raise `PluginError` with the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise PluginError(
            f"This needs {module}, which could not be imported ({error}). "
            f'Install it with: pip install "pmpframe[{extra}]"'
        ) from error
