"""Predictive control of four noisy plants with kicks, beside fatrop: python control.py [steps].

Both controllers see the same noise, and take turns in spells. The peer is what its users would
write: multiple shooting with one Runge–Kutta step for each period, started from its last plan moved
on by one. Its path constraints have priced slacks, without which a kick makes it fail.
"""

import resource
import sys
import time
import warnings

import timing  # noqa: F401  # isort: skip

import casadi as ca
import numpy as np
from plants import PLANTS

import pmpframe as pmp

SPELLS, SLACK_PRICE = 10, 1e3


def ours(plant, held=True, **budget):
    controller = pmp.Controller(
        plant.problem(held), period=plant.period, rtol=1e-4, atol=1e-6, **budget
    )

    def step(x, t, aim):
        return controller.step(x, t, {"aim": aim}), controller.status == "converged"

    return step


def _units(plant):
    """Those of the peer's controls, in which their moves are of size 1."""
    return np.ones(len(plant.lower)) if plant.previous is None else np.array(plant.max_move, float)


def _period(plant):
    """(node, controls, aim) ↦ the next node, the cost and the rows. A node may carry a control."""
    d, m, h = plant.start.size, len(plant.lower), plant.period
    carried = m * (plant.previous is not None)
    x, aim = ca.SX.sym("x", d + carried), ca.SX.sym("aim")
    u, slacks = ca.SX.sym("u", m), ca.SX.sym("s", len(plant.path(x)) if plant.path else 0)
    a = u * _units(plant)

    def both(y):
        return ca.vertcat(*plant.rates(y, a, ca), plant.running(y, a, aim))

    y = ca.vertcat(x[:d], 0)
    k1 = both(y)
    k2 = both(y + h / 2 * k1)
    k3 = both(y + h / 2 * k2)
    end = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + both(y + h * k3))
    rows = [ca.vcat(plant.path(end)) - slacks] if plant.path else []
    rows += [sign * (u - x[d:]) - plant.max_move / _units(plant) for sign in (1, -1) if carried]
    results = ca.vertcat(end[:d], u[:carried, :]), end[d] + SLACK_PRICE * h * ca.sum1(slacks)
    return ca.Function("period", [x, ca.vertcat(u, slacks), aim], [*results, ca.vcat(rows)])


def fatrop(plant):
    period, count, m = _period(plant), plant.pieces, len(plant.lower)
    d, width, rows = period.size1_in(0), period.size1_in(1), period.size1_out(2)
    w, aim = ca.SX.sym("w", (d + width) * count + d), ca.SX.sym("aim")
    blocks = ca.reshape(w[:-d], d + width, count)
    ends, costs, limits = period.map(count)(blocks[:d, :], blocks[d:, :], aim)
    gaps = ca.horzcat(blocks[:d, 1:], w[-d:]) - ends
    g = ca.vec(ca.vertcat(gaps, limits) if rows else gaps)
    nlp = {"x": w, "p": aim, "f": ca.sum2(costs) + plant.final(w[-d:], aim), "g": g}
    own = {"print_level": 0, "tol": 1e-6, "max_iter": 100}
    own |= {"mu_init": 1e-5, "bound_push": 1e-5, "bound_frac": 1e-5}
    equality = np.tile(np.arange(d + rows) < d, count)
    options = {"structure_detection": "auto", "equality": equality.tolist(), "fatrop": own}
    solver = ca.nlpsol("peer", "fatrop", nlp, options | {"print_time": False, "calc_lam_p": False})
    free, slacks, units = np.full(d, np.inf), np.zeros(width - m), _units(plant)
    lower = np.append(np.tile(np.r_[-free, plant.lower / units, slacks], count), -free)
    upper = np.append(np.tile(np.r_[free, plant.upper / units, slacks + np.inf], count), free)
    guess, plan, given = np.zeros(w.numel()), np.zeros(w.numel()), np.zeros(1)
    last = plant.previous / units if plant.previous else np.zeros(0)
    arrays = guess, given, lower, upper, np.where(equality, 0, -np.inf), np.zeros(g.numel())
    buffer, solve = solver.buffer()
    buffer.set_res(0, plan.data)
    for i, each in enumerate(arrays):
        buffer.set_arg(i, each.data)

    def step(x, t, aim, kept=(solver, arrays)):  # The buffer holds no reference to those.
        lower[:d] = upper[:d] = node = np.append(x, last)
        if t:
            guess[:] = np.append(plan[d + width :], plan[-d - width :])
        else:
            guess[:] = np.append(
                np.tile(np.r_[node, last if last.size else [0] * m, slacks], count), node
            )
        given[0] = aim
        solve()
        last[:] = plan[d : d + last.size]
        return plan[d : d + m] * units, buffer.stats()["success"]

    return step


def timed(plant, step):
    """Yields each step's seconds, its success, and the cost of its period."""
    report = []

    def control(x, t, aim):
        began = time.perf_counter()
        a, solved = step(x, t, aim)
        report[:] = time.perf_counter() - began, solved
        return a

    for *_, cost in plant.loop(control, 10**9):
        yield *report, cost


def race(name, steps):
    plant, memory = PLANTS[name], []
    loops = {"pmpframe": timed(plant, ours(plant)), "fatrop": timed(plant, fatrop(plant))}
    found = {label: np.zeros((SPELLS, steps // SPELLS, 3)) for label in loops}
    for k in range(SPELLS):
        for label, each in loops.items():
            found[label][k] = [next(each) for _ in range(steps // SPELLS)]
        memory.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    for label, each in found.items():
        seconds, solved, costs = each.reshape(-1, 3)[1:].T
        median, slow, longest = 1e3 * np.quantile(seconds, [0.5, 0.99, 1])
        times = f"{median:7.2f} {slow:7.2f} {longest:8.1f}"
        print(f"{name:10} {label:9} {times} {np.sum(solved == 0):7} {costs.sum():12.3f}")
    own, peer = (np.median(each[..., 0], axis=1) for each in found.values())
    print("  Times faster, in each spell:", *(f"{each:.1f}" for each in peer / own))
    print(f"  The process grew by {memory[-1] - memory[0]:.1f} MB after the first.", flush=True)


def hurried(held, steps=120):
    """The quadrotor's cost when its budget is a share of its median step."""
    plant, usual = PLANTS["quadrotor"], None
    for share in (np.inf, 0.7, 0.3):
        loop = timed(plant, ours(plant, held, time_limit=share * (usual or 1)))
        seconds, solved, costs = np.array([next(loop) for _ in range(steps)]).T
        usual, median = usual or np.median(seconds), 1e3 * np.median(seconds)
        kind = "held" if held else "not held"
        budget = f"{share:.0%}" if share < 1 else "none"
        print(f"{kind:9} {budget:>6} {median:10.2f} {solved.sum():10.0f} {costs.sum():8.3f}")


def main(steps=10_000):
    warnings.simplefilter("ignore")
    print("Plant      Controller Median   99th  Longest  Failed         Cost   (times in ms)")
    for name in PLANTS:
        race(name, steps)
    print("\nQuadrotor Budget  Median ms  Converged     Cost")
    for held in (True, False):
        hurried(held)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
