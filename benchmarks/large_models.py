"""Models with many states or operations. The heat equation has an exact optimum."""

import itertools

import numpy as np
from scipy import linalg, sparse

import pmpframe as pmp

EFFORT = 0.01


def network(states=4, controls=2, width=32):
    random = np.random.default_rng(0)
    sizes = [states + controls, width, width, states]
    weights = [random.normal(size=(m, n)) / np.sqrt(n) for n, m in itertools.pairwise(sizes)]
    biases = random.normal(size=(2, width)) / 10

    def dynamics(x, a, t):
        hidden = np.concatenate([x, a])
        for matrix, bias in zip(weights, biases, strict=False):
            hidden = np.tanh(matrix @ hidden + bias)
        return weights[-1] @ hidden

    return pmp.Problem(
        dynamics=dynamics,
        running_cost=lambda x, a, t: x @ x + 0.1 * a @ a,
        initial_state=np.ones(states),
        horizon=3,
        controls=pmp.Box(-np.ones(controls), 1),
    )


def _rod(cells):
    rate = 0.1 * (cells + 1) ** 2
    flow = rate * sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(cells, cells), format="csr")
    return flow, rate * np.eye(cells)[0], np.sin(np.pi * np.arange(1, cells + 1) / (cells + 1))


def heat(cells=100, limit=np.inf):
    """A rod that is cooled at one end."""
    flow, end, start = _rod(cells)
    return pmp.Problem(
        dynamics=lambda x, a, t: flow @ x + end * a[0],
        running_cost=lambda x, a, t: x @ x / cells + EFFORT * a @ a,
        initial_state=start,
        horizon=1,
        controls=pmp.Box(-limit, limit),
    )


def heat_value(cells=100):
    """With no limit, by the closed form of Riccati's equation around its steady solution."""
    flow, end, start = _rod(cells)
    flow, steer = flow.toarray(), np.outer(end, end) / EFFORT
    steady = linalg.solve_continuous_are(flow, end[:, None], np.eye(cells) / cells, [[EFFORT]])
    closed = flow - steer @ steady
    decay, reach = linalg.expm(closed), linalg.solve_continuous_lyapunov(closed, -steer)
    reach = reach - decay @ reach @ decay.T
    last = decay @ start
    saved = last @ steady @ np.linalg.solve(np.eye(cells) - reach @ steady, last)
    return start @ steady @ start - saved


def slab(cells=60):
    """Nonlinear conduction with a source, heated through one face that must stay under a limit."""

    def rates(x, a, t):
        flux = np.concatenate([a, -cells * (1 + 0.25 * (x[1:] + x[:-1])) * np.diff(x), [0]])
        return -cells * np.diff(flux) + 0.1 * np.exp(x) - 0.3 * x

    return pmp.Problem(
        dynamics=rates,
        running_cost=lambda x, a, t: (x - 1) @ (x - 1) / cells + 1e-3 * a[0] ** 2,
        path_constraints=lambda x, a, t: [x[0] - 1.15],
        initial_state=np.zeros(cells),
        horizon=1,
        controls=pmp.Box(0, 4),
    )


def quadrotor():
    """Position, quaternion, velocity and body rates, back to a hover. Thrust is over hover's."""
    inertia, hover = np.array([0.01, 0.012, 0.02]), np.eye(13)[3]
    torques = np.array([[0, 0.15, 0, -0.15], [-0.15, 0, 0.15, 0], [0.02, -0.02, 0.02, -0.02]])
    weights = np.repeat([10, 5, 1, 0.1], [3, 4, 3, 3])

    def dynamics(x, a, t):
        (w, i, j, k), speed, spin = x[3:7], x[7:10], x[10:]
        up = np.array([2 * (i * k + w * j), 2 * (j * k - w * i), 1 - 2 * (i * i + j * j)])
        # The peers' symbols can multiply an array only from within one.
        thrust, drag = np.array([[9.81 + a.sum()], [0.1 * np.sqrt(speed @ speed + 0.01)]])
        force = thrust * up - [0, 0, 9.81] - drag * speed
        turning = [-x[4:7] @ spin / 2], (x[3:4] * spin + np.cross(x[4:7], spin)) / 2
        twist = (torques @ a - np.cross(spin, inertia * spin)) / inertia
        return np.concatenate([speed, *turning, force, twist])

    return pmp.Problem(
        dynamics=dynamics,
        running_cost=lambda x, a, t: weights @ (x - hover) ** 2 + 0.5 * a @ a,
        terminal_cost=lambda x, t: weights @ (x - hover) ** 2,
        initial_state=hover + np.append([1.5, -1, 0.8], np.zeros(10)),
        horizon=1.5,
        controls=pmp.Box([-2] * 4, 2),
    )


def dense(states=40):
    """Every rate depends on every state."""
    random = np.random.default_rng(0)
    links = random.normal(size=(states, states)) / np.sqrt(states)
    steering = random.normal(size=(states, 3))
    return pmp.Problem(
        dynamics=lambda x, a, t: links @ np.tanh(x) - x + steering @ a,
        running_cost=lambda x, a, t: x @ x + a @ a,
        initial_state=np.ones(states),
        horizon=2,
        controls=pmp.Box([-1] * 3, 1),
    )


def springs(masses=20):
    """A chain of hardening springs, driven at four masses."""
    driven = [place * masses // 20 for place in (1, 7, 12, 18)]

    def dynamics(x, a, t):
        position, speed = x[:masses], x[masses:]
        stretch = np.diff(np.concatenate([[0.0], position, [0.0]]))
        force = np.diff(stretch + 0.5 * stretch**3) - 0.02 * speed
        force[driven] += a
        return np.concatenate([speed, force])

    bump = np.sin(3 * np.pi * np.arange(1, masses + 1) / (masses + 1))
    return pmp.Problem(
        dynamics=dynamics,
        running_cost=lambda x, a, t: x @ x + 0.5 * (a @ a),
        initial_state=np.append(bump, np.zeros(masses)),
        horizon=8.0,
        controls=pmp.Box([-1] * 4, [1] * 4),
    )
