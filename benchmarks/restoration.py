"""The figures on hum, gaps, pops, sibilants, tone, odd clipping and trimming.

Usage: python -m benchmarks.restoration [hum] [gaps] [clipping] [pops] [sibilants]
       [tone] [undamaged] [opinion] [trim] [--dev FOLDER]

`opinion` needs distillmos.
"""

import argparse
import subprocess
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import soundfile as sf
import soxr
from pesq import pesq
from scipy.ndimage import binary_opening

from benchmarks.listeners import distill_mos
from neuroekf_cli import NeuroEKFWarning, Stream, enhance
from tests.quality import damage
from tests.quality.damage import bass, filtered, sibilance, spectral_distance
from tests.support import DEV, decibels, white

RATE = 48000


def read(path, rate=RATE):
    samples, own = sf.read(path, always_2d=True)
    return soxr.resample(samples[:, 0], own, rate) if own != rate else samples[:, 0]


def clips(*folders, rate=RATE):
    return {p.stem: read(p, rate) for f in folders for p in sorted((args.dev / f).rglob("*.flac"))}


@cache
def talk():
    """Unbroken studio speech, by several voices at one level."""
    voices = [x for name, x in clips("fullband").items() if name.startswith("p")]
    voices = [filtered(x, RATE, "high", 70, 4) for x in voices]
    return np.concatenate([0.05 * x / x.std() for x in voices])


def in_hiss(x, db_under=30):
    hiss = filtered(white(x, 1), RATE, "low", 1000)
    return x + hiss * x.std() / hiss.std() * 10 ** (-db_under / 20)


def alone(x, stage, rate=RATE):
    return enhance(x, rate, max_reduction=0, **{stage: True})


def quality(clean, other, rate=RATE):
    return pesq(16000, *(soxr.resample(x, rate, 16000) for x in (clean, other)))


def sdr(clean, other):
    return min(99, -decibels(other - clean + 1e-20, clean))


def show(name, *figures):
    print(f"{name:58}", *(f"{figure:7.2f}" for figure in figures), flush=True)


def hum():
    clean = talk()
    show("PESQ: --no-dehum, default")
    for name, drift in ("steady", 0), ("drifting", 0.005):
        noisy = in_hiss(clean) + damage.buzz(clean, RATE, drift=drift)
        show(name, *(quality(clean, enhance(noisy, RATE, dehum=d)) for d in (False, None)))
    show("the same with no hum", quality(clean, enhance(in_hiss(clean), RATE)))
    for name, real in clips("hum").items():
        voice = clean[: len(real)]
        noisy = voice + real * voice.std() / real.std() / 4
        show(name, *(quality(voice, enhance(noisy, RATE, dehum=d)) for d in (False, None)))


def gaps():
    show("PESQ: input, --fill-gaps, denoised, both")
    loss = clips("loss", rate=16000)
    for name, clean, x, rate in (
        ("gaps", talk(), damage.with_gaps(in_hiss(talk()), RATE), RATE),
        ("loss", loss["clean"], loss["lossy"], 16000),
    ):
        denoised = (enhance(x, rate, fill_gaps=fills) for fills in (False, True))
        show(name, *(quality(clean, y, rate) for y in (x, alone(x, "fill_gaps", rate), *denoised)))


def clipping():
    show("SDR: input, --declip")
    tilted = [filtered(x, RATE, "high", 20) for x in damage.clip(talk(), 0.02)]
    loud = damage.clip(talk(), 0.005)[0]
    wrapped = loud, (np.round(loud * 2**15) / 2**15 + 1) % 2 - 1
    for name, (clean, x) in ("tilted", tilted), ("wrapped", wrapped):
        show(name, sdr(clean, x), sdr(clean, alone(x, "declip")))


def pops():
    clean, x = talk(), damage.with_pops(talk(), RATE)
    errors = (bass(y - clean, RATE) for y in (x, alone(x, "depop")))
    show("pops: the error below 150 Hz falls by", decibels(*errors))


def deesser(x, strength):
    raw = ["-f", "f64le", "-ar", str(RATE), "-ac", "1"]
    command = ["ffmpeg", "-v", "error", *raw, "-i", "-", "-af", f"deesser=i={strength}", *raw, "-"]
    return np.frombuffer(subprocess.check_output(command, input=x.tobytes()))


def sibilants():
    clean, x, frame = talk(), talk() + 3 * sibilance(talk(), RATE), RATE // 50

    def frames(y):
        return y[: len(y) // frame * frame].reshape(-1, frame)

    hissing = frames(sibilance(clean, RATE)).var(1) > 0.1 * frames(clean).var(1)
    show("sibilants fall by; SDR of the other frames; of clean speech")
    tools = {f"deesser=i={i}": lambda y, i=i: deesser(y, i) for i in (0.3, 0.4, 0.5, 0.7, 1)}
    for name, tool in {"--deess": lambda y: alone(y, "deess"), **tools}.items():
        y = tool(x)
        fall = decibels(*(frames(sibilance(v, RATE))[hissing] for v in (x, y)))
        show(name, fall, sdr(frames(x)[~hissing], frames(y)[~hissing]), sdr(clean, tool(clean)))


def tone():
    clean, x = talk(), in_hiss(filtered(talk(), RATE, "low", 2500), 40)
    versions = x, alone(x, "tone"), enhance(x, RATE, tone=True)
    distances = (spectral_distance(y, clean, RATE) for y in versions)
    show("dull: distance of input, --tone, denoised too", *distances)


def undamaged():
    voices = {"talk": talk(), **clips("fullband", "voices")}
    show(f"of {len(voices)} clips: unchanged, least SDR; least from 70 Hz up")
    for stage in "dehum", "fill_gaps", "depop", "declip":
        found = {name: sdr(x, alone(x, stage)) for name, x in voices.items()}
        changed = {name: round(value, 1) for name, value in found.items() if value < 99}
        high = (filtered(voices[name], RATE, "high", 70, 4) for name in changed)
        least = min((sdr(x, alone(x, stage)) for x in high), default=99)
        show(f"{stage} {changed}", len(found) - len(changed), min(found.values()), least)


def opinion():
    def mos(x, rate=RATE):
        x = soxr.resample(x, rate, 16000)[:122880]
        return distill_mos(x / np.abs(x).max() / 2, 16000, x)

    voices = [x[: 8 * RATE] for x in clips("fullband").values()]
    before = np.array([mos(x) for x in voices])
    for stage in "deess", "tone":
        change = [mos(alone(x, stage)) for x in voices] - before
        show(
            f"Distill-MOS of clean voices, --{stage}: mean change, worst",
            change.mean(),
            change.min(),
        )
    for folder, rate in ("real", 16000), ("real48", RATE):
        real = [x[: 10 * rate] for x in clips(folder, rate=rate).values()]
        scores = [
            [mos(enhance(x, rate, preset="podcast", tone=t), rate) for x in real]
            for t in (False, True)
        ]
        show(f"{folder}, podcast: without --tone, with it", *np.mean(scores, 1))


def trim():
    """A sound over 200 Hz is the voice's if it stays within 30 dB of its mean power for 40 ms."""
    rows, rate, step = [], 16000, 160
    for voice in clips("fullband", "voices", rate=rate).values():
        voice = np.pad(filtered(voice, rate, "high", 70, 4)[: 8 * rate], 3 * rate)
        level = voice[3 * rate : -3 * rate].std()
        steps = filtered(voice, rate, "high", 200, 4)[: len(voice) // step * step].reshape(-1, step)
        heard = np.flatnonzero(binary_opening(steps.std(1) > level / 32, np.ones(4)))
        stream = Stream(rate, trim=True)
        stream.process(voice + white(voice, level / 30))
        stream.flush()
        if not any((cut := stream.report["trim"]).values()):
            continue
        after = (len(voice) - (heard[-1] + 1) * step) / rate
        rows.append((heard[0] * step / rate - cut["start_seconds"], after - cut["end_seconds"]))
    show(
        "clips that were trimmed; ends with over 0.5 s left",
        len(rows),
        np.sum(np.array(rows) > 0.5),
    )
    show("seconds left at an end: least, median, most", *np.quantile(rows, [0, 0.5, 1]))


if __name__ == "__main__":
    parts = hum, gaps, clipping, pops, sibilants, tone, undamaged, opinion, trim
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--dev", type=Path, default=DEV)
    args = parser.parse_args()
    warnings.simplefilter("ignore", NeuroEKFWarning)
    for part in parts:
        if part.__name__ in args.parts or not args.parts:
            part()
