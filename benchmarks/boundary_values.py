"""The other peer: SciPy's solve_bvp, on Pontryagin's equations derived by hand.

Each function returns y' and ℓ for y = (x, p). `ENDS` gives the rows that must vanish at T.
"""

import numpy as np
from scipy.integrate import solve_bvp


def hypersensitive(t, y, low=-1, high=3):
    x, p = y
    a = np.clip(-p / 2, low, high)
    return [a - x**3, 3 * x**2 * p - 2 * x], x**2 + a**2


def rao_mease(t, y):
    return hypersensitive(t, y, -np.inf, np.inf)


def lqr(t, y):
    x, v, p, q = y
    a = np.clip(-50 * q, -11, 5)
    return [v, a, -2 * x, -2 * v - p], x**2 + v**2 + 0.01 * a**2


def van_der_pol(t, y):
    u, v, p, q = y
    a = np.clip(-p / 2, -1, 1)
    costates = [-2 * u - p * (1 - v**2) - q, -2 * v + p * (2 * u * v + 1)]
    return [(1 - v**2) * u - v + a, u, *costates], u**2 + v**2 + a**2


def rayleigh(t, y):
    x, v, p, q = y
    costates = [q - 2 * x, -p - q * (1.4 - 0.42 * v**2)]
    return [v, (1.4 - 0.14 * v**2) * v - x - 8 * q, *costates], x**2 + 4 * q**2


def luus_cstr(t, y):
    u, v, p, q = y
    a, rate = 5 * p * (u + 0.25), np.exp(25 * u / (u + 2))
    heat = (v + 0.5) * rate
    costates = [
        p * (2 + a) - 2 * u - (p - q) * heat * 50 / (u + 2) ** 2,
        q - 2 * v - (p - q) * rate,
    ]
    return [heat - (2 + a) * (u + 0.25), 0.5 - v - heat, *costates], u**2 + v**2 + 0.1 * a**2


def seir_vaccination(t, y):
    s, e, i, n, ps, pe, pi, pn = y
    a, caught = np.clip(ps * s / 2, 0, 0.9), 1e-4 * s * i
    states = [
        0.525 * n - (0.5 + a) * s - caught,
        caught - e,
        0.5 * e - 0.8 * i,
        0.025 * n - 0.2 * i,
    ]
    infected = 1e-4 * s * (ps - pe) + 0.8 * pi + 0.2 * pn - 0.1
    costates = [
        ps * (0.5 + a) + 1e-4 * i * (ps - pe),
        pe - 0.5 * pi,
        infected,
        -0.525 * ps - 0.025 * pn,
    ]
    return states + costates, 0.1 * i + a**2


def pendulum_swing_up(t, y):
    x, v, p, q = y
    a = np.clip(-q, -0.5, 0.5)
    return [v, a - np.sin(x), q * np.cos(x), -p], a**2 / 2


def double_integrator_energy(t, y):
    _, v, p, q = y
    return [v, -q, 0 * p, -p], q**2 / 2


def log_utility(t, y):
    wealth, p = y
    spent = -np.exp(-0.01 * t) / p
    return [0.05 * wealth - spent, -0.05 * p], -np.exp(-0.01 * t) * np.log(spent)


ENDS = {
    hypersensitive: lambda x, p: p / 2e6 - (x - 1),
    rao_mease: lambda x, p: x - 1.5,
    lqr: lambda x, p: p - 2 * x,
    **dict.fromkeys((van_der_pol, rayleigh, luus_cstr, seir_vaccination), lambda x, p: p),
    pendulum_swing_up: lambda x, p: p - 20 * (x - [np.pi, 0]),
    double_integrator_energy: lambda x, p: x,
    log_utility: lambda x, p: x,
}
EQUATIONS = {function.__name__: function for function in ENDS}


def solve(name, problem, tol):
    """The value from a constant start, or NaN on failure."""
    equations, start, d = EQUATIONS[name], problem.initial_state, problem.initial_state.size
    t = np.linspace(0, problem.horizon, 21)
    # A costate of zero would ask log_utility for infinite consumption.
    y = np.repeat(
        np.append(start, np.full(d, -0.1 * (equations is log_utility)))[:, None], 21, axis=1
    )
    with np.errstate(all="ignore"):
        found = solve_bvp(
            lambda t, y: np.array(equations(t, y)[0]),
            lambda first, last: np.append(first[:d] - start, ENDS[equations](last[:d], last[d:])),
            t, y, tol=tol, max_nodes=20_000,
        )  # fmt: skip
    if not found.success:
        return np.nan
    nodes, weights = np.polynomial.legendre.leggauss(3)
    steps = np.diff(found.x)[:, None]
    t = (found.x[:-1, None] + steps * (nodes + 1) / 2).ravel()
    final = problem.terminal_cost(found.y[:d, -1], problem.horizon) if problem.terminal_cost else 0
    return equations(t, found.sol(t))[1] @ (steps * weights / 2).ravel() + final
