"""Long recordings and large batches. Needs about 5 GB of temporary disk space.

Usage: python -m benchmarks.scale [long] [batch] [endurance]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile as sf

from neuroekf_cli import Stream
from neuroekf_cli.stages.registry import METHODS
from tests.measure import measure
from tests.support import NEUROEKF, sample, snr_gain, white


def enhance(*arguments, cores):
    return measure([*NEUROEKF, "enhance", "--overwrite", *arguments], cores)


def long(work):
    clean, noisy = (np.resize(sample(name, 48000), 60 * 48000) for name in ("clean", "noisy"))
    for minutes, cores in ((18, 1), (18, 2), (180, 2)):
        with sf.SoundFile(work / "in.wav", "w", 48000, 2) as file:
            for _ in range(minutes):
                file.write(np.c_[noisy, noisy / 2])
        cost = enhance(work / "in.wav", "-o", work / "out.wav", cores=cores)
        ends = (sf.read(work / "out.wav", len(clean), start)[0][:, 0] for start in (0, -len(clean)))
        first, last = (snr_gain(clean, noisy, end) for end in ends)
        print(
            f"{minutes} minutes of 48 kHz stereo on {cores} cores: {cost.wall:.1f} s, "
            f"{cost.megabytes:.0f} MB; SNR gain {first:.2f} dB at first, {last:.2f} at last",
            flush=True,
        )


def batch(work):
    (work / "in").mkdir()
    for i in range(1000):
        sf.write(work / "in" / f"{i}.wav", sample("noisy")[10 * i :][:80000], 16000)
    one, two = (
        enhance(work / "in", "-o", work / f"out{cores}", cores=cores).wall for cores in (1, 2)
    )
    print(f"1,000 files of 5 s: {one:.1f} s on one core; two are {one / two:.2f} times as fast")


def endurance(_):
    """An hour at 8 kHz. In each minute but the first and last, silence and clipping."""
    clean = np.resize(sample("clean", 8000), 60 * 8000)
    noisy = clean + white(clean, 0.04)
    rough = np.r_[np.zeros(120_000), np.clip(30 * noisy[120_000:240_000], -1, 1), noisy[240_000:]]
    for method in METHODS:
        stream = Stream(8000, method=method)
        out = np.concatenate([*map(stream.process, [noisy, *[rough] * 58, noisy]), stream.flush()])
        first, last = (
            snr_gain(clean, noisy, part) for part in (out[: len(clean)], out[-len(clean) :])
        )
        print(
            f"{method}: peak {np.abs(out).max():.2f}; "
            f"SNR gain {first:.2f} dB at first, {last:.2f} at last",
            flush=True,
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (long, batch, endurance)}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch))
