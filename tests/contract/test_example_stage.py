"""The stage that the architecture page shows is added as it says, and keeps the contract."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT


@pytest.mark.slow
def test_the_example_stage_passes_the_contract_tests(tmp_path):
    page = (ROOT / "docs/development/architecture.md").read_text("utf-8")
    source, step = re.findall(r"```py\n(.*?)```", page, re.S)
    package = tmp_path / "neuroekf_cli"
    shutil.copytree(ROOT / "neuroekf_cli", package)
    (package / "stages/repair/squelch.py").write_text(source, "utf-8")
    registry = package / "stages/registry.py"
    text = registry.read_text("utf-8").replace('("deess",)', '("deess", "squelch")')
    registry.write_text(text.replace("_STEPS = (\n", f"_STEPS = (\n{step},\n"), "utf-8")

    contract = [ROOT / "tests/contract/test_stages.py", "-k", "squelch and not memory"]
    script = "import sys, neuroekf_cli, pytest; sys.exit(pytest.main(sys.argv[1:]))"
    done = subprocess.run(
        [sys.executable, "-c", script, "-p", "no:cacheprovider", *contract],
        cwd=tmp_path,
        env={key: value for key, value in os.environ.items() if not key.startswith("PYTEST")},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "6 passed" in done.stdout, done.stdout
