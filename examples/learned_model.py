"""A cart-pole with a network for what its physics miss: in NumPy, and through JAX and PyTorch.

For the last two, run: pip install jax torch
"""

import importlib.util

import numpy as np

import pmpframe as pmp

random, UPRIGHT = np.random.default_rng(0), np.array([1, np.pi, 0, 0])
LAYERS = [
    (random.normal(size=(after, before)) / np.sqrt(before), 0.1 * random.normal(size=after))
    for before, after in [(5, 64), (64, 64), (64, 2)]
]


def problem(network):
    def dynamics(x, a, t):
        sin, cos = np.sin(x[1]), np.cos(x[1])
        learned = 0.5 * network(np.array([sin, cos, x[2] / 3, x[3] / 6, a[0] / 15]))
        cart = (a[0] + 0.3 * sin * (0.5 * x[3] ** 2 + 9.81 * cos)) / (1 + 0.3 * sin**2)
        return [x[2], x[3], cart + learned[0], -(cart * cos + 9.81 * sin) / 0.5 + learned[1]]

    return pmp.Problem(
        dynamics=dynamics,
        running_cost=lambda x, a, t: a @ a,
        terminal_constraints=lambda x, t: x - UPRIGHT,
        initial_state=np.zeros(4),
        horizon=2.0,
        controls=pmp.Box(-20, 20),
    )


def forward(features, tanh):
    for weights, bias in LAYERS[:-1]:
        features = tanh(weights @ features + bias)
    return LAYERS[-1][0] @ features + LAYERS[-1][1]


def in_numpy():
    return lambda features: forward(features, np.tanh)


def in_jax():
    import jax

    return pmp.External.jax(lambda features: forward(features, jax.numpy.tanh))


def in_torch():
    import torch

    modules = []
    for weights, bias in LAYERS:
        linear = torch.nn.Linear(*weights.T.shape, dtype=torch.float64)
        linear.load_state_dict({"weight": torch.tensor(weights), "bias": torch.tensor(bias)})
        modules += [linear, torch.nn.Tanh()]
    return pmp.External.torch(torch.nn.Sequential(*modules[:-1]))


if __name__ == "__main__":
    swing = pmp.Guess(state=[np.zeros(4), UPRIGHT], control=0)
    for library, make in ("numpy", in_numpy), ("jax", in_jax), ("torch", in_torch):
        if importlib.util.find_spec(library):
            solution = pmp.solve(problem(make()), guess=swing)
            print(f"{library:<6} {solution!r} in {solution.seconds:.2f} s")
