"""Live audio: on a pipe, and through the virtual microphone."""

import select
import signal
import subprocess
import sys

import numpy as np
import pytest

from neuroekf_cli import Stream
from neuroekf_cli.stages.registry import LIVE_METHOD
from tests import sound_server
from tests.support import NEUROEKF, ROOT, decibels, posix, sample

pytestmark = [posix, pytest.mark.slow]
LIVE = ["enhance", "-", "--raw", "f32le", "--rate", "16000", "-q", "--method", LIVE_METHOD]
PIPES = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
SERVERS = [pytest.param(k, marks=sound_server.needs_server(k)) for k in sound_server.PROGRAMS]


def ready(pipe):
    return select.select([pipe], [], [], 300)[0]


def test_each_frame_is_written_as_soon_as_it_can_be():
    twin, noisy = Stream(16000, method=LIVE_METHOD), sample("noisy")[:8000].astype("<f4")
    with subprocess.Popen([*NEUROEKF, *LIVE], bufsize=0, **PIPES) as live:
        for block in np.split(noisy, 100):
            live.stdin.write(block.tobytes())
            due, received = twin.process(block), b""
            while len(received) < due.nbytes and ready(live.stdout):
                received += live.stdout.read(1 << 16)
            assert np.frombuffer(received, "<f4") == pytest.approx(due, abs=1e-5)


def test_all_is_loaded_before_the_first_read():
    script = """
import io, sys
from numba.core import event
from neuroekf_cli.cli.main import run
from tests.support import sample

class Microphone(io.BytesIO):
    def read1(self, size):
        marks.append((len(recorder.buffer), len(sys.modules)))
        return super().read1(640)

marks, sys.stdin = [], io.TextIOWrapper(Microphone(sample("noisy").astype("<f4").tobytes()))
with event.install_recorder("numba:compiler_lock") as recorder:
    assert run(sys.argv[1:]) == 0
assert marks[0][0] and marks[0] == marks[-1], (marks[0], marks[-1])
"""
    command = [sys.executable, "-c", script, *LIVE]
    subprocess.run(command, cwd=ROOT, stdout=subprocess.DEVNULL, check=True)


@pytest.mark.parametrize(
    ("flags", "saying"),
    [
        (["--declick"], "--declick looks ahead, which adds up to"),
        (["--loudness=-16"], "stored until the pipe ends"),
    ],
)
def test_a_stage_says_at_once_what_it_holds_back(flags, saying):
    with subprocess.Popen([*NEUROEKF, *LIVE, *flags], **PIPES) as live:
        assert ready(live.stderr) and saying in live.stderr.readline().decode()
        out, more = live.communicate(sample("noisy").astype("<f4").tobytes())
    assert (len(out), more, live.returncode) == (4 * len(sample("noisy")), b"", 0)


def test_a_reader_that_goes_away_ends_it_quietly():
    with subprocess.Popen([*NEUROEKF, *LIVE], bufsize=0, **PIPES) as live:
        live.stdout.close()
        live.stdin.write(sample("noisy")[:4000].astype("<f4").tobytes())
        live.wait(300)  # Though its input is still open.
        assert live.stderr.read() == b""


@pytest.fixture(params=SERVERS)
def server(request):
    with sound_server.server(request.param) as own:
        yield own


def test_the_virtual_microphone_is_denoised_and_goes_with_ctrl_c(server):
    modules = server.pactl("list", "short", "modules")
    with server.microphone() as script:
        assert "\tneuroekf\t" in server.pactl("list", "short", "sources")
        real, virtual = server.both_microphones(sound_server.hissy_speech())
    assert script.returncode == 0 and server.pactl("list", "short", "modules") == modules
    # By levels, which a busy machine's gaps do not upset as they would a comparison of samples.
    quiet, loud = (
        [np.quantile(levels[levels > 0], share) for levels in map(frame_rms, (virtual, real))]
        for share in (0.1, 0.9)
    )
    assert decibels(*quiet) < -10 and abs(decibels(*loud)) < 2


def frame_rms(samples):
    return samples[: len(samples) // 960 * 960].reshape(-1, 960).std(1)


def test_the_virtual_microphone_refuses_and_clears_up(server):
    def refusal(*flags):
        script = server.start(*sound_server.MICROPHONE, *flags, stderr=subprocess.PIPE, text=True)
        (line,) = script.communicate()[1].splitlines()
        assert script.returncode == 1
        return line

    modules = server.pactl("list", "short", "modules")
    assert "room.monitor" in refusal("--source", "absent")
    with server.microphone() as script:
        assert "exists already" in refusal()
        script.send_signal(signal.SIGKILL)
    assert server.start(*sound_server.MICROPHONE, "--remove").wait() == 0
    assert server.pactl("list", "short", "modules") == modules


def test_a_default_source_that_repeats_the_loudspeakers_is_refused(server):
    def refusal():
        server.pactl("set-default-source", "room.monitor")
        script = server.start(*sound_server.MICROPHONE, stderr=subprocess.PIPE, text=True)
        (line,) = script.communicate(timeout=120)[1].splitlines()
        assert script.returncode == 1 and "what the loudspeakers play" in line
        return line

    assert refusal().endswith("Plug a microphone in.")
    server.pactl("load-module", "module-remap-source", "source_name=usb", "master=ear.monitor")
    sound_server.wait_for(lambda: "\tusb\t" in server.pactl("list", "short", "sources"), "usb")
    assert refusal().endswith("Give --source one of: usb.")


def test_the_virtual_microphone_ends_when_the_real_one_is_unplugged(server):
    modules = server.pactl("list", "short", "modules")
    plug = server.pactl("load-module", "module-null-sink", "sink_name=usb", "norewinds=1").strip()
    with server.microphone("--method", "lsa", source="usb.monitor") as script:
        server.pactl("set-default-source", "neuroekf")  # Where a server moves a homeless stream.
        sound_server.wait_for(lambda: server.recording_from("usb.monitor"), "the recorder")
        server.pactl("unload-module", plug)
        assert script.wait(120) == 1
        (line,) = (line for line in script.stderr if "Compiling" not in line)
    assert line.startswith("Error: usb.monitor: the microphone")
    assert server.pactl("list", "short", "modules") == modules


def test_the_microphone_takes_isolate_and_needs_its_programs(cli, monkeypatch):
    cli.refuses("microphone --method lsa --isolate", saying="Leave out --isolate", status=2)
    monkeypatch.setenv("PATH", "")
    cli.refuses("microphone", saying="Install pulseaudio-utils")
