"""The share of a recording's time in which the guide hears a voice."""

from __future__ import annotations

from array import array

import numpy as np

from neuroekf_cli.dsp.stft import scene_power
from neuroekf_cli.io.model_file import ModelFile
from neuroekf_cli.networks.listener import Heard, Listener
from neuroekf_cli.scoring.catalogue import Outcome

_VOICE_BINS = slice(4, 128)  # 125 Hz to 4 kHz.
_LEAST_KEPT = 0.1  # Of a frame's power.
_RANGE = 10**-3.5  # Under the loud frames of speech.
_SHORTEST_SOUND, _LONGEST_GAP = 5, 12  # Frames of 16 ms.


class SpeechShareMeter:
    """Gaps of under 0.2 s count as speech, since words hold such gaps."""

    def __init__(self, model: ModelFile, rate: int, channels: int) -> None:
        self._listener = Listener(model, rate, channels, lag=None)
        self._voice = array("f")  # The level of the voice in each frame, as an amplitude.

    def _note(self, heard: list[Heard]) -> None:
        for spectra, gains, _ in heard:
            power = scene_power(spectra[..., _VOICE_BINS])
            kept = (power * np.square(gains[:, _VOICE_BINS])).sum(1)
            voice = np.sqrt(kept * (kept > _LEAST_KEPT * power.sum(1)))
            self._voice.frombytes(voice.astype(np.float32).tobytes())

    def add(self, piece: np.ndarray) -> None:
        self._note(self._listener.push(piece))

    def outcome(self) -> Outcome:
        self._note(self._listener.flush())
        voice = np.array(self._voice, float) ** 2
        if not voice.any():
            return {"speech_share": 0.0}
        speaking = voice > _RANGE * np.percentile(voice[voice > 0], 90)
        edges = np.flatnonzero(np.diff(speaking, prepend=False, append=False))
        starts, ends = edges.reshape(-1, 2)[edges[1::2] - edges[::2] >= _SHORTEST_SOUND].T
        gaps = starts[1:] - ends[:-1]
        frames = (ends - starts).sum() + gaps[gaps <= _LONGEST_GAP].sum()
        return {"speech_share": float(frames / len(voice))}
