"""Discovery, in fresh interpreters that see further installed packages; and observers."""

import os
import shutil
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import LQR, ROOT

import pmpframe as pmp
from pmpframe import gallery
from pmpframe._base.kernels import in_use


def run(code, *folders):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))}
    command = [sys.executable, "-c", "import pmpframe as pmp\n" + textwrap.dedent(code)]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=True)


def install(folder, name, source):
    (folder / f"{name}.py").write_text("from pmpframe.plugin import *\n" + textwrap.dedent(source))
    record = folder / f"{name}-1.0.dist-info"
    record.mkdir()
    (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
    (record / "entry_points.txt").write_text(f"[pmpframe]\n{name} = {name}\n")


def offering(kind, name, factory="object"):
    offer = f"[Component({kind!r}, {name!r}, {factory})]"
    return f"@hookimpl\ndef pmpframe_components():\n    return {offer}"


def refusal(step):
    return f"""
    try:
        pmp.SolverBuilder(){step}.build()
    except pmp.PluginError as error:
        print(error)
    """


DEFAULT_RESULTS = """
    from pmpframe import gallery
    for name in ("lqr", "catalyst_mixing", "three_level_oscillator", "double_integrator_time"):
        print(pmp.solve(gallery.get(name).problem).value.hex())
    print(gallery.get("lqr").solve_as_published().value.hex())
    """


@pytest.mark.slow
@pytest.mark.parametrize(
    ("package", "kind", "name", "tests"),
    [("moreau", "smoother", "moreau-yosida", 5), ("survey", "mode", "survey", 4)],
)
def test_an_outside_plugin_installs_solves_and_changes_nothing(
    package, kind, name, tests, tmp_path
):
    source = ROOT / "examples" / f"{package}_plugin"
    options = ["--quiet", "--no-deps", "--no-build-isolation", "--no-index", "--target", tmp_path]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, source], check=True)
    own_tests = f"import pytest; raise SystemExit(pytest.main([{str(source / 'tests')!r}]))"
    assert f"{tests} passed" in run(own_tests, tmp_path).stdout
    assert run(DEFAULT_RESULTS, tmp_path).stdout == run(DEFAULT_RESULTS).stdout
    listing = run("from pmpframe._cli import main; main(['plugins'])", tmp_path).stdout
    assert [kind, name, f"pmpframe-{package}"] in map(str.split, listing.splitlines())


def test_a_plugin_that_fails_to_import_stops_only_those_who_ask(tmp_path):
    install(tmp_path, "broken", "import not_there")
    install(tmp_path, "lazy", offering("scheme", "late", "'not_there:Scheme'"))
    result = run(
        DEFAULT_RESULTS + refusal(".smoother('its')") + refusal(".scheme('late')"), tmp_path
    )
    assert "broken (from broken) failed to load" in result.stderr
    *values, unknown, late = result.stdout.splitlines()
    assert len(values) == 5
    assert "no smoother named 'its'" in unknown
    assert "not_there" in unknown
    assert "'late' (from lazy) failed to import" in late


@pytest.mark.slow
def test_a_plugin_that_failed_to_load_hears_nothing(tmp_path):
    source = """
    @hookimpl
    def pmpframe_after_iteration(record):
        print("heard")
    @hookimpl
    def pmpframe_components():
        raise RuntimeError("half loaded")
    """
    install(tmp_path, "half", source)
    result = run("from pmpframe import gallery; pmp.solve(gallery.get('lqr').problem)", tmp_path)
    assert "half loaded" in result.stderr
    assert result.stdout == ""


def test_a_name_claimed_twice_names_both(tmp_path):
    for name in ("one", "two"):
        install(tmp_path, name, offering("scheme", "same"))
    assert {"one", "two"} <= set(
        run(refusal(".scheme('same')"), tmp_path).stdout.replace(".", "").split()
    )
    install(tmp_path, "rival", offering("linear_solver", "banded"))
    message = run(refusal(""), tmp_path).stdout
    assert "rival" in message
    assert "pmpframe" in message


@pytest.mark.slow
def test_an_installed_mode_is_never_picked_and_an_installed_observer_only_listens(tmp_path):
    source = """
    from pmpframe_plugins.modes import PaSoftmin
    class Pushy(PaSoftmin):
        def priority(self, problem, per_layer):
            return 1e9
    @hookimpl
    def pmpframe_after_iteration(record):
        print("heard", record.index)
        return True
    """
    install(tmp_path, "pushy", textwrap.dedent(source) + offering("mode", "pushy", "Pushy"))
    code = "from pmpframe import gallery; print(pmp.solve(gallery.get('lqr').problem).mode)"
    lines = run(code, tmp_path).stdout.splitlines()
    assert (lines[:2], lines[-1]) == (["heard 0", "heard 1"], "interior")


def test_a_missing_method_is_named_at_build():
    class Half:
        def prepare(self, model):
            return self

    with pytest.raises(pmp.PluginError, match=r"oracle Half lacks minimize.*HamiltonianOracle"):
        pmp.SolverBuilder().oracle(Half()).build()


def test_observers_hear_of_every_solve_and_iteration():
    class Log:
        def __init__(self):
            self.reports, self.records = [], []
            self.after_newton, self.after_iteration = self.reports.append, self.records.append

    log = Log()
    solution = pmp.SolverBuilder().observer(log).build().solve(LQR.problem)
    assert tuple(log.records) == solution.history
    assert sum(each.steps for each in log.reports) == sum(each.newton_steps for each in log.records)


def test_a_callback_can_stop_the_solve():
    solution = pmp.solve(LQR.problem, callback=lambda record: record.index == 1, throw=False)
    assert (solution.status, len(solution.history)) == ("stopped", 2)


def test_a_solver_is_shared_between_threads():
    solver, problem = pmp.SolverBuilder().build(), gallery.get("van_der_pol").problem
    problems = [problem.replace(initial_state=[0, 1 + i / 10]) for i in range(12)]
    with ThreadPoolExecutor(4) as pool:
        together = [solution.value for solution in pool.map(solver.solve, problems)]
    assert together == [solver.solve(each).value for each in problems]


def test_a_plugin_in_an_archive_is_found(tmp_path):
    (folder := tmp_path / "unpacked").mkdir()
    install(folder, "zipped", offering("oracle", "zipped"))
    archive = shutil.make_archive(tmp_path / "plugin", "zip", folder)
    code = "from pmpframe.plugin import components; print(*(each.name for each in components()))"
    assert {"zipped", "banded"} <= set(run(code, archive).stdout.split())


@pytest.mark.skipif(in_use() != "compiled kernels", reason="The twins use SciPy and CasADi.")
def test_a_plain_solve_imports_no_slow_library():
    code = """
    import sys
    from pmpframe import gallery
    pmp.solve(gallery.get("double_integrator_time").problem)
    print(*sys.modules)
    """
    slow = {"scipy", "casadi", "bytecode", "numpy.ma", "importlib.metadata"}
    assert not slow & set(run(code).stdout.split())
