"""Solve the gallery, and trace every spelling, at both ends of the allowed versions.

That is the newest Python on this machine with the newest dependencies, and the oldest allowed
Python with each dependency at its lower bound. Both install the package as a user would. The second
has no C compiler, and so runs on NumPy alone.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
TOOLS = ("pytest", "pandas", "sympy")
# The tracer rewrites bytecode and reads SciPy's objects, which both change between releases.
TESTS = [ROOT / "tests" / f"test_{name}.py" for name in ("gallery", "spellings")]
# An export needs files that an install must ship, and with no kernels it needs CasADi.
TESTS.append(ROOT / "tests" / "test_export.py::test_it_gives_pythons_controls")
SHOW = """
import platform, sys
from importlib.metadata import version
print("Python", platform.python_version(), *(f"{name} {version(name)}" for name in sys.argv[1:]))
"""


def output(*command: str | Path, folder: str | Path = ROOT, **variables: str) -> str:
    """What the command prints. If it fails, that ends the script."""
    # The installs compile no bytecode, so it must be cached.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONDONTWRITEBYTECODE": ""}
    environment |= variables
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return done.stdout.strip()


def pythons() -> list[Path]:
    """The allowed interpreters, oldest first: this one, and those that pyenv has."""
    found = {tuple(sys.version_info[:3]): Path(sys.executable)}
    if shutil.which("pyenv"):
        for name in output("pyenv", "versions", "--bare").split():
            if re.fullmatch(r"\d+\.\d+\.\d+", name):
                prefix = Path(output("pyenv", "prefix", name))
                found[tuple(map(int, name.split(".")))] = prefix / "bin" / "python"
    oldest = tuple(map(int, PROJECT["requires-python"].removeprefix(">=").split(".")))
    return [found[version] for version in sorted(found) if version >= oldest]


def copy_of_project(folder: Path) -> Path:
    """Its files in `folder`, without any that an earlier build has left."""
    built = shutil.ignore_patterns(".*", "build", "*.so", "*.pyd", "*.egg-info", "__pycache__")
    return shutil.copytree(ROOT, folder / "project", ignore=built)


def solve_gallery(python: Path, pins: list[str], compiled: bool) -> str:
    """Install into a new environment, hold the gallery to its references, and report."""
    with tempfile.TemporaryDirectory() as folder:
        output(python, "-m", "venv", folder)
        own, project = Path(folder) / "bin" / "python", copy_of_project(Path(folder))
        install = own, "-m", "pip", "install", "--no-compile", f"{project}[testing]", *TOOLS, *pins
        output(*install, **({} if compiled else {"CC": "no-such-compiler"}))
        kernels = output(own.with_name("pmpframe"), "--version", folder=folder)
        if ("with compiled kernels" if compiled else "with NumPy kernels") not in kernels:
            sys.exit(f"The install gave {kernels}")
        names = [each.partition(">=")[0] for each in PROJECT["dependencies"]]
        versions = output(own, "-c", SHOW, *names)
        if compiled:  # On NumPy it takes a minute, to solve what the tests solve anyway.
            output(own.with_name("pmpframe"), "gallery", "--solve", folder=folder)
        result = output(own, "-m", "pytest", "-q", "-p", "no:cacheprovider", *TESTS, folder=folder)
        return f"{versions}\n{kernels}\n{result.splitlines()[-1]}"


if __name__ == "__main__":
    allowed = pythons()
    lowest = [each.replace(">=", "==") for each in PROJECT["dependencies"]]
    with ThreadPoolExecutor() as pool:
        ends = (allowed[-1], allowed[0]), ([], lowest), (True, False)
        print(*pool.map(solve_gallery, *ends), sep="\n")
