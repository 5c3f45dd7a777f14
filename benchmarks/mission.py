"""A problem as the peers need it: its functions on their own symbols, its bounds and its guess."""

import inspect
import warnings
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

import numpy as np

import pmpframe as pmp
from pmpframe._statement.parts import state_limits
from pmpframe._statement.phases import phases_of
from pmpframe._statement.unknowns import entries


class Guess(NamedTuple):
    """Of one phase: rows as for `along`."""

    states: list | None = None
    controls: list | None = None
    duration: float | None = None


class Leg(NamedTuple):
    """A phase, with its guess filled in and the typical sizes that this shows."""

    phase: pmp.Phase
    states: np.ndarray
    controls: np.ndarray
    duration: float
    sizes: np.ndarray

    @property
    def is_free(self):
        return isinstance(self.phase.horizon, pmp.Free)

    @property
    def bounds(self):
        return state_limits(self.phase, len(self.sizes))


def along(rows, shares):
    """At these shares of the way, through rows that are evenly spread and joined by lines."""
    places, columns = np.linspace(0, 1, len(rows)), np.transpose(rows)
    found = [np.interp(shares, places, column) for column in columns]
    return np.stack(found, axis=-1) if found else np.zeros((*shares.shape, 0))


def _middle(controls):
    low, high = controls.lower, controls.upper
    bounded = np.isfinite(high - low)
    middle = np.where(bounded, low, 0) / 2 + np.where(bounded, high, 0) / 2
    return np.where(bounded, middle, np.clip(0, low + 1, high - 1))


def _interp(x, places, values):
    slopes = np.diff(values) / np.diff(places)
    bends = zip(np.diff(slopes, prepend=0, append=0), places, strict=True)
    return values[0] + sum((x - place + np.fabs(x - place)) * (bend / 2) for bend, place in bends)


@contextmanager
def _for_symbols():
    """NumPy's functions that take no symbols, as a user of the peers would rewrite them."""
    own = np.interp, np.degrees
    np.interp, np.degrees = _interp, lambda x: x * (180 / np.pi)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        np.interp, np.degrees = own


def _objects(symbols):
    found = np.empty(len(symbols), dtype=object)
    for i, entry in enumerate(symbols):
        found[i] = entry
    return found


@cache
def takes(function, name):
    return function is not None and name in inspect.signature(function).parameters


class Mission:
    """Without `guesses` the state starts constant, and the control in the middle of its set.

    Attributes:
        start: the guess and the bounds of the initial state.
        unknowns: those of the parameters.
        size: that of the cost. The peers scale by it and by the guesses, if it `is_guessed`.
    """

    def __init__(self, problem, guesses=None, size=1.0):
        self.is_guessed, self.size = guesses is not None, size
        self.start, self.legs = entries(problem.initial_state), []
        self._parameters = {name: entries(value) for name, value in problem.parameters.items()}
        flat = ([np.ravel(each[i]) for each in self._parameters.values()] for i in range(3))
        self.unknowns = self.start._make(np.concatenate([[], *each]) for each in flat)
        phases = phases_of(problem)
        for phase, guess in zip(phases, guesses or [Guess()] * len(phases), strict=True):
            states = np.array(guess.states or [self.start.guess] * 2, float)
            controls = np.array(guess.controls or [_middle(phase.controls)] * 2, float)
            duration = guess.duration or float(entries(phase.horizon).guess)
            sizes = np.maximum(np.abs(states).max(axis=0), 1.0)
            self.legs.append(Leg(phase, states, controls, duration, sizes))

    def call(self, function, *arguments, unknowns=(), start=()):
        """A list of symbols, from lists of them and then the time."""
        if function is None:
            return []
        named, used = {}, 0
        for name, own in self._parameters.items():
            part, used = _objects(unknowns[used : used + own.guess.size]), used + own.guess.size
            if takes(function, name):
                named[name] = part if own.guess.ndim else part[0]
        if len(start) and takes(function, "x0"):
            named["x0"] = _objects(start)
        with _for_symbols():
            found = function(*map(_objects, arguments[:-1]), arguments[-1], **named)
        return list(found) if isinstance(found, list | np.ndarray) else [found]
