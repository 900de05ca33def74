"""Measurements on the development recordings, shared by the quality tests and the benchmarks."""

from functools import cache

import numpy as np
import soundfile as sf
import soxr
from pystoi import stoi
from scipy.signal import butter, fftconvolve, lfilter, sosfilt

from examples import thesis
from neuroekf_cli import enhance
from neuroekf_cli.scoring.metrics import Scorer
from neuroekf_cli.textbook.adaptive.canceller import Canceller, CancellerSettings
from tests.support import DEV, SHARED, decibels, snr_gain, white

RATE = 16000
TRAIN = SHARED / "data" / "train"
# The first of the four files that make up each clip. The first three are VoiceBank's.
THESIS_CLIPS = [("vbdemand", 1), ("vbdemand", 46), ("vbdemand", 92), ("dns2020", 0), ("dns2020", 7)]


@cache
def pairs(name):
    paths = sorted((DEV / name / "clean").iterdir())
    return [(sf.read(path)[0], sf.read(DEV / name / "noisy" / path.name)[0]) for path in paths]


def scores(clean, other, rate=RATE):
    """PESQ (wide-band, or narrow-band at 8 kHz), STOI and SI-SDR."""
    from pesq import pesq

    scorer = Scorer(None)
    scorer.add(clean[:, None], other[:, None])
    quality = pesq(rate, clean, other, "wb" if rate == RATE else "nb")
    return np.array([quality, stoi(clean, other, rate), scorer.result()["si_sdr"]])


def mean_scores(some, process):
    return np.mean([scores(clean, process(noisy)) for clean, noisy in some], 0)


def denoiser(**options):
    return lambda noisy: enhance(noisy, RATE, **options)


def at_48_khz(noisy):
    return soxr.resample(enhance(soxr.resample(noisy, RATE, 48000), 48000), 48000, RATE)


def thesis_clip(name, first):
    clean = thesis.prepare(
        np.concatenate([clean for clean, _ in pairs(name)[first : first + 4]]), RATE
    )
    return clean, clean + white(clean, thesis.NOISE_VAR**0.5, seed=7)


def clean_speech(some):
    """For each clip, PESQ against itself and the change of level."""
    results = [(clean, enhance(clean, RATE)) for clean, _ in some]
    return np.array([(scores(clean, out)[0], decibels(out, clean)) for clean, out in results])


def second_talker(some, quieter, distant):
    """How the level of an answer changes, under noise 5 dB below that answer."""
    rooms, changes = sorted((TRAIN / "rir").rglob("*.flac")), []
    for i, (clean, noisy) in enumerate(some):
        first, second = clean[:48000], some[(i + len(some) // 2) % len(some)][0][:48000]
        if distant:
            second = fftconvolve(second, sf.read(rooms[7 * i % len(rooms)])[0])[: len(second)]
        second = second * first.std() / second.std() * 10 ** (-quieter / 20)
        noise = np.resize(noisy - clean, len(first) + len(second))
        out = enhance(
            np.r_[first, second] + noise * second.std() / noise.std() * 10 ** (-5 / 20), RATE
        )
        changes.append(decibels(out[len(first) :], second))
    return np.array(changes)


def bass(some):
    """How the level of the voice from 80 to 250 Hz changes."""
    band = butter(4, [80, 250], "bandpass", fs=RATE, output="sos")
    return np.array(
        [
            decibels(sosfilt(band, enhance(noisy, RATE)), sosfilt(band, clean))
            for clean, noisy in some
        ]
    )


def treble(snr):
    """How the level above 8 kHz changes in each full-band clip, in white noise."""
    changes = []
    for path in sorted((DEV / "fullband").iterdir()):
        clean, rate = sf.read(path)
        high = butter(8, 8000, "highpass", fs=rate, output="sos")
        out = enhance(clean + white(clean, clean.std() * 10 ** (-snr / 20)), rate)
        changes.append(decibels(sosfilt(high, out), sosfilt(high, clean)))
    return np.array(changes)


def telephone(some, kind):
    """The mean gain in PESQ-nb, STOI and SI-SDR at 8 kHz, at SNRs from 0 to 15 dB.

    Babble is eight other development speakers, the car is synthetic, and the street is a
    recording from the training noise.
    """
    gains, talkers = [], [clean for clean, _ in pairs("dns2020")]
    street = sf.read(TRAIN / "noise" / "ambient-engine" / "street-city-traffic.opus")[0]
    band = butter(4, [300, 3400], "bandpass", fs=8000, output="sos")
    for i, (clean, _) in enumerate(some):
        babble = sum(
            np.resize(np.roll(t, 9000 * i), len(clean)) / t.std() for t in talkers[i % 10 :][:8]
        )
        car = lfilter([1], [1, -0.98], white(clean, 1, i))
        noise = {
            "babble": babble,
            "car": car,
            "street": np.resize(np.roll(street, 9000 * i), len(clean)),
        }[kind]
        clean, noise = (sosfilt(band, soxr.resample(x, RATE, 8000)) for x in (clean, noise))
        noisy = clean + noise * clean.std() / noise.std() * 10 ** (-5 * (i % 4) / 20)
        gains.append(scores(clean, enhance(noisy, 8000), 8000) - scores(clean, noisy, 8000))
    return np.mean(gains, 0)


def cancel(primary, reference):
    reference = np.pad(reference, (0, max(0, len(primary) - len(reference))))[: len(primary)]
    return Canceller(CancellerSettings(), RATE).process(np.c_[primary, reference], last=True)[:, 0]


def room_noise(snr):
    """The canceller's SNR gain on 10 s of speech, under noise through a 50 ms room response."""
    gains = []
    for i, (clean, noisy) in enumerate(pairs("dns2020")[:6]):
        source = noisy - clean if i % 2 else white(clean, 1, i)
        noise = fftconvolve(source, white(range(800), 1, i + 9) * np.exp(-np.arange(800) / 160))[
            : len(clean)
        ]
        primary = clean + noise * clean.std() / noise.std() * 10 ** (-snr / 20)
        gains.append(snr_gain(clean, primary, cancel(primary, source)))
    return np.array(gains)


def echo(canceller):
    """The reduction on each real recording; then, for speech added to the one that has none
    of its own, how far that speech stands above all else that is left, and its change of level."""
    recordings = {
        p.name: [sf.read(str(p).replace("_mic", k))[0] for k in ("_mic", "_lpb")]
        for p in sorted((DEV / "echo").glob("*_mic.flac"))
    }
    reductions = [decibels(mic, canceller(mic, far)) for mic, far in recordings.values()]
    mic, far = recordings["farend_1_mic.flac"]
    near = np.resize(pairs("dns2020")[0][0], len(mic))
    near = near * mic.std() / near.std()
    out = canceller(mic + near, far)
    return (
        np.array(reductions),
        decibels(near, out - near),
        20 * np.log10(out @ near / (near @ near)),
    )
