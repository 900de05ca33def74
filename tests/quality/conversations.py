"""A host and a guest who is 15 dB quieter, from the development recordings."""

from typing import NamedTuple

import numpy as np
import soundfile as sf
import soxr

from tests.support import DEV, ebur128

RATE = 48000
VOICES = {
    "p232": "vbdemand48/clean/*",
    "p257": "vbdemand/clean/p257_1*",
    "kerstin": "fullband/kerstin.flac",
    "vctk": "fullband/p3*",
    "ptdb-a": "dns2020/clean/fileid_0.flac",
    "ptdb-b": "dns2020/clean/fileid_150.flac",
}
# The host, the guest, who starts, and the seconds in a turn.
CASTS = [
    ("p232", "kerstin", 0, 5),
    ("kerstin", "vctk", 1, 3),
    ("p257", "p232", 1, 8),
    ("ptdb-a", "p257", 0, 2),
    ("vctk", "ptdb-b", 0, 5),
    ("ptdb-b", "ptdb-a", 1, 4),
]


class Conversation(NamedTuple):
    samples: np.ndarray
    talker: np.ndarray  # For each sample: 0 for the host, 1 for the guest.


def read(path):
    samples, rate = sf.read(path)
    return soxr.resample(samples, rate, RATE)


def conversation(number, seconds=32):
    """In real noise, 15 dB below the guest."""
    *names, first, turn = CASTS[number]
    talker = (np.arange(seconds * RATE) // (turn * RATE) + first) % 2
    samples = np.empty(len(talker))
    for who, name in enumerate(names):
        voice = np.concatenate([read(path) for path in sorted(DEV.glob(VOICES[name]))[:12]])
        voice = np.resize(voice, np.count_nonzero(talker == who))
        samples[talker == who] = voice / voice.std() * 10 ** ((-26 - 15 * who) / 20)
    name = sorted((DEV / "dns2020" / "clean").iterdir())[3 * number].name
    noise = read(DEV / "dns2020" / "noisy" / name) - read(DEV / "dns2020" / "clean" / name)
    noise = np.resize(noise, len(samples)) / noise.std() * 10 ** (-56 / 20)
    return Conversation(samples + noise, talker)


def spread(path, talker):
    """The host's loudness over the guest's, by ffmpeg."""
    samples, levels = sf.read(path)[0], []
    for who in (0, 1):
        sf.write(part := path.with_name("part.wav"), samples[talker == who], RATE, "FLOAT")
        levels.append(ebur128(part)[0])
    return levels[0] - levels[1]
