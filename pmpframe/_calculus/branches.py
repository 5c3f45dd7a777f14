"""Follow every way through a function's `if`s, by running it again with other answers."""

from __future__ import annotations

import dis
import math
from collections.abc import Callable
from typing import Any

from .._base.errors import ProblemError
from .gaps import QUIET, gap_of
from .merging import merged
from .recording import Recording
from .refusal import Untraceable, is_library
from .symbols import Symbol

# Of one function. Each takes a run of it.
MAX_WAYS = 256
_TOO_MANY = (
    f"keep to {MAX_WAYS} ways through its ifs: write np.where(condition, u, v) for some, and give "
    "a loop a fixed number of rounds"
)


class _Way:
    """Gives the `answers` to the first open questions, and True to the rest."""

    def __init__(self, answers: list[bool]) -> None:
        self.answers = list(answers)
        self.asked: list[Symbol] = []
        self._ranges: dict[Any, tuple[float, float]] = {}
        self._known: dict[int, bool] = {}
        self._numbers: set[Any] = set()

    def __call__(self, condition: Symbol) -> bool:
        if condition.index in self._known:
            return self._known[condition.index]
        subject, true = _claim(condition)
        low, high = self._ranges.get(subject, (-math.inf, math.inf))
        # What is settled is not asked again, so that a list of thresholds has few ways.
        if high < true[0] or true[1] < low:
            return False
        if (
            true[0] <= low
            and high <= true[1]
            and (subject in self._numbers or _is_total(condition))
        ):
            return True
        if len(self.asked) == MAX_WAYS:
            raise Untraceable(_TOO_MANY)
        self.asked.append(condition)
        self.answers += [True] * (len(self.asked) - len(self.answers))
        answer = self._known[condition.index] = self.answers[len(self.asked) - 1]
        if answer:
            self._numbers.add(subject)
            low, high = max(low, true[0]), min(high, true[1])
        elif true[0] <= low:
            low = math.nextafter(true[1], math.inf)
        elif high <= true[1]:
            high = math.nextafter(true[0], -math.inf)
        self._ranges[subject] = low, high
        return answer


def _is_total(condition: Symbol) -> bool:
    """Whether it compares no NaN, for which every answer is False."""
    recorder = condition.recorder
    return all(gap_of(recorder.at(i)) != QUIET for i in recorder.nodes[condition.index][1])


def _claim(condition: Symbol) -> tuple[Any, tuple[float, float]]:
    """What a condition speaks of, and the range of that in which it is true."""
    name, operands = condition.recorder.nodes[condition.index]
    if name not in ("less", "less_equal", "equal"):
        return ("truth", condition.index), (1.0, 1.0)
    u, v = map(condition.recorder.at, operands)
    if isinstance(u, float) or isinstance(v, float):
        below = isinstance(v, float)
        subject, level = (operands[0], v) if below else (operands[1], u)
    else:
        below, subject, level = operands[0] < operands[1], tuple(sorted(operands)), 0.0
    far = -math.inf if below else math.inf
    near = math.nextafter(level, far) if name == "less" else level
    return subject, (level, level) if name == "equal" else (min(near, far), max(near, far))


def explore(recorder: Recording, run: Callable[[], list[Any]]) -> list[Any]:
    """What `run` returns, whichever way it goes. Where it refuses to go on, that is NaN."""
    refusals: list[Exception] = []
    ways = 0

    def beyond(answers: list[bool]) -> list[Any] | None:
        nonlocal ways
        if (ways := ways + 1) > MAX_WAYS:
            raise Untraceable(_TOO_MANY)
        recorder.decide = way = _Way(answers)
        try:
            found = run()
        except Exception as error:
            if not _is_dead_end(error):
                raise
            refusals.append(error)
            found = None
        for k in reversed(range(len(answers), len(way.asked))):
            other = beyond([*way.answers[:k], False])
            if found or other:
                undefined = [math.nan] * len(found or other or ())
                found = merged(way.asked[k], found or undefined, other or undefined)
        return found

    try:
        if (found := beyond([])) is None:
            raise refusals[0]
        return found
    finally:
        recorder.decide = None


def _is_dead_end(error: Exception) -> bool:
    """Whether numbers that went this way would fail too, so that symbols are not to blame."""
    if isinstance(error, ArithmeticError | UnboundLocalError | ProblemError):
        return True
    last = error.__traceback__
    while last and last.tb_next:
        last = last.tb_next
    if last is None or isinstance(error, TypeError) or is_library(last.tb_frame.f_globals):
        return False
    return dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
