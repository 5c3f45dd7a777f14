"""How each of the user's functions is called."""

from __future__ import annotations

import inspect
from collections.abc import Collection
from types import FunctionType
from typing import Any

from .._base.errors import ProblemError, warn

ALONG, AT_END = ("x", "a", "t"), ("x", "t")
# The functions of a phase, and the paper's.
ROLES = {
    "dynamics": ALONG,
    "running_cost": ALONG,
    "path_constraints": ALONG,
    "path_equalities": ALONG,
    "terminal_cost": AT_END,
    "terminal_constraints": AT_END,
    "terminal_inequalities": AT_END,
}
SUPPLIED = {
    "minimizer": ("p", "x", "t"),
    "hamiltonian": ("p", "x", "t"),
    "smoothed_hamiltonian": ("p", "x", "t", "delta"),
}
START, ALGEBRAIC = "x0", "z"
TIME_FIRST = (
    "It seems to take the time first, as for solve_ivp. Here the order is (x, a, t): pass "
    "lambda x, a, t: f(t, x, a)."
)
_TIMES = ("t", "time")


def keywords_of(
    function: Any, role: str, usual: tuple[str, ...], declared: Collection[str]
) -> tuple[str, ...]:
    """The `declared` parameters that `function` takes, and `START` if it asks for that.

    Raises `ProblemError`, naming its `role`, if it cannot be called with those.
    """
    wanted = f"{role} must be a function of ({', '.join(usual)})"
    if not callable(function):
        raise ProblemError(f"{wanted}, but is {function!r}.")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # Compiled callables may not show theirs.
        return ()
    later = dict(list(signature.parameters.items())[len(usual) :])
    takes_all = any(entry.kind is entry.VAR_KEYWORD for entry in later.values())
    names = [name for name in declared if takes_all or name in later]
    # With a default, as in `lambda x, t, x0=x0`, the name is the function's own affair.
    if "terminal" in role and START in later and START not in declared:
        entry = later[START]
        collects = entry.kind in (entry.VAR_KEYWORD, entry.VAR_POSITIONAL)
        names += [START] * (entry.default is entry.empty and not collects)
    swapped = usual == ALONG and next(iter(signature.parameters), None) in _TIMES
    try:
        signature.bind(*usual, **dict.fromkeys(names))
    except TypeError as error:
        row = " For y, give the Samples data." * ("samples[" in role and "y" in later)
        if ALGEBRAIC in declared and ALGEBRAIC not in later:
            row += " The algebraic variables go to an argument that is named z."
        elif ALGEBRAIC in later and ALGEBRAIC not in declared:
            row += " For z, give algebraic=pmp.Algebraic(...)."
        raise ProblemError(
            f"{wanted}, but takes {signature}: {error}. Further arguments must be declared in "
            f"parameters={{...}}.{row}" + swapped * f" {TIME_FIRST}"
        ) from None
    if swapped:  # With one state and one control it may well run, and state another problem.
        warn(f"{wanted}, but takes {signature}. {TIME_FIRST}")
    return tuple(names)


def takes_only(function: Any, count: int) -> bool:
    """Whether it is a plain function of so many arguments. That needs no signature."""
    if type(function) is not FunctionType or vars(function):  # A wrapper may show another's.
        return False
    return function.__code__.co_argcount == count and not function.__code__.co_kwonlyargcount
