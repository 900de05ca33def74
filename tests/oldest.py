"""Prints the oldest release of each dependency that pyproject.toml allows, as pip constraints."""

import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    print(*(line.replace(">=", "==") for line in project["dependencies"] if ">=" in line), sep="\n")
