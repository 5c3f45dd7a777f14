"""Problems with terminal constraints, a free horizon or path constraints."""

from typing import Any

import numpy as np

from .._statement.controls import Box
from .._statement.problem import Problem
from .._statement.unknowns import Free
from ._entry import Entry
from ._free_end import van_der_pol


def double_integrator_energy() -> Entry:
    return Entry(
        name="double_integrator_energy",
        about="linear-quadratic, to a fixed end (CTProblems.jl)",
        problem=Problem(
            dynamics=lambda x, a, t: [x[1], a[0]],
            running_cost=lambda x, a, t: 0.5 * a[0] ** 2,
            terminal_constraints=lambda x, t: x,
            initial_state=[-1, 0],
            horizon=1,
            controls=Box(-np.inf, np.inf),
        ),
        reference=6.0,
        accuracy=1e-11,
        smooth=True,
    )


def rao_mease() -> Entry:
    return Entry(
        name="rao_mease",
        about="two boundary layers on a horizon of 10,000 (Rao and Mease, as in opty)",
        problem=Problem(
            dynamics=lambda x, a, t: [a[0] - x[0] ** 3],
            running_cost=lambda x, a, t: x[0] ** 2 + a[0] ** 2,
            terminal_constraints=lambda x, t: [x[0] - 1.5],
            initial_state=[1],
            horizon=10_000,
            controls=Box(-np.inf, np.inf),
        ),
        reference=6.724113809886,
        accuracy=1e-11,
        smooth=True,
    )


def hanging_chain() -> Entry:
    return Entry(
        name="hanging_chain",
        about="isoperimetric, and not affine in the control (COPS)",
        problem=Problem(
            dynamics=lambda x, a, t: [a[0], np.sqrt(1 + a[0] ** 2)],
            running_cost=lambda x, a, t: x[0] * np.sqrt(1 + a[0] ** 2),
            terminal_constraints=lambda x, t: [x[0] - 3, x[1] - 4],
            initial_state=[1, 0],
            horizon=1,
            controls=Box(-np.inf, np.inf),
            state_names=["height", "length"],
            control_names=["slope"],
        ),
        reference=5.068480110993,
        accuracy=1e-11,
        smooth=True,
    )


def cart_pole_swing_up() -> Entry:
    def dynamics(x: Any, a: Any, t: Any) -> list[Any]:
        sin, cos = np.sin(x[1]), np.cos(x[1])
        push, inertia = a[0] + 0.15 * sin * x[3] ** 2, 1 + 0.3 * sin**2
        cart = (push + 2.943 * sin * cos) / inertia
        return [x[2], x[3], cart, -(push * cos + 12.753 * sin) / (0.5 * inertia)]

    return Entry(
        name="cart_pole_swing_up",
        about="an unstable target (Kelly, as in Myriad)",
        problem=Problem(
            dynamics=dynamics,
            running_cost=lambda x, a, t: a[0] ** 2,
            terminal_constraints=lambda x, t: x - [1, np.pi, 0, 0],
            initial_state=[0, 0, 0, 0],
            horizon=2,
            controls=Box(-20, 20),
            state_names=["position", "angle", "speed", "rate"],
            control_names=["force"],
        ),
        reference=57.94478030656,
        accuracy=1e-8,
        smooth=True,
    )


def double_integrator_time() -> Entry:
    return Entry(
        name="double_integrator_time",
        about="least time, with one switch (CTProblems.jl)",
        problem=Problem(
            dynamics=lambda x, a, t: [x[1], a[0]],
            running_cost=lambda x, a, t: 1.0,
            terminal_constraints=lambda x, t: x,
            initial_state=[-1, 0],
            horizon=Free(3, lower=0.1, upper=10),
            controls=Box(-1, 1),
        ),
        reference=2.0,
        accuracy=1e-11,
    )


def brachistochrone() -> Entry:
    return Entry(
        name="brachistochrone",
        about="least time from rest, steered by an angle (YAPSS)",
        problem=Problem(
            dynamics=lambda x, a, t: [
                x[2] * np.cos(a[0]),
                x[2] * np.sin(a[0]),
                32.174 * np.sin(a[0]),
            ],
            running_cost=lambda x, a, t: 1.0,
            terminal_constraints=lambda x, t: [x[0] - 1],
            initial_state=[0, 0, 0],
            horizon=Free(0.5, lower=0.05, upper=2),
            controls=Box(-np.inf, np.inf),
            state_names=["x", "depth", "speed"],
            control_names=["angle"],
        ),
        reference=0.3124801307087,
        accuracy=1e-11,
        smooth=True,
    )


def zermelo() -> Entry:
    return Entry(
        name="zermelo",
        about="least time through a current, steered by an angle (Betts, as in opty)",
        problem=Problem(
            dynamics=lambda x, a, t: [np.cos(a[0]) - x[1], np.sin(a[0])],
            running_cost=lambda x, a, t: 1.0,
            terminal_constraints=lambda x, t: x,
            initial_state=[3.5, -1.8],
            horizon=Free(6, lower=1, upper=20),
            controls=Box(-np.inf, np.inf),
            control_names=["heading"],
        ),
        reference=5.264932065914,
        accuracy=1e-11,
        smooth=True,
    )


def goddard() -> Entry:
    def dynamics(x: Any, a: Any, t: Any) -> list[Any]:
        h, v, m = x
        drag = 5.49153484923381e-05 * v**2 * np.exp(-h / 23800)
        return [v, (a[0] - drag) / m - 32.174, -a[0] / 1580.9425279876559]

    return Entry(
        name="goddard",
        about="a rocket's greatest height: full, singular, off; badly scaled (YAPSS)",
        problem=Problem(
            dynamics=dynamics,
            terminal_cost=lambda x, t: -x[0],
            terminal_constraints=lambda x, t: [x[2] - 1],
            initial_state=[0, 0, 3],
            horizon=Free(40, lower=20, upper=100),
            controls=Box(0, 193.044),
            state_names=["height", "speed", "mass"],
            control_names=["thrust"],
        ),
        reference=-18550.87186382,
        accuracy=1e-6,
    )


def bryson_denham() -> Entry:
    return Entry(
        name="bryson_denham",
        about="a state constraint of second order, with a boundary arc (CTProblems.jl)",
        problem=Problem(
            dynamics=lambda x, a, t: [x[1], a[0]],
            running_cost=lambda x, a, t: 0.5 * a[0] ** 2,
            terminal_constraints=lambda x, t: [x[0], x[1] + 1],
            path_constraints=lambda x, a, t: [x[0] - 1 / 9],
            initial_state=[0, 1],
            horizon=1,
            controls=Box(-np.inf, np.inf),
        ),
        reference=4.0,
        accuracy=1e-11,
    )


def van_der_pol_bounded() -> Entry:
    return Entry(
        name="van_der_pol_bounded",
        about="a state constraint of first order (CasADi's collocation example)",
        problem=van_der_pol().problem.replace(path_constraints=lambda x, a, t: [-0.25 - x[0]]),
        reference=3.615181368225,
        accuracy=1e-8,
    )


def goddard_speed_limit() -> Entry:
    def dynamics(x: Any, a: Any, t: Any) -> list[Any]:
        r, v, m = x
        return [v, (3.5 * a[0] - 310 * v**2 * np.exp(-500 * (r - 1))) / m - 1 / r**2, -7 * a[0]]

    return Entry(
        name="goddard_speed_limit",
        about="full, singular, along the speed limit, off; free horizon (CTProblems.jl)",
        problem=Problem(
            dynamics=dynamics,
            terminal_cost=lambda x, t: -x[0],
            terminal_constraints=lambda x, t: [x[2] - 0.6],
            path_constraints=lambda x, a, t: [x[1] - 0.1],
            initial_state=[1, 0, 1],
            horizon=Free(0.2, lower=0.05, upper=1),
            controls=Box(0, 1),
            state_names=["radius", "speed", "mass"],
            control_names=["throttle"],
        ),
        reference=-1.012576324657,
        accuracy=1e-10,
    )


def log_utility() -> Entry:
    return Entry(
        name="log_utility",
        about="a cost that is undefined at the control's bound (a question to NLOptControl.jl)",
        problem=Problem(
            dynamics=lambda x, a, t: [0.05 * x[0] - a[0]],
            running_cost=lambda x, a, t: -np.exp(-0.01 * t) * np.log(a[0]),
            terminal_constraints=lambda x, t: x,
            initial_state=[100],
            horizon=10,
            controls=Box(0, np.inf),
            state_names=["wealth"],
            control_names=["consumption"],
        ),
        reference=-24.2553784609117,
        accuracy=1e-10,
        smooth=True,
    )


def late_burn() -> Entry:
    return Entry(
        name="late_burn",
        about="least fuel, a cost with a kink: off, then full (a question to OptimalControl.jl)",
        problem=Problem(
            dynamics=lambda x, a, t: [a[0] - x[0]],
            running_cost=lambda x, a, t: 0.5 * abs(a[0]),
            terminal_constraints=lambda x, t: [x[0] - 0.5],
            initial_state=[0],
            horizon=2,
            controls=Box(-1, 1),
        ),
        reference=np.log(2) / 2,
        accuracy=1e-11,
    )


MAKERS = (
    *(double_integrator_energy, rao_mease, hanging_chain, cart_pole_swing_up),
    *(double_integrator_time, brachistochrone, zermelo, goddard),
    *(bryson_denham, van_der_pol_bounded, goddard_speed_limit, log_utility, late_burn),
)
