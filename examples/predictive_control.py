"""Closed-loop model-predictive control of a Van der Pol oscillator under a changing wind.

Each period solves again from the last solution. Only numbers change, so nothing is traced again.
"""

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

state, plan, seconds = problem.initial_state, None, []
for period in range(PERIODS):
    wind = 0.3 * np.sin(0.5 * PERIOD * period)
    now = problem.replace(initial_state=state, parameters={"wind": wind})
    plan = pmp.solve(now, rtol=1e-4, atol=1e-6, guess=plan)
    seconds.append(plan.seconds)
    # The plant feels 10% more wind than the controller is told of.
    motion = solve_ivp(
        lambda t, x, plan=plan, wind=wind: dynamics(x, plan.control(t), t, 1.1 * wind),
        (0, PERIOD),
        state,
    )
    state = motion.y[:, -1]
    if period % 10 == 9:
        print(f"t = {PERIOD * (period + 1):4.1f}  x = {state.round(3)}  N = {len(plan.mesh) - 1}")

print(f"First solve {1e3 * seconds[0]:.1f} ms, then {1e3 * np.median(seconds):.1f} ms each.")
assert np.abs(state).max() < 0.05, "the controller should have brought the oscillator to rest"
