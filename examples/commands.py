"""Run the command line from a script, showing each command."""

import json
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Any


def neuroekf(folder: Path, command: str) -> Any:
    print(f"  neuroekf {command}")
    arguments = [
        sys.executable,
        "-m",
        "neuroekf_cli",
        *shlex.split(command),
        "--overwrite",
        "--json",
    ]
    done = subprocess.run(arguments, cwd=folder, stdout=subprocess.PIPE)
    if done.returncode:
        sys.exit(done.returncode)
    return json.loads(done.stdout)
