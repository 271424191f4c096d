"""Print the oldest versions that pyproject.toml allows, as constraints for pip."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())[
    "project"
]
for requirement in [
    *project["dependencies"],
    *project["optional-dependencies"]["plot"],
]:
    name, floor = requirement.split(">=")
    print(f"{name}=={floor}")
