import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pmpframe as pmp
from pmpframe import gallery
from pmpframe._cli import main

MODEL = """
import pmpframe as pmp
print("loading")
mine = pmp.Problem(dynamics=lambda x, a, t: a, running_cost=lambda x, a, t: x @ x + a @ a,
                   initial_state=[1], horizon=1, controls=pmp.Box(-1, 1))
"""


@pytest.mark.slow
def test_the_installed_command_solves_a_file_and_writes_everything(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    command = [
        Path(sys.executable).with_name("pmpframe"),
        "solve",
        "model.py:mine",
        "--rtol",
        "1e-8",
    ]
    outputs = ["--json", "--progress", "--save", "a.npz", "--plot", "a.png", "--csv", "a.csv"]
    result = json.loads(subprocess.check_output(command + outputs, cwd=tmp_path))
    assert result["value"] == pytest.approx(np.tanh(1), rel=1e-8)
    assert pmp.load(tmp_path / "a.npz").value == result["value"]
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "a.csv").read_text().startswith("t,x[0]")


@pytest.mark.parametrize(
    ("arguments", "code", "text"),
    [
        ("solve lqr --mode pa-softmin", 0, "mode pa-softmin"),
        ("solve lqr --time-limit 1e-9 --json", 1, '"error_estimate": null'),
        ("solve nothing", 2, "Known: hypersensitive"),
        ("solve nothing.py:problem", 2, "no file"),
        ("solve lqr --rtol -1", 2, "rtol must be"),
        ("solve lqr --save no/such/folder.npz", 2, "folder that exists"),
        ("solve lqr --plot picture.doc", 2, ".png"),
        ("gallery", 0, "late_burn"),
        ("plugins", 0, "multiple-shooting"),
    ],
)
def test_exit_codes(arguments, code, text, capsys):
    assert main(arguments.split()) == code
    assert text in "".join(capsys.readouterr())


@pytest.mark.slow
def test_the_demo_table(capsys, monkeypatch):
    # The hard ones have tests of their own, and `.ci/extremes.py` runs the whole command.
    quick = [name for name in gallery.names() if not gallery.get(name).hard]
    monkeypatch.setattr(gallery, "names", lambda: quick)
    assert main(["gallery", "--solve"]) == 0
    lines = capsys.readouterr().out.splitlines()
    header = next(line.split() for line in lines if line.startswith("problem"))
    assert header[2:] == [
        "value",
        "reference",
        "error",
        "estimate",
        "intervals",
        "planes",
        "delta",
        "time",
    ]
    assert set(gallery.names()) <= {line.split()[0] for line in lines}


@pytest.mark.filterwarnings("ignore::pmpframe.TracingWarning")
@pytest.mark.parametrize(
    ("source", "encoding", "text"),
    [
        (MODEL + "import sys; sys.exit()", "utf-8", "sys.exit()"),
        (MODEL.replace("x @ x", "[1][int(x[0] < 0.7)] * x @ x"), "utf-8", "IndexError"),
        (MODEL, "utf-16", "UTF-8"),
    ],
    ids=["exits", "raises midway", "is UTF-16"],
)
def test_a_file_that_goes_wrong_is_bad_input(source, encoding, text, tmp_path, capsys):
    (tmp_path / "model.py").write_text(source, encoding=encoding)
    assert main(["solve", f"{tmp_path / 'model.py'}:mine"]) == 2
    assert text in capsys.readouterr().err


def test_a_reader_that_leaves_loses_no_file(tmp_path):
    command = [Path(sys.executable).with_name("pmpframe"), "solve", "lqr", "--progress"]
    with subprocess.Popen(
        [*command, "--save", tmp_path / "a.npz"], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)
    assert pmp.load(tmp_path / "a.npz").converged
