"""Solve the gallery, and trace every spelling, at both ends of the allowed versions.

That is the newest Python on this machine with the newest dependencies, and the oldest allowed
Python with each dependency at its lower bound. Both install the package as a user would.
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
SHOW = """
import platform, sys
from importlib.metadata import version
print("Python", platform.python_version(), *(f"{name} {version(name)}" for name in sys.argv[1:]))
"""


def output(*command: str | Path, folder: str | Path = ROOT) -> str:
    """What the command prints. If it fails, that ends the script."""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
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


def solve_gallery(python: Path, pins: list[str]) -> str:
    """Install into a new environment, hold the gallery to its references, and report."""
    with tempfile.TemporaryDirectory() as folder:
        output(python, "-m", "venv", folder)
        own = Path(folder) / "bin" / "python"
        output(own, "-m", "pip", "install", "--no-compile", f"{ROOT}[testing]", *TOOLS, *pins)
        names = [each.partition(">=")[0] for each in PROJECT["dependencies"]]
        versions = output(own, "-c", SHOW, *names)
        output(own.with_name("pmpframe"), "gallery", "--solve", folder=folder)
        result = output(own, "-m", "pytest", "-q", "-p", "no:cacheprovider", *TESTS, folder=folder)
        return f"{versions}\n{result.splitlines()[-1]}"


if __name__ == "__main__":
    allowed = pythons()
    lowest = [each.replace(">=", "==") for each in PROJECT["dependencies"]]
    with ThreadPoolExecutor() as pool:
        print(*pool.map(solve_gallery, (allowed[-1], allowed[0]), ([], lowest)), sep="\n")
