"""`Stream(echo=True)` beside SpeexDSP and WebRTC: python -m benchmarks.echo

WebRTC's canceller comes with `pip install livekit`. Each runs with its noise suppressor, as ours
does. SpeexDSP cannot find a delay, so it is told it, and gets the best of three filter lengths.
"""

import importlib.util

import numpy as np
import soundfile as sf

from benchmarks.extension import mono
from benchmarks.figures import show
from tests import speex
from tests.quality.echoes import Call, call, scores, through_a_stream
from tests.support import DEV

RATE = 16000
# The delay in ms, the ringing in s, the drift in ppm, and how hard the loudspeaker is driven.
ROOMS = [
    (20, 0.2, 0, 0.1),
    (80, 0.5, 0, 0.1),
    (150, 0.3, 100, 0.1),
    (300, 0.4, -200, 0.1),
    (60, 0.3, 20, 0.6),
    (220, 0.7, 0, 0.3),
]


def calls():
    """Each with its name and its delay in ms."""
    voices = [mono(path) for path in sorted((DEV / "fullband").iterdir())]
    voices = [0.5 * x / np.abs(x).max() for x in voices] * 2
    for seed, room in enumerate(ROOMS):
        far, near = np.concatenate(voices[seed:][:5]), np.concatenate(voices[seed + 6 :][:2])
        case = call(np.resize(far, 12 * RATE), np.resize(near, 4 * RATE), RATE, *room, seed)
        yield f"room {seed + 1}", room[0], case
    microphone, played = (
        sf.read(DEV / "echo" / f"farend_1_{end}.flac")[0] for end in ("mic", "lpb")
    )
    size = min(len(microphone), len(played))
    yield "real", 0, Call(RATE, played[:size], microphone[:size], np.zeros(size))


def ours(case, _):
    return scores(case, through_a_stream(case)[0])


def speexdsp(case, delay_ms):
    played = np.pad(case.played, (max(0, delay_ms - 10) * RATE // 1000, 0))
    outputs = (
        speex.cancel_echo(case.microphone, played, RATE, taps, suppress=True)
        for taps in (2048, 4096, 8192)
    )
    return max(scores(case, output) for output in outputs)


def webrtc(case, delay_ms):
    from livekit import rtc

    module = rtc.AudioProcessingModule(echo_cancellation=True, noise_suppression=True)
    size, output = RATE // 100, []
    for at in range(0, len(case.played) - size + 1, size):
        played, heard = (
            rtc.AudioFrame(np.int16(32767 * x[at : at + size]).tobytes(), RATE, 1, size)
            for x in (case.played, case.microphone)
        )
        module.process_reverse_stream(played)
        module.set_stream_delay_ms(delay_ms)
        module.process_stream(heard)
        output.append(np.array(heard.data) / 32767)
    padded = np.pad(np.concatenate(output), (0, 5 * size))
    shifts = (padded[late:][: len(case.played)] for late in range(3 * size))
    # Its own delay is not told, so it gets the one that keeps most of the near talker.
    return scores(case, max(shifts, key=lambda shifted: shifted @ case.near))


if __name__ == "__main__":
    cancellers = {ours: True, speexdsp: speex.LIBRARY, webrtc: importlib.util.find_spec("livekit")}
    print("In dB: how far the echo alone falls after 3 s, and what the near talker loses")
    for name, delay_ms, case in calls():
        for canceller in filter(cancellers.get, cancellers):
            show(f"{name}: {canceller.__name__}", canceller(case, delay_ms))
