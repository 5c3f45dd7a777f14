"""A neural network as dynamics, and a sparse heat equation with its exact optimum."""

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
