"""Reading, plotting, saving and exporting a solution."""

import csv
import json
import logging
import os
import re
import stat

import attrs
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from support import LQR, ROOT, assert_within, integrator, published, solved

import pmpframe as pmp
from pmpframe import plots, tables
from pmpframe._base.lazy import Deferred

SOLUTIONS = {
    "pa-softmin": lambda: published("lqr"),
    "analytic-smoothing": lambda: published("nonsmooth"),
    "exact-smooth": lambda: pmp.solve(LQR.problem, mode="exact-smooth"),
    "convex set": lambda: solved("attitude"),
    "finite set": lambda: solved("three_level_oscillator"),
    "every constraint": lambda: solved("goddard_speed_limit"),
    "parameters": lambda: pmp.solve(
        integrator(dynamics=lambda x, a, t, array: array * a, parameters={"array": 2})
    ),
    "unsolved": lambda: pmp.solve(LQR.problem, time_limit=1e-9, throw=False),
}


def plain(value):
    if isinstance(value, Deferred):
        return plain(value())
    if attrs.has(type(value)):
        names = {field.name for field in attrs.fields(type(value))} - {"problem", "scales"}
        return {name: plain(getattr(value, name)) for name in names}
    return [plain(entry) for entry in value] if isinstance(value, tuple) else value


@pytest.mark.parametrize("name", SOLUTIONS)
def test_a_loaded_solution_is_the_saved_one(name, tmp_path):
    saved = SOLUTIONS[name]()
    saved.save(tmp_path / "run")
    loaded, t = pmp.load(tmp_path / "run"), np.linspace(0, saved.horizon, 333)
    for part in ("state", "costate", "control"):
        assert np.array_equal(getattr(loaded, part)(t), getattr(saved, part)(t))
    np.testing.assert_equal(plain(loaded), plain(saved))
    assert str(loaded) == str(saved)
    assert loaded.problem is None
    plt.close(loaded.plot())
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


def test_format_1_still_opens_and_serves_as_a_guess():
    solution = pmp.load(ROOT / "tests" / "data" / "format_1.npz")
    assert_within(solution, 4.0)
    # On the first third of Bryson and Denham's solution, x = (1 − (1 − 3t)³)/9.
    assert solution.state(1 / 6)[0] == pytest.approx(7 / 72, abs=1e-5)
    assert solution.control(1 / 6) == pytest.approx([-3], abs=1e-2)
    assert solution.history[-1].intervals == len(solution.mesh) - 1
    problem = solved("bryson_denham").problem
    assert_within(pmp.solve(problem, guess=solution), 4.0)
    assert solution.recover(problem).cost == pytest.approx(4, abs=1e-4)
    with pytest.raises(pmp.ProblemError, match=r"recover\(problem\)"):
        solution.recover()


def test_a_file_that_cannot_be_read_says_why(tmp_path):
    path = tmp_path / "run.npz"
    solved("lqr").save(path)
    whole, arrays = path.read_bytes(), dict(np.load(path))
    newer = json.dumps(json.loads(str(arrays["header"])) | {"format": 7})
    for write, message in (
        (lambda: path.write_bytes(whole[: len(whole) // 2]), "cut short"),
        (lambda: path.write_text("t,x\n"), "not a pmpframe solution"),
        (lambda: np.savez(path, x=np.ones(3)), "not a pmpframe solution"),
        (lambda: np.savez(path, **arrays | {"header": newer}), "newer.*Upgrade"),
        (lambda: np.savez(path, **arrays | {"array_3": np.array([{}])}), "damaged"),
        (path.unlink, "Could not open"),
    ):
        write()
        with pytest.raises(pmp.ProblemError, match=message):
            pmp.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(file, **arrays):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    path = tmp_path / "run.npz"
    path.write_text("old")
    monkeypatch.setattr(np, "savez_compressed", full)
    with pytest.raises(pmp.ProblemError, match="No space"):
        solved("lqr").save(path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


ODD = {"state_names": ["=1+1", '_a, "b"'], "control_names": [r"$\nothing$"]}


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    solution = pmp.solve(LQR.problem.replace(**ODD))
    solution.to_csv(tmp_path / "run.csv", times=[0, 0.5])
    with open(tmp_path / "run.csv", newline="") as file:
        header, _, row = csv.reader(file)
    assert header[:4] == ["t", "'=1+1", '_a, "b"', "costate of =1+1"]
    assert list(map(float, row)) == [
        0.5,
        *solution.state(0.5),
        *solution.costate(0.5),
        *solution.control(0.5),
    ]


def test_names_stay_text_in_a_plot():
    figure = pmp.solve(LQR.problem.replace(**ODD)).plot()
    figure.canvas.draw()
    assert {panel.get_ylabel() for panel in figure.axes} == {
        *ODD["state_names"],
        *(f"costate of\n{name}" for name in ODD["state_names"]),
        *ODD["control_names"],
    }
    assert {-11, 5} <= {line.get_ydata()[0] for line in figure.axes[-1].lines}
    plt.close(figure)


@pytest.mark.parametrize("name", plots.__all__)
@pytest.mark.parametrize("source", ["pa-softmin", "every constraint"])
def test_each_diagnostic_draws(name, source):
    if (name, source) == ("anchors", "every constraint"):
        with pytest.raises(pmp.ProblemError, match="no bundle"):
            plots.anchors(SOLUTIONS[source]())
        return
    figure = getattr(plots, name)(SOLUTIONS[source]())
    figure.canvas.draw()
    assert any(panel.lines for panel in figure.axes)
    plt.close(figure)


def test_the_slice_shows_the_bundle_above_the_hamiltonian():
    figure = plots.hamiltonian_slice(published("lqr"), 0.5, 1)
    true, bundle, smoothed = (line.get_ydata() for line in figure.axes[0].lines[:3])
    assert (true <= bundle + 1e-12).all()
    assert (smoothed <= bundle).all()
    plt.close(figure)


def test_the_tables():
    counts = {row["branch"]: row["count"] for row in tables.branches(published("nonsmooth")).rows}
    assert counts == {"time": 7, "bundle": 0, "smoothing": 18}
    assert "too close in time" in str(tables.candidates(published("hypersensitive")))
    for row in tables.efficiency(published("lqr")).rows:
        assert row["C_unif"] >= row["C_adapt"]
        assert 0 < row["c"] <= 1


def test_printing_progress_and_logging(capsys, caplog):
    with caplog.at_level(logging.INFO, "pmpframe"):
        solution = pmp.solve(LQR.problem, progress=True)
    assert (
        len(capsys.readouterr().out.splitlines())
        == 1 + len(solution.history)
        == 1 + len(caplog.records)
    )
    labels = [line[:12].strip() for line in str(solution).splitlines()]
    assert labels == ["verdict", "value", "error from", "state error", "sizes", "time"]
    assert sum(solution.errors.values()) == pytest.approx(solution.error_estimate)


def test_ctrl_c_loses_nothing():
    def press(record):
        if record.index == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        pmp.solve(LQR.problem, callback=press)
    solution = caught.value.solution
    assert solution.status == "interrupted"
    assert abs(solution.value - LQR.reference) <= solution.error_estimate < 1e-2


def test_saving_again_keeps_the_files_mode(tmp_path):
    path = tmp_path / "private.npz"
    solved("lqr").save(path)
    path.chmod(0o600)
    solved("lqr").save(path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        solved("lqr").to_csv(path, [0.0])
        assert reader.read().startswith(b"t,")
    assert path.is_fifo()


@pytest.mark.parametrize(("name", "start"), [("θ", "\ufefft,θ"), ("angle", "t,angle")])
def test_only_a_name_beyond_ascii_gets_a_byte_order_mark(name, start, tmp_path):
    pmp.solve(integrator(state_names=[name])).to_csv(tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_bytes().startswith(start.encode())


def lift():
    """Least time to a height of 30, under a speed limit. It cruises from t = 3 to t = 5."""
    return pmp.Problem(
        dynamics=lambda x, a, t, push: [x[1], push * a[0]],
        terminal_cost=lambda x, t: t,
        terminal_constraints=lambda x, t: [x[1]],
        terminal_inequalities=lambda x, t: [30 - x[0], x[0] - 99],
        state_bounds=pmp.Box(0, [np.inf, 6]),
        parameters={"push": pmp.Unknown(1, 0.5, 2)},
        initial_state=[0, 0],
        horizon=pmp.Free(10),
        controls=pmp.Box(-1, 1),
        state_names=["height", "<speed>"],
    )


def test_printing_shows_switches_choices_and_what_is_active():
    solution = pmp.solve(lift())
    text = str(solution)
    assert "switches    2, at [3, 5]" in text
    assert "chosen      push = 2" in text
    assert re.search(r"<speed> ≤ 6, for t = (3|3\.0\d*|2\.99\d*) to (5|5\.0\d*|4\.99\d*)\n", text)
    assert "terminal_inequalities[0]" in text
    assert "push on its upper bound" in text
    assert "terminal_inequalities[1]" not in text
    assert "height ≥ 0" not in text
    table = solution._repr_html_()
    assert "&lt;speed&gt; ≤ 6" in table
    assert "<speed>" not in table


@pytest.mark.parametrize("miss", [lambda x: abs(x[0] - 1), lambda x: np.linalg.norm(x - [1, 0])])
def test_the_rows_of_a_terminal_kink_are_not_printed_as_the_users_bounds(miss):
    problem = pmp.Problem(
        dynamics=lambda x, a, t: a,
        running_cost=lambda x, a, t: a @ a,
        terminal_cost=lambda x, t, fee: 5 * miss(x) + fee[1] + (fee[0] - 2) ** 2,
        initial_state=[0, 1],
        horizon=1,
        controls=pmp.Box([-9, -9], [9, 9]),
        parameters={"fee": pmp.Unknown([2, 2], lower=1, upper=3)},
    )
    assert re.findall(r"\S+ on its .*", str(pmp.solve(problem))) == ["fee[1] on its lower bound"]


def test_a_data_frame_has_the_rows_of_the_csv_file(tmp_path):
    solution = solved("staged_rocket")
    solution.to_csv(tmp_path / "run.csv")
    pd.testing.assert_frame_equal(solution.to_dataframe(), pd.read_csv(tmp_path / "run.csv"))
    frame = solved("lqr").to_dataframe([0.0, 0.5])
    assert frame["force"].tolist() == solved("lqr").control([0, 0.5])[:, 0].tolist()


def test_a_bound_that_a_plot_has_room_for_is_drawn_in_every_phase():
    def phase(speed):
        return pmp.Phase(
            dynamics=lambda x, a, t: [speed],
            running_cost=lambda x, a, t: x[0],
            horizon=1,
            state_bounds=pmp.Box(-99, 1.1),
        )

    figure = pmp.solve(pmp.Multiphase(phases=[phase(-1), phase(0.01)], initial_state=[1])).plot()
    dashed = [line for line in figure.axes[0].lines if line.get_linestyle() == "--"]
    assert [line.get_xydata().tolist() for line in dashed] == [
        [[0, 1.1], [1, 1.1]],
        [[1, 1.1], [2, 1.1]],
    ]
    plt.close(figure)


def test_a_plot_picks_states_and_shows_bounds_and_active_arcs(tmp_path):
    pmp.solve(lift()).save(tmp_path / "run")
    figure = pmp.load(tmp_path / "run").plot("<speed>")
    state, _, control = figure.axes
    assert [each.get_ylabel() for each in figure.axes] == ["<speed>", "costate of\n<speed>", "a[0]"]
    assert {0, 6} <= {line.get_ydata()[0] for line in state.lines if len(line.get_xdata()) == 2}
    shade = max(state.patches, key=lambda each: each.get_width())
    assert [shade.get_x(), shade.get_width()] == pytest.approx([3, 2], abs=0.02)
    assert not control.patches
    plt.close(figure)
    with pytest.raises(pmp.ProblemError, match=r"no state 'sped'.*height, <speed>"):
        pmp.load(tmp_path / "run").plot(["sped"])


@pytest.mark.parametrize("d", [1, 8])
def test_a_second_solution_is_drawn_onto_the_figure_of_the_first(d):
    problem = integrator(dynamics=lambda x, a, t: a[0] - x, initial_state=np.ones(d))
    figure = pmp.solve(problem).plot(label="_one")
    counts = [len(panel.lines) for panel in figure.axes]
    assert pmp.solve(problem.replace(horizon=2)).plot(figure=figure, label="$two") is figure
    figure.canvas.draw()
    assert [len(panel.lines) for panel in figure.axes] == [2 * count for count in counts]
    assert figure.axes[0].get_xlim()[1] > 2
    assert [text.get_text()[:4] for text in figure.legends[0].get_texts()] == ["_one", "$two"]
    plt.close(figure)


def test_format_3_opens_whole():
    # x' = a with the cost x + a²/2 + x(2)²/2 and a ≥ −1 from x = 1, within x ≥ −9.
    solution = pmp.load(ROOT / "tests" / "data" / "format_3.npz")
    # It is free for the last s, where s + x(2) = 1 and x(2) = s²/2 − 1.
    s = np.sqrt(5) - 1
    assert solution.switching_times == pytest.approx([2 - s], abs=1e-4)
    assert solution.control(0.1) == -1
    assert solution.gain([0.1, 1.5]).ravel() == pytest.approx([0, -1 / 1.5], abs=1e-4)
    assert 0 < solution.state_error_estimate < 1e-3
    assert solution.phases[0].state_limits.tolist() == [[-9], [np.inf]]


def test_an_older_file_says_that_it_has_no_gains():
    solution = pmp.load(ROOT / "tests" / "data" / "format_1.npz")
    with pytest.warns(UserWarning, match="release without gains"):
        assert np.isnan(solution.gain(0.1)).all()
    assert np.isnan(solution.state_error_estimate).all()
    assert "path_constraints[0], for t = 0.3" in str(solution)
