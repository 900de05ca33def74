"""What a hang-up or a kill leaves behind."""

import os
import subprocess
from pathlib import Path

import pytest

from tests.support import NEUROEKF, posix

SCRIPT = """
import os, signal
from neuroekf_cli.cli.main import main
signal.signal(signal.SIGHUP, signal.{hang_up})
replace = os.replace
def stop(partial, target):
    if str(partial).endswith(".part"):
        signal.raise_signal(signal.{how})
    replace(partial, target)
os.replace = stop
main()
"""
COMPARE = "compare noisy.wav --method wiener -o out"


def stopped(command, how, hang_up="SIG_DFL"):
    """The signal comes as the first output is about to get its name."""
    script = SCRIPT.format(how=how, hang_up=hang_up)
    return subprocess.run([NEUROEKF[0], "-c", script, *command.split()], capture_output=True)


@posix
@pytest.mark.parametrize("how", ["SIGHUP", "SIGTERM"])
@pytest.mark.parametrize("command", [COMPARE, "evaluate --enhanced noisy.wav --report out/r.html"])
def test_a_signal_ends_a_run_cleanly(cli, command, how):
    run = stopped(command, how)
    assert run.returncode == 130 and b"Interrupted" in run.stderr and not os.listdir("out")


@posix
def test_a_run_under_nohup_goes_on(cli):
    assert stopped("wiener plant.csv:y -o y.txt", "SIGHUP", "SIG_IGN").returncode == 0
    assert Path("y.txt").exists()


@posix
@pytest.mark.parametrize("command", [COMPARE, "wiener plant.csv:y -o out/y.txt"])
def test_the_next_run_clears_what_a_kill_left(cli, command):
    stopped(command, "SIGKILL")
    assert any(Path("out").glob(".*.part"))
    cli(command)
    assert not any(Path("out").glob(".*"))
