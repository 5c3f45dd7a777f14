"""Held problems of every kind that a controller's warm loop serves, and closed loops on them."""

from typing import NamedTuple

import numpy as np
import pytest

import pmpframe as pmp
from pmpframe._library import binding

PERIOD = 0.1
needs_library = pytest.mark.skipif(binding is None, reason="The C library was not built.")


class Case(NamedTuple):
    """`given(t)` are the parameters at a step."""

    problem: pmp.Problem
    given: object = lambda t: {}


def oscillator(**changes):
    parts = {
        "dynamics": lambda x, a, t: [x[1], (1 - x[0] ** 2) * x[1] - x[0] + a[0]],
        "running_cost": lambda x, a, t: x @ x + 0.2 * a @ a,
        "initial_state": [1.0, 0.0],
        "horizon": 1.5,
        "controls": pmp.Box(-2, 2),
        "hold": PERIOD,
    }
    return pmp.Problem(**parts | changes)


def tracking(first, read=lambda aim, t: aim(t)):
    def cost(x, a, t, aim):
        return (x[0] - read(aim, t)) ** 2 + 0.05 * a @ a

    return oscillator(running_cost=cost, parameters={"aim": first})


def forecast(kind):
    """Its knots move on with the clock, and their number changes."""

    def given(t):
        knots = 0.3 * (np.floor(t / 0.3 + 1e-9) + np.arange(6 - int(t > 0.25)))
        return {"aim": pmp.Table(knots, np.cos(2 * knots) + 0.3 * t, kind)}

    return Case(tracking(given(0.0)["aim"]), given)


def two_columns(t):
    return {"aim": pmp.Table([0, 1, 2], [[1, t], [0, 0.5], [t, 0.1]])}


DRAG = pmp.Table(np.linspace(-3, 3, 9), np.tanh(np.linspace(-3, 3, 9)), "cubic")
_AXIS = np.linspace(-3, 3, 5)
FIELD = pmp.Table((_AXIS, _AXIS), np.sin(_AXIS)[:, None] * np.cos(_AXIS / 2), "cubic")
KNOTS = np.linspace(0, 3, 11)

CASES = {
    "moves": Case(oscillator(hold=pmp.Hold(PERIOD, max_move=0.3, move_cost=0.05, previous=0.5))),
    "a free first move": Case(oscillator(hold=pmp.Hold(PERIOD, max_move=0.1))),
    "uneven pieces": Case(oscillator(hold=pmp.Hold(times=[0, 0.1, 0.2, 0.5, 0.9]))),
    "no bounds": Case(oscillator(controls=pmp.Box(-np.inf, np.inf))),
    "state bounds": Case(oscillator(state_bounds=pmp.Box([0.7, -9], 9))),
    "a mixed constraint": Case(oscillator(path_constraints=lambda x, a, t: -a[0] - x[0] / 2)),
    "a target": Case(oscillator(terminal_constraints=lambda x, t: x[0] - 0.2)),
    "an inequality": Case(oscillator(terminal_inequalities=lambda x, t: x @ x - 0.1)),
    "a budget": Case(oscillator(integrals=[pmp.Integral(lambda x, a, t: a @ a, upper=0.05)])),
    "the start": Case(oscillator(terminal_cost=lambda x, t, x0: 5 * (x[0] - x0[0]) ** 2)),
    "a kink": Case(oscillator(running_cost=lambda x, a, t: x @ x + a @ a / 5 + abs(a[0]) / 4)),
    "a kink that moves": Case(
        oscillator(
            running_cost=lambda x, a, t, aim: x @ x + a @ a / 5 + abs(a[0] - aim),
            parameters={"aim": 0.2},
        ),
        lambda t: {"aim": 0.2 - t},
    ),
    "a battery": Case(
        oscillator(
            dynamics=lambda x, a, t: [a[0] - 0.2 * abs(a[0]), 0.0],
            running_cost=lambda x, a, t: (a[0] + np.sin(4 * t)) ** 2,
            terminal_cost=lambda x, t: -x[0],
        )
    ),
    "a kink at the end": Case(oscillator(terminal_cost=lambda x, t: abs(x[0] - 0.3))),
    "a slack": Case(
        oscillator(
            path_constraints=lambda x, a, t, over: -x[1] - 0.3 - over,
            terminal_cost=lambda x, t, over: over + over**2,
            parameters={"over": pmp.Unknown(0.1, lower=0)},
        )
    ),
    "a ball": Case(
        oscillator(
            dynamics=lambda x, a, t: [x[1] + a[1], -x[0] + a[0]],
            controls=pmp.ConvexSet(box=pmp.Box(-1, [1, 1]), radius=0.5),
            hold=pmp.Hold(PERIOD, max_move=0.2, previous=[0.3, 0.3]),
        )
    ),
    "a pinned control": Case(
        oscillator(
            dynamics=lambda x, a, t: [x[1], a[0] + a[1]], controls=pmp.Box([-1, 0.3], [1, 0.3])
        )
    ),
    "samples": Case(
        oscillator(
            samples=pmp.Samples(
                [0.25, 0.8, 1.5],
                cost=lambda x, a, t, y: y * (x[0] - np.sin(3 * t)) ** 2,
                jump=lambda x, a, t: [x[0], 0.9 * x[1]],
                data=[1.0, 2.0, 3.0],
            )
        )
    ),
    "a tank": Case(
        oscillator(
            dynamics=lambda x, a, t: [a[0] - np.sqrt(x[0]), np.sqrt(x[0]) - np.sqrt(x[1])],
            initial_state=[1.0, 0.8],
            controls=pmp.Box(0.2, 2),
        )
    ),
    "tables in the state": Case(
        oscillator(dynamics=lambda x, a, t: [x[1], a[0] - DRAG(x[1]) - FIELD(x[0], x[1])])
    ),
    "a set point": Case(tracking(0.5, lambda aim, t: aim), lambda t: {"aim": 0.5 - 2 * t}),
    "an array": Case(
        tracking(np.cos(KNOTS), lambda aim, t: np.interp(t, KNOTS, aim)),
        lambda t: {"aim": np.cos(KNOTS) + t},
    ),
    "two columns": Case(
        tracking(two_columns(0.0)["aim"], lambda aim, t: aim(t) @ [1, -2]), two_columns
    ),
    **{f"a {kind} forecast": forecast(kind) for kind in ("hold", "linear", "cubic")},
}


def closed_loop(case, controller, steps):
    """Yields the state, the time, the parameters and the control, on a noisy plant."""
    random, x = np.random.default_rng(0), case.problem.initial_state
    for t in PERIOD * np.arange(steps):
        a = controller.step(x, t, case.given(t))
        yield x, t, case.given(t), a
        for _ in range(4):
            x = x + PERIOD / 4 * np.array(case.problem.dynamics(x, a, t))
        x = x + 0.003 * random.normal(size=x.size)


def stated_at(problem, x, t, given, previous):
    """The problem of one step, for `solve`."""
    hold, times = problem.hold, problem.hold.times
    pieces = {"period": hold.period} if times is None else {"times": times + t}
    moves = {"max_move": hold.max_move, "move_cost": hold.move_cost}
    return problem.replace(
        initial_state=x,
        start_time=t,
        parameters=given,
        hold=pmp.Hold(**pieces, **moves, previous=hold.previous if previous is None else previous),
        samples=[
            pmp.Samples(own.times + t, own.cost, own.constraints, own.jump, own.data)
            for own in problem.samples
        ],
    )
