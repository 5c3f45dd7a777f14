"""Model-predictive control of a Van der Pol oscillator, under a wind that is only roughly known."""

import numpy as np
from scipy.integrate import solve_ivp

import pmpframe as pmp

PERIOD, PERIODS = 0.1, 100


def dynamics(x, a, t, wind):
    return [x[1], (1 - x[0] ** 2) * x[1] - x[0] + a[0] + wind]


problem = pmp.Problem(
    dynamics=dynamics,
    running_cost=lambda x, a, t, wind: x @ x + 0.1 * (a[0] + wind) ** 2,
    terminal_cost=lambda x, t: 3 * (x @ x),
    initial_state=[1.5, 0.0],
    horizon=3.0,
    controls=pmp.Box(-1, 1),
    parameters={"wind": 0.0},
)
controller = pmp.Controller(problem, period=PERIOD, rtol=1e-4, atol=1e-6)

state = problem.initial_state
for now in PERIOD * np.arange(PERIODS):
    wind = 0.3 * np.sin(0.5 * now)
    held = controller.step(state, now, parameters={"wind": wind})
    # The plant feels 10% more wind than the controller is told of.
    motion = solve_ivp(
        lambda t, x, a, wind: dynamics(x, a, t, wind), (0, PERIOD), state, args=(held, 1.1 * wind)
    )
    state = motion.y[:, -1]
    if round(now / PERIOD) % 10 == 9:
        print(f"t = {now + PERIOD:4.1f}  x = {state.round(3)}  {controller.status}")

assert np.abs(state).max() < 0.05, "the controller should have brought the oscillator to rest"
