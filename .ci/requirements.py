"""Print what `pip install ".[dev]"` needs besides this project: every extra's requirements."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for group in (project["dependencies"], *project["optional-dependencies"].values()):
    print(*(each for each in group if not each.startswith(project["name"])), sep="\n")
