"""Problems whose final state is free."""

from typing import Any

import numpy as np

from .._statement.controls import Box, FiniteSet
from .._statement.problem import Problem
from ._entry import Entry


def van_der_pol() -> Entry:
    return Entry(
        name="van_der_pol",
        about="nonlinear, with one saturated arc (CasADi's collocation example, unbounded)",
        problem=Problem(
            dynamics=lambda x, a, t: [(1 - x[1] ** 2) * x[0] - x[1] + a[0], x[0]],
            running_cost=lambda x, a, t: x[0] ** 2 + x[1] ** 2 + a[0] ** 2,
            initial_state=[0, 1],
            horizon=10,
            controls=Box(-1, 1),
        ),
        reference=2.873304285253,
        accuracy=1e-9,
        smooth=True,
    )


def rayleigh() -> Entry:
    return Entry(
        name="rayleigh",
        about="smooth, with an unbounded control (PROPT manual)",
        problem=Problem(
            dynamics=lambda x, a, t: [x[1], (1.4 - 0.14 * x[1] ** 2) * x[1] - x[0] + 4 * a[0]],
            running_cost=lambda x, a, t: x[0] ** 2 + a[0] ** 2,
            initial_state=[-5, -5],
            horizon=2.5,
            controls=Box(-np.inf, np.inf),
        ),
        reference=29.37607965597,
        accuracy=1e-9,
        smooth=True,
    )


def lotka_fishing() -> Entry:
    return Entry(
        name="lotka_fishing",
        about="bang, bang, singular (mintOC, relaxed)",
        problem=Problem(
            dynamics=lambda x, a, t: [
                x[0] * (1 - x[1] - 0.4 * a[0]),
                x[1] * (x[0] - 1 - 0.2 * a[0]),
            ],
            running_cost=lambda x, a, t: (x[0] - 1) ** 2 + (x[1] - 1) ** 2,
            initial_state=[0.5, 0.7],
            horizon=12,
            controls=Box(0, 1),
            state_names=["prey", "predators"],
            control_names=["fishing"],
        ),
        reference=1.344081198154,
        accuracy=5e-9,
    )


def catalyst_mixing() -> Entry:
    def dynamics(x: Any, a: Any, t: Any) -> list[Any]:
        exchange = a[0] * (10 * x[1] - x[0])
        return [exchange, -exchange - (1 - a[0]) * x[1]]

    return Entry(
        name="catalyst_mixing",
        about="bang, singular, bang (PROPT manual)",
        problem=Problem(
            dynamics=dynamics,
            terminal_cost=lambda x, t: x[0] + x[1] - 1,
            initial_state=[1, 0],
            horizon=1,
            controls=Box(0, 1),
        ),
        reference=-0.04805568586088,
        accuracy=1e-11,
    )


def fuller() -> Entry:
    return Entry(
        name="fuller",
        about="infinitely many switches into a singular arc of second order (PROPT manual)",
        problem=Problem(
            dynamics=lambda x, a, t: [x[1], a[0]],
            running_cost=lambda x, a, t: x[0] ** 2,
            initial_state=[0, 1],
            horizon=5,
            controls=Box(-1, 1),
        ),
        reference=0.2683938305689,
        accuracy=1e-11,
    )


def batch_reactor() -> Entry:
    def dynamics(x: Any, a: Any, t: Any) -> list[Any]:
        made = 4000 * np.exp(-2500 / a[0]) * x[0] ** 2
        return [-made, made - 620000 * np.exp(-5000 / a[0]) * x[1]]

    return Entry(
        name="batch_reactor",
        about="Arrhenius rates, not affine in a badly scaled control (PROPT manual)",
        problem=Problem(
            dynamics=dynamics,
            terminal_cost=lambda x, t: -x[1],
            initial_state=[1, 0],
            horizon=1,
            controls=Box(298, 398),
            control_names=["temperature"],
        ),
        reference=-0.6108029205543,
        accuracy=1e-9,
        smooth=True,
    )


def luus_cstr() -> Entry:
    def dynamics(x: Any, a: Any, t: Any) -> list[Any]:
        reaction = (x[1] + 0.5) * np.exp(25 * x[0] / (x[0] + 2))
        return [reaction - (2 + a[0]) * (x[0] + 0.25), 0.5 - x[1] - reaction]

    return Entry(
        name="luus_cstr",
        about="an unstable reactor with two local minima (Luus, Iterative Dynamic Programming)",
        problem=Problem(
            dynamics=dynamics,
            running_cost=lambda x, a, t: x[0] ** 2 + x[1] ** 2 + 0.1 * a[0] ** 2,
            initial_state=[0.09, 0.09],
            horizon=0.78,
            controls=Box(-np.inf, np.inf),
        ),
        reference=0.1330957305432,
        accuracy=1e-9,
        other_minima=(0.244434,),
        smooth=True,
    )


def seir_vaccination() -> Entry:
    def dynamics(x: Any, a: Any, t: Any) -> list[Any]:
        s, e, i, n = x
        caught = 0.0001 * s * i
        susceptible = 0.525 * n - (0.5 + a[0]) * s - caught
        return [susceptible, caught - e, 0.5 * e - 0.8 * i, 0.025 * n - 0.2 * i]

    return Entry(
        name="seir_vaccination",
        about="an epidemic with badly scaled states (Lenhart and Workman, as in Myriad)",
        problem=Problem(
            dynamics=dynamics,
            running_cost=lambda x, a, t: 0.1 * x[2] + a[0] ** 2,
            initial_state=[1000, 100, 50, 1165],
            horizon=20,
            controls=Box(0, 0.9),
            state_names=["susceptible", "exposed", "infected", "population"],
            control_names=["vaccination"],
        ),
        reference=13.39672794247,
        accuracy=1e-8,
        smooth=True,
    )


def insect_colony() -> Entry:
    def dynamics(x: Any, a: Any, t: Any) -> list[Any]:
        return [(0.065 * a[0] - 0.022) * x[0], 0.065 * (1 - a[0]) * x[0] - 0.005 * x[1]]

    return Entry(
        name="insect_colony",
        about="exponential growth, then one switch (the worker and queen model)",
        problem=Problem(
            dynamics=dynamics,
            terminal_cost=lambda x, t: -x[1],
            initial_state=[1, 0],
            horizon=205,
            controls=Box(0, 1),
            state_names=["workers", "queens"],
        ),
        reference=-2861.052034782,
        accuracy=1e-9,
    )


def three_level_oscillator() -> Entry:
    return Entry(
        name="three_level_oscillator",
        about="a finite control set, and six switches",
        problem=Problem(
            dynamics=lambda x, a, t: [x[1], a[0] - x[0]],
            running_cost=lambda x, a, t: 0.5 * a[0] ** 2,
            terminal_cost=lambda x, t: -x[0],
            initial_state=[0, 0],
            horizon=3 * np.pi,
            controls=FiniteSet([-1, 0, 1]),
        ),
        reference=-2.054559769117,
        accuracy=1e-11,
    )


def pendulum_swing_up() -> Entry:
    return Entry(
        name="pendulum_swing_up",
        about="a weak motor; two local minima and a saddle",
        problem=Problem(
            dynamics=lambda x, a, t: [x[1], a[0] - np.sin(x[0])],
            running_cost=lambda x, a, t: 0.5 * a[0] ** 2,
            terminal_cost=lambda x, t: 10 * (x[0] - np.pi) ** 2 + 10 * x[1] ** 2,
            initial_state=[0, 0],
            horizon=10,
            controls=Box(-0.5, 0.5),
            state_names=["angle", "rate"],
            control_names=["torque"],
        ),
        reference=0.5703141040937,
        accuracy=1e-9,
        other_minima=(0.597,),
        smooth=True,
    )


def planar_quadrotor() -> Entry:
    def dynamics(x: Any, a: Any, t: Any) -> list[Any]:
        lift, spin = (a[0] + a[1]) / 0.486, 0.25 * (a[0] - a[1]) / 0.00383
        return [*x[3:], -lift * np.sin(x[2]), lift * np.cos(x[2]) - 9.81, spin]

    running, final = np.array([1, 1, 1, 0.1, 0.1, 0.01]), np.array([10, 10, 10, 1, 1, 0.1])
    return Entry(
        name="planar_quadrotor",
        about="six states and two saturating controls (dynamics: Tedrake, Underactuated Robotics)",
        problem=Problem(
            dynamics=dynamics,
            running_cost=lambda x, a, t: running @ x**2 + 0.05 * np.sum((a - 2.38383) ** 2),
            terminal_cost=lambda x, t: final @ x**2,
            initial_state=[-2, -1, 0, 0, 0, 0],
            horizon=2,
            controls=Box([0, 0], [4, 4]),
            state_names=["x", "z", "tilt", "vx", "vz", "spin"],
            control_names=["thrust 1", "thrust 2"],
        ),
        reference=3.106534126774,
        accuracy=1e-8,
        smooth=True,
    )


MAKERS = (
    *(van_der_pol, rayleigh, lotka_fishing, catalyst_mixing, fuller, batch_reactor, luus_cstr),
    *(seir_vaccination, insect_colony, three_level_oscillator, pendulum_swing_up, planar_quadrotor),
)
