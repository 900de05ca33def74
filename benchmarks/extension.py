"""Of --extend: python -m benchmarks.extension [listeners] [real] [words] [bands] [wide]

The voices are those of dev/fullband and the clean side of dev/dns2020, which no training has had.
"""

import subprocess
import sys
import warnings
from functools import cache

import numpy as np
import soxr
from scipy.signal import stft

from benchmarks.figures import show
from benchmarks.listeners import distill_mos
from benchmarks.recogniser import transcribe, word_errors
from neuroekf_cli import enhance, evaluate
from neuroekf_cli.io.audio.reader import read_audio
from tests.quality.damage import over_a_line
from tests.quality.scenes import pairs
from tests.support import DEV

RATE, SECONDS = 16000, 8


def mono(path):
    samples, info = read_audio(path)
    return soxr.resample(samples.mean(1), info.rate, RATE)


@cache
def voices():
    found = [mono(path) for path in sorted((DEV / "fullband").iterdir())]
    found += [clean for clean, _ in pairs("dns2020")[::3]]
    return [0.5 * x[: SECONDS * RATE] / np.abs(x).max() for x in found]


def amr(samples):
    """At 12.2 kb/s, by SoX."""
    raw = ["-t", "f32", "-r", str(RATE), "-c", "1", "-"]
    coded = subprocess.check_output(
        ["sox", "-V1", *raw, "-r", "8000", "-C", "7", "-t", "amr-nb", "-"],
        input=np.float32(samples).tobytes(),
    )
    return np.frombuffer(
        subprocess.check_output(["sox", "-t", "amr-nb", "-", *raw], input=coded), "f"
    )


CHANNELS = {
    "G.711 telephone": lambda x: over_a_line(x, RATE),
    "8 kHz": lambda x: over_a_line(x, RATE, "PCM_16", band=None),
    "GSM": lambda x: over_a_line(x, RATE, "GSM610"),
    "AMR": amr,
}


def both(samples, **options):
    return [enhance(samples, RATE, extend=extend, **options) for extend in (False, True)]


def judged(stretches):
    """Distill-MOS without and with, then DNSMOS without and with."""
    rows = [
        [distill_mos(x, RATE, versions[0]) for x in versions]
        + [evaluate(None, x, RATE)["dnsmos_ovrl"] for x in versions]
        for versions in stretches
    ]
    return np.mean(rows, 0)


def listeners():
    show("Distill-MOS of the whole band", np.mean([distill_mos(x, RATE, x) for x in voices()]))
    for name, channel in CHANNELS.items():
        show(f"{name}: Distill-MOS, then DNSMOS", judged(both(channel(x)) for x in voices()))


def real():
    for name in ("call.flac", "space-radio.mp3", "two-microphones.flac"):
        versions, size = np.array(both(mono(DEV / "wild" / name)[: 48 * RATE])), SECONDS * RATE
        starts = range(0, versions.shape[1] - size + 1, size)
        show(
            f"{name}: Distill-MOS, then DNSMOS",
            judged(versions[:, at : at + size] for at in starts),
        )


def words():
    """Against Whisper's own transcripts of the whole band."""
    whole = voices() + [clean for clean, _ in pairs("vbdemand")[::4]]
    truth = transcribe(whole)
    for name in ("G.711 telephone", "GSM", "AMR"):
        versions = zip(*(both(CHANNELS[name](x)) for x in whole), strict=True)
        show(f"{name}: word errors in %", [word_errors(truth, transcribe(v)) for v in versions])


def bands():
    """From 4 to 7.75 kHz. The fixed envelope is the best one for these very voices."""

    def levels(samples):
        power = np.abs(stft(samples, nperseg=512)[2].T) ** 2
        treble = power[:, 128:248].reshape(len(power), 10, -1).mean(2)
        return 10 * np.log10(np.c_[power[:, 10:109].mean(1), treble] + 1e-14)

    truths, made, kinds = [], [], []
    for x in voices():
        truths.append(true := levels(x))
        made.append(levels(enhance(CHANNELS["G.711 telephone"](x), RATE, extend=True)))
        core, treble = true[:, 0], 10 * np.log10(np.mean(10 ** (true[:, 1:] / 10), 1))
        vowels = (core > core.max() - 20) & (core > treble + 10)
        kinds.append(np.c_[vowels, (treble > core + 3) & (treble > treble.max() - 20)])
    true, made, kinds = map(np.concatenate, (truths, made, kinds))
    for name, kind in zip(("vowels", "sibilants"), kinds.T, strict=True):
        ours, theirs = (10 * np.log10(np.mean(10 ** (x[kind, 1:] / 10), 1)) for x in (made, true))
        show(
            f"{name}: mean error and mean size of error, dB",
            [np.mean(ours - theirs), np.abs(ours - theirs).mean()],
        )
    true, made = true[kinds.any(1)], made[kinds.any(1)]
    fixed = true[:, :1] + np.mean(true[:, 1:] - true[:, :1], 0)
    distances = [np.sqrt(np.mean((x - true[:, 1:]) ** 2, 1)).mean() for x in (made[:, 1:], fixed)]
    show("log-spectral distance: ours, and the best fixed envelope's", distances)


def wide():
    sets = {name: [x for pair in pairs(name) for x in pair] for name in ("dns2020", "vbdemand")}
    sets["real48"] = [mono(path) for path in sorted((DEV / "real48").rglob("*.*"))]
    for name, recordings in sets.items():
        changed = sum(not np.array_equal(*both(x)) for x in recordings)
        print(f"{name}: {changed} of {len(recordings)} recordings changed")


if __name__ == "__main__":
    if not DEV.is_dir():
        sys.exit(f"These figures need the development recordings in {DEV}.")
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (listeners, real, words, bands, wide)}
    for name in sys.argv[1:] or parts:
        parts[name]()
