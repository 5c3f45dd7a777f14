"""A 32-stage distillation column, whose temperatures are algebraic, against CasADi and IPOPT.

CasADi gets Radau collocation of degree 3 with the temperatures as unknowns, on the fewest intervals
that reach each accuracy. Both start from no guess but the initial state and 370 K.
"""

from functools import partial

import timing  # isort: skip
import casadi
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import newton

import pmpframe as pmp
from pmpframe._calculus.traced import remembered

STAGES, FEED, HORIZON, GUESS = 32, 16, 60.0, 370.0
HOLDUPS = np.r_[0.5, np.full(STAGES - 2, 0.25), 1.0]
USUAL, LOWER, UPPER = np.array([[0.7, 0.9], [0.4, 0.6], [1.2, 1.4]])  # Reflux and boil-up.


def pressures(z, exp):
    """Those of benzene and toluene by Antoine's equation, over the column's."""
    return exp(15.9008 - 2788.51 / (z - 52.36)) / 760, exp(16.0137 - 3096.52 / (z - 53.67)) / 760


def bubble(x, z, exp=np.exp):
    light, heavy = pressures(z, exp)
    return x * light + (1 - x) * heavy - 1


def rates(x, a, z, exp=np.exp, fed=0.42):
    y, down = x * pressures(z, exp)[0], [a[0] + 0.4 * (i >= FEED) for i in range(STAGES - 1)]
    found = [a[1] * (y[1] - x[0])]
    for i in range(1, STAGES - 1):
        liquid = down[i - 1] * x[i - 1] - down[i] * x[i] + 0.4 * fed * (i == FEED)
        found.append(liquid + a[1] * (y[i + 1] - y[i]))
    found.append(down[-1] * x[-2] - (down[-1] - a[1]) * x[-1] - a[1] * y[-1])
    return [own / holdup for own, holdup in zip(found, HOLDUPS, strict=True)]


def cost(x, a):
    purity = (x[0] - 0.995) ** 2 + (x[-1] - 0.005) ** 2
    return 1e3 * purity + (a[0] - USUAL[0]) ** 2 + (a[1] - USUAL[1]) ** 2


def steady_start():
    def before(t, x):
        return rates(x, LOWER, newton(lambda z: bubble(x, z), np.full(STAGES, GUESS)), fed=0.5)

    return solve_ivp(before, (0, 5000), np.linspace(0.95, 0.05, STAGES), "BDF", rtol=1e-8).y[:, -1]


START = steady_start()
PROBLEM = pmp.Problem(
    dynamics=lambda x, a, t, z: rates(x, a, z),
    algebraic=pmp.Algebraic(lambda x, a, t, z: bubble(x, z), np.full(STAGES, GUESS)),
    running_cost=lambda x, a, t: cost(x, a),
    initial_state=START,
    horizon=HORIZON,
    controls=pmp.Box(LOWER, UPPER),
)


def collocated(intervals):
    """The value, and the solution as a guess."""
    points, step = casadi.collocation_points(3, "radau"), HORIZON / intervals
    slopes, _, weights = casadi.collocation_coeff(points)
    start, own = casadi.SX.sym("start", STAGES), casadi.SX.sym("own", 2 * STAGES + 2, 3)
    changes, rows, total = casadi.horzcat(start, own[:STAGES, :]) @ slopes, [], 0
    for j in range(3):
        x, z, a = casadi.vertsplit(own[:, j], [0, STAGES, 2 * STAGES, 2 * STAGES + 2])
        rows += [changes[:, j] - step * casadi.vcat(rates(x, a, z, casadi.exp))]
        rows, total = [*rows, bubble(x, z, casadi.exp)], total + step * weights[j] * cost(x, a)
    interval = casadi.Function("interval", [start, own], [total, casadi.vcat(rows)]).map(intervals)
    unknowns = casadi.MX.sym("unknowns", 2 * STAGES + 2, 3 * intervals)
    costs, rows = interval(casadi.horzcat(START, unknowns[:STAGES, 2:-1:3]), unknowns)
    program = {"x": casadi.vec(unknowns), "f": casadi.sum2(costs), "g": casadi.vec(rows)}
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver, wide = casadi.nlpsol("solver", "ipopt", program, quiet), np.full(2 * STAGES, np.inf)
    guess = np.r_[START, np.full(STAGES, GUESS), (LOWER + UPPER) / 2]
    x0, lbx, ubx = np.tile([guess, np.r_[-wide, LOWER], np.r_[wide, UPPER]], 3 * intervals)
    found = solver(x0=x0, lbx=lbx, ubx=ubx, lbg=0, ubg=0)
    rows = np.reshape(found["x"].full(), (intervals, 3, -1))[:, 2]
    guess = pmp.Guess(state=np.vstack([START, rows[:, :STAGES]]), control=rows[:, -2:])
    return float(found["f"]), guess


def cold(**options):
    remembered.cache_clear()
    return pmp.solve(PROBLEM, **options)


if __name__ == "__main__":
    ours = {f"pmpframe, rtol {rtol:g}": partial(cold, rtol=rtol) for rtol in (1e-3, 1e-4, 1e-6)}
    peers = {f"CasADi, {n} intervals": partial(collocated, n) for n in (15, 30, 60)}
    print("| Solver | Value | Off its own minimum | Seconds |\n|---|--:|--:|--:|")
    for name, (seconds, found) in timing.in_turns(ours | peers, 8).items():
        value, guess = (found.value, found) if name in ours else found
        off = abs(value / cold(rtol=1e-8, guess=guess).value - 1)
        print(f"| {name} | {value:.6f} | {off:.0e} | {seconds:.2f} |")
