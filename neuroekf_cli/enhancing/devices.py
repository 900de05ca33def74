"""A denoised microphone that is played into a sound device, through PortAudio.

With a virtual cable as that device, calls on macOS and Windows can choose the cable's other end.
"""

from __future__ import annotations

import math
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from neuroekf_cli.errors import NeuroEKFError, require_extra

RATE = 48000
_CABLES = re.compile(r"BlackHole|CABLE(-\w)? (In|Out)put|Soundflower|Loopback Audio", re.IGNORECASE)
_HOW_TO_GET_ONE = {
    "darwin": "Install BlackHole (brew install blackhole-2ch)",
    "win32": "Install VB-CABLE from vb-audio.com",
}
_PATIENCE_SECONDS, _WATCH_SECONDS = 3, 0.05
_MOST_BACKLOG_SECONDS = 0.2

Device = Mapping[str, Any]  # As sounddevice describes it.


def _sounddevice() -> Any:
    require_extra("sounddevice", "devices", "Playing into a device")
    try:
        import sounddevice
    except OSError as error:
        raise NeuroEKFError(f"{error}. Install it: on Debian it is libportaudio2.") from None
    return sounddevice


def _devices() -> list[Device]:
    """Of the usual host API, since Windows offers each device through several."""
    library = _sounddevice()
    return [own for own in library.query_devices() if own["hostapi"] == library.default.hostapi]


def _able(devices: Sequence[Device], role: str) -> list[Device]:
    return [device for device in devices if device[f"max_{role}_channels"]]


def listing() -> Iterator[str]:
    devices = _devices()
    for role, heading in (("input", "Microphones, for --source:"), ("output", "For --output:")):
        yield heading
        for device in _able(devices, role):
            note = "  (a virtual cable)" if _CABLES.search(device["name"]) else ""
            yield f"  {device['index']:2}  {device['name']}{note}"


def _named(devices: Sequence[Device], name: str, flag: str) -> Device:
    """By its number, its name, or a part that only its name has."""
    wanted = name.strip().casefold()
    found = [own for own in devices if wanted in (str(own["index"]), own["name"].casefold())]
    if not found and not wanted.isdigit():
        found = [own for own in devices if wanted and wanted in own["name"].casefold()]
    if len(found) != 1:
        count = "several devices" if found else "no device"
        raise NeuroEKFError(f"{flag} '{name}' names {count}. Choose one from --list.")
    return found[0]


def choose(
    devices: Sequence[Device], default: int, source: str | None, output: str | None
) -> tuple[Device, Device]:
    """The microphone, and the device to play into. `default` is the system's microphone."""
    microphones, players = _able(devices, "input"), _able(devices, "output")
    if output is not None:
        player = _named(players, output, "--output")
    elif cables := [device for device in players if _CABLES.search(device["name"])]:
        player = cables[0]
    else:
        raise NeuroEKFError(
            "There is no virtual cable, and a microphone is never played into the loudspeakers "
            f"unasked. {_HOW_TO_GET_ONE.get(sys.platform, 'Install one')}, or name a device with "
            "--output."
        )
    if source is not None:
        return _named(microphones, source, "--source"), player
    usual = next((device for device in microphones if device["index"] == default), None)
    if usual is None:
        raise NeuroEKFError("There is no microphone. Plug one in, or give --source from --list.")
    if _CABLES.search(usual["name"]):
        raise NeuroEKFError(
            f"The default microphone, {usual['name']}, is a virtual cable, and would hear itself. "
            "Give --source a real one from --list."
        )
    return usual, player


def ends(source: str | None, output: str | None) -> tuple[Device, Device]:
    return choose(_devices(), _sounddevice().default.device[0], source, output)


def play(
    denoise: Callable[[np.ndarray], np.ndarray],
    microphone: Device,
    player: Device,
    announce: Callable[[str], object],
) -> None:
    """Until it is interrupted. `denoise` gives as many frames as it takes."""
    library = _sounddevice()
    heard, faults = threading.Event(), list[Exception]()
    least_lag = math.inf

    def callback(recorded: np.ndarray, played: np.ndarray, _: int, times: Any, __: Any) -> None:
        nonlocal least_lag
        heard.set()
        # Not every system gives the time of recording.
        lag = times.currentTime - times.inputBufferAdcTime if times.inputBufferAdcTime else 0
        least_lag = min(least_lag, lag)
        if lag > least_lag + _MOST_BACKLOG_SECONDS:  # A stall should leave no lasting delay.
            least_lag = math.inf
            raise library.CallbackAbort
        try:
            played[:] = denoise(np.nan_to_num(recorded, posinf=0, neginf=0)).clip(-1, 1)
        except Exception as error:  # Or it would only be printed, in PortAudio's thread.
            faults.append(error)
            raise library.CallbackAbort from None

    try:
        stream = library.Stream(
            RATE,
            device=(microphone["index"], player["index"]),
            channels=(1, min(2, player["max_output_channels"])),
            latency="low",
            callback=callback,
        )
    except library.PortAudioError as error:
        raise NeuroEKFError(
            f"{microphone['name']} cannot be played into {player['name']} ({error.args[0]}). "
            "Set both to 48 kHz, or choose others from --list."
        ) from None
    with suppress(KeyboardInterrupt), stream:
        announce(f"Playing {microphone['name']} into {player['name']}. Ctrl-C ends it.")
        with suppress(library.PortAudioError):
            while heard.wait(_PATIENCE_SECONDS) and not faults:
                heard.clear()
                time.sleep(_WATCH_SECONDS)
                if not stream.active:
                    # On a busy machine PortAudio also stops by itself. The stream is not opened
                    # anew, since its devices' numbers may by now be those of others.
                    stream.abort()
                    stream.start()
        if faults:
            raise faults[0]
        raise NeuroEKFError(
            f"{microphone['name']} or {player['name']} went away. Plug it in, and start again."
        )
