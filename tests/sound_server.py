"""A PulseAudio or PipeWire server of the tests' own, and the virtual microphone on it.

`python -m tests.sound_server pulseaudio|pipewire [FLAGS]` prints the delay through that microphone.
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf

from neuroekf_cli.dsp.delay import find_delay
from tests.support import NEUROEKF, sample, white

RATE = 48000
MICROPHONE = [*NEUROEKF, "microphone"]
PROGRAMS = {"pulseaudio": ["pulseaudio"], "pipewire": ["pipewire", "wireplumber", "pipewire-pulse"]}
# WirePlumber links streams as on a desktop, but looks for no sound cards, cameras or Bluetooth.
_WITHOUT_HARDWARE = {
    "main": 'load_module("metadata") device_defaults.enable()',
    "bluetooth": "",
}
_SINK = "module-null-sink rate=48000 format=float32le norewinds=1"


def needs_server(kind):
    absent = [name for name in (*PROGRAMS[kind], "pactl", "parec") if not shutil.which(name)]
    return pytest.mark.skipif(bool(absent), reason=f"not installed: {', '.join(absent)}")


class Server:
    """`room.monitor` stands for the real microphone."""

    def __init__(self, folder):
        self.folder = folder
        own = ("HOME", "XDG_RUNTIME_DIR", "XDG_CONFIG_HOME", "XDG_STATE_HOME")
        own += ("PULSE_RUNTIME_PATH", "PIPEWIRE_RUNTIME_DIR")
        self.environment = os.environ | dict.fromkeys(own, str(folder))
        self.environment |= {
            "PULSE_SERVER": f"unix:{folder}/native",
            "PIPEWIRE_REMOTE": "pipewire-0",
            "DBUS_SYSTEM_BUS_ADDRESS": f"unix:path={folder}/none",
            "DBUS_SESSION_BUS_ADDRESS": f"unix:path={folder}/none",
            "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", os.path.expanduser("~/.cache")),
        }
        self.environment.pop("DISPLAY", None)

    def start(self, *command, **streams):
        return subprocess.Popen(command, env=self.environment, **streams)

    def pactl(self, *arguments):
        return subprocess.check_output(["pactl", *arguments], env=self.environment, text=True)

    def recording_from(self, source):
        """Whether any program records this source."""
        sources = [line.split("\t") for line in self.pactl("list", "short", "sources").splitlines()]
        outputs = self.pactl("list", "short", "source-outputs").splitlines()
        return any([line.split("\t")[1], source] == s[:2] for line in outputs for s in sources)

    @contextmanager
    def microphone(self, *flags, source="room.monitor"):
        command = [*MICROPHONE, "--source", source, *flags]
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with self.start(*command, **streams) as script:
            try:
                assert "Choose" in script.stdout.readline(), script.stderr.read()
                yield script
            finally:
                script.send_signal(signal.SIGINT)

    def both_microphones(self, samples):
        """Plays into the room. Returns what the real and the virtual microphone heard.

        The room is the left channel of one sink, and the virtual microphone is heard on its right.
        So the delay includes that of a call's recorder and player, here a loopback of 20 ms.
        """
        sf.write(self.folder / "played.wav", samples, RATE, "FLOAT")
        # In stereo, PipeWire's loopback would come out 3 dB louder.
        ear = ["source=neuroekf", "sink=ear", "channels=1", "latency_msec=20", "adjust_time=0"]
        loop = self.pactl("load-module", "module-loopback", *ear).strip()
        raw = ["--raw", "--format=float32le", f"--rate={RATE}", "--latency-msec=20"]
        with (self.folder / "heard").open("wb") as heard:
            recorder = self.start("parec", "--device=both.monitor", *raw, stdout=heard)
            time.sleep(1)
            play = ["paplay", "--device=room", "--latency-msec=200", self.folder / "played.wav"]
            self.start(*play).wait()
            time.sleep(0.5)
            recorder.terminate()
            recorder.wait()
        self.pactl("unload-module", loop)
        values = np.fromfile(self.folder / "heard", "<f4").astype(float)
        return values[: len(values) // 2 * 2].reshape(-1, 2).T


def wait_for(condition, what):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.05)


@contextmanager
def server(kind="pulseaudio"):
    # The folder's name is short, as a socket's path must be.
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        own = Server(Path(name))

        def daemon(*command, socket):
            process = stack.enter_context(own.start(*command, stderr=subprocess.DEVNULL))
            stack.callback(process.terminate)
            wait_for(lambda: (own.folder / socket).exists() or process.poll() is not None, socket)
            assert process.poll() is None, f"{command[0]} did not start"

        if kind == "pulseaudio":
            flags = ["-n", "--daemonize=no", "--exit-idle-time=-1", "--use-pid-file=no"]
            load = f"--load=module-native-protocol-unix socket={name}/native auth-anonymous=1"
            daemon("pulseaudio", *flags, load, socket="native")
        else:
            for part, script in _WITHOUT_HARDWARE.items():
                (folder := own.folder / "wireplumber" / f"{part}.lua.d").mkdir(parents=True)
                (folder / "90-enable-all.lua").write_text(script)
            daemon("pipewire", socket="pipewire-0")
            daemon("wireplumber", socket="pipewire-0")
            daemon("pipewire-pulse", socket="native")
        own.pactl("load-module", *_SINK.split(), "sink_name=both", "channels=2")
        half = "module-remap-sink master=both channels=1 channel_map=mono remix=no"
        for sink, side in (("room", "left"), ("ear", "right")):
            ends = (f"sink_name={sink}", f"master_channel_map=front-{side}")
            own.pactl("load-module", *half.split(), *ends)
        wait_for(lambda: "ear.monitor" in own.pactl("list", "short", "sources"), "the sinks")
        yield own


def hissy_speech():
    clean = sample("clean", RATE)
    return clean + white(clean, 0.01)


def delay_ms(real, virtual):
    return 1000 * find_delay(real, virtual, RATE) / RATE


if __name__ == "__main__":
    with server(sys.argv[1]) as own, own.microphone(*sys.argv[2:]):
        for _ in range(3):
            print(f"{delay_ms(*own.both_microphones(hissy_speech())):.0f} ms")
