"""More families for `families.FAMILIES`: phases, unknowns, slacks, tables and moved corners.

Those with several phases or a parameter wear no disguise, and draw their own units instead.
"""

import numpy as np
from disguises import Case
from families import ANY, between, case, energy, family

import pmpframe as pmp


def _units(random, count):
    return 10 ** random.uniform(-3, 3, count)


@family
def legs(random):
    """A way d in a free time T costs d² / T + w T, which is 2 d √w at best."""
    (metre, second), price = _units(random, 2), between(random, 0.1, 10)
    ways = random.uniform(0.3, 3, random.integers(2, 5)) * random.choice([-1, 1])
    phases = [
        pmp.Phase(
            dynamics=lambda x, a, t: metre / second * a,
            running_cost=lambda x, a, t: (a @ a + price) / second,
            terminal_constraints=lambda x, t, goal=goal: x / metre - goal,
            horizon=pmp.Free(second * between(random, 0.1, 10)),
            controls=ANY,
        )
        for goal in ways.cumsum()
    ]
    start = second * random.normal() * between(random, 1, 100)
    problem = pmp.Multiphase(initial_state=[0], phases=phases, start_time=start)
    return Case(problem, (2 * np.abs(ways).sum() * np.sqrt(price),))


@family
def gear(random):
    """A reset multiplies the state by r, so the first phase's effort counts r times."""
    (metre, second), ratio = _units(random, 2), between(random, 0.03, 30)
    first, last = random.uniform(0.2, 3, 2)
    common = {
        "dynamics": lambda x, a, t: metre / second * a,
        "running_cost": lambda x, a, t: a @ a / second,
        "controls": ANY,
    }
    phases = [
        pmp.Phase(horizon=first * second, **common),
        pmp.Phase(
            horizon=last * second,
            reset=lambda x, t: ratio * x,
            terminal_constraints=lambda x, t: x - metre,
            **common,
        ),
    ]
    return Case(pmp.Multiphase(initial_state=[0], phases=phases), (1 / (ratio**2 * first + last),))


@family
def poor_guess(random):
    """A drift p, a control and a miss of the end share a way of 1, at the prices w, 1 and 1."""
    (unit,), price, level = _units(random, 1), between(random, 1e-2, 10), random.choice([0, 1])
    guess = unit * random.choice([-1, 0, 1, 1]) * between(random, 1e-9, 1e3)
    bounds = (-np.inf, np.inf) if random.random() < 0.6 else (min(guess, 0), max(guess, 9 * unit))
    return case(
        level + 1 / (2 + 1 / price),
        dynamics=lambda x, a, t, p: a + p / unit,
        running_cost=lambda x, a, t, p: level + a @ a + price * (p / unit) ** 2,
        terminal_cost=lambda x, t: (x[0] - 1) ** 2,
        parameters={"p": pmp.Unknown(guess, *bounds)},
    )


@family
def open_start(random):
    """The start, at the price w, and the control share a way of 1."""
    (metre,), price = _units(random, 1), between(random, 1e-2, 100)
    return case(
        1 / (1 + 1 / price),
        dynamics=lambda x, a, t: metre * a,
        running_cost=energy,
        terminal_cost=lambda x, t, x0: price * (x0[0] / metre) ** 2,
        terminal_constraints=lambda x, t: x - metre,
        initial_state=[pmp.Unknown(metre * random.normal() * between(random, 1e-8, 1e2))],
    )


@family
def slack(random):
    """The effort is paid through a slack with no upper bound, and perhaps a little directly."""
    way, direct = between(random, 0.1, 10), random.choice([0, between(random, 1e-12, 1)])
    return case(
        (1 + direct) * way**2,
        dynamics=lambda x, a, t: a[:1],
        running_cost=lambda x, a, t: a[1] + direct * a[0] ** 2,
        path_constraints=lambda x, a, t: a[0] ** 2 - a[1],
        terminal_constraints=lambda x, t: x - way,
        controls=pmp.Box([-3 * way, 0], [3 * way, np.inf]),
    )


@family
def logarithm(random):
    """A logarithm at the control's bound. The speed is constant, by Jensen's inequality."""
    way, bound = between(random, 2, 1e3), random.normal() * between(random, 0.1, 1e3)
    return case(
        -np.log(way),
        dynamics=lambda x, a, t: a - bound,
        running_cost=lambda x, a, t: -np.log(a[0] - bound),
        terminal_constraints=lambda x, t: x - way,
        controls=pmp.Box(bound, np.inf),
    )


@family
def landing(random):
    """x = cosh(τ − t) comes down on the bound x = 1 at the time τ, and then rests."""
    touch, rest = random.uniform(0.2, 2), between(random, 0.1, 10)
    return case(
        np.sinh(2 * touch) / 2 + rest,
        running_cost=lambda x, a, t: x @ x + a @ a,
        path_constraints=lambda x, a, t: 1 - x,
        initial_state=[np.cosh(touch)],
        horizon=touch + rest,
    )


@family
def tabled_load(random):
    """A store ends as it began. It is filled at the constant rate that the load has on average."""
    knots = np.sort(np.append(random.uniform(0, 1, random.integers(1, 60)), [0, 1]))
    values, kind = random.uniform(0, 2, knots.size), random.choice(["hold", "linear"])
    load = pmp.Table(knots, values, str(kind))
    return case(
        (np.diff(knots) @ load((knots[1:] + knots[:-1]) / 2)) ** 2,
        dynamics=lambda x, a, t: a - load(t),
        running_cost=energy,
        terminal_constraints=lambda x, t: x,
    )


def _shape(random):
    """A bump of height 1 around zero, and its area."""
    return [
        (lambda u: np.maximum(1 - abs(u), 0), 1.0),
        (pmp.Table([-1, 0, 1], [0, 1, 0]), 1.0),
        (lambda u: np.exp(-9 * u * u), np.sqrt(np.pi) / 3),
        (lambda u: 1.0 * (abs(u) < 1), 2.0),
    ][random.integers(4)]


def _moved(random, value, price, **functions):
    """The `functions` see the time since an event, which comes p after the start.

    p has this `price`, and is a parameter, or comes from the start time or from a phase before.
    """
    guess, kind = random.uniform(0.7, 2.3), random.integers(3)
    parts = {"dynamics": lambda x, a, t: a, "running_cost": energy, "controls": ANY, "horizon": 3}
    if kind == 0:
        for name in {"dynamics", "path_constraints"} & set(functions):
            functions[name] = (lambda own: lambda x, a, t, p: own(x, a, t - p))(functions[name])
        problem = pmp.Problem(
            **parts | functions,
            terminal_cost=lambda x, t, p: price(p),
            initial_state=[0],
            parameters={"p": pmp.Unknown(guess, 0.6, 2.4)},
        )
        return Case(problem, (value,))
    parts |= functions | {"terminal_cost": lambda x, t: price(3 - t)}
    if kind == 1:
        start = pmp.Unknown(-guess, -2.4, -0.6)
        return Case(pmp.Problem(**parts, initial_state=[0], start_time=start), (value,))
    wait = pmp.Phase(dynamics=lambda x, a, t: [0.0], horizon=pmp.Free(3 - guess, 0.6, 2.4))
    phases = [wait, pmp.Phase(**parts)]
    return Case(pmp.Multiphase(initial_state=[0], phases=phases, start_time=-3), (value,))


@family
def moved_load(random):
    """A load of area 1 costs 1/3 wherever it comes, so only its price decides that."""
    (shape, area), width = _shape(random), between(random, 3e-3, 0.5)
    best, weight = random.uniform(0.8, 2.2), between(random, 0.03, 3)
    return _moved(
        random,
        1 / 3,
        lambda p: weight * (p - best) ** 2,
        dynamics=lambda x, a, t: a - shape(t / width) / (width * area),
        terminal_constraints=lambda x, t: x,
    )


@family
def moved_peak(random):
    """A straight climb to a peak at p costs 1 / p. With the price p / b², the best p is b."""
    width, best = between(random, 3e-3, 0.5), random.uniform(0.8, 2.2)
    table = pmp.Table([-width, 0, width], [-1, 1, -1])
    floor = table if random.random() < 0.5 else lambda t: 1 - 2 * abs(t) / width
    return _moved(
        random, 2 / best, lambda p: p / best**2, path_constraints=lambda x, a, t: floor(t) - x
    )
