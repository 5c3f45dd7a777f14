"""Small problems and checks that several test files use."""

import functools
from pathlib import Path

import numpy as np

import pmpframe as pmp
from pmpframe import gallery

ROOT = Path(__file__).parents[1]
ANY = pmp.Box(-np.inf, np.inf)
LQR = gallery.get("lqr")


def integrator(**changes):
    """x' = a from x = 1 with cost x² + a² until T = 1, whose value is tanh 1."""
    parts = {
        "dynamics": lambda x, a, t: a,
        "running_cost": lambda x, a, t: x @ x + a @ a,
        "initial_state": [1.0],
        "horizon": 1.0,
        "controls": ANY,
    }
    return pmp.Problem(**parts | changes)


def double_integrator(**changes):
    parts = {"dynamics": lambda x, a, t: [x[1], a[0]], "running_cost": None}
    return integrator(**parts | {"initial_state": [-1, 0], "controls": pmp.Box(-1, 1)} | changes)


def untraced(u):
    """u, by a way that the tracer refuses."""
    return np.nan_to_num(u, nan=np.nan)


@functools.cache
def solved(name):
    entry = gallery.get(name)
    return pmp.solve(entry.problem, rtol=1e-6, atol=entry.atol)


def composed():
    """The default mode on the composed step."""
    return pmp.SolverBuilder().step("composed").build()


@functools.cache
def published(name):
    return gallery.get(name).solve_as_published()


def assert_within(solution, true, rtol=1e-6, atol=1e-9):
    assert solution.converged, solution.message
    assert abs(solution.value - true) <= atol + rtol * abs(solution.value)


def slope(sizes, errors):
    """The order at which `errors` fall with the number of intervals."""
    return -np.polyfit(np.log(sizes), np.log(np.abs(errors)), 1)[0]
