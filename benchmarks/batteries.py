"""A battery that trades on hourly prices, and the linear programme that has the same optimum."""

import numpy as np
from scipy import optimize, sparse

import pmpframe as pmp

EFFICIENCY, CAPACITY, CHARGE = 0.95, 4.0, 2.0


def prices(hours, seed=1):
    noise = np.random.default_rng(seed).normal(size=hours)
    return 50 + 20 * np.sin(np.arange(hours) * np.pi / 12) + 8 * noise


def battery(hourly):
    price = pmp.Table(np.arange(len(hourly)), hourly, "hold")
    return pmp.Problem(
        dynamics=lambda x, a, t: [EFFICIENCY * a[0] - a[1] / EFFICIENCY],
        running_cost=lambda x, a, t: price(t) * (a[0] - a[1]),
        initial_state=[CHARGE],
        horizon=len(hourly),
        controls=pmp.Box([0, 0], [1, 1]),
        state_bounds=pmp.Box(0, CAPACITY),
    )


def linear_programme(hourly):
    """In what is bought and sold in each hour, and the charge at its end."""
    count = len(hourly)
    same, before = sparse.eye(count), sparse.eye(count, k=-1)
    return optimize.linprog(
        np.concatenate([hourly, -hourly, np.zeros(count)]),
        A_eq=sparse.hstack([-EFFICIENCY * same, same / EFFICIENCY, same - before]),
        b_eq=CHARGE * (np.arange(count) == 0),
        bounds=[(0, 1)] * (2 * count) + [(0, CAPACITY)] * count,
    ).fun
