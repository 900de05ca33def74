"""Signals and paths that many tests use."""

import importlib.util
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
import soxr

from neuroekf_cli.stages.options import Options
from neuroekf_cli.stages.protocol import Format
from neuroekf_cli.stages.recording import Recording, Source
from neuroekf_cli.stages.runner import Pipeline

ROOT = Path(__file__).resolve().parents[1]
SAMPLES, SHARED = ROOT / "samples", ROOT.parent / "shared"
DEV = SHARED / "data" / "dev"
NEUROEKF = [sys.executable, "-m", "neuroekf_cli"]

needs_shared = pytest.mark.skipif(not DEV.is_dir(), reason="the recordings in ../shared are absent")
needs_ffmpeg = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not on the PATH")
posix = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals or limits")


def needs(module):
    return pytest.mark.skipif(
        not importlib.util.find_spec(module), reason=f"{module} is not installed"
    )


@cache
def sample(name, rate=16000):
    samples = sf.read(SAMPLES / f"{name}.wav")[0]
    samples = samples if rate == 16000 else soxr.resample(samples, 16000, rate)
    samples.flags.writeable = False
    return samples


def white(like, scale, seed=0):
    return np.random.default_rng(seed).normal(0, scale, np.shape(like))


def decibels(signal, reference):
    return 10 * np.log10(
        (np.sum(np.square(signal)) + 1e-320) / (np.sum(np.square(reference)) + 1e-300)
    )


def snr_gain(clean, noisy, enhanced):
    return decibels(noisy - clean, enhanced - clean)


def ebur128(path):
    """The integrated loudness and the true peak, by ffmpeg."""
    command = ["ffmpeg", "-nostats", "-i", path, "-af", "ebur128=peak=true", "-f", "null", "-"]
    summary = subprocess.run(command, capture_output=True, text=True).stderr.split("Summary:")[-1]
    return [float(re.search(rf"{key}: +(\S+)", summary)[1]) for key in ("I", "Peak")]


def pipeline_for(rate, channels, preview=None, **options):
    """One whose `chain` takes any audio."""
    checked = replace(Options.checked(**options), preview=preview)
    return Pipeline(checked, Recording(checked, Source("", Format(rate, channels))), guarded=False)
