"""Problems with exact answers, each made to break the verdict in its own way.

Each family maps a random generator to a `Case`. Its docstring derives the answer.
"""

import numpy as np
from disguises import Case
from scipy.optimize import minimize_scalar

import pmpframe as pmp

ANY, UNIT = pmp.Box(-np.inf, np.inf), pmp.Box(-1, 1)
FAMILIES = {}


def family(make):
    FAMILIES[make.__name__] = make
    return make


def case(*minima, **parts):
    """x' = a from x = 0 until T = 1, unless `parts` say otherwise."""
    plain = {"dynamics": lambda x, a, t: a, "initial_state": [0], "horizon": 1, "controls": ANY}
    return Case(pmp.Problem(**plain | parts), minima)


def between(random, low, high):
    return np.exp(random.uniform(np.log(low), np.log(high)))


def _cart(x, a, t):
    return [x[1], a[0]]


def energy(x, a, t):
    return a @ a


def _origin(x, t):
    return x


@family
def rest_to_rest(random):
    """The control is linear in time, at a cost of 12 (m L)² / T³. Its bounds are far or absent."""
    mass, way, horizon = (between(random, 1e-2, 1e2) for _ in range(3))
    bound = random.choice([np.inf, 6 * mass * way / horizon**2 * between(random, 2, 1e4)])
    return case(
        12 * (mass * way) ** 2 / horizon**3,
        dynamics=lambda x, a, t: [x[1], a[0] / mass],
        running_cost=energy,
        terminal_constraints=_origin,
        initial_state=[way, 0],
        horizon=horizon,
        controls=pmp.Box(-bound, bound),
    )


@family
def long_regulator(random):
    """Riccati's equation for x' = r x + a, over up to 10,000 time constants."""
    rate, horizon = random.normal() * 3, between(random, 0.1, 3e3)
    root = np.hypot(rate, 1)
    return case(
        1 / (root / np.tanh(root * horizon) - rate),
        dynamics=lambda x, a, t: rate * x + a,
        running_cost=lambda x, a, t: x @ x + a @ a,
        initial_state=[1],
        horizon=horizon,
    )


@family
def least_time(random):
    """Bang-bang to the origin, with one switch. The set is a box or its two ends."""
    place, speed = random.normal(size=2)
    side = np.sign(place + speed * abs(speed) / 2)
    return case(
        side * speed + 2 * np.sqrt(side * place + speed**2 / 2),
        dynamics=_cart,
        terminal_cost=lambda x, t: t,
        terminal_constraints=_origin,
        initial_state=[place, speed],
        horizon=pmp.Free(between(random, 1, 10)),
        controls=UNIT if random.random() < 0.7 else pmp.FiniteSet([-1, 1]),
    )


@family
def wall(random):
    """Bryson and Denham's problem: a boundary arc, a touch, or no contact."""
    limit = random.uniform(0.05, 0.3)
    touch = 2 + 96 * max(0.25 - limit, 0) ** 2
    return case(
        2 * (4 / (9 * limit) if limit < 1 / 6 else touch),
        dynamics=_cart,
        running_cost=energy,
        path_constraints=lambda x, a, t: x[0] - limit,
        terminal_constraints=lambda x, t: [x[0], x[1] + 1],
        initial_state=[0, 1],
    )


@family
def resting_saddle(random):
    """One state moves, and one rests on a hump: its end y minimises y² + w (y² − b)²."""
    weight, way = between(random, 0.1, 100), between(random, 0.1, 10)
    square = 1 / (2 * weight) * (1 + between(random, 0.02, 30))
    return case(
        way**2 + square - 1 / (4 * weight),
        running_cost=energy,
        terminal_cost=lambda x, t: weight * (x[1] ** 2 - square) ** 2,
        terminal_constraints=lambda x, t: x[0] - way,
        initial_state=[0, 0],
        controls=pmp.Box([-np.inf] * 2, np.inf),
    )


@family
def flat_saddle(random):
    """The end cost −w xᵏ has no curvature at the start, and is least at full speed."""
    power, weight = random.integers(3, 6), between(random, 0.01, 100)
    return case(
        -weight,
        terminal_cost=lambda x, t: -weight * x[0] ** power,
        controls=UNIT if random.random() < 0.7 else pmp.FiniteSet([-1, 1]),
    )


@family
def flat_product(random):
    """x y z is flat along every axis and in every plane of two."""
    weight = between(random, 0.01, 100)
    return case(
        -weight,
        terminal_cost=lambda x, t: weight * x[0] * x[1] * x[2],
        initial_state=[0, 0, 0],
        controls=pmp.Box([-1] * 3, 1),
    )


@family
def tent(random):
    """Resting is the worst that one can do. Out and back at full speed gains w T³ / 12."""
    weight, horizon = between(random, 0.01, 100), between(random, 0.3, 10)
    return case(
        -weight * horizon**3 / 12,
        running_cost=lambda x, a, t: -weight * x[0] ** 2,
        terminal_constraints=_origin,
        horizon=horizon,
        controls=UNIT,
    )


@family
def gentle_slope(random):
    """The cost c + 1/T + ε T is all but flat in the horizon, up to a distant bound."""
    level, upper = between(random, 1, 1e3), between(random, 10, 1e4)
    price = random.choice([0.0, between(random, 1e-7, 1e-2)])
    best = min(upper, 1 / np.sqrt(price + 1e-300))
    return case(
        level + 1 / best + price * best,
        running_cost=energy,
        terminal_cost=lambda x, t: level + price * t,
        terminal_constraints=_origin,
        initial_state=[1],
        horizon=pmp.Free(1, upper=upper),
    )


@family
def distant_gain(random):
    """The best control A is far away, and the slope towards it is faint: 1 + w (a/A − 1)²."""
    far, weight = between(random, 1, 1e8), between(random, 1e-5, 1)
    return case(
        1.0,
        dynamics=lambda x, a, t: 1e-5 * a,
        running_cost=lambda x, a, t: 1 + weight * (a[0] / far - 1) ** 2,
    )


@family
def no_multiplier(random):
    """The target x = 0, written as a power whose slope vanishes there."""
    power, horizon = random.choice([1, 1, 2]), between(random, 0.3, 3)
    return case(
        12 / horizon**3,
        dynamics=_cart,
        running_cost=energy,
        terminal_constraints=lambda x, t: [(x @ x) ** power],
        initial_state=[1, 0],
        horizon=horizon,
    )


@family
def quartic_effort(random):
    """A cost with no curvature at its minimum. The speed is constant, by Jensen's inequality."""
    way, power = between(random, 0.1, 10), random.choice([4, 6])
    return case(
        way**power,
        running_cost=lambda x, a, t: a[0] ** power,
        terminal_constraints=lambda x, t: x - way,
    )


def _pulse(random):
    """A pulse of height 1 at a random time: the function, its integral and that of its square."""
    centre, shape = random.uniform(0.05, 0.95), random.integers(3)
    if shape == 0:
        width = between(random, 1e-6, 1e-2)
        return lambda t: np.where((t > centre) & (t < centre + width), 1.0, 0.0), width, width
    width = between(random, 3e-4, 5e-3)
    if shape == 1:
        return lambda t: np.maximum(1 - abs(t - centre) / width, 0), width, 2 * width / 3
    area = width * np.sqrt(np.pi)
    return lambda t: np.exp(-(((t - centre) / width) ** 2)), area, area / np.sqrt(2)


@family
def toll(random):
    """A pulse in the cost, which nothing can avoid."""
    (pulse, area, _), price = _pulse(random), between(random, 1e-5, 10)
    return case(
        1 + price,
        running_cost=lambda x, a, t: a @ a + price / area * pulse(t),
        terminal_constraints=lambda x, t: x - 1,
    )


@family
def brief_authority(random):
    """The control acts only during a pulse g. With G = ∫ g², the value is 1 / (1 + G)."""
    (pulse, _, square), gain = _pulse(random), between(random, 1e-3, 100)
    return case(
        1 / (1 + gain),
        dynamics=lambda x, a, t: a * np.sqrt(gain / square) * pulse(t),
        running_cost=energy,
        terminal_cost=lambda x, t: (x[0] - 1) ** 2,
    )


@family
def gate(random):
    """A taut string over a narrow parabola: straight to the tangent, then along it to the top."""
    centre, steep = random.uniform(0.2, 0.9), between(random, 1e2, 1e9)
    touch = np.sqrt(centre**2 - 1 / steep)
    left = 1 / (steep * (centre + touch))
    return case(
        4 * steep**2 * (left**2 * touch + left**3 / 3),
        running_cost=energy,
        path_constraints=lambda x, a, t: 1 - steep * (t - centre) ** 2 - x[0],
    )


@family
def window(random):
    """x ≥ 1 must hold for an instant from the time c on, which costs 1 / c."""
    start, width = random.uniform(0.1, 0.9), between(random, 1e-6, 1e-2)
    return case(
        1 / start,
        running_cost=energy,
        path_constraints=lambda x, a, t: np.where((t > start) & (t < start + width), 1 - x, -1),
    )


@family
def speed_bump(random):
    """A narrow toll in the state, on the only way to the target. Full speed pays the least."""
    centre, width = random.uniform(0.1, 0.9), between(random, 1e-3, 2e-2)
    price = between(random, 1e-4, 0.1)

    def running_cost(x, a, t):
        return 1 + price / (width * np.sqrt(np.pi)) * np.exp(-(((x[0] - centre) / width) ** 2))

    return case(
        1 + price,
        running_cost=running_cost,
        terminal_constraints=lambda x, t: x - 1,
        horizon=pmp.Free(2),
        controls=UNIT,
    )


@family
def least_fuel(random):
    """Burn, coast and brake. Each burn lasts s, where s (T − s) is the distance."""
    horizon = 2 * (1 + between(random, 0.02, 5))
    return case(
        horizon - np.sqrt(horizon**2 - 4),
        dynamics=_cart,
        running_cost=lambda x, a, t: abs(a[0]),
        terminal_constraints=_origin,
        initial_state=[1, 0],
        horizon=horizon,
        controls=UNIT,
    )


@family
def wasted_fuel(random):
    """∫ |a| must be b although the state returns. That takes |a| = b, by Jensen's inequality."""
    burnt = random.uniform(0.2, 0.9)
    return case(
        burnt**2,
        dynamics=lambda x, a, t: [a[0], abs(a[0])],
        running_cost=energy,
        terminal_constraints=lambda x, t: [x[0], x[1] - burnt],
        initial_state=[0, 0],
        controls=UNIT,
    )


@family
def many_switches(random):
    """Pumping an oscillator: x(T) = −∫ |sin ω s| ds / ω."""
    rate = between(random, 3, 60)
    turns, rest = divmod(rate, np.pi)
    return case(
        -(2 * turns + 1 - np.cos(rest)),
        dynamics=lambda x, a, t: [x[1], rate**2 * (a[0] - x[0])],
        terminal_cost=lambda x, t: x[0],
        initial_state=[0, 0],
        controls=UNIT,
    )


@family
def singular_arc(random):
    """Full speed to zero, and then rest; or chatter there, if the control's square is a gain."""
    start, gain = random.uniform(0.05, 0.9), random.choice([0.0, 0.0, 1.0])
    return case(
        start**3 / 3 - gain,
        running_cost=lambda x, a, t: x @ x - gain * a[0] ** 2,
        initial_state=[start],
        controls=UNIT,
    )


@family
def staircase(random):
    """Track a price that is held between many jumps. Each step is a problem of its own."""
    count, slope = random.integers(2, 200), random.uniform(0.5, 3)
    prices = np.sin(slope * np.arange(count))
    best = np.clip(2 * prices, -1, 1)
    return case(
        np.mean(best**2 / 4 - prices * best),
        running_cost=lambda x, a, t: a @ a / 4 - np.sin(slope * np.floor(count * t)) * a[0],
        controls=UNIT,
    )


@family
def steep_end(random):
    """A well in the end cost that is far narrower than the way to it."""
    steep = between(random, 1, 1e3)

    def end(x):
        return np.sqrt(1 + (steep * (x - 1)) ** 2)

    best = minimize_scalar(lambda x: x * x + end(x), bracket=(0, 1), tol=1e-12)
    return case(best.fun, running_cost=energy, terminal_cost=lambda x, t: end(x[0]))
