"""Problems with phases, a chosen start or unknown parameters."""

from typing import Any

import numpy as np

from .._statement.controls import Box
from .._statement.phases import Multiphase, Phase
from .._statement.problem import Problem
from .._statement.unknowns import Free, Unknown
from ._entry import Entry

_GRAVITY = 9.80665


def staged_rocket() -> Entry:
    # For each stage, in SI units: its thrust, its exhaust speed, and the mass at either end.
    stages = (30e3, 2400.0, 1200.0, 500.0), (6e3, 2800.0, 350.0, 150.0)

    def burn(thrust: float, exhaust: float, _: float, empty: float) -> Phase:
        return Phase(
            dynamics=lambda x, a, t: [
                x[1],
                thrust * a[0] / x[2] - _GRAVITY,
                -thrust * a[0] / exhaust,
            ],
            controls=Box(0.4, 1),
            terminal_constraints=lambda x, t: x[2] - empty,
            horizon=Free(80),
            state_names=["height", "speed", "mass"],
            control_names=["throttle"],
        )

    coast = Phase(
        reset=lambda x, t: x[:2],
        dynamics=lambda x, a, t: [x[1], -_GRAVITY],
        terminal_cost=lambda x, t: -x[0],
        horizon=Free(200),
        state_names=["height", "speed"],
    )
    upper = burn(*stages[1]).replace(reset=lambda x, t: [x[0], x[1], x[2] - 150])
    # With no drag it is best to burn at once, so Tsiolkovsky's equation gives the height.
    height = speed = 0.0
    for thrust, exhaust, full, empty in stages:
        time, gain = (full - empty) * exhaust / thrust, exhaust * np.log(full / empty)
        height += (speed + exhaust - gain * empty / (full - empty) - _GRAVITY * time / 2) * time
        speed += gain - _GRAVITY * time
    return Entry(
        name="staged_rocket",
        about="two burns, a dropped stage and a coast, for the greatest height (closed form)",
        problem=Multiphase(initial_state=[0, 0, 1200], phases=[burn(*stages[0]), upper, coast]),
        reference=-(height + speed**2 / (2 * _GRAVITY)),
        accuracy=1e-8,
    )


def periodic_reactor() -> Entry:
    def dynamics(x: Any, a: Any, t: Any) -> Any:
        (concentration, temperature), feed = x, 1 + 0.3 * np.sin(2 * np.pi * t / 40)
        rate = 300 * concentration * np.exp(-5 / temperature)
        cooling = 1.95e-4 * a[0] * (temperature - 0.3816)
        return [(feed - concentration) / 20 - rate, (0.3947 - temperature) / 20 + rate - cooling]

    return Entry(
        name="periodic_reactor",
        about="the best periodic answer to a periodic feed (Hicks and Ray's kinetics)",
        problem=Problem(
            dynamics=dynamics,
            running_cost=lambda x, a, t: (
                100 * (x[0] - 0.1367) ** 2 + 100 * (x[1] - 0.7293) ** 2 + 1e-6 * (a[0] - 390) ** 2
            ),
            terminal_constraints=lambda x, t, x0: x - x0,
            initial_state=[Unknown(0.14), Unknown(0.73)],
            state_bounds=Box([0, 0.3], [1.5, 1.2]),
            horizon=40,
            controls=Box(250, 500),
            state_names=["concentration", "temperature"],
            control_names=["coolant"],
        ),
        reference=4.7902179275454015,
        accuracy=4e-8,
    )


def cannonball() -> Entry:
    heights = 304.8 * np.arange(-1, 11)
    densities = [1.26125, 1.225, 1.18955, 1.1549, 1.12102, 1.08791]
    densities += [1.05555, 1.02393, 0.99304, 0.96287, 0.93341, 0.90464]

    def mass(radius: Any) -> Any:
        return 7870 * 4 / 3 * np.pi * radius**3

    def flight(x: Any, a: Any, t: Any, radius: Any) -> Any:
        _, height, speed, angle = x
        drag = np.interp(height, heights, densities) * speed**2 * np.pi * radius**2 / 4
        slowing = drag / mass(radius) + _GRAVITY * np.sin(angle)
        turning = _GRAVITY * np.cos(angle) / speed
        return [speed * np.cos(angle), speed * np.sin(angle), -slowing, -turning]

    ascent = Phase(
        dynamics=flight,
        terminal_constraints=lambda x, t, x0, radius: [x[3], mass(radius) * x0[2] ** 2 / 8e5 - 1],
        horizon=Free(10, 1, 100),
        state_names=["range", "height", "speed", "angle"],
    )
    descent = Phase(
        dynamics=flight,
        terminal_constraints=lambda x, t: x[1],
        terminal_cost=lambda x, t: -x[0],
        horizon=Free(10),
    )
    return Entry(
        name="cannonball",
        about="a design: calibre, speed and elevation for range, at 400 kJ (dymos)",
        problem=Multiphase(
            initial_state=[0, 0, Unknown(200), Unknown(np.radians(25))],
            parameters={"radius": Unknown(0.05, 0.01, 0.1)},
            phases=[ascent, descent],
        ),
        reference=-3183.248391078716,
        accuracy=2e-5,
    )


def gas_oil_fit() -> Entry:
    times = np.concatenate([np.arange(11) / 40, np.arange(6, 12) / 20, [0.65, 0.75, 0.85, 0.95]])
    oil = [1, 0.8105, 0.6208, 0.5258, 0.4345, 0.3903, 0.3342, 0.3034, 0.2735, 0.2405, 0.2283]
    oil += [0.2071, 0.1669, 0.153, 0.1339, 0.1265, 0.12, 0.099, 0.087, 0.077, 0.069]
    petrol = [0, 0.2, 0.2886, 0.301, 0.3215, 0.3123, 0.2716, 0.2551, 0.2258, 0.1959, 0.1789]
    petrol += [0.1457, 0.1198, 0.0909, 0.0719, 0.0561, 0.046, 0.028, 0.019, 0.014, 0.01]
    return Entry(
        name="gas_oil_fit",
        about="three rate constants fitted to data (Tjoa and Biegler, as in PSOPT)",
        problem=Problem(
            dynamics=lambda x, a, t, k: [
                -(k[0] + k[2]) * x[0] ** 2,
                k[0] * x[0] ** 2 - k[1] * x[1],
            ],
            running_cost=lambda x, a, t: (
                (x[0] - np.interp(t, times, oil)) ** 2 + (x[1] - np.interp(t, times, petrol)) ** 2
            ),
            parameters={"k": Unknown([0, 0, 0], 0, 20)},
            initial_state=[1, 0],
            horizon=0.95,
            state_names=["gas oil", "petrol"],
        ),
        reference=0.0001605297997775592,
        accuracy=1e-13,
        smooth=True,
        atol=1e-13,
    )


MAKERS = staged_rocket, periodic_reactor, cannonball, gas_oil_fit
