"""The model card's figures on hiss and human sounds: python -m benchmarks.sounds [METHOD]"""

import sys

import numpy as np
import soundfile as sf
import soxr

from benchmarks.figures import show
from tests.quality import sounds
from tests.support import DEV

SPEEDS = (0.9, 1, 1.1)


def main(method="subband-ekf"):
    for name, (sound, rate) in sounds.recorded_sounds().items():
        losses = sounds.level_lost(sound, rate, method=method)
        show(f"{name}: dB lost clean, in noise, after speech", losses)
        worst = [sounds.worst_half_second(sound, rate, speed, method=method) for speed in SPEEDS]
        show("… its worst half second", worst)
    for note in sounds.NOTES:
        show(f"note {note}", sounds.level_lost(sounds.held_note(*note), 16000, method=method))
    talkers = sorted((DEV / "fullband").glob("p*"))[:3]
    for snr in (25, 38, 50):
        speech = (soxr.resample(*sf.read(path), 48000) for path in talkers)
        falls = np.array([sounds.hiss_falls(x, snr, method=method) for x in speech])
        show(f"hiss {snr} dB down: least falls", *falls.min(0).round(1))


if __name__ == "__main__":
    if not DEV.is_dir():
        sys.exit(f"These figures need the development recordings in {DEV}.")
    main(*sys.argv[1:])
