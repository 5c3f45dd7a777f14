"""Use a compiled kernel in the place of its NumPy twin, if it has been built."""

import functools
import importlib
import os
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

SWITCH = "PMPFRAME_NUMPY"
_FORCED = os.environ.get(SWITCH, "") not in ("", "0")

Twin = TypeVar("Twin", bound=Callable[..., Any])

# Each twin that has been declared, with what runs in its place.
IN_USE: dict[Callable[..., Any], Callable[..., Any]] = {}


def kernel(twin: Twin) -> Twin:
    """The compiled version of a function or class, or else that itself.

    For `package.module.name` it is `package._module.name`, from an extension beside the module.
    With the environment variable PMPFRAME_NUMPY set to 1 at import, none is used.
    """
    extension = _beside(twin.__module__)
    IN_USE[twin] = found = twin if extension is None else getattr(extension, twin.__name__)
    return found


@functools.cache
def _beside(module: str) -> ModuleType | None:
    if _FORCED:
        return None
    package, _, name = module.rpartition(".")
    try:
        return importlib.import_module(f"{package}._{name}")
    except ImportError:
        return None


def in_use() -> str:
    """Which of the two runs, and why, for the command's `--version`."""
    if _FORCED:
        return f"NumPy kernels, as {SWITCH} asks"
    if _beside(f"{__package__}.curve") is None:
        return "NumPy kernels; install again with a C compiler to make it faster"
    return "compiled kernels"
