"""A trace does what plain Python does, or is refused; and it changes nothing of the user's."""

import bisect
import collections
import dataclasses
import logging
import math
import sys
import warnings

import casadi
import numpy as np
import pandas as pd
import programs
import pytest
from hypothesis import event, given, settings
from scipy import interpolate, linalg
from support import assert_within, integrator

import pmpframe as pmp
from pmpframe._calculus.calls import UserFunction
from pmpframe._calculus.plainness import is_plain
from pmpframe._calculus.recording import Setting
from pmpframe._calculus.symbols import Recorder

RANDOM = np.random.default_rng(0)
# Near the start, far from it, and in the narrow windows that the programs have.
POINTS = np.vstack(
    [
        RANDOM.uniform(-2, 2, (25, 3)),
        RANDOM.uniform(-50, 50, (15, 3)),
        [[3.001, 0.2, 0.3], [0.4, -1.2, 0.705], [2.995, 1.0, 0.701], [5.0, 5.5, 1.0]],
    ]
)


def traces(*functions):
    """The tape of these functions of (x, a, t), or None. No point is asked, so none can save it."""
    for thorough in (False, True):
        recorder = Recorder(Setting(POINTS[:4], 2), thorough)
        inputs = recorder.inputs(3)
        users = [UserFunction("cost", ("x", "a", "t"), own, (), 1, "") for own in functions]
        try:
            point = inputs[:1], inputs[1:2], inputs[2]
            return recorder.finish([user(point, {})[0] for user in users])
        except Exception:
            continue
    return None


def assert_equal_to_python(tape, function):
    """It is wherever the function does not raise."""
    for point in POINTS:
        try:
            expected = float(function(point[:1].copy(), point[1:2].copy(), point[2]))
        except (ValueError, LookupError, OverflowError):
            continue
        found = tape.replay(list(point))[0]
        # 0 × NaN is dropped from a trace, so there it may have a number where Python has none.
        assert math.isnan(expected) or found == pytest.approx(expected, rel=1e-9, abs=1e-9), point


@pytest.mark.slow
@settings(max_examples=16 * settings.default.max_examples)
@given(programs.programs())
@np.errstate(all="ignore")
def test_a_random_model_is_traced_faithfully_or_refused(source):
    exec(source, space := programs.namespace())
    before = programs.contents(space)
    tape = traces(space["model"])
    assert programs.contents(space) == before
    event("refused" if tape is None else "traced")
    if tape is not None:
        assert_equal_to_python(tape, space["model"])


K, V = np.array([-1.5, -1, -0.5, 0.1, 1, 1.5, 2]), np.array([0.3, -1, 2, 0.5, 0.6, -0.4, 0.3])
MATRIX, U = np.array([[2.0, 1], [0, 3]]).view(np.matrix), casadi.SX.sym("u")
BLOCK = casadi.Function("block", [U], [casadi.blockcat([[0, U], [0, 0]])])
FMAX = casadi.Function("fmax", [U], [casadi.fmax(U**2.5, 0)])
GAPPED = interpolate.interp1d(K, V, bounds_error=False)


def three_ways(u):
    root = np.sqrt(u)
    return 1.0 if root < 1 else 2.0 if root >= 1 else 3.0


def through(view):
    def function(u):
        loads = np.zeros(2)
        part = view(loads)
        if u > 3:
            part[0] += 6.0
        return loads.sum()

    return function


def scattered(u):
    loads = np.zeros(2)
    if u > 3:
        np.add.at(loads, [0, 0], 3.0)
    return loads.sum()


def talks(u):
    if u > 3:
        print("too far")
        warnings.warn("too far", stacklevel=1)
        logging.getLogger("plant").error("too far")
    return u


@dataclasses.dataclass(frozen=True)
class Pair:
    first: float
    second: float


Point = collections.namedtuple("Point", "first second")
EXACT = {
    "max of NaN": lambda u: max(0.0, u**2.5),
    "fmax": lambda u: np.fmax(u**2.5, 0) + np.fmin(1, np.log(u)),
    "CasADi's fmax": lambda u: float(FMAX(u)),
    "a gap in data": lambda u: max(0.1, GAPPED(u)),
    "neither < nor >=": three_ways,
    "asarray": through(lambda v: np.asarray(v)),
    "split": through(lambda v: np.split(v, 2)[0]),
    "reshape": through(lambda v: np.reshape(v, (2, 1))),
    "add.at": scattered,
    "a triangle": lambda u: linalg.solve(np.array([[9, 0], [u, 9]]), [1, 1], assume_a="pos")[1],
    "matrices": lambda u: ((MATRIX * u) * MATRIX)[0, 1],
    "singular": lambda u: np.linalg.det(np.diag([max(u, 0), 9, 1, u]) + np.diag([0, 1, 0], 1)),
    "its own type": lambda u: np.zeros(2, np.array([u]).dtype).sum() + u * np.isscalar(u),
    "a frozen record": lambda u: Pair(u, 2).first if u > 0 else Pair(1, u).first,
    "a named tuple": lambda u: Point(u, 2).first if u > 0 else Point(1, u)._replace(first=u)[0],
    "talk": talks,
}
INEXACT = {
    "bisect from": lambda u: bisect.bisect_left([0, 2, 4], u, 1),
    "degree 0": interpolate.make_interp_spline(K, V, k=0),
    "ext=3": lambda u: interpolate.splev(u, interpolate.splrep(K, V), 1, 3),
    "down columns": lambda u: float(BLOCK(u).reshape((4, 1))[1]),
    "objects as labels": lambda u: pd.Series([1.0, 2], pd.Index([1, 0], object)).loc[int(u)],
    "intervals": lambda u: pd.Series(V[1:], pd.IntervalIndex.from_breaks(K))[u],
    "times a series": lambda u: (u * pd.Series([12.0, 0.0], index=[1, 0]))[1],
    "a counter": lambda u: collections.Counter({0: 1, 1: 2})[int(u)],
    "whole numbers": lambda u: np.full_like([1, 2], u)[0],
    "its class": lambda u: isinstance(int(u), int) * 1.0,
    "an exit": lambda u: sys.exit() if u > 1000 else u,
}


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("name", EXACT)
@np.errstate(all="ignore")
def test_these_are_traced_exactly_and_in_silence(name, capsys, caplog):
    def function(x, a, t):
        return EXACT[name](x[0])

    tape = traces(function)
    assert capsys.readouterr().out == caplog.text == ""
    with warnings.catch_warnings(action="ignore"):
        assert_equal_to_python(tape, function)


@pytest.mark.parametrize("name", INEXACT)
def test_these_are_refused(name):
    assert traces(lambda x, a, t: INEXACT[name](x[0])) is None


def test_a_work_array_that_carries_a_result_to_another_function_is_refused():
    work = np.zeros(1)

    def writes(x, a, t):
        work[0] = a[0] if t > 0.9 else 0.0
        return x[0]

    assert traces(writes) is not None
    assert traces(writes, lambda x, a, t: work[0] + x[0]) is None
    assert not work.any()


def day(dynamics):
    """A store ends the day as it began, at the cost (all that is drawn)² / 24."""
    return integrator(
        dynamics=dynamics,
        running_cost=lambda x, a, t: a @ a,
        terminal_constraints=lambda x, t: x,
        initial_state=[0.0],
        horizon=24,
    )


def test_a_load_that_a_handler_looks_up_counts():
    def dynamics(x, a, t):
        try:
            return a[0] - {18: 6.0}[int(t)]
        except Exception:
            return a[0]

    with pytest.warns(pmp.TracingWarning, match="except"):
        assert_within(pmp.solve(day(dynamics), rtol=1e-3), 1.5, rtol=1e-3)


def test_an_object_that_remembers_and_may_trip_stays_as_numbers_leave_it():
    class Plant:
        tripped, peak = False, 0.0

        def rates(self, x, a, t):
            if t > 1000:
                self.tripped = True
            self.peak = max(self.peak, a[0])
            return a[0] - (0.5 if self.tripped else 1.0)

    plant = Plant()
    with pytest.warns(pmp.TracingWarning, match="store nothing in objects"):
        assert_within(pmp.solve(day(plant.rates), rtol=1e-3), 24, rtol=1e-3)
    assert not plant.tripped
    assert isinstance(plant.peak, float)


def test_only_plain_numpy_goes_without_the_hooks():
    gains, log = {"k": 2.0}, []
    assert is_plain(lambda x, a, t: gains["k"] * np.sin(K @ x) + sum(max(u, 0) for u in a))
    assert not is_plain(lambda x, a, t: log.append(x))
    assert not is_plain(lambda x, a, t: isinstance(t, float))
    assert not is_plain(lambda x, a, t: GAPPED(t))
