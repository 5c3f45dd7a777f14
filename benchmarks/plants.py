"""Plants for predictive control, and their noisy closed loops. `m` is NumPy or CasADi."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import pmpframe as pmp

# A kick comes once in so many steps, and is so many times the noise.
KICKS, KICK = 30, 30


class Plant(NamedTuple):
    """`aim(t)` is a parameter of the costs. `noise` is the size of each state's, at each step."""

    rates: Callable
    running: Callable
    final: Callable
    start: np.ndarray
    lower: list
    upper: list
    period: float
    pieces: int
    noise: np.ndarray
    aim: Callable = lambda t: 0.0
    path: Callable | None = None
    max_move: tuple | float = np.inf
    previous: list | None = None

    def problem(self, held=True):
        hold = pmp.Hold(self.period, max_move=self.max_move, previous=self.previous)
        return pmp.Problem(
            dynamics=lambda x, a, t: self.rates(x, a, np),
            running_cost=lambda x, a, t, aim: self.running(x, a, aim),
            terminal_cost=lambda x, t, aim: self.final(x, aim),
            path_constraints=self.path and (lambda x, a, t: self.path(x)),
            initial_state=self.start,
            horizon=self.period * self.pieces,
            controls=pmp.Box(self.lower, self.upper),
            hold=hold if held else None,
            parameters={"aim": self.aim(0.0)},
        )

    def moved(self, x, a, aim, parts=4):
        """The state after a period, and the cost on the way, by Runge and Kutta's rule."""

        def both(y):
            return np.array([*self.rates(y, a, np), self.running(y, a, aim)])

        y, h = np.append(x, 0.0), self.period / parts
        for _ in range(parts):
            k1 = both(y)
            k2 = both(y + h / 2 * k1)
            k3 = both(y + h / 2 * k2)
            y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + both(y + h * k3))
        return y[:-1], y[-1]

    def loop(self, step, steps, seed=0):
        """Yields the state, the time, the control `step(x, t, aim)`, and the period's cost."""
        random, x = np.random.default_rng(seed), self.start
        for k in range(steps):
            t = k * self.period
            a = step(x, t, self.aim(t))
            after, cost = self.moved(x, a, self.aim(t))
            yield x, t, a, cost
            x = after + self.noise * random.normal(size=x.size) * (1 if (k + 1) % KICKS else KICK)


def _squares(weights, x, centre):
    return sum(weight * (x[i] - centre[i]) ** 2 for i, weight in enumerate(weights))


def _cart(x, a, m):
    sine, cosine = m.sin(x[1]), m.cos(x[1])
    force, mass = a[0] + 0.15 * sine * x[3] ** 2, 1 + 0.3 * sine**2
    swing = -2 * (force * cosine + 12.753 * sine) / mass
    return [x[2], x[3], (force + 2.943 * sine * cosine) / mass, swing]


def _off_balance(x, aim):
    return _squares([10, 10, 0.1, 0.1], x, [aim, np.pi, 0, 0])


def _rotors(x, a, m):
    """Position, quaternion, velocity and body rates. The controls are thrusts less hover's."""
    w, i, j, k, u, v, z, p, q, r = (x[n] for n in range(3, 13))
    thrust, drag = 9.81 + a[0] + a[1] + a[2] + a[3], 0.1 * m.sqrt(u * u + v * v + z * z + 0.01)
    turn = [
        -i * p - j * q - k * r,
        w * p + j * r - k * q,
        w * q - i * r + k * p,
        w * r + i * q - j * p,
    ]
    up = [2 * (i * k + w * j), 2 * (j * k - w * i), 1 - 2 * (i * i + j * j)]
    return [
        *(u, v, z, *(each / 2 for each in turn)),
        *(up[0] * thrust - drag * u, up[1] * thrust - drag * v, up[2] * thrust - 9.81 - drag * z),
        15 * (a[1] - a[3]) - 0.8 * q * r,
        12.5 * (a[2] - a[0]) + 0.01 / 0.012 * p * r,
        a[0] - a[1] + a[2] - a[3] - 0.1 * p * q,
    ]


def _off_hover(x, aim):
    return _squares([10] * 3 + [5] * 4 + [1] * 3 + [0.1] * 3, x, [aim, 0, 0, 1] + [0] * 9)


def _reactions(x, a, m):
    """Van de Vusse's reactor, with Klatt and Engell's data: mol/l, °C, hours, and kJ/h."""
    first, second = (
        1.287e12 * m.exp(-9758.3 / (x[2] + 273.15)),
        9.043e9 * m.exp(-8560 / (x[2] + 273.15)),
    )
    heat = -(4.2 * first * x[0] - 11 * first * x[1] - 41.85 * second * x[0] ** 2) / 2.812
    return [
        a[0] * (5.1 - x[0]) - first * x[0] - second * x[0] ** 2,
        first * (x[0] - x[1]) - a[0] * x[1],
        a[0] * (104.9 - x[2]) + heat + 30.83 * (x[3] - x[2]),
        a[1] / 10 + 86.688 * (x[2] - x[3]),
    ]


_QUADROTOR = Plant(
    _rotors,
    lambda x, a, aim: _off_hover(x, aim) + _squares([0.5] * 4, a, [0] * 4),
    _off_hover,
    np.array([1.5, -1, 0.8, 1] + [0] * 9),
    *([-2] * 4, [2] * 4, 0.05, 30),
    noise=0.02 * (np.arange(13) >= 7),
)

PLANTS = {
    "cart-pole": Plant(
        _cart,
        lambda x, a, aim: _off_balance(x, aim) + 0.01 * a[0] ** 2,
        _off_balance,
        np.array([0.5, np.pi - 0.35, 0, 0]),
        *([-10], [10], 0.05, 30),
        noise=np.array([0, 0, 0.02, 0.02]),
    ),
    "quadrotor": _QUADROTOR,
    # It is sent from one side of a pillar to the other every five seconds.
    "obstacle": _QUADROTOR._replace(
        start=np.array([-1.5, 0, 0, 1] + [0] * 9),
        aim=lambda t: 1.5 if (t + 1e-6) % 10 < 5 else -1.5,
        path=lambda x: [0.36 - x[0] ** 2 - (x[1] - 0.15) ** 2],
    ),
    # It earns by what it makes of B, at a price that changes, and pays for feed and for cooling.
    "reactor": Plant(
        _reactions,
        lambda x, a, aim: -aim * a[0] * x[1] + 0.6 * a[0] - 2e-4 * a[1],
        lambda x, aim: -aim * x[1],
        np.array([2.14, 1.09, 114.2, 112.9]),
        *([3, -9000], [35, 0], 0.005, 30),
        noise=np.array([0.002, 0.001, 0.02, 0.02]),
        aim=lambda t: 1.0 if (t + 1e-6) % 2 < 1 else 0.7,
        path=lambda x: [x[2] - 115],
        max_move=(2, 800),
        previous=[14.19, -1113.5],
    ),
}
