"""A PulseAudio server of the tests' own, and the virtual microphone on it.

`python -m tests.sound_server [FLAGS]` prints the delay through that microphone.
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import soundfile as sf

from neuroekf_cli.dsp.delay import find_delay
from tests.support import ROOT, sample, white

RATE = 48000
SCRIPT = [sys.executable, str(ROOT / "scripts" / "virtual_microphone.py")]
AVAILABLE = all(map(shutil.which, ("pulseaudio", "pactl", "parec", "pacat")))
_SINK = "module-null-sink rate=48000 format=float32le norewinds=1"


class Server:
    """`room.monitor` stands for the real microphone."""

    def __init__(self, folder):
        self.folder = folder
        own = ("HOME", "XDG_RUNTIME_DIR", "XDG_CONFIG_HOME", "PULSE_RUNTIME_PATH")
        self.environment = os.environ | dict.fromkeys(own, str(folder))
        self.environment |= {
            "PULSE_SERVER": f"unix:{folder}/socket",
            "DBUS_SESSION_BUS_ADDRESS": f"unix:path={folder}/none",
            "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", os.path.expanduser("~/.cache")),
        }
        self.environment.pop("DISPLAY", None)

    def start(self, *command, **streams):
        return subprocess.Popen(command, env=self.environment, **streams)

    def pactl(self, *arguments):
        return subprocess.check_output(["pactl", *arguments], env=self.environment, text=True)

    @contextmanager
    def microphone(self, *flags):
        command = [*SCRIPT, "--source", "room.monitor", *flags]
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
        ear = ["source=neuroekf", "sink=ear", "latency_msec=20", "adjust_time=0"]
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


@contextmanager
def server():
    with tempfile.TemporaryDirectory() as name:  # Short, as a socket's path must be.
        own = Server(Path(name))
        half = "module-remap-sink master=both channels=1 channel_map=mono remix=no"
        modules = [
            f"module-native-protocol-unix socket={name}/socket auth-anonymous=1",
            f"{_SINK} sink_name=both channels=2",
            f"{half} sink_name=room master_channel_map=front-left",
            f"{half} sink_name=ear master_channel_map=front-right",
        ]
        flags = ["-n", "--daemonize=no", "--exit-idle-time=-1", "--use-pid-file=no"]
        loads = [f"--load={module}" for module in modules]
        with own.start("pulseaudio", *flags, *loads, stderr=subprocess.DEVNULL) as process:
            try:
                while not (own.folder / "socket").exists():
                    assert process.poll() is None, "PulseAudio did not start"
                    time.sleep(0.05)
                yield own
            finally:
                process.terminate()


def hissy_speech():
    clean = sample("clean", RATE)
    return clean + white(clean, 0.01)


def delay_ms(real, virtual):
    return 1000 * find_delay(real, virtual, RATE) / RATE


if __name__ == "__main__":
    with server() as own, own.microphone(*sys.argv[1:]):
        for _ in range(3):
            print(f"{delay_ms(*own.both_microphones(hissy_speech())):.0f} ms")
