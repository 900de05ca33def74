"""Declipping, declicking and dereverberation beside their peers, on the development voices.

Usage: python -m benchmarks.repair [clipping] [clicks] [copies] [buzz] [undamaged] [rooms] [speed]
"""

import argparse
import subprocess
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np
import soundfile as sf
import soxr
from pesq import pesq
from pystoi import stoi
from scipy.io import loadmat

from neuroekf_cli import enhance
from neuroekf_cli.stages.repair.declick.stage import Declick
from tests.measure import measure
from tests.quality.damage import COPIES, add_clicks, clip, in_room, phone_buzz, synthetic_room
from tests.support import DEV, decibels, snr_gain

HERE = Path(__file__).parent
# The best of a search on other voices. Each row takes whichever scores higher.
ADECLIP = ["adeclip", "adeclip=w=80:m=s"]
ADECLICK = ["adeclick", "adeclick=t=2:b=6:a=1"]
WPE = {1: ["1024,30,3", "1024,16,3"], 2: ["1024,16,3"]}
AACHEN = ["lecture_{}_1_2", "stairway_{}_1_2_60", "lecture_{}_0_5", "stairway_{}_1_3_120"]


@cache
def voices(rate, folder="fullband"):
    clips = (sf.read(path, always_2d=True) for path in sorted((DEV / folder).glob("*.flac")))
    return [soxr.resample(samples[:, 0], own, rate) for samples, own in clips]


def excerpts(rate):
    """The loudest 2 s of each full-band voice, since adeclip is slower than real time."""
    for voice in voices(rate):
        energy = np.cumsum(voice**2)
        start = (energy[2 * rate :] - energy[: -2 * rate]).argmax()
        yield voice[start : start + 2 * rate]


def sdr(clean, other):
    return -decibels(other - clean + 1e-20, clean)


def si_sdr(clean, other):
    return sdr(clean * (clean @ other) / (clean @ clean), other)


def quality(clean, other, rate):
    """PESQ-wb, in pieces of at most 10 s."""
    pieces = (
        np.array_split(soxr.resample(x, rate, 16000), -(-len(x) // (10 * rate)))
        for x in (clean, other)
    )
    return np.mean([pesq(16000, *pair, "wb") for pair in zip(*pieces, strict=True)])


def ffmpeg(samples, rate, audio_filter):
    raw = ["-f", "f64le", "-ar", str(rate), "-ac", "1"]
    command = ["ffmpeg", "-v", "error", *raw, "-i", "-", "-af", audio_filter, *raw, "-"]
    return np.frombuffer(subprocess.check_output(command, input=samples.tobytes()))


def row(*cells):
    print("|", " | ".join(c if isinstance(c, str) else f"{c:.2f}" for c in cells), "|", flush=True)


def contest(name, pairs, rate, score, filters, **stage):
    def mean(mend):
        return np.mean([score(clean, mend(damaged)) for clean, damaged in pairs])

    theirs = [mean(lambda x, f=f: ffmpeg(x, rate, f)) for f in filters]
    ours = mean(lambda x: enhance(x, rate, max_reduction=0, **stage))
    row(name, str(rate), mean(lambda x: x), theirs[0], max(theirs), ours)


def clipping(_):
    row("SDR", "Rate", "Input", "adeclip", "At its best", "--declip")
    for rate in 16000, 44100:
        for share in 0.01, 0.05:
            pairs = [clip(voice, share) for voice in excerpts(rate)]
            contest(f"{share:.0%} clipped", pairs, rate, sdr, ADECLIP, declip=True)


def clicks(_):
    row("PESQ", "Rate", "Input", "adeclick", "At its best", "--declick")
    for kinds in ["burst", "spike", "ring", "thump"], ["box"], ["dropout"], ["crackle"]:
        for rate in 16000, 44100:
            pairs = [(x, add_clicks(x, rate, kinds, i)) for i, x in enumerate(excerpts(rate))]
            score = lambda clean, other, rate=rate: quality(clean, other, rate)  # noqa: E731
            contest(", ".join(kinds), pairs, rate, score, ADECLICK, declick=True)


def copies(_):
    """A click counts as mended if the error in the 4 ms around it falls by half."""
    row("Copy", "Clicks", "Mended", "Median fall in dB", "Counted without clicks")
    rate, rng = 48000, np.random.default_rng(0)
    clean = np.concatenate([0.05 * x / x.std() for x in voices(rate)])
    clean += rng.normal(0, 1e-3, len(clean))
    places, damaged = rng.choice(len(clean) - 2000, 150, replace=False) + 1000, clean.copy()
    damaged[places] += rng.choice([-1, 1], 150) * rng.uniform(0.1, 0.4, 150)
    for name, copy in COPIES.items():
        ideal, given = copy(clean, rate), copy(damaged, rate)
        mended = enhance(given, rate, declick=True, max_reduction=0)
        around = places[:, None] + np.arange(-96, 96)
        falls = np.array([snr_gain(ideal[at], given[at], mended[at]) for at in around])
        stage = Declick(rate)
        stage.process(ideal[:, None])
        stage.flush()
        false = stage.report()["clicks_mended"]
        row(name, "150", str((falls > 3).sum()), np.median(falls), str(false))


def buzz(_):
    """The stage alone: a buzz that drowns the talk may otherwise be kept as music."""
    row("A mobile phone's buzz against the talk", "Its fall in dB under --dehum")
    rate = 48000
    clean = next(talks())
    clean = clean + np.random.default_rng(0).normal(0, 1e-3, len(clean))
    for db in 6, -4, -14, -24:
        pulses = phone_buzz(clean, rate, db, ppm=40, calls=(4, 12))
        mended = enhance(clean + pulses, rate, dehum=True, max_reduction=0, music="remove")
        row(f"{db} dB", decibels(pulses, mended - clean))


def undamaged(_):
    row("Undamaged, both stages", "Files", "Unchanged", "Least SDR", "Pooled SDR")
    for rate in 16000, 44100:
        clean = voices(rate) + voices(rate, "vbdemand48/clean") + voices(rate, "voices")
        both = {"declip": True, "declick": True, "max_reduction": 0}
        found = np.array([sdr(x, enhance(x, rate, **both)) for x in clean])
        pooled = -10 * np.log10(np.mean(10 ** (-found / 10)))
        row(str(rate), str(len(found)), str((found > 200).sum()), found.min(), pooled)


def talks():
    """Four of 18 s at 48 kHz: two of several voices, and two of one."""
    for folder in "fullband", "vbdemand48/clean":
        talk = np.concatenate([x * 0.05 / x.std() for x in voices(48000, folder)])
        yield from talk[: 36 * 48000].reshape(2, -1)


def responses(folder):
    if not folder:
        print("Synthetic rooms. For the measured ones, give --aachen.")
        return [synthetic_room(48000, 0.6 + seed / 5, 2, seed) for seed in range(4)]
    paths = [[folder / f"air_binaural_{name.format(ear)}.mat" for ear in "01"] for name in AACHEN]
    return [np.column_stack([loadmat(path)["h_air"][0] for path in pair]) for pair in paths]


def peer(arguments, script, setting, recordings, rate):
    """Its outputs, which stay in the work folder for the next run."""
    folder = arguments.work / f"{setting}-{recordings[0].shape[1]}"
    inputs = [folder / "in" / f"{i}.wav" for i in range(len(recordings))]
    if not (folder / inputs[-1].name).exists():
        (folder / "in").mkdir(parents=True, exist_ok=True)
        for path, samples in zip(inputs, recordings, strict=True):
            sf.write(path, soxr.resample(samples, 48000, rate), rate, "FLOAT")
        python = arguments.environment / "bin" / "python"
        subprocess.run([python, HERE / script, setting, folder, *inputs], check=True)
    outputs = [sf.read(folder / path.name, always_2d=True)[0] for path in inputs]
    return [soxr.resample(samples, rate, 48000) for samples in outputs]


def rooms(arguments):
    path, rate = arguments.model, 48000

    def denoised(recordings):
        return [enhance(samples, rate, model=path) for samples in recordings]

    def scored(name, references, outputs):
        pairs = [
            [soxr.resample(x[:, 0], rate, 16000) for x in pair]
            for pair in zip(references, outputs, strict=True)
        ]
        scores = np.mean([(quality(*p, 16000), stoi(*p, 16000), si_sdr(*p)) for p in pairs], 0)
        row(name, scores[0], f"{scores[1]:.3f}", scores[2])

    row("Rooms", "PESQ", "STOI", "SI-SDR")
    scenes = zip(talks(), responses(arguments.aachen), strict=True)
    dry, stereo = zip(*(in_room(talk, rate, response) for talk, response in scenes), strict=True)
    mono = [wet[:, :1] for wet in stereo]
    scored("Input", dry, mono)
    scored("DeepFilterNet3", dry, peer(arguments, "peers.py", "deepfilternet3", mono, rate))
    scored("The denoiser alone", dry, denoised(mono))
    for channels, recordings in (1, mono), (2, stereo):
        together = [enhance(wet, rate, model=path, dereverb=30) for wet in recordings]
        scored(f"Both, {channels} ch, denoised", dry, together)
        for setting in WPE[channels]:
            theirs = peer(arguments, "wpe.py", setting, recordings, 16000)
            scored(f"nara-wpe {setting}, {channels} ch", dry, theirs)
    dry, hissy = zip(*(in_room(x, rate, np.ones((1, 1))) for x in [*talks()][::2]), strict=True)
    scored("Dry speech, denoised", dry, denoised(hissy))
    scored(
        "Dry speech, both, denoised",
        dry,
        [enhance(x, rate, model=path, dereverb=30) for x in hissy],
    )


def speed(arguments):
    """On a recording that gives every stage work: a room, 1% clipped, ten clicks a second."""
    rate, row_names = 48000, ["declip", "declick", "dereverb"]
    wet = in_room(next(talks()), rate, synthetic_room(rate, 0.7))[1][:, 0]
    damaged = add_clicks(0.5 * clip(wet, 0.01)[1], rate, ["burst"])[:, None]
    row("CPU seconds for each second", "")
    requests = {name: {name: True, "max_reduction": 0} for name in row_names}
    for name, options in {**requests, "podcast": {"preset": "podcast"}}.items():
        enhance(damaged[: 2 * rate], rate, **options)
        began = time.process_time()
        enhance(damaged, rate, **options)
        row(name, f"{(time.process_time() - began) * rate / len(damaged):.3f}")
    command, costs = [arguments.environment / "bin" / "python", HERE / "peers.py"], []
    with tempfile.TemporaryDirectory() as folder:
        for samples in damaged[: 2 * rate], damaged:  # The difference leaves its start-up out.
            sf.write(path := Path(folder, "in.wav"), samples, rate, "FLOAT")
            costs.append(measure([*command, "deepfilternet3", folder, path]).cpu)
    row("DeepFilterNet3", f"{(costs[1] - costs[0]) / (len(damaged) / rate - 2):.3f}")


if __name__ == "__main__":
    tables = {
        table.__name__: table for table in (clipping, clicks, copies, buzz, undamaged, rooms, speed)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=tables)
    parser.add_argument("--environment", type=Path, default=".venv-peers", help="with the peers")
    parser.add_argument("--aachen", type=Path, help="the folder of the AIR database's .mat files")
    parser.add_argument("--model", type=Path, help="another guide, for the rooms")
    parser.add_argument("--work", type=Path, help="a folder that keeps the peers' outputs")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        given.work = given.work or Path(scratch)
        for name in given.tables:
            tables[name](given)
