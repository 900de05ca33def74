import json
import os
import shlex
import shutil
import signal
from typing import NamedTuple

import pytest
from hypothesis import settings

from neuroekf_cli.cli import main
from tests.support import SAMPLES

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# A shell's background job ignores Ctrl-C, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


# `--quick` runs these files, but for the tests marked slow.
QUICK = {
    *("test_project", "test_python", "test_released", "test_filter_functions"),
    *("test_dsp", "test_ekf", "test_kalman", "test_linear_filters", "test_loudness"),
    *("test_kernels", "test_restoration", "test_enhance", "test_stages", "test_floor"),
}


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="Only the tests of `make check`.")


def pytest_ignore_collect(collection_path, config):
    if config.getoption("--quick") and collection_path.match("test_*.py"):
        return collection_path.stem not in QUICK or None
    return None


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


class Outcome(NamedTuple):
    status: int
    out: str
    messages: list


class Cli:
    """The command line, run in this process."""

    def __init__(self, capsys):
        self._capsys = capsys

    def run(self, command, *more):
        self._capsys.readouterr()
        status = main.run([*shlex.split(command), *map(str, more)])
        out, err = self._capsys.readouterr()
        return Outcome(status, out, [line for line in err.splitlines() if "Compiling" not in line])

    def __call__(self, command, *more):
        outcome = self.run(command, *more)
        assert outcome.status == 0, outcome.messages
        return outcome

    def json(self, command, *more):
        return json.loads(self(command, "--json", *more).out)

    def refuses(self, command, *more, saying, status=1):
        """One line, the right status, and no file made or changed."""

        def snapshot():
            paths = (os.path.join(top, name) for top, _, names in os.walk(".") for name in names)
            return {path: os.lstat(path).st_mtime_ns for path in paths}

        before, outcome = snapshot(), self.run(command, *more)
        errors = [line for line in outcome.messages if not line.startswith("Warning: ")]
        assert len(errors) == 1 and saying in errors[0], outcome.messages
        assert outcome.status == status
        assert snapshot() == before


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Works in a fresh folder that holds the samples."""
    shutil.copytree(SAMPLES, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.py"))
    monkeypatch.chdir(tmp_path)
    return Cli(capsys)
