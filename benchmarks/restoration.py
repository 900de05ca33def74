"""The figures on hum, gaps, pops, sibilants, tone, odd clipping and trimming.

Usage: python -m benchmarks.restoration FAULTS [hum] [gaps] [clipping] [pops] [sibilants]
       [tone] [undamaged] [opinion] [trim] [speed] [--dev FOLDER] [--environment FOLDER]

FAULTS is the folder that ../shared/faults/make_inputs.py writes. `opinion` needs distillmos.
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import soundfile as sf
import soxr
from pesq import pesq
from scipy.ndimage import binary_opening

from benchmarks.listeners import distill_mos
from neuroekf_cli import NeuroEKFWarning, Stream, enhance
from tests.measure import measure
from tests.quality.damage import bass, filtered, sibilance, spectral_distance, without_hum
from tests.support import DEV, decibels, white

RATE = 48000


def read(path, rate=RATE):
    samples, own = sf.read(path, always_2d=True)
    return soxr.resample(samples[:, 0], own, rate) if own != rate else samples[:, 0]


def fault(name):
    return read(args.faults / f"{name}.wav")


def clips(*folders, rate=RATE):
    return {p.stem: read(p, rate) for f in folders for p in sorted((args.dev / f).rglob("*.flac"))}


def alone(x, stage, rate=RATE):
    return enhance(x, rate, max_reduction=0, **{stage: True})


def quality(clean, other, rate=RATE):
    return pesq(16000, *(soxr.resample(x, rate, 16000) for x in (clean, other)))


def sdr(clean, other):
    return min(99, -decibels(other - clean + 1e-20, clean))


def show(name, *figures):
    print(f"{name:58}", *(f"{figure:7.2f}" for figure in figures), flush=True)


def hum():
    clean = fault("talk-clean")
    show("PESQ: --no-dehum, default")
    for name in "hum", "hum-drift":
        show(name, *(quality(clean, enhance(fault(name), RATE, dehum=d)) for d in (False, None)))
    floor = (fault("talk") - clean) * 10 ** (-6 / 20)  # The same pink noise, at the hum's level.
    show("the same with no hum", quality(clean, enhance(clean + floor, RATE)))
    for name, real in clips("hum").items():
        voice = clean[: len(real)]
        noisy = voice + real * voice.std() / real.std() / 4
        show(name, *(quality(voice, enhance(noisy, RATE, dehum=d)) for d in (False, None)))


def gaps():
    show("PESQ: input, --fill-gaps, denoised, both")
    loss = clips("loss", rate=16000)
    for name, clean, x, rate in (
        ("gaps", fault("talk-clean"), fault("gaps"), RATE),
        ("loss", loss["clean"], loss["lossy"], 16000),
    ):
        denoised = (enhance(x, rate, fill_gaps=fills) for fills in (False, True))
        show(name, *(quality(clean, y, rate) for y in (x, alone(x, "fill_gaps", rate), *denoised)))


def clipping():
    show("SDR: input, --declip")
    for name in "analogue", "wrapped":
        clean, x = fault(f"{name}-clean"), fault(name)
        show(name, sdr(clean, x), sdr(clean, alone(x, "declip")))


def pops():
    clean, x = fault("talk-clean"), fault("pops")
    errors = (bass(y - clean, RATE) for y in (x, alone(x, "depop")))
    show("pops: the error below 150 Hz falls by", decibels(*errors))


def deesser(x, strength):
    raw = ["-f", "f64le", "-ar", str(RATE), "-ac", "1"]
    command = ["ffmpeg", "-v", "error", *raw, "-i", "-", "-af", f"deesser=i={strength}", *raw, "-"]
    return np.frombuffer(subprocess.check_output(command, input=x.tobytes()))


def sibilants():
    clean, x, frame = fault("talk-clean"), fault("harsh"), RATE // 50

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
    clean, x = fault("talk-clean"), fault("dull")
    versions = x, alone(x, "tone"), enhance(x, RATE, tone=True)
    distances = (spectral_distance(y, clean, RATE) for y in versions)
    show("dull: distance of input, --tone, denoised too", *distances)


def undamaged():
    voices = {"talk": fault("talk-clean"), **clips("fullband", "voices")}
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


def speed():
    talk, buzzing = fault("talk"), fault("hum")
    jobs = {
        "default": lambda: enhance(talk, RATE),
        "looking for hum": lambda: without_hum(talk[:, None], RATE),
        "removing it": lambda: without_hum(buzzing[:, None], RATE),
        "podcast": lambda: enhance(talk, RATE, preset="podcast"),
        "podcast without --dehum, --fill-gaps, --depop and --deess": lambda: enhance(
            talk, RATE, preset="podcast", dehum=False, fill_gaps=False, depop=False, deess=False
        ),
    }
    show("CPU milliseconds for a second of audio")
    for name, job in jobs.items():
        times = []
        for _ in range(3):
            began = time.process_time()
            job()
            times.append(time.process_time() - began)
        show(name, 1000 * min(times) * RATE / len(talk))
    command, costs = [args.environment / "bin" / "python", Path(__file__).with_name("peers.py")], []
    with tempfile.TemporaryDirectory() as folder:
        for samples in talk[: 2 * RATE], talk:  # The difference leaves its start-up out.
            sf.write(path := Path(folder, "in.wav"), samples, RATE, "FLOAT")
            costs.append(measure([*command, "deepfilternet3", folder, path]).cpu)
    show("DeepFilterNet3", 1000 * (costs[1] - costs[0]) / (len(talk) / RATE - 2))


if __name__ == "__main__":
    parts = hum, gaps, clipping, pops, sibilants, tone, undamaged, opinion, trim, speed
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("faults", type=Path)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--dev", type=Path, default=DEV)
    parser.add_argument("--environment", type=Path, default=".venv-peers", help="with the peers")
    args = parser.parse_args()
    warnings.simplefilter("ignore", NeuroEKFWarning)
    for part in parts:
        if part.__name__ in args.parts or not args.parts:
            part()
