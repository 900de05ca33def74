"""`microphone --output`: which devices it chooses, and a run through PortAudio."""

import ctypes.util
import signal
import subprocess
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from neuroekf_cli import NeuroEKFError
from neuroekf_cli.enhancing import devices
from tests import sound_server
from tests.support import decibels, needs


def machine(*names):
    """Each name ends in how many channels it records and plays."""
    return [
        {"index": index, "name": name, "max_input_channels": ins, "max_output_channels": outs}
        for index, (name, ins, outs) in enumerate(names)
    ]


MAC = machine(("MacBook Microphone", 1, 0), ("MacBook Speakers", 0, 2), ("BlackHole 2ch", 2, 2))
WINDOWS = machine(
    ("Microphone (Realtek Audio)", 2, 0),
    ("CABLE Output (VB-Audio Virtual ", 8, 0),
    ("Speakers (Realtek Audio)", 0, 2),
    ("CABLE Input (VB-Audio Virtual C", 0, 8),
)


def chosen(found, default=0, source=None, output=None):
    return [device["index"] for device in devices.choose(found, default, source, output)]


def test_a_cable_is_picked_and_the_loudspeakers_only_by_name(monkeypatch):
    assert chosen(MAC) == [0, 2] and chosen(WINDOWS) == [0, 3]
    assert chosen(MAC, output="speakers") == chosen(MAC, output="1") == [0, 1]
    for platform, cable in (("darwin", "BlackHole"), ("win32", "VB-CABLE")):
        monkeypatch.setattr("sys.platform", platform)
        with pytest.raises(NeuroEKFError, match=f"loudspeakers unasked. Install {cable}"):
            chosen(MAC[:2])
    for name, saying in (("", "no device"), ("Audio", "several"), ("8", "no device")):
        with pytest.raises(NeuroEKFError, match=saying):
            chosen(WINDOWS, output=name)


def test_a_cable_as_the_default_microphone_would_hear_itself():
    with pytest.raises(NeuroEKFError, match="would hear itself"):
        chosen(WINDOWS, default=1)
    assert chosen(WINDOWS, default=1, source="realtek") == [0, 3]
    with pytest.raises(NeuroEKFError, match="no microphone"):
        chosen(MAC, default=-1)


class StoppingStream(nullcontext):
    """Its thread ends after three blocks. The third start meets `ending`."""

    active, starts = False, 0

    def __init__(self, ending, *_, callback, **__):
        super().__init__()
        self.ending, self.callback = ending, callback
        self.start()

    def abort(self):
        pass

    def start(self):
        self.starts += 1
        if self.starts == 3:
            raise self.ending
        for lag in (0.3, 0.31, 0.6):  # The last block comes after a stall, and is dropped.
            times = SimpleNamespace(currentTime=9, inputBufferAdcTime=9 - lag)
            with suppress(EOFError):
                self.callback(np.zeros((48, 1)), np.zeros((48, 2)), 48, times, 0)


@pytest.mark.parametrize(
    ("ending", "outcome"),
    [
        (KeyboardInterrupt, nullcontext()),
        (OSError, pytest.raises(NeuroEKFError, match="went away")),
    ],
)
def test_a_stream_that_stops_is_started_again_while_its_devices_are_there(
    monkeypatch, ending, outcome
):
    library = SimpleNamespace(
        Stream=partial(StoppingStream, ending), PortAudioError=OSError, CallbackAbort=EOFError
    )
    monkeypatch.setattr(devices, "_sounddevice", lambda: library)
    blocks = []
    with outcome:
        devices.play(lambda block: blocks.append(block) or block, MAC[0], MAC[2], print)
    assert len(blocks) == 4


HAS_PLUGIN = any(Path("/usr/lib").glob("*/alsa-lib/libasound_module_pcm_pulse.so"))


@pytest.mark.slow
@needs("sounddevice")
@sound_server.needs_server("pulseaudio")
@pytest.mark.skipif(
    not (HAS_PLUGIN and ctypes.util.find_library("portaudio")),
    reason="PortAudio or ALSA's plugin for PulseAudio is not installed",
)
def test_a_microphone_is_played_into_a_cable_through_portaudio():
    with sound_server.server() as server:
        (server.folder / ".asoundrc").write_text(
            "pcm.the_room { type pulse; device room.monitor }\n"
            "pcm.the_cable { type pulse; device cable }\n"
        )
        server.pactl(
            "load-module", "module-null-sink", "sink_name=cable", "rate=48000", "norewinds=1"
        )
        server.pactl(
            "load-module", "module-remap-source", "source_name=neuroekf", "master=cable.monitor"
        )
        listed = server.start(*sound_server.MICROPHONE, "--list", stdout=subprocess.PIPE, text=True)
        assert "the_cable" in listed.communicate()[0].partition("--output")[2]
        command = [*sound_server.MICROPHONE, "--source", "the_room", "--output", "the_cable"]
        with server.start(*command, stdout=subprocess.PIPE, text=True) as script:
            try:
                assert "Playing the_room into the_cable" in script.stdout.readline()
                real, virtual = server.both_microphones(sound_server.hissy_speech())
            finally:
                script.send_signal(signal.SIGINT)
    assert script.returncode == 0
    levels = [np.std(x[: len(x) // 960 * 960].reshape(-1, 960), 1) for x in (virtual, real)]
    quiet, loud = ([np.quantile(own[own > 0], share) for own in levels] for share in (0.1, 0.9))
    assert decibels(*quiet) < -10 and abs(decibels(*loud)) < 2
