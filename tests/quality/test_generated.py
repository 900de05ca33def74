"""What must hold of any run, on whole recordings and options that are drawn at random.

`SEEDS=0-2000 pytest tests/quality/test_generated.py` runs more of them.
"""

import os
import re
import threading
import warnings
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from numpy.testing import assert_allclose

from neuroekf_cli import enhance
from neuroekf_cli.dsp.time_map import TimeMap
from neuroekf_cli.review import sentences
from neuroekf_cli.scoring.loudness import LoudnessMeter
from neuroekf_cli.stages.options import Options
from neuroekf_cli.stages.registry import FINISHING, STEPS
from tests.quality.generator import drawn

ONCE_FAILED = (80, 166, 208, 337, 397, 527, 542, 683, 703, 990, 1178, 1455, 1791)
if "SEEDS" in os.environ:
    SEEDS = range(*map(int, os.environ["SEEDS"].split("-")))
else:
    SEEDS = sorted({*range(24), *ONCE_FAILED})


def flags(options):
    words = []
    for name, value in options.items():
        flag = name.replace("_", "-")
        if name in ("intro", "outro"):
            words.append(f"--{name}=jingle.wav")
        elif name == "spare":
            words += [f"--spare={start:g}-{end:g}" for start, end in value]
        elif value is False:
            words.append(f"--no-{flag}")
        elif value is not True:
            words.append(f"--{flag}={value}")
        elif name in STEPS and STEPS[name].value:
            words.append(f"--{flag}={STEPS[name].value.default}")
        else:
            words.append(f"--{flag}")
    return " ".join([*words, "--subtype FLOAT --jobs 1"])


def db(power):
    return 10 * np.log10(power + 1e-30)


class Run:
    def __init__(self, cli, case):
        self.case, jingles = case, {"intro", "outro"} & case.options.keys()
        self.options = Options.checked(
            **{k: v for k, v in case.options.items() if k not in jingles}
        )
        for name in jingles:
            sf.write("jingle.wav", case.options[name], case.rate, "FLOAT")
        self.names = [f"in{number}.wav" for number in range(len(case.tracks))]
        for name, track in zip(self.names, case.tracks, strict=True):
            sf.write(name, track, case.rate, "FLOAT")
        self.plain, self.rate = len(case.tracks) == 1, max(case.rate, self.options.least_rate)
        where = "out/" if self.options.debleed or self.options.splits else "out.wav"
        where += " --removed removed.wav" if self.plain else ""
        where += " --edit-list labels.txt"
        command = f"enhance {' '.join(self.names)} -o {where} {flags(case.options)}"
        (self.record,) = cli.json(command)["files"]
        paths = self.record.get("outputs", ["out.wav"])
        if self.options.splits:
            self.clips = [
                sf.read(f"out/{clip['file_name']}", always_2d=True)[0]
                for clip in self.record["clips"]
            ]
            self.outputs = [np.concatenate(self.clips)]
        else:
            self.outputs = [sf.read(path, always_2d=True)[0] for path in paths]
        self.added = {name: self.record["stages"][name]["seconds"] for name in jingles}
        self.time_map = TimeMap(cuts=self.record["cuts"], lead=self.added.get("intro", 0))
        self.relevelled = bool(self.options.among(FINISHING) or self.options.mixdown or jingles)

    def output_power(self, start, end, track=0):
        """Summed over the channels, so that a talker counts the same in mono and in stereo."""
        output = self.outputs[track if self.options.debleed else 0]
        first, last = (round(self.time_map.to_output(t) * self.rate) for t in (start, end))
        part = output[first:last]
        return np.sum(part**2) / max(1, len(part)) / (output.shape[1] if self.plain else 1)

    def input_power(self, start, end):
        span = slice(round(start * self.case.rate), round(end * self.case.rate))
        return sum(np.mean(track[span] ** 2) for track in self.case.tracks)

    def pauses(self):
        """Half seconds that lie well away from people, music and what is spared."""
        busy = [(turn.start, turn.end) for turn in self.case.turns]
        busy += [*self.case.music, *self.options.spare, *self.record["cuts"]]
        if self.added:
            busy += [(0, self.case.turns[0].start + 4), (self.case.turns[-1].end - 4, np.inf)]
        for start in np.arange(0, self.case.seconds - 0.5, 0.5):
            if all(start > end + 0.7 or start + 1.2 < first for first, end in busy):
                yield start, start + 0.5


def check_length(run):
    cut = sum(end - start for start, end in run.record["cuts"])
    cut -= sum(run.added.values())
    for clip in run.clips if run.options.splits else ():
        assert len(clip) <= run.case.options["split"] * run.rate
    for output in run.outputs:
        assert np.isfinite(output).all()
        seconds = len(output) / run.rate
        assert seconds == pytest.approx(
            run.case.seconds - cut, abs=0.002 * len(run.record["cuts"]) + 1e-4
        )
        assert seconds == pytest.approx(run.record["output_seconds"])


def may_go(run, turn):
    """What the manual says that the user's flags take."""
    if run.options.splits and not turn.words:
        return True  # A clip holds words.
    loudest = max(earlier.power for earlier in run.case.turns if earlier.start <= turn.start)
    is_live = run.options.method.name == "live-ekf"
    return is_live and run.options.isolate and db(turn.power) < db(loudest) - 8


def check_turns(run):
    """Each is whole, and at its own level unless the level was to be changed."""
    levels = [db(run.output_power(t.start, t.end, t.track)) for t in run.case.turns]
    gains = [level - db(turn.power) for level, turn in zip(levels, run.case.turns, strict=True)]
    for turn, level, gain in zip(run.case.turns, levels, gains, strict=True):
        if may_go(run, turn):
            continue
        cut = turn.end - turn.start - np.ptp(run.time_map.to_output(np.array(turn[1:3])))
        assert cut < (1 if run.options.splits else 0.1), turn  # A sentence pauses for up to 1 s.
        if run.options.levels:
            assert level > max(levels) - 20, turn
        elif run.relevelled:
            assert gain > np.median(gains) - 15, turn
        else:
            assert gain > -8, turn


def check_nothing_else_is_raised(run):
    voice_in = max(turn.power for turn in run.case.turns)
    voice = max(run.output_power(t.start, t.end, t.track) for t in run.case.turns)
    for pause in run.pauses():
        under_before = db(voice_in) - db(run.input_power(*pause))
        for track in range(len(run.outputs)):
            under = db(voice) - db(run.output_power(*pause, track))
            assert under > min(15, under_before - 6), pause


def check_what_was_removed(run):
    if run.plain and not run.relevelled:
        removed, given = sf.read("removed.wav", always_2d=True)[0], run.case.tracks[0]
        assert_allclose(run.outputs[0] + removed, given[:, : removed.shape[1]], atol=1e-5)


def check_the_account(run):
    record, lines = run.record, list(sentences.outcomes(run.record))
    assert not any(re.match(r"0(\.0)? |1 \w+s ", line) for line in lines), lines
    if loudness := record["stages"].get("loudness"):
        found = []
        for whole in run.clips if run.options.splits else [np.hstack(run.outputs)]:
            meter = LoudnessMeter(run.rate, whole.shape[1])
            meter.add(whole)
            found.append(meter.loudness())
        assert np.median([lufs for lufs in found if lufs]) == pytest.approx(
            loudness["lufs_after"], abs=0.1
        )
    labels = [line.split("\t") for line in Path("labels.txt").read_text().splitlines()]
    assert [[float(start), float(end)] for start, end, text in labels if text == "cut"] == record[
        "cuts"
    ]
    if not run.plain:
        return
    removed = sf.read("removed.wav")[0]
    for name, report in record["stages"].items():
        if name in STEPS and name not in FINISHING and STEPS[name].happened(report):
            assert removed.any(), name
        for second in map(int, report.get("places", ())):
            assert removed[second * run.case.rate :][: run.case.rate].any(), (name, second)
    scene, pauses = record["scene"], [p for p in run.pauses() if run.input_power(*p) > 1e-12]
    if scene and scene["noise_before"] is not None and len(pauses) > 3 and not run.relevelled:
        falls = [db(run.input_power(*pause)) - db(run.output_power(*pause)) for pause in pauses]
        assert scene["noise_before"] - scene["noise_after"] < max(falls) + 3


def check_an_array_and_a_pipe_agree(run, cli):
    given = run.case.tracks[0] if run.plain else run.case.tracks
    with warnings.catch_warnings(action="ignore"):
        arrays = enhance(given, run.case.rate, **run.case.options)
    for array, output in zip(arrays if run.options.debleed else [arrays], run.outputs, strict=True):
        assert_allclose(array.reshape(output.shape), output, atol=1e-5)
    if run.plain and hasattr(os, "mkfifo") and not run.options.splits:
        os.mkfifo("pipe")
        feeder = threading.Thread(
            target=Path("pipe").write_bytes, args=[Path("in0.wav").read_bytes()]
        )
        feeder.start()
        cli(f"enhance pipe -o piped.wav {flags(run.case.options)}")
        feeder.join()
        assert_allclose(sf.read("piped.wav", always_2d=True)[0], run.outputs[0], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_a_drawn_recording_with_drawn_options(cli, seed):
    run = Run(cli, drawn(seed))
    check_length(run)
    check_turns(run)
    check_nothing_else_is_raised(run)
    check_what_was_removed(run)
    check_the_account(run)
    if seed % 5 == 0:
        check_an_array_and_a_pipe_agree(run, cli)
