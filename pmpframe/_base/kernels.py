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
    package, _, name = twin.__module__.rpartition(".")
    IN_USE[twin] = found = getattr(extension(f"{package}._{name}"), twin.__name__, twin)
    return found


@functools.cache
def extension(name: str) -> ModuleType | None:
    """The compiled module of this name, unless there is none or PMPFRAME_NUMPY rules it out."""
    if _FORCED:
        return None
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


def in_use() -> str:
    """Which of the two runs, and why, for the command's `--version`."""
    if _FORCED:
        return f"NumPy kernels, as {SWITCH} asks"
    left = sum(twin is found for twin, found in IN_USE.items())
    if not left:
        return "compiled kernels"
    kind = "NumPy kernels" if left == len(IN_USE) else "some NumPy kernels"
    return f"{kind}; install with a C compiler for speed"
