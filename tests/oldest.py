"""Prints the oldest release of each dependency that pyproject.toml allows, as pip constraints.

The arguments are the extras to cover too. Where two name one package, the higher floor holds.
"""

import re
import sys
import tomllib
from pathlib import Path


def constraints(extras):
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    optional = (line for extra in extras for line in project["optional-dependencies"][extra])
    lines = (*project["dependencies"], *optional)
    floors = filter(None, (re.fullmatch(r"([\w.-]+)>=([\d.]+)(.*)", line) for line in lines))
    rising = sorted(floors, key=lambda floor: [int(part) for part in floor[2].split(".")])
    return sorted({floor[1]: floor[0].replace(">=", "==", 1) for floor in rising}.values())


if __name__ == "__main__":
    print(*constraints(sys.argv[1:]), sep="\n")
