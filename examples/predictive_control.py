"""Swing a pole up on a cart, balance it through kicks in real time, and export that as C."""

import time

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import pmpframe as pmp

PERIOD, TRACK, KICKS = 0.05, 0.8, {70: 1.5, 150: -1.5}


def dynamics(x, a, t):
    sine, cosine = np.sin(x[1]), np.cos(x[1])  # The angle is zero where the pole stands.
    push, mass = a[0] + 0.15 * sine * x[3] ** 2, 1 + 0.3 * sine**2
    swing = 2 * (12.75 * sine - push * cosine) / mass
    return [x[2], x[3], (push - 2.94 * sine * cosine) / mass, swing]


def cost(x, a, t, aim):
    return 10 * (x[0] - aim) ** 2 + 10 * x[1] ** 2 + 0.1 * x[2:] @ x[2:] + 0.01 * a[0] ** 2


problem = pmp.Problem(
    dynamics=dynamics,
    running_cost=cost,
    path_constraints=lambda x, a, t: [x[0] - TRACK, -x[0] - TRACK],
    initial_state=[0, np.pi, 0, 0],
    horizon=30 * PERIOD,
    controls=pmp.Box(-12, 12),
    hold=pmp.Hold(PERIOD, max_move=8, previous=0),
    parameters={"aim": 0.0},
    state_names=["place", "angle", "speed", "spin"],
    control_names=["force"],
)
controller = pmp.Controller(problem, rtol=1e-4, atol=1e-6)

times, x, log = PERIOD * np.arange(200), problem.initial_state, []
for k, t in enumerate(times):
    aim, began = 0.6 * (t >= 5), time.perf_counter()
    a = controller.step(x, t, parameters={"aim": aim})
    log.append([*x[:2], aim, *a, 1e3 * (time.perf_counter() - began)])
    x = solve_ivp(lambda t, x, a: dynamics(x, a, t), (0, PERIOD), x, args=(a,)).y[:, -1]
    x[3] += KICKS.get(k, 0.0)
place, angle, aim, force, milliseconds = np.transpose(log)
print(
    f"The first step took {milliseconds[0]:.0f} ms, and the median {np.median(milliseconds):.2f}."
)
print(f"The last plan costs {controller.plan.value:.3g} ± {controller.plan.error_estimate:.0e}.")
assert np.abs(x - [0.6, 0, 0, 0]).max() < 0.05, "the pole should stand, at the aim"

controller.export("cart_controller", name="cart")

figure, panels = plt.subplots(2, 2, figsize=(10, 4), sharex=True, layout="constrained")
panels[0, 0].plot(times, np.degrees(angle))
panels[0, 1].plot(times, place, label="cart")
panels[0, 1].plot(times, aim, "--", label="aim", drawstyle="steps-post")
panels[0, 1].hlines([-TRACK, TRACK], 0, times[-1], "grey", ":", label="track's end")
panels[0, 1].legend(loc="lower right", ncols=3)
panels[1, 0].plot(times, force, drawstyle="steps-post")
panels[1, 1].semilogy(times, milliseconds, ".", markersize=3)
labels = "angle (°)", "place (m)", "force (N)", "a step's time (ms)"
for panel, label in zip(panels.flat, labels, strict=True):
    panel.set_ylabel(label)
figure.supxlabel("time (s), with kicks at 3.5 and 7.5", fontsize="medium")
figure.savefig("closed_loop.png", dpi=80)
