"""Land softly on the Moon with the least fuel. Also: pmpframe solve examples/rocket.py:landing"""

import pmpframe as pmp

landing = pmp.Problem(
    dynamics=lambda x, a, t: [x[1], a[0] / x[2] - 1.62, -a[0] / 2800],
    terminal_cost=lambda x, t: -x[2],  # To maximise the final mass, minimise its negative.
    terminal_constraints=lambda x, t: [x[0], x[1]],
    path_constraints=lambda x, a, t: [-x[1] - 45],
    initial_state=[1500, -20, 800],
    horizon=pmp.Free(60),
    controls=pmp.Box(0, 3000),
    state_names=["height (m)", "speed (m/s)", "mass (kg)"],
    control_names=["thrust (N)"],
)

if __name__ == "__main__":
    solution = pmp.solve(landing)
    print(solution)
    print("The thrust changes at", solution.switching_times.round(1), "s")
    solution.plot().savefig("landing.png", dpi=80)
