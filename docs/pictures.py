"""Draw the manual's pictures of solutions, beside this file. `make pictures` runs it."""

import contextlib
import re
import runpy
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pmpframe as pmp
from pmpframe import gallery

HERE = Path(__file__).resolve().parent
SHEET = (
    *("double_integrator_time", "three_level_oscillator", "catalyst_mixing", "lotka_fishing"),
    *("fuller", "van_der_pol", "pendulum_swing_up", "planar_quadrotor"),
    *("bryson_denham", "hypersensitive", "park_ramirez", "low_thrust_spiral"),
)


def solved(name):
    entry = gallery.get(name)
    return pmp.solve(entry.problem, atol=entry.atol)


def sheet():
    figure, panels = plt.subplots(3, 4, figsize=(11, 6), layout="constrained")
    for name, panel in zip(SHEET, panels.flat, strict=True):
        solution = solved(name)
        t = np.linspace(0, solution.horizon, 3000)
        panel.plot(t, solution.control(t), linewidth=1.2)
        panel.set_title(name, fontsize="medium")
    figure.supxlabel("time", fontsize="medium")
    figure.supylabel("control", fontsize="medium")
    return figure


def closed_loop():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return runpy.run_path(str(HERE.parent / "examples" / "predictive_control.py"))["figure"]


def main():
    readme = {}
    exec(
        re.search(r"```python\n(.*?)```", (HERE.parent / "README.md").read_text(), re.S)[1], readme
    )
    figures = {
        "landing": readme["solution"].plot(),
        "controls": sheet(),
        "closed_loop": closed_loop(),
    }
    figures |= {name: solved(name).plot() for name in ("goddard_speed_limit", "staged_rocket")}
    for name, figure in figures.items():
        figure.savefig(HERE / f"{name}.png", dpi=80)


if __name__ == "__main__":
    main()
