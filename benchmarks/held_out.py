"""Pairs at 48 kHz in noises that training never saw.

Usage: python -m benchmarks.held_out CORPUS OUT SPEECH.flac...

OUT gets `clean/` and `noisy/`, as `make bench PAIRS=OUT` takes them.
"""

from __future__ import annotations

from itertools import product
from pathlib import Path

import click
import numpy as np
import soundfile
import soxr

_RATE, _SNRS = 48000, (0, 5, 10, 15)
_NOISES = {
    "birds": "ambie/birds*",
    "typing": "max-samples/typing*",
    "fan": "berklee-machines/fan*",
    "traffic": "soundscapes/city*",
    "cafe": "blanket/coffee*",
    "rain": "max-samples/rain*",
    "paper": "berklee-handling/paper*",
}


def _read(path: Path) -> np.ndarray:
    samples, rate = soundfile.read(path, always_2d=True)
    return soxr.resample(samples.mean(1), rate, _RATE)


@click.command()
@click.argument("corpus", type=Path)
@click.argument("out", type=Path)
@click.argument("talkers", type=Path, nargs=-1, required=True)
def main(corpus: Path, out: Path, talkers: tuple[Path, ...]) -> None:
    rng = np.random.default_rng(0)
    for index, ((kind, pattern), snr) in enumerate(product(_NOISES.items(), _SNRS)):
        clean = _read(talkers[index % len(talkers)])
        noise = np.concatenate([*map(_read, sorted((corpus / "validation/noise").glob(pattern)))])
        noise = np.resize(np.roll(noise, rng.integers(len(noise))), len(clean))
        noisy = clean + noise * clean.std() / noise.std() * 10 ** (-snr / 20)
        scale = 0.9 / max(np.abs(noisy).max(), np.abs(clean).max())
        for name, samples in (("clean", clean), ("noisy", noisy)):
            (out / name).mkdir(parents=True, exist_ok=True)
            soundfile.write(out / name / f"{kind}-{snr}.flac", scale * samples, _RATE)


if __name__ == "__main__":
    main()
