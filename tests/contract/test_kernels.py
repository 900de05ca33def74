"""The kernel cache: never stale, never fatal, and not tied to Numba's private names."""

import os
import shutil
import subprocess
import sys

import pytest

from neuroekf_cli.compute.kernel_cache import digest, folder_for
from tests.support import ROOT

CALLER = """
from neuroekf_cli.compute.jit import kernel
from neuroekf_cli.deep.down import (
    callee,
)

@kernel
def answer(x):
    return callee.scaled(x)
"""
CALLEE = """
from neuroekf_cli.compute.jit import inlined
from neuroekf_cli.deep.down.shape import FACTOR

@inlined
def scaled(x):
    return FACTOR * x
"""


@pytest.fixture
def package(tmp_path):
    """The real `compute/`, beside a kernel whose constant is two imports away."""
    package = tmp_path / "neuroekf_cli"
    shutil.copytree(ROOT / "neuroekf_cli" / "compute", package / "compute")
    (package / "deep" / "down").mkdir(parents=True)
    files = {"__init__": "", "caller": CALLER, "deep/down/callee": CALLEE, "unrelated": ""}
    for name, text in {**files, "deep/down/shape": "FACTOR = 2"}.items():
        (package / f"{name}.py").write_text(text)
    return package


def run(package, before="", **environment):
    """The kernel's answer, and whether it had to be compiled."""
    script = f"{before}\nfrom neuroekf_cli.caller import answer\n"
    script += "print(answer(21), bool(answer.stats.cache_misses))"
    environment |= {"NUMBA_CACHE_DIR": str(package.parent / "cache"), "PYTHONPATH": ""}
    command = [sys.executable, "-B", "-c", script]
    return subprocess.check_output(
        command, cwd=package.parent, env=os.environ | environment, text=True
    ).strip()


def test_the_digest_covers_what_a_file_imports_and_no_more(package, tmp_path):
    def digest_with(name):
        copy = shutil.copytree(package, tmp_path / "copies" / name)
        with (copy / f"{name}.py").open("a") as file:
            file.write("\n# An edit.")
        return digest(copy / "caller.py", copy)

    before = digest(package / "caller.py", package)
    assert digest_with("unrelated") == before
    for name in ("caller", "deep/down/callee", "deep/down/shape", "compute/jit"):
        assert digest_with(name) != before


@pytest.mark.skipif(sys.platform != "linux", reason="the folders are those of Linux")
@pytest.mark.parametrize(
    ("variable", "place"),
    [("HOME", ".cache/neuroekf"), ("XDG_CACHE_HOME", "neuroekf"), ("NUMBA_CACHE_DIR", "")],
)
def test_the_cache_lies_where_the_manual_says(package, tmp_path, monkeypatch, variable, place):
    for name in ("XDG_CACHE_HOME", "NUMBA_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv(variable, str(tmp_path / "chosen"))
    assert folder_for(package / "caller.py", package).parent == tmp_path / "chosen" / place


@pytest.mark.slow
def test_an_edit_at_any_depth_compiles_again(package):
    assert [run(package), run(package)] == ["42 True", "42 False"]
    (package / "deep/down/shape.py").write_text("FACTOR = 3")
    assert run(package) == "63 True"


@pytest.mark.slow
def test_damaged_machine_code_compiles_again(package):
    run(package)
    (entry,) = package.parent.glob("cache/**/*.nbc")
    content = bytearray(entry.read_bytes())
    content[400:1400] = bytes(1000)
    entry.write_bytes(content)
    assert [run(package), run(package)] == ["42 True", "42 False"]


@pytest.mark.slow
def test_another_processors_entry_is_not_run(package):
    run(package)
    run(package, NUMBA_CPU_NAME="generic")
    ours, theirs = sorted(package.parent.glob("cache/**/*.nbc"))
    shutil.copy(theirs, ours)  # As when both wrote the index at once.
    assert run(package) == "42 True"


@pytest.mark.slow
def test_the_public_loader_serves_when_the_private_one_is_gone(package):
    renamed = """
from numba.core.caching import Cache
private = Cache._load_overload
del Cache._load_overload
Cache.load_overload = lambda self, sig, context: context.refresh() or private(self, sig, context)
"""
    assert [run(package, renamed), run(package, renamed)] == ["42 True", "42 False"]
