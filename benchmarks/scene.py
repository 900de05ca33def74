"""The figures of the scene analysis: python -m benchmarks.scene VALIDATION [SONGS]

VALIDATION is the held-out part of a gathered corpus. SONGS is a folder of songs with vocals.
"""

import sys
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import soundfile as sf
import soxr
from pesq import pesq
from scipy.signal import fftconvolve

from benchmarks.figures import show
from neuroekf_cli import enhance, evaluate, mix
from tests.quality.programmes import RATE, TALK, at, levels, rumble, silence
from tests.support import decibels


def load(path, seconds, share=0.0):
    info = sf.info(path)
    start, frames = int(share * info.frames), int(seconds * info.samplerate)
    samples = sf.read(path, frames, start, always_2d=True)[0].mean(1)
    return soxr.resample(samples, info.samplerate, RATE)


def worst_second_of_an_intro(music, talk):
    intro = at(music[: 8 * RATE], 0)
    given = np.r_[intro, talk] + rumble(8 + len(talk) / RATE, -35)
    before, after = (levels(x[: len(intro)]) for x in (given, enhance(given, RATE)))
    return (before - after)[before > before.max() - 20].max()


def gain_with_music_behind(music, talk):
    given = talk + at(music[: len(talk)], -12)
    return pesq(RATE, talk, enhance(given, RATE)) - pesq(RATE, talk, given)


def largest_jump(noise, talk, db):
    """From one second to the next in two long pauses, beyond the noise's own."""
    speech = np.r_[silence(20), talk[: 5 * RATE], silence(20)]
    given = speech + at(np.resize(np.r_[noise, noise[::-1]], len(speech)), db)
    falls = levels(given) - levels(enhance(given, RATE))
    return max(np.abs(np.diff(pause)).max() for pause in (falls[:19], falls[26:]))


def isolation(folder, **options):
    """Two near talkers, and a distant one who also talks through a pause of 6 s."""
    talks = [at(load(path, 16), 0) for path in sorted(folder.glob("speech/tsp/*-0.wav"))]
    rooms, rows = sorted(folder.glob("rooms/*/*.wav")), []
    for i, under in enumerate((12, 15, 18, 21, 24, 15)):
        first, second, third = (talks[(i + k) % len(talks)] for k in range(3))
        near = np.r_[at(first[: 5 * RATE], 0), silence(6), at(second[: 5 * RATE], -i - 2)]
        far = fftconvolve(third, load(rooms[17 * i % len(rooms)], 1))[: len(near)]
        out = enhance(near + at(far, -under) + rumble(16, -25, i), RATE, isolate=True, **options)
        pause = TALK.std() / out[6 * RATE : 10 * RATE].std()
        rows.append((20 * np.log10(pause), decibels(out[11 * RATE :], near[11 * RATE :])))
    show("pauses under the voice; change of the second talker", *np.transpose(rows).round(1))


def snr_errors(talks, noises):
    for index, (noise, snr) in enumerate(product(noises, (0, 10, 20, 30))):
        speech = np.pad(talks[index % len(talks)], 2 * RATE * (index // 4 % 2))
        given = mix(speech, RATE, noise=np.resize(noise, len(speech)), snr=snr)
        yield abs(evaluate(None, given, RATE, dnsmos=False)["estimated_snr"] - snr)


def main(folder, songs=None):
    for method in ("subband-ekf", "live-ekf"):
        isolation(folder, method=method)
    talks = [at(load(path, 10), 0) for path in sorted(folder.glob("speech/tsp/*-0.wav"))]
    pools = {"instrumental": sorted(folder.glob("music/*/*.wav"))}
    pools |= {"sung": sorted(songs.iterdir())} if songs else {}
    for name, paths in pools.items():
        long = [path for path in paths if sf.info(path).duration > 30]
        cases = [(load(path, 10, 0.42), talks[i % len(talks)]) for i, path in enumerate(long)]
        show(f"{name}: dB lost in an intro", sorted(worst_second_of_an_intro(*c) for c in cases))
        show(f"{name}: PESQ gain behind talk", np.mean([gain_with_music_behind(*c) for c in cases]))
    noises = {
        path.stem[:-9]: load(path, 20)
        for path in sorted(folder.glob("noise/*/*.wav"))
        if sf.info(path).duration > 5.5
    }
    errors = np.array([*snr_errors(talks, noises.values())])
    show(f"estimated SNR of {len(errors)} mixtures: mean error, worst", errors.mean(), errors.max())
    steady = {"rumble": rumble(45, 0)} | {k: x for k, x in noises.items() if np.ptp(levels(x)) < 4}
    for name, noise in steady.items():
        show(f"{name}: largest jump", [largest_jump(noise, talks[0], db) for db in (0, -12, -30)])
    warnings.simplefilter("ignore")
    for name, noise in noises.items():
        given = at(noise, -12)
        out = enhance(given, RATE, preset="podcast")
        show(f"{name} alone: most dB louder", (levels(out) - levels(given)).max())


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
