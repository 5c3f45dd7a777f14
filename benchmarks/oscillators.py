"""A chain of 20 hardening springs, driven at four masses: 40 states and 4 controls."""

import numpy as np

import pmpframe as pmp
from pmpframe.gallery import Entry

MASSES, DRIVEN = 20, [1, 7, 12, 18]


def chain():
    def dynamics(x, a, t):
        position, speed = x[:MASSES], x[MASSES:]
        stretch = np.diff(np.concatenate([[0.0], position, [0.0]]))
        force = np.diff(stretch + 0.5 * stretch**3) - 0.02 * speed
        force[DRIVEN] += a
        return np.concatenate([speed, force])

    bump = np.sin(3 * np.pi * np.arange(1, MASSES + 1) / (MASSES + 1))
    problem = pmp.Problem(
        dynamics=dynamics,
        running_cost=lambda x, a, t: x @ x + 0.5 * (a @ a),
        initial_state=np.append(bump, np.zeros(MASSES)),
        horizon=8.0,
        controls=pmp.Box([-1] * 4, [1] * 4),
    )
    # The reference is extrapolated from Radau collocation with IPOPT on 160 and 320 intervals.
    return Entry(
        name="chain", problem=problem, reference=30.3246147384, accuracy=1e-9, about=__doc__
    )
