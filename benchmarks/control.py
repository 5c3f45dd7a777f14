"""10,000 steps of predictive control on a noisy plant with a changing forecast, beside fatrop.

The plant is a Van der Pol oscillator with a bounded control, pushed by a wind. Each step gets
a new, noisy forecast of it. Both controllers see the same noise, and take turns in spells.
The peer is what its users would write: multiple shooting with one Runge–Kutta step and one held
control for each period, started from its last plan moved on by one. It estimates no error.
"""

import resource
import sys
import time

import timing  # noqa: F401  # isort: skip

import casadi as ca
import numpy as np

import pmpframe as pmp

PERIOD, PERIODS, SPELLS = 0.1, 30, 10
# The forecast has a knot for every so many periods.
KNOTS = 5


def rates(x, a, wind):
    return [x[1], (1 - x[0] ** 2) * x[1] - x[0] + a + wind]


def running(x, a):
    return x[0] ** 2 + x[1] ** 2 + 0.1 * a**2


def final(x):
    return 3 * (x[0] ** 2 + x[1] ** 2)


def wind(t):
    return 0.7 * np.sin(0.5 * t) + 0.5 * np.sin(0.13 * t)


def runge_kutta(f, x):
    k1 = f(x, 0.0)
    k2 = f(x + PERIOD / 2 * k1, 0.5)
    k3 = f(x + PERIOD / 2 * k2, 0.5)
    return x + PERIOD / 6 * (k1 + 2 * k2 + 2 * k3 + f(x + PERIOD * k3, 1.0))


def ours():
    problem = pmp.Problem(
        dynamics=lambda x, a, t, forecast: rates(x, a[0], forecast(t)),
        running_cost=lambda x, a, t: running(x, a[0]),
        terminal_cost=lambda x, t: final(x),
        initial_state=[0, 0],
        horizon=PERIOD * PERIODS,
        controls=pmp.Box(-1, 1),
        parameters={"forecast": pmp.Table([0, 1], [0, 0])},
    )
    controller = pmp.Controller(problem, period=PERIOD, rtol=1e-4, atol=1e-6)

    def step(x, t, knots, values):
        a = controller.step(x, t, parameters={"forecast": pmp.Table(knots, values)})
        return a[0], controller.status == "converged", len(controller.plan.mesh) - 1

    return step


def fatrop():
    winds, w = ca.SX.sym("winds", PERIODS + 1), ca.SX.sym("w", 3 * PERIODS + 2)
    cost, gaps = final(w[-2:]), []
    for n in range(PERIODS):

        def f(y, share, n=n):
            a, now = w[3 * n + 2], winds[n] + share * (winds[n + 1] - winds[n])
            return ca.vertcat(*rates(y, a, now), running(y, a))

        end = runge_kutta(f, ca.vertcat(w[3 * n : 3 * n + 2], 0))
        cost, gaps = cost + end[2], [*gaps, w[3 * n + 3 : 3 * n + 5] - end[:2]]
    own = {"print_level": 0, "tol": 1e-6, "mu_init": 1e-5, "bound_push": 1e-5, "bound_frac": 1e-5}
    options = {"structure_detection": "auto", "equality": [True] * 2 * PERIODS, "fatrop": own}
    nlp = {"x": w, "p": winds, "f": cost, "g": ca.vcat(gaps)}
    solver = ca.nlpsol("peer", "fatrop", nlp, options | {"print_time": False})
    upper = np.where(np.arange(w.numel()) % 3 == 2, 1.0, np.inf)
    lower, guess = -upper, np.zeros(w.numel())

    def step(x, t, knots, values):
        lower[:2] = upper[:2] = x
        ahead = np.interp(t + PERIOD * np.arange(PERIODS + 1), knots, values)
        plan = solver(x0=guess, p=ahead, lbx=lower, ubx=upper, lbg=0, ubg=0)["x"].full()[:, 0]
        guess[:] = np.append(plan[3:], plan[-3:])
        return plan[2], solver.stats()["success"], PERIODS

    return step


def loop(step):
    """Yields each step's seconds, success, intervals and running cost."""
    random, x = np.random.default_rng(0), np.array([1.5, 0.0])
    for n in range(10**9):
        t, ahead = PERIOD * n, np.arange(PERIODS // KNOTS + 2)
        knots = PERIOD * KNOTS * (n // KNOTS + ahead)
        values = wind(knots) + 0.01 * ahead * random.normal(size=ahead.size)
        measured, began = x + 0.005 * random.normal(size=2), time.perf_counter()
        a, *report = step(measured, t, knots, values)
        yield time.perf_counter() - began, *report, running(x, a)
        x = runge_kutta(lambda y, s, a=a, t=t: np.array(rates(y, a, wind(t + s * PERIOD))), x)
        x += 0.01 * random.normal(size=2)


def main(steps=10_000):
    loops = {"pmpframe": loop(ours()), "fatrop": loop(fatrop())}
    found = {name: np.zeros((SPELLS, steps // SPELLS, 4)) for name in loops}
    print("Steps   Median ms   Over fatrop's   Most intervals   Process MB")
    for k in range(SPELLS):
        for name, each in loops.items():
            found[name][k] = [next(each) for _ in range(steps // SPELLS)]
        own, peer = (np.median(each[k, :, 0]) for each in found.values())
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        most = found["pmpframe"][k, :, 2].max()
        done = (k + 1) * steps // SPELLS
        print(f"{done:5} {1e3 * own:11.2f} {own / peer:15.2f} {most:16.0f} {memory:12.1f}")
    print("\nController   Median ms   99th percentile   Longest   Failed   Mean running cost")
    for name, each in found.items():
        seconds, solved, _, costs = each.reshape(-1, 4)[1:].T
        median, slow, longest = 1e3 * np.quantile(seconds, [0.5, 0.99, 1])
        failed, cost = np.sum(solved == 0), costs.mean()
        print(f"{name:10} {median:11.2f} {slow:17.2f} {longest:9.1f} {failed:8} {cost:19.5f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
