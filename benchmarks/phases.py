"""How the time of a solve grows with the number of phases."""

from timing import in_turns  # isort: skip

from functools import partial

import numpy as np
from disguises import in_phases

import pmpframe as pmp
from pmpframe import gallery
from pmpframe._calculus.traced import remembered
from pmpframe.tables import Table

COUNTS = (4, 10, 20, 40)


def van_der_pol(count):
    """One problem of the gallery, cut into equal phases."""
    return in_phases(gallery.get("van_der_pol").problem, np.arange(1, count) / count)


def tracking(count):
    """A pendulum that follows a signal through a limited torque, and gets a kick every second."""
    phase = pmp.Phase(
        dynamics=lambda x, a, t: [x[1], a[0] - np.sin(x[0])],
        running_cost=lambda x, a, t: (x[0] - np.cos(t)) ** 2 + 0.1 * a[0] ** 2,
        horizon=1.0,
        controls=pmp.Box(-0.5, 0.5),
    )
    kicked = phase.replace(reset=lambda x, t: [x[0], x[1] + 0.3])
    return pmp.Multiphase(initial_state=[1, 0], phases=[phase, *[kicked] * (count - 1)])


def hops(count):
    """A ball that is steered from bounce to bounce. Each has a free time and a reset."""
    phases = [
        pmp.Phase(
            reset=(lambda x, t: [x[0], -0.7 * x[1]]) if k else None,
            dynamics=lambda x, a, t: [x[1], a[0] - 9.81],
            running_cost=lambda x, a, t: a[0] ** 2 + 50 * (x[0] - 1) ** 2,
            terminal_constraints=lambda x, t: x[0],
            terminal_cost=lambda x, t: -40 * t / count,
            horizon=pmp.Free(0.8, 0.3, 1.5),
            controls=pmp.Box(-4, 4),
        )
        for k in range(count)
    ]
    return pmp.Multiphase(initial_state=[1, 0], phases=phases)


def waypoints(count):
    """A pendulum that must pass an angle at the end of each second, within a budget of effort."""
    phases = [
        pmp.Phase(
            dynamics=lambda x, a, t: [x[1], a[0] - np.sin(x[0])],
            running_cost=lambda x, a, t: x[1] ** 2,
            terminal_constraints=lambda x, t: x[0] - np.cos(2 * t),
            integrals=[pmp.Integral(lambda x, a, t: a @ a, upper=12)],
            horizon=1.0,
            controls=pmp.Box(-np.inf, np.inf),
        )
    ] * count
    return pmp.Multiphase(initial_state=[1, 0], phases=phases)


def solved(problem):
    remembered.cache_clear()
    return pmp.solve(problem, rtol=1e-6)


def main():
    rows = []
    for make in (van_der_pol, tracking, hops, waypoints):
        runs = in_turns({n: partial(solved, make(n)) for n in COUNTS}, 8)
        seconds, solutions = zip(*runs.values(), strict=True)
        steps = np.array([sum(each.newton_steps for each in own.history) for own in solutions])
        for i, solution in enumerate(solutions):
            row = {
                "problem": make.__name__,
                "phases": COUNTS[i],
                "intervals": len(solution.mesh) - 1,
            }
            row |= {"Newton steps": steps[i], "ms": round(1e3 * seconds[i])}
            growth = float(seconds[i] / seconds[0])
            rows.append(row | {"growth": growth, "per step": growth * steps[0] / steps[i]})
    print(Table(rows))


if __name__ == "__main__":
    main()
