"""A controller as C."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from exported import SANITIZED, STRICT, built, replayed
from plants import PLANTS
from receding import CASES, closed_loop, needs_library, oscillator, tracking
from scipy.special import erf
from support import untraced

import pmpframe as pmp
from pmpframe._control.export.room import room_of
from pmpframe._control.forecasts import columns_of
from pmpframe._library import binding

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="There is no C compiler.")
# With no library, Python solves each step whole, and so agrees only to the tolerance.
SAME = 1e-6 if binding else 3e-3
QUICK = ("moves", "a cubic forecast", "an array", "tables in the state")


def flat(given):
    own = given.get("aim", [])
    return (
        np.concatenate([*columns_of(own, 6).values()])
        if isinstance(own, pmp.Table)
        else np.ravel(own)
    )


def assert_replays(case, folder, flags, steps=40 if binding else 4):
    controller = pmp.Controller(case.problem)
    controller.export(folder)
    run = list(closed_loop(case, controller, steps))
    given = [(x, t, flat(own)) for x, t, own, _ in run]
    statuses, controls = replayed([built(folder, flags)], given)
    assert not statuses.any()
    assert controls == pytest.approx(np.array([a for *_, a in run]), abs=SAME)


@needs_compiler
@pytest.mark.parametrize("name", QUICK)
def test_it_gives_pythons_controls(name, tmp_path):
    assert_replays(CASES[name], tmp_path, ["-O0"])


@needs_compiler
@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["a ball", "a slack", "samples", "a tank", "a hold forecast", "an inequality", "the start"],
)
def test_so_does_each_part_of_it_under_the_sanitizers(name, tmp_path):
    assert_replays(CASES[name], tmp_path, ["-O0", *SANITIZED])


@needs_compiler
@needs_library
@pytest.mark.slow
@pytest.mark.parametrize("flags", [["-O2"], ["-O0", *SANITIZED]], ids=["optimised", "sanitized"])
def test_so_does_a_quadrotor_round_an_obstacle_if_it_is_exported_afterwards(flags, tmp_path):
    plant = PLANTS["obstacle"]
    controller = pmp.Controller(plant.problem(), rtol=1e-4, atol=1e-6)
    run = list(plant.loop(lambda x, t, aim: controller.step(x, t, {"aim": aim}), 125))
    controller.export(tmp_path)
    steps = [(x, t, [plant.aim(t)]) for x, t, _, _ in run]
    statuses, controls = replayed([built(tmp_path, flags)], steps)
    assert not statuses.any()
    assert controls == pytest.approx(np.array([step[2] for step in run]), abs=1e-6)


@needs_library
@pytest.mark.parametrize("name", CASES)
def test_the_memory_that_it_states_is_what_the_library_takes(name):
    own = pmp.Controller(CASES[name].problem, rtol=1e-3)._planner.first_blueprint()[1]  # noqa: SLF001
    before = binding.use_width(1)
    try:
        assert room_of(own) == binding.Receder(own).room
    finally:
        binding.use_width(before)


@needs_compiler
def test_faulty_input_gives_a_status_and_a_control_within_its_limits(tmp_path):
    aim = pmp.Table([0, 9], [0.5, 0.5])
    problem = tracking(aim).replace(hold=pmp.Hold(0.1, max_move=0.05, previous=1.5))
    pmp.Controller(problem, max_steps=30).export(tmp_path)
    good, nan = [0, 9, 0.5, 0.5], np.nan
    steps = [
        ([nan, 0], 0.0, good),
        ([1, 0], nan, good),
        ([1, 0], 0.2, [0, 9, nan, 0]),
        ([1, 0], 0.3, [9, 0, 0.5, 0.5]),
        ([1e200, 0], 0.4, good),
        ([1, 0], -7.0, good),
        ([1, 0], 1e9, good),
    ]
    statuses, controls = replayed([built(tmp_path, ["-O0"])], steps)
    assert (list(statuses[:4]), statuses[4] != 0, list(statuses[5:])) == ([6] * 4, True, [0, 0])
    assert np.abs(np.diff(controls[:, 0], prepend=1.5)).max() <= 0.05


@needs_compiler
@pytest.mark.slow
def test_two_in_one_folder_link_together_and_call_only_libm(tmp_path):
    for name in ("left", "right"):
        pmp.Controller(oscillator()).export(tmp_path, name)
    (tmp_path / "main.c").write_text(
        '#include "left.h"\n#include "right.h"\n'
        "static left_controller l; static right_controller r;\n"
        "int main(void) { double x[2] = {1, 0}, a, b;\n"
        "if (left_step(&l, x, 0, 0, &a) != LEFT_UNREADY) return 1;\n"
        "left_init(&l); right_init(&r);\n"
        "return left_step(&l, x, 0, 0, &a) || right_step(&r, x, 0, 0, &b) || a != b; }\n"
    )
    run = {"cwd": tmp_path, "check": True, "capture_output": True, "text": True}
    subprocess.run(
        ["cc", *STRICT, "-fno-stack-protector", "-c", "main.c", "left.c", "right.c"], **run
    )
    subprocess.run(["cc", "main.o", "left.o", "right.o", "-o", "main", "-lm"], **run)
    subprocess.run(["./main"], **run)
    needed = subprocess.run(["nm", "-u", "left.o"], **run).stdout.split()
    assert not {"malloc", "calloc", "free", "printf", "abort"} & set(needed)
    assert {path.name for path in tmp_path.glob("*.md")} == {"README.md", "README-right.md"}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("own", ["plant.c", "README.md", "library/pmp.h", ".pmpframe-export.json"])
@pytest.mark.parametrize("exported", [False, True])
def test_it_overwrites_only_what_it_wrote_and_nobody_has_changed(own, exported, tmp_path):
    controller = pmp.Controller(oscillator(), rtol=1e-3)
    (tmp_path / "library").mkdir()
    (tmp_path / "notes.txt").write_text("mine")
    if exported:
        pmp.Controller(oscillator(horizon=1), rtol=1e-3).export(tmp_path)
        controller.export(tmp_path)
    (tmp_path / own).write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(pmp.ProblemError, match=f"{re.escape(own)}' is in the way"):
        controller.export(tmp_path)
    assert contents(tmp_path) == before


def test_it_writes_through_no_link(tmp_path):
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "library").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(pmp.ProblemError, match="in the way"):
        pmp.Controller(oscillator(), rtol=1e-3).export(tmp_path / "out")
    assert not contents(tmp_path)


@pytest.mark.parametrize(
    "name", ["", "2x", "a b", "../up", "x;", "é", "plant\n", 3, "int", "math", "pmp", "newton"]
)
def test_a_name_that_c_cannot_take_is_refused(name, tmp_path):
    with pytest.raises(pmp.ProblemError, match="name"):
        pmp.Controller(oscillator()).export(tmp_path / "out", name)
    assert not list(tmp_path.iterdir())


def test_the_users_text_stays_text(tmp_path):
    text = "*/ BOOM \n#error `|<b>"
    pmp.Controller(oscillator(state_names=[text, "v"]), rtol=1e-3).export(tmp_path)
    assert [path.name for path, own in contents(tmp_path).items() if b"BOOM" in own] == [
        "README.md"
    ]
    assert (
        r"| `x[0]` | `*/ BOOM \u000a#error \u0060\u007c\u003cb>` |"
        in (tmp_path / "README.md").read_text()
    )


REFUSED = {
    "hold=": {"hold": None},
    "the function erf": {"dynamics": lambda x, a, t: [x[1], a[0] - erf(x[0])]},
    "dynamics.*could not be traced": {"dynamics": lambda x, a, t: [untraced(x[1]), a[0]]},
    "horizon is Free": {"horizon": pmp.Free(1, 0.5, 2), "hold": pmp.Hold(pieces=5)},
}


@pytest.mark.filterwarnings("ignore::pmpframe.TracingWarning")
@pytest.mark.parametrize("why", REFUSED)
def test_what_it_cannot_export_is_refused_by_name(why, tmp_path):
    with pytest.raises(pmp.ProblemError, match=why):
        pmp.Controller(oscillator(**REFUSED[why]), rtol=1e-3).export(tmp_path / "out")
    assert not list(tmp_path.iterdir())
