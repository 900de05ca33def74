"""The quality figures of the docs, from the development recordings.

Usage: python -m benchmarks.figures [default] [methods] [cancellers] [words]

`words` runs only when named. It needs `pip install transformers jiwer`, and fetches Whisper.
"""

import sys

import numpy as np

from benchmarks.recogniser import transcribe, word_errors
from neuroekf_cli import enhance, identify
from neuroekf_cli.stages.registry import METHODS
from tests import speex
from tests.quality import scenes
from tests.quality.scenes import denoiser, mean_scores, pairs
from tests.support import DEV, snr_gain

SETS = ("vbdemand", "dns2020")


def show(label, *values):
    print(f"{label:44}", *(np.round(value, 3) for value in values), flush=True)


def spread(values):
    return np.array([values.mean(), values.min(), values.max()])


def default():
    print("PESQ, STOI, SI-SDR; for levels in dB: mean, least, most")
    ways = {
        "default": denoiser(),
        "guide as a mask": denoiser(settings={"filter": "mask"}),
        "at -40 dB in 16 bits": lambda x: enhance(np.round(x * 327.68) / 327.68, 16000),
        "at 48 kHz": scenes.at_48_khz,
    }
    for name, some in zip(SETS, (pairs("vbdemand")[::5], pairs("dns2020")[::2]), strict=True):
        for label, process in ways.items():
            show(f"{name}: {label}", mean_scores(some, process))
        show(f"{name}: clean in, PESQ and level", *map(spread, scenes.clean_speech(some).T))
        show(f"{name}: answer 18 dB quieter", spread(scenes.second_talker(some, 18, False)))
        show(f"{name}: distant answer", spread(scenes.second_talker(some, 10, True)))
        show(f"{name}: bass", spread(scenes.bass(some)))
    for snr in (100, 30, 15):
        show(f"treble at {snr} dB SNR", spread(scenes.treble(snr)))
    for kind in ("babble", "car", "street"):
        show(f"telephone, {kind}: gains", scenes.telephone(pairs("vbdemand")[::5], kind))


def methods():
    print("SNR gain on each thesis clip; PESQ, STOI, SI-SDR on vbdemand")
    clips = [scenes.thesis_clip(*clip) for clip in scenes.THESIS_CLIPS]
    show(
        "nar-ekf with a model",
        [snr_gain(c, y, enhance(y, 8000, model=identify(c, 8000))) for c, y in clips],
    )
    for method in METHODS:
        gains = [snr_gain(c, y, enhance(y, 8000, method=method)) for c, y in clips]
        show(method, gains, mean_scores(pairs("vbdemand"), denoiser(method=method)))


def cancellers():
    for snr in (0, 10):
        show(f"noise through a room, {snr} dB SNR", scenes.room_noise(snr))
    show("echo: ours", *scenes.echo(scenes.cancel))
    for taps in (2048, 4096) if speex.LIBRARY else ():
        show(
            f"echo: Speex, {taps} taps",
            *scenes.echo(lambda d, x, n=taps: speex.cancel_echo(d, x, 16000, n)),
        )


def words():
    ways = {
        "noisy": lambda x: x,
        "default": denoiser(),
        "--max-reduction 12": denoiser(max_reduction=12),
        "--max-reduction 6": denoiser(max_reduction=6),
    }
    for name in SETS:
        truth = transcribe([clean for clean, _ in pairs(name)])
        print(f"{name}: {sum(len(text.split()) for text in truth)} words")
        for label, process in ways.items():
            heard = transcribe([process(noisy) for _, noisy in pairs(name)])
            show(f"{name}: word error rate in %, {label}", word_errors(truth, heard))


if __name__ == "__main__":
    if not DEV.is_dir():
        sys.exit(f"These figures need the development recordings in {DEV}.")
    parts = {part.__name__: part for part in (default, methods, cancellers, words)}
    for name in sys.argv[1:] or ("default", "methods", "cancellers"):
        parts[name]()
