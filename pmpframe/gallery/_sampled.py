"""Problems with held controls."""

from typing import Any

import numpy as np

from .._statement.controls import Box
from .._statement.problem import Problem
from .._statement.sampled import Hold
from ._entry import Entry


def held_reactor() -> Entry:
    def dynamics(x: Any, a: Any, t: Any) -> list[Any]:
        concentration, temperature = x
        rate = 7.2e10 * np.exp(-8750 / temperature) * concentration
        heating = 5e4 / 239 * rate + 500 / 239 * (a[0] - temperature)
        return [1 - concentration - rate, 350 - temperature + heating]

    def running_cost(x: Any, a: Any, t: Any) -> Any:
        return 100 * (x[0] - 0.5) ** 2 + np.fmax(x[1] - 351, 0) ** 2

    return Entry(
        name="held_reactor",
        about="20 limited moves to an unstable state, under a soft cap (Henson and Seborg's model)",
        problem=Problem(
            dynamics=dynamics,
            running_cost=running_cost,
            initial_state=[0.877, 324.5],
            horizon=4,
            controls=Box(270, 330),
            hold=Hold(0.2, max_move=10, move_cost=0.002, previous=300),
            state_names=["concentration", "temperature"],
            control_names=["coolant"],
        ),
        reference=11.9886903,
        accuracy=4e-7,
    )


MAKERS = (held_reactor,)
