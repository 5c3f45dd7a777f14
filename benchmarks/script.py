"""A whole script, from starting Python to the answer: the README's landing, and the same in CasADi.

Both run with compiled bytecode, as pip leaves it. CasADi gets a guess, and the smallest even mesh
that meets the tolerance. Its script is written twice: with `Opti` and a loop, as its manual
teaches, and tuned as the race's peer is.
"""

from timing import fastest  # isort: skip

import os
import re
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

ROUNDS = 15
OURS = re.findall(
    r"```python\n(.*?)```", (Path(__file__).parents[1] / "README.md").read_text(), re.S
)[0]
OPTI = """
import sys
import casadi as ca

n, points = int(sys.argv[1]), ca.collocation_points(3, "radau")
slopes, _, weights = ca.collocation_coeff(points)
opti, start, fuel = ca.Opti(), ca.DM([1500, -20, 800]), 0
x, horizon = start, opti.variable()
opti.subject_to(horizon >= 0)
opti.set_initial(horizon, 60)
for _ in range(n):
    stages, thrust = opti.variable(3, 3), opti.variable(1, 3)
    rates = ca.vertcat(stages[1, :], thrust / stages[2, :] - 1.62, -thrust / 2800)
    opti.subject_to(ca.horzcat(x, stages) @ slopes == horizon / n * rates)
    opti.subject_to(opti.bounded(0, thrust, 3000))
    opti.set_initial(stages, ca.repmat(start, 1, 3))
    opti.set_initial(thrust, 1500)
    x, fuel = stages[:, -1], fuel + horizon / n * thrust @ weights / 2800
opti.subject_to(x[:2] == 0)
opti.minimize(fuel)
opti.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes"})
print(opti.solve().value(fuel))
"""
TUNED = """
import sys
import casadi as ca

n, points = int(sys.argv[1]), ca.collocation_points(3, "radau")
slopes, _, weights = ca.collocation_coeff(points)
x, stages = ca.SX.sym("x", 3), ca.SX.sym("s", 3, 3)
thrust, step = ca.SX.sym("a", 1, 3), ca.SX.sym("h")
rates = ca.vertcat(stages[1, :], thrust / stages[2, :] - 1.62, -thrust / 2800)
outputs = [ca.horzcat(x, stages) @ slopes - step * rates, step * thrust @ weights / 2800]
interval = ca.Function("interval", [x, stages, thrust, step], outputs).map(n)

start = ca.DM([1500, -20, 800])
states, controls, horizon = ca.SX.sym("s", 3, 3 * n), ca.SX.sym("a", 1, 3 * n), ca.SX.sym("T")
defects, costs = interval(ca.horzcat(start, states[:, 2:-1:3]), states, controls, horizon / n)
nlp = {
    "x": ca.veccat(states, controls, horizon),
    "f": ca.sum2(costs),
    "g": ca.veccat(defects, states[:2, -1]),
}
options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
found = ca.nlpsol("landing", "ipopt", nlp, options)(
    x0=[1500, -20, 800] * 3 * n + [1500] * 3 * n + [60],
    lbx=[-ca.inf] * 9 * n + [0] * (3 * n + 1),
    ubx=[ca.inf] * 9 * n + [3000] * 3 * n + [ca.inf],
    lbg=0,
    ubg=0,
)
print(float(found["f"]))
"""


def main():
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": cache}

        def run(code, *arguments):
            command = [sys.executable, "-c", code, *map(str, arguments)]
            return float(subprocess.check_output(command, cwd=cache, env=environment).split()[0])

        exact = run(OURS.replace("1e-6", "1e-9"))
        # The peers give no switching times, and ours takes further solves.
        scripts = {"pmpframe": partial(run, OURS.replace(", solution.switching_times", ""))}
        scripts["pmpframe, with the switching time"] = partial(run, OURS)
        for name, code in (("Opti", OPTI), ("tuned", TUNED)):
            meshes = (5 * 2**k for k in range(8))
            intervals = next(n for n in meshes if abs(run(code, n) / exact - 1) <= 1e-6)
            scripts[f"CasADi, {name}, {intervals} intervals"] = partial(run, code, intervals)
        scripts["Only importing NumPy"] = partial(run, "import numpy; print(0)")
        rounds = [[fastest(each, 1)[0] for each in scripts.values()] for _ in range(ROUNDS)]
    times = list(map(min, zip(*rounds, strict=True)))
    for name, seconds in zip(scripts, times, strict=True):
        print(f"{name}: {seconds:.3f} s, {seconds / times[0]:.2f} times pmpframe's")


if __name__ == "__main__":
    main()
