"""Times every command and preset, beside DeepFilterNet3 and beside decoding and encoding alone.

Usage: python -m benchmarks.speed [--seconds 5 1200] [--only WORD] [FOLDER]

Each time is that of a whole process at 48 kHz, as a share of DeepFilterNet3's CPU time for one
channel of the same recording. FOLDER holds mono recordings, which are joined to that length.
The jobs with the worst share come first.
"""

import argparse
import compileall
import shlex
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile as sf
from scipy.signal import lfilter
from tqdm import tqdm

from benchmarks.denoisers import SCRIPT, TIMED_RATE, inputs, install, looped
from neuroekf_cli.stages.registry import PRESETS
from tests.measure import measure
from tests.support import DEV, NEUROEKF, ROOT, SAMPLES

READ = "import neuroekf_cli as n, soundfile as sf; x, rate = sf.read('mono.wav'); "


class Job(NamedTuple):
    command: str
    cores: int = 1  # On more than one, it is timed by the clock.
    tracks: int = 1


def enhance(flags, **how):
    return Job(f"enhance {flags} --overwrite", **how)


JOBS = {
    "default, mono WAV": enhance("mono.wav"),
    "default, stereo WAV": enhance("stereo.wav"),
    "default, video": enhance("video.mp4"),
    **{f"{name}, mono WAV": enhance(f"mono.wav --preset {name}") for name in PRESETS},
    "podcast, stereo MP3 to MP3": enhance("stereo.mp3 --preset podcast"),
    "podcast, stereo MP3 to M4A": enhance("stereo.mp3 --preset podcast --format m4a"),
    "podcast, stereo MP3 to MP3, two cores": enhance("stereo.mp3 --preset podcast", cores=2),
    "podcast, video with cuts": enhance("video.mp4 --preset podcast --trim --shorten-pauses 0.5"),
    "podcast --mixdown, each of three tracks": enhance(
        "a.wav b.wav c.wav --mixdown --preset podcast -o mix.wav", tracks=3
    ),
    "dataset --split 15": enhance("mono.wav --preset dataset --split 15 -o clips"),
    "default, telephone": enhance("telephone.wav"),
    "default --extend, telephone": enhance("telephone.wav --extend"),
    "live-ekf": enhance("mono.wav --method live-ekf"),
    "lsa": enhance("mono.wav --method lsa"),
    "decoding and encoding alone, stereo MP3": enhance(
        "stereo.mp3 --max-reduction 0 --music remove"
    ),
    "evaluate --no-dnsmos": Job("evaluate --enhanced mono.wav --no-dnsmos"),
    "mix": Job("mix mono.wav --snr 5 -o mixed.wav --overwrite"),
    "lms": Job("lms mono.wav --reference a.wav -o lms.wav --overwrite"),
    "wiener": Job("wiener mono.wav --noise a.wav -o wiener.wav --overwrite"),
    "compare, two methods": Job("compare mono.wav --method lsa,wiener --overwrite"),
    "identify": Job("identify mono.wav -o model.npz --overwrite"),
    "kalman": Job("kalman mono.wav --model level -o kalman.wav --overwrite"),
    "Python: enhance": Job(READ + "n.enhance(x, rate)"),
    "Python: enhance, podcast": Job(READ + "n.enhance(x, rate, preset='podcast')"),
    "Python: split": Job(READ + "n.split(x, rate, 15)"),
    "Python: evaluate": Job(READ + "n.evaluate(None, x, rate, dnsmos=False)"),
}


def make_inputs(folder, seconds):
    """The second channel is another microphone's view, and the tracks take turns of 5 s."""
    x = looped(inputs(folder), seconds * TIMED_RATE)
    x *= 0.7 / np.abs(x).max()
    sf.write("mono.wav", x, TIMED_RATE)
    sf.write("stereo.wav", np.c_[x, lfilter([0.6, 0.2], 1, np.roll(x, 20))], TIMED_RATE)
    turn = np.arange(len(x)) // (min(5, seconds / 3) * TIMED_RATE) % 3
    for number, name in enumerate("abc"):
        sf.write(f"{name}.wav", np.where(turn == number, x, 0.1 * np.roll(x, 150)), TIMED_RATE)
    for flags in (
        "-i stereo.wav -b:a 192k stereo.mp3",
        "-i mono.wav -af highpass=300,aresample=8000,aresample=48000 telephone.wav",
        "-f lavfi -i testsrc2=s=320x180:r=10 -i stereo.wav -shortest -preset ultrafast video.mp4",
    ):
        subprocess.run(["ffmpeg", "-v", "error", "-y", *flags.split()], check=True)


def run(job):
    words = (
        [sys.executable, "-c", job.command]
        if READ in job.command
        else NEUROEKF + shlex.split(job.command)
    )
    return measure(words, job.cores)


def compare(jobs, folder, seconds, peer):
    make_inputs(folder, seconds)
    Path("peer").mkdir(exist_ok=True)
    theirs, costs = [], {}
    for number, (name, job) in enumerate(tqdm(jobs.items(), f"{seconds} s", leave=False)):
        if number % 10 == 0:  # The machine's speed drifts.
            theirs.append(measure([peer, SCRIPT, "deepfilternet3", "peer", "mono.wav"]).cpu)
        costs[name] = run(job)
    unit = float(np.median(theirs))
    print(
        f"\n{seconds} s, for which DeepFilterNet3 takes", *(f"{cpu:.1f}" for cpu in theirs), "CPU s"
    )
    shares = {
        name: (cost.wall if jobs[name].cores > 1 else cost.cpu) / jobs[name].tracks / unit
        for name, cost in costs.items()
    }
    for name in sorted(shares, key=shares.get, reverse=True):
        print(f"{name:42} {shares[name]:5.2f} {costs[name].megabytes:6.0f} MB", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=DEV / "real48")
    parser.add_argument("--environment", type=Path, default=ROOT / ".venv-peers")
    parser.add_argument("--seconds", type=int, nargs="+", default=[5, 1200])
    parser.add_argument(
        "--only", action="append", default=[], help="the jobs with this in their name"
    )
    given = parser.parse_args()
    chosen = {name: job for name, job in JOBS.items() if any(w in name for w in given.only or [""])}
    recordings, python = given.folder.absolute(), install(given.environment.absolute())
    compileall.compile_dir(ROOT / "neuroekf_cli", quiet=1)  # As pip did for the peer.
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        if not recordings.is_dir():
            (recordings := Path("sample")).mkdir()
            (recordings / "noisy.wav").symlink_to(SAMPLES / "noisy.wav")
        make_inputs(recordings, 5)
        for each in chosen.values():  # The kernels are compiled.
            run(each)
        for length in given.seconds:
            compare(chosen, recordings, length, python)
