"""One entry's failure is its own, and every error names its true cause."""

import errno
import os
import subprocess
import sys
import threading
from pathlib import Path

import pytest
import soundfile as sf

from neuroekf_cli.batch import executors
from neuroekf_cli.errors import NeuroEKFError
from neuroekf_cli.io import atomic, pipes
from neuroekf_cli.io.audio import wav_writer, writer
from tests.media import PICTURE, convert, ffmpeg
from tests.support import needs, needs_ffmpeg, posix, sample

QUICK = "--method lsa --jobs 1"


def recordings(*names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        sf.write(name, sample("noisy")[:8000], 16000)


def only_one_fails(cli, command, done, saying):
    outcome = cli.run(f"{command} {QUICK}")
    errors = [line for line in outcome.messages if line.startswith("Error")]
    assert outcome.status == 1 and f"{done} denoised, 0 skipped, 1 failed" in outcome.out
    assert len(errors) == 1 and saying in errors[0] and "free space" not in errors[0]


def test_a_folder_that_cannot_be_listed(cli, monkeypatch):
    recordings("in/a.wav", "in/locked/b.wav", "in/z/c.wav")
    scandir = os.scandir

    def guarded(path):  # Permissions do not stop root.
        if os.path.basename(path) == "locked":
            raise PermissionError(errno.EACCES, "Permission denied", os.fspath(path))
        return scandir(path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "scandir", guarded)
        only_one_fails(cli, "enhance in -o out", 2, "locked: cannot list it")
    os.mkdir("empty")
    only_one_fails(cli, "enhance in/z empty", 1, "empty: there is no audio")


@posix
def test_names_that_are_too_long(cli):
    recordings("in/a.wav", f"in/{'x' * 246}.wav")
    only_one_fails(cli, "enhance in", 1, "shorter name")
    only_one_fails(cli, f"enhance in/a.wav {'y' * 300}.wav -o out", 1, "shorter name")
    assert cli.json(f"enhance in -o same-names {QUICK}")["ok"] == 2


def test_outputs_that_are_one_file_or_an_input(cli):
    recordings("in/a.wav", "in/b.wav", "in/c.wav", "out/a.wav")
    os.link("out/a.wav", "out/b.wav")
    only_one_fails(cli, "enhance in -o out --overwrite", 2, "two outputs are one file")
    os.remove("out/b.wav")
    os.link("in/c.wav", "out/b.wav")
    only_one_fails(cli, "enhance in -o out --overwrite", 2, "also an input")


def test_a_run_removes_a_dead_runs_partial_file_and_spares_a_live_ones(cli):
    script = "import os, pathlib; from neuroekf_cli.io import atomic\n"
    script += "with atomic.writing(pathlib.Path('out.wav')): os._exit(0)"
    subprocess.run([sys.executable, "-c", script], check=True)
    dead = set(Path().glob(".*.part"))
    script = script.replace("os._exit(0)", "print(flush=True); input()")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as other:
        other.stdout.readline()
        with atomic.writing(Path("out.wav")):
            live = set(Path().glob(".*.part")) - dead
            cli(f"enhance noisy.wav -o out.wav --skip-existing {QUICK}")
            assert dead and live and set(Path().glob(".*.part")) == live
        other.communicate(b"\n")
    assert other.returncode == 0 and not any(Path().glob(".*.part"))


@pytest.mark.parametrize("name", ["out.wav", "removed.wav"])
def test_a_full_disk_is_blamed_on_the_file_that_met_it(cli, monkeypatch, name):
    def write(self, _):
        if atomic._prefix(Path(name)) in self._stream.name:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(wav_writer.WavWriter, "write", write)
    saying = f"Error: {name}: cannot write it (No space left on device). Check the free space."
    cli.refuses(f"enhance noisy.wav -o out.wav --removed removed.wav {QUICK}", saying=saying)


@needs_ffmpeg
def test_a_muxers_refusal_is_not_taken_for_a_full_disk(cli):
    ffmpeg(f"{PICTURE} -i noisy.wav -c:v mpeg4 a.mp4")
    with pytest.raises(NeuroEKFError, match=r"b\.webm: .*mpeg4.*Choose another --format"):
        convert("a.mp4", "b.webm")


def test_an_aiff_that_would_pass_its_limit_is_refused_first(cli, monkeypatch):
    monkeypatch.setattr(writer, "AIFF_LIMIT", 100_000)
    monkeypatch.setattr(atomic, "writing", lambda *_: pytest.fail("it was written"))
    cli.refuses(f"enhance noisy.wav -o out.aiff {QUICK}", saying="would pass 4 GiB")


@pytest.mark.parametrize(
    ("stream", "command"), [("stdin", "- -o a.wav"), ("stdout", "noisy.wav -o -")]
)
def test_a_closed_standard_stream(cli, monkeypatch, stream, command):
    with monkeypatch.context() as patch:
        patch.setattr(sys, stream, None)
        cli.refuses(f"enhance {command} {QUICK}", saying="is closed")


def test_windows_reports_a_closed_pipe_as_an_invalid_argument(monkeypatch):
    invalid = OSError(errno.EINVAL, "Invalid argument")
    with monkeypatch.context() as patch:
        verdicts = [
            patch.setattr(os, "name", n) or pipes.is_closed(invalid) for n in ("nt", "posix")
        ]
    assert verdicts == [True, False]


@needs("distributed")
@pytest.mark.parametrize(
    ("lost", "saying"), [("workers", "had no workers"), ("scheduler", "was lost")]
)
def test_a_cluster_that_goes_away_ends_the_run(cli, monkeypatch, lost, saying):
    import dask
    from distributed import LocalCluster

    monkeypatch.setattr(executors, "PATIENCE_SECONDS", 2)
    monkeypatch.setitem(dask.config.get("distributed.comm.timeouts"), "connect", "2s")
    recordings("in/a.wav", "in/b.wav")
    settings = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with LocalCluster(n_workers=0, processes=False, **settings) as cluster:

        def leave():
            while not cluster.scheduler.tasks:
                threading.Event().wait(0.02)
            if lost == "scheduler":
                cluster.sync(cluster.scheduler.close)

        threading.Thread(target=leave, daemon=True).start()
        cli.refuses(f"enhance in -o out --scheduler {cluster.scheduler_address}", saying=saying)
