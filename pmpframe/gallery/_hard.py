"""Benchmarks from the literature that usually come with a careful guess.

Each reference is from Radau collocation with IPOPT on adaptive meshes.
"""

from typing import Any

import numpy as np

from .._statement.controls import Box
from .._statement.problem import Problem
from .._statement.unknowns import Free
from ._entry import Entry


def _density(height: Any) -> Any:
    return 0.002378 * np.exp(-height / 23800)


def _reentry() -> Problem:
    """In feet, slugs and seconds."""

    def dynamics(x: Any, a: Any, t: float) -> list[Any]:
        height, _, latitude, speed, climb, heading = x
        radius, attack = 20902900 + height, np.degrees(a[0])
        gravity, pressure = 0.14076539e17 / radius**2, _density(height) * speed**2 / 2
        per_mass = pressure * 2690 / (203000 / 32.174)
        lift = per_mass * (-0.20704 + 0.029244 * attack)
        drag = per_mass * (0.07854 - 0.61592e-2 * attack + 0.621408e-3 * attack**2)
        turning = speed / radius * np.cos(climb)
        return [
            speed * np.sin(climb),
            turning * np.sin(heading) / np.cos(latitude),
            turning * np.cos(heading),
            -drag - gravity * np.sin(climb),
            (lift * np.cos(a[1]) - gravity * np.cos(climb)) / speed + turning,
            lift * np.sin(a[1]) / (speed * np.cos(climb))
            + turning * np.sin(heading) * np.tan(latitude),
        ]

    steep, inf = np.radians(89), np.inf
    return Problem(
        dynamics=dynamics,
        terminal_cost=lambda x, t: -x[2],
        terminal_constraints=lambda x, t: [x[0] - 80000, x[3] - 2500, x[4] + np.radians(5)],
        initial_state=[260000, 0, 0, 25600, np.radians(-1), np.radians(90)],
        state_bounds=Box([0, -inf, -steep, 1, -steep, -inf], [inf, inf, steep, inf, steep, inf]),
        horizon=Free(2000),
        controls=Box(np.radians([-90, -90]), np.radians([90, 1])),
        state_names=["height", "longitude", "latitude", "speed", "climb", "heading"],
        control_names=["attack", "bank"],
    )


def shuttle_crossrange() -> Entry:
    return Entry(
        name="shuttle_crossrange",
        about="a skipping reentry that is very sensitive to its controls (Betts)",
        problem=_reentry(),
        reference=-0.5958760766,
        accuracy=3e-8,
        hard=True,
    )


def shuttle_heating() -> Entry:
    def heating(x: Any, a: Any, t: float) -> Any:
        shape = np.polyval(
            [-0.10117249e-5, 0.21286289e-3, -0.19213774e-1, 1.0672181], np.degrees(a[0])
        )
        return 17700 * np.sqrt(_density(x[0])) * (1e-4 * x[3]) ** 3.07 * shape - 70

    return Entry(
        name="shuttle_heating",
        about="that reentry, with a long arc on a limit of heating (Betts)",
        problem=_reentry().replace(path_constraints=heating),
        reference=-0.5345153529,
        accuracy=3e-8,
        hard=True,
    )


def low_thrust_spiral() -> Entry:
    def dynamics(x: Any, a: Any, t: float) -> list[Any]:
        radius, _, outward, along = x
        return [
            outward,
            along / radius,
            along**2 / radius - 1 / radius**2 + 1e-3 * np.sin(a[0]),
            -outward * along / radius + 1e-3 * np.cos(a[0]),
        ]

    return Entry(
        name="low_thrust_spiral",
        about="least time to a higher orbit, over some forty revolutions (after dymos)",
        problem=Problem(
            dynamics=dynamics,
            terminal_cost=lambda x, t: t,
            terminal_constraints=lambda x, t: [x[0] - 6, x[2], x[3] - 6**-0.5],
            initial_state=[1, 0, 0, 1],
            state_bounds=Box([0.5, *[-np.inf] * 3], [6.5, *[np.inf] * 3]),
            horizon=Free(600, 100, 1000),
            controls=Box(-np.inf, np.inf),
        ),
        reference=597.64396,
        accuracy=2e-4,
        hard=True,
    )


def lee_ramirez() -> Entry:
    def dynamics(x: Any, a: Any, t: float) -> list[Any]:
        volume, cells, glucose, protein, inducer, shock, recovery = x
        dilution, fed = a.sum() / volume, glucose / (14.35 + glucose * (1 + glucose / 111.5))
        growth = fed * (shock + 0.22 * recovery / (0.22 + inducer))
        adapting = 0.09 * inducer / (0.034 + inducer)
        return [
            a.sum(),
            (growth - dilution) * cells,
            100 * a[0] / volume - dilution * glucose - growth * cells / 0.51,
            0.233 * fed * (0.0005 + inducer) / (0.022 + inducer) * cells - dilution * protein,
            4 * a[1] / volume - dilution * inducer,
            -adapting * shock,
            adapting * (1 - recovery),
        ]

    return Entry(
        name="lee_ramirez",
        about="a fed-batch reactor with two singular feeds, next to poles of its kinetics",
        problem=Problem(
            dynamics=dynamics,
            terminal_cost=lambda x, t: -x[0] * x[3],
            initial_state=[1, 0.1, 40, 0, 0, 1, 0],
            state_bounds=Box(-10, [10, 10, 50, 10, 10, 10, 10]),
            horizon=10,
            controls=Box([0, 0], 1),
        ),
        reference=-6.1516008,
        accuracy=1.2e-5,
        hard=True,
    )


def park_ramirez() -> Entry:
    def dynamics(x: Any, a: Any, t: float) -> list[Any]:
        secreted, protein, cells, glucose, volume = x
        growth, dilution = 21.87 * glucose / ((glucose + 0.4) * (glucose + 62.5)), a[0] / volume
        return [
            4.75 * growth / (0.12 + growth) * (protein - secreted) - dilution * secreted,
            glucose * np.exp(-5 * glucose) / (0.1 + glucose) * cells - dilution * protein,
            (growth - dilution) * cells,
            -7.3 * growth * cells + dilution * (20 - glucose),
            a[0],
        ]

    return Entry(
        name="park_ramirez",
        about="a fed-batch reactor with two singular arcs and sharp inhibition (as in Luus)",
        problem=Problem(
            dynamics=dynamics,
            terminal_cost=lambda x, t: -x[0] * x[4],
            initial_state=[0, 0, 1, 5, 1],
            horizon=15,
            controls=Box(0, 2),
        ),
        reference=-32.6951919,
        accuracy=5e-6,
        hard=True,
    )


def nonlinear_heat() -> Entry:
    places, gap = np.linspace(0, 1, 50, retstep=True)
    wave = np.cos(np.pi * places)

    def dynamics(x: Any, a: Any, t: float) -> Any:
        # The control heats the left end, and the right one is insulated.
        padded = np.concatenate([[x[1] - 2 * gap * (x[0] - a[0]) / (4 - x[0])], x, [x[-2]]])
        slope, bend = (padded[2:] - padded[:-2]) / (2 * gap), np.diff(padded, 2) / gap**2
        source = (2 * np.pi**2 - 6) * wave * np.exp(-t)
        source = source + (np.pi**2 - (2 * np.pi**2 + 1) * wave**2) * np.exp(-2 * t)
        return (source + (4 - x) * bend - slope**2) / (4 + x)

    return Entry(
        name="nonlinear_heat",
        about="stiff diffusion in 50 states, steered at one end (Betts, after Heinkenschloss)",
        problem=Problem(
            dynamics=dynamics,
            running_cost=lambda x, a, t: ((x[-1] - 2 + np.exp(-t)) ** 2 + 1e-3 * a[0] ** 2) / 2,
            initial_state=2 + wave,
            state_bounds=Box(0, 3),
            horizon=0.5,
            controls=Box(0, 0.1),
        ),
        reference=3.8786844e-5,
        accuracy=1e-9,
        hard=True,
    )


MAKERS = (
    shuttle_crossrange,
    shuttle_heating,
    low_thrust_spiral,
    lee_ramirez,
    park_ramirez,
    nonlinear_heat,
)
