"""Of live-ekf: python -m benchmarks.live [frames] [streams] [lasting] [start] [filter]"""

import mmap
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks.figures import SETS, show
from neuroekf_cli import Stream, enhance
from tests.quality.scenes import RATE, denoiser, mean_scores, pairs, scores
from tests.support import DEV, decibels, sample

LIVE = {"method": "live-ekf"}
FRAME = 768  # Samples at 48 kHz.


def frame_times(stream, samples):
    """CPU ms for each frame."""
    costs = []
    for block in samples.reshape(-1, FRAME):
        began = time.thread_time()
        stream.process(block)
        costs.append(1e3 * (time.thread_time() - began))
    return costs


def frames():
    noisy = np.tile(sample("noisy", 48000), 11)[: 4000 * FRAME]
    costs = frame_times(Stream(48000, **LIVE), noisy)
    show("CPU ms for 16 ms: median, 999 in 1,000", np.percentile(costs, [50, 99.9]))


def streams(count=50):
    def megabytes():
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE / 1e6

    def started():
        stream = Stream(48000, echo=True, level=True)
        for block in np.split(sample("noisy", 48000)[:144000], 150):
            stream.process(block, reference=block[::-1])
        return stream

    running, before = [started()], megabytes()
    running += [started() for _ in range(count - 1)]
    show("MB for each further stream, with echo and level", (megabytes() - before) / (count - 1))


def lasting(minutes=60):
    """The same clip at a stream's start, after minutes of others, and after digital silence."""
    (clean, noisy), *others = pairs("dns2020")
    between = np.resize(np.concatenate([x for _, x in others]), minutes * 60 * RATE)
    out = enhance(
        np.r_[noisy, noisy, between, noisy, noisy, np.zeros(20 * RATE), noisy], RATE, **LIVE
    )
    size = len(clean)
    starts = {"first": 0, "second": size, "late": 3 * size + len(between), "after silence": -size}
    for label, start in starts.items():
        show(f"a clip heard {label}", scores(clean, out[start:][:size]))


def start():
    falls = []
    for clean, noisy in pairs("dns2020"):
        noise = (noisy - clean)[:RATE]
        parts = (np.split(x, 4) for x in (noise, enhance(noise, RATE, **LIVE)))
        falls.append([decibels(*pair) for pair in zip(*parts, strict=True)])
    show("noise alone, in each quarter of the first second: median fall", np.median(falls, 0))
    show("… and the least", np.min(falls, 0))


def filter():
    for name, step in zip(SETS, (4, 3), strict=True):
        for kind in ("ekf", "mask"):
            process = denoiser(settings={"filter": kind}, **LIVE)
            show(f"{name}, one file in {step}: {kind}", mean_scores(pairs(name)[::step], process))


if __name__ == "__main__":
    if not DEV.is_dir():
        sys.exit(f"These figures need the development recordings in {DEV}.")
    parts = {part.__name__: part for part in (frames, streams, lasting, start, filter)}
    for name in sys.argv[1:] or parts:
        parts[name]()
