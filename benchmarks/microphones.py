"""The figures on several microphones, from the corpus's held-out voices and measured rooms."""

import argparse
import itertools
import subprocess
import tempfile
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import soundfile as sf
import soxr

from benchmarks.denoisers import SCRIPT
from neuroekf_cli import NeuroEKFWarning, enhance, enhance_file, evaluate
from neuroekf_cli.scoring.loudness import LoudnessMeter
from tests.measure import measure
from tests.quality.microphones import idle, kept_db, table
from tests.support import NEUROEKF, ROOT

RATE = 16000
# The room, the talkers, and how far they sway in metres.
TABLES = [
    ("meeting", ("FC", "MC", "MH"), 0),
    ("lecture", ("MH", "FH", "FC"), 0),
    ("meeting", ("FH", "MH", "MC"), 0.03),
]


@cache
def read(path, rate):
    samples, own = sf.read(path)
    return soxr.resample(samples, own, rate)


def measured(corpus, room):
    paths = sorted(corpus.glob(f"rooms/aachen/air_binaural_{room}_*"))
    return lambda rate, rng: read(paths[rng.integers(len(paths))], rate)


def seated(corpus, number, rate=RATE, count=10):
    """Turns of 2 to 4 s. One in ten begins 1.5 s early, and one has a quiet word laid over it."""
    room, names, moving = TABLES[number]
    rng, turns, time, used = np.random.default_rng(number), [], 0.5, [0] * len(names)
    files = [sorted(corpus.glob(f"speech/tsp/{name}-*"))[:3] for name in names]
    voices = [np.concatenate([read(path, rate) for path in own]) for own in files]
    voices = [0.05 * voice / voice.std() for voice in voices]
    for turn in range(count):
        who, size = turn % len(names), round(rng.uniform(2, 4) * rate)
        fade = np.minimum(1, np.minimum(np.arange(size), np.arange(size)[::-1]) / (0.02 * rate))
        turns.append((who, time, voices[who][used[who] :][:size] * fade))
        used[who] += size
        if turn % 10 == 7:
            other, short = (
                voices[who - 1][-3 * rate :].reshape(-1, rate // 4),
                np.hanning(rate // 4),
            )
            word = 0.4 * other[other.var(1).argmax()] * short**0.5
            turns.append(((who - 1) % len(names), time + 1, word))
        time += size / rate + (-1.5 if turn % 10 == 3 else rng.uniform(0.1, 0.6))
    return table(turns, len(names), rate, number, measured(corpus, room), moving=moving), turns


def pesq(clean, result):
    return evaluate(clean, result, RATE, dnsmos=False)["pesq_wb"]


def best_gate(folder, talk):
    """It is told the true gains, and its settings are chosen by the score."""
    gains = talk.own.std(0) / talk.dry.std(0)
    for number, mic in enumerate((talk.mics / gains).T):
        sf.write(folder / f"{number}.wav", mic, RATE, "FLOAT")
    inputs, mixes = [f"-i {folder}/{number}.wav" for number in range(3)], []
    for threshold, release in itertools.product((0.01, 0.02, 0.04), (100, 400)):
        gate = f"agate=threshold={threshold}:ratio=4:range=0.03:attack=5:release={release}"
        graph = "".join(f"[{n}]{gate}[g{n}];" for n in range(3)) + "[g0][g1][g2]amix=3:normalize=0"
        command = f"ffmpeg -v error {' '.join(inputs)} -filter_complex {graph} -f f64le -"
        mixes.append(np.frombuffer(subprocess.check_output(command.split())))
    return max(((pesq(talk.dry.sum(1), mix), mix) for mix in mixes), key=lambda pair: pair[0])


def mixes(folder, corpus):
    for number in range(len(TABLES)):
        talk = seated(corpus, number)[0]
        clean, plain = talk.dry.sum(1), talk.mics.sum(1)
        score, gated = best_gate(folder, talk)
        print(f"{TABLES[number]}: PESQ of the sum {pesq(clean, plain):.2f}, gated {score:.2f}")
        for options in ({}, {"preset": "podcast"}):
            results = [enhance(x, RATE, **options) for x in (plain, gated)]
            results.append(enhance(talk.mics, RATE, mixdown=True, **options))
            scores = (f"{pesq(clean, result):.2f}" for result in results)
            print(f"  {options} on the sum, on the gated sum, with mixdown:", *scores, flush=True)


def loudness(samples):
    meter = LoudnessMeter(RATE, 1)
    meter.add(samples[:, None])
    return meter.loudness()


def bleed(corpus):
    print(
        "Worst of three tracks, in dB: bleed, own voice in any turn, in overlaps; talkers' spread"
    )
    for number in range(len(TABLES)):
        talk, turns = seated(corpus, number)
        done = enhance(talk.mics, RATE, debleed=True, max_reduction=0)
        mix = enhance(talk.mics, RATE, mixdown=True, level=True, max_reduction=0)
        quiet, both = [idle(talk, who, RATE) for who in range(3)], talk.turns.sum(1) > 1
        left = max(done[at, who].var() / talk.mics[at, who].var() for who, at in enumerate(quiet))
        spans = [(who, slice(round(t * RATE), round(t * RATE) + len(x))) for who, t, x in turns]
        shared = [(who, at) for who in range(3) if (at := talk.turns[:, who] & both).any()]
        figures = [
            10 * np.log10(left + 1e-12),
            *(min(kept_db(talk, done, *part) for part in parts) for parts in (spans, shared)),
            np.ptp([loudness(mix[talk.turns[:, who] & ~both]) for who in range(3)]),
        ]
        print(f"{TABLES[number]}:", *(f"{figure:.1f}" for figure in figures), flush=True)


def laughter(corpus):
    """Three parts of one recording, at once, after the talk."""
    talk, turns = seated(corpus, 0, count=6)
    laugh, start = read(next(corpus.glob("voices/laughs/*.wav")), RATE), len(talk.dry) / RATE
    parts = laugh[: 9 * RATE].reshape(3, -1)
    turns += [(who, start, 0.05 * part / part.std()) for who, part in enumerate(parts)]
    talk = table(turns, 3, RATE, 0, measured(corpus, "meeting"))
    done = enhance(talk.mics, RATE, debleed=True, max_reduction=0)
    kept = (kept_db(talk, done, who, slice(round(start * RATE), None)) for who in range(3))
    print("Shared laughter, in dB:", *(f"{figure:.1f}" for figure in kept))


def remote(corpus):
    talk = seated(corpus, 0, count=6)[0]
    tracks = talk.dry + np.random.default_rng(0).normal(0, 2e-3, talk.dry.shape)
    alone = sum(enhance(track, RATE) for track in tracks.T)
    difference = abs(enhance(tracks, RATE, mixdown=True) - alone).max()
    print(f"With no bleed, the mix is within {difference:.0e} of the sum of each track alone")


def clocks(folder, corpus):
    print("True offset in s and drift in ppm: their errors in ms and ppm")
    for number, (offset, drift) in enumerate([(3.7, 0), (295, 200), (41.3, -200)]):
        mics = seated(corpus, number, count=20)[0].mics
        before = np.random.default_rng(0).normal(
            0, mics[: RATE // 4, 0].std(), round(offset * RATE)
        )
        sf.write(folder / "a.wav", np.r_[before, mics[:, 0]], RATE, "FLOAT")
        late = soxr.resample(mics[:, 1], RATE, RATE * (1 + drift / 1e6))
        sf.write(folder / "b.wav", late, RATE, "FLOAT")
        options = {"mixdown": True, "align": True, "max_reduction": 0, "overwrite": True}
        found = enhance_file([folder / "a.wav", folder / "b.wav"], **options)["tracks"][1]
        errors = 1000 * (found["offset_seconds"] - offset), found["drift_ppm"] - drift
        print(f"{offset}, {drift}: {errors[0]:+.1f}, {errors[1]:+.1f}", flush=True)


def cost(folder, corpus, environment, lengths):
    """At 48 kHz, with the start included. The peer gets only the first length."""
    mics = seated(corpus, 0, 48000)[0].mics
    paths = [folder / f"mic{number}.wav" for number in range(3)]
    (folder / "out").mkdir()
    for seconds in lengths:
        for path, mic in zip(paths, mics.T, strict=True):
            sf.write(path, np.resize(mic, seconds * 48000), 48000, "PCM_24")
        flags = ["--mixdown", "--preset=podcast", "--overwrite", "--jobs=2"]
        commands = {"podcast": [*NEUROEKF, "enhance", *paths, *flags]}
        if seconds == lengths[0]:
            peer = [environment / "bin" / "python", SCRIPT, "deepfilternet3", folder / "out"]
            commands["DeepFilterNet3"] = [*peer, *paths]
        for name, command in commands.items():
            _, cpu, megabytes = measure(command, cores=2)
            print(f"{name}, {seconds} s: {cpu:.1f} s of CPU, {megabytes:.0f} MB", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path, help="The corpus's validation folder.")
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--environment", type=Path, default=ROOT / ".venv-peers")
    parser.add_argument("--seconds", type=int, nargs="+", default=[40, 160])
    given = parser.parse_args()
    warnings.simplefilter("ignore", NeuroEKFWarning)
    with tempfile.TemporaryDirectory() as name:
        parts = {
            "mixes": lambda: mixes(Path(name), given.corpus),
            "bleed": lambda: bleed(given.corpus),
            "laughter": lambda: laughter(given.corpus),
            "remote": lambda: remote(given.corpus),
            "clocks": lambda: clocks(Path(name), given.corpus),
            "cost": lambda: cost(Path(name), given.corpus, given.environment, given.seconds),
        }
        for part in given.parts or parts:
            parts[part]()
