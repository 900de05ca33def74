"""`--split`: the clips, their list, and runs that are resumed."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf

import neuroekf_cli as neuroekf
from neuroekf_cli.enhancing import clips as clips_module
from neuroekf_cli.scoring.loudness import LoudnessMeter
from neuroekf_cli.stages.finish.breaks import best_breaks
from tests.quality.programmes import at, tune
from tests.support import sample, white

RATE = 16000
WORDS = sample("clean")[6400:-6400]
PLAIN = "--max-reduction 0 --jobs 1"


def lecture(name="talk.wav", gains=(1, 0.2, 1), noise=1e-4):
    """Three sentences with pauses of 3, 0.7 and 3 s before them. Returns their times."""
    parts, spans = [], []
    for pause, gain in zip((3, 0.7, 3), gains, strict=True):
        parts += [np.zeros(round(pause * RATE)), gain * WORDS]
        end = sum(map(len, parts)) / RATE
        spans.append((end - len(WORDS) / RATE, end))
    samples = np.concatenate([*parts, np.zeros(2 * RATE)])
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    sf.write(name, samples + white(samples, noise), RATE)
    return np.array(spans)


def listed(folder="clips"):
    """The list's lines, which must name just the clips that are there."""
    lines = list(map(json.loads, Path(folder, "metadata.jsonl").read_text().splitlines()))
    there = {
        path.relative_to(folder).as_posix() for path in Path(folder).rglob("*") if path.is_file()
    }
    assert sorted(line["file_name"] for line in lines) == sorted(there - {"metadata.jsonl"})
    assert not list(Path(folder).rglob(".*"))
    return lines


def test_each_sentence_becomes_a_clip_at_one_loudness(cli):
    spans = lecture(noise=10 ** (-50 / 20))
    assert "3 clips" in cli("enhance talk.wav -o clips --preset dataset --split 8").out
    lines, given = listed(), sf.read("talk.wav")[0]
    assert [line["file_name"] for line in lines] == [f"talk-000{n}.wav" for n in (1, 2, 3)]
    for line, (start, end), gain in zip(lines, spans, (1, 0.2, 1), strict=True):
        assert list(line) == ["file_name", "source", "start", "end", "seconds", "estimated_snr"]
        assert start - 0.5 < line["start"] < start + 0.1 and end - 0.15 < line["end"] < end + 0.5
        clip = sf.read(Path("clips", line["file_name"]), always_2d=True)[0]
        assert len(clip) / RATE == pytest.approx(line["seconds"]) == line["end"] - line["start"]
        assert (
            np.corrcoef(clip[:, 0], given[round(line["start"] * RATE) :][: len(clip)])[0, 1] > 0.95
        )
        meter = LoudnessMeter(RATE, 1)
        meter.add(clip)
        assert meter.loudness() == pytest.approx(-23, abs=0.15) and line["source"] == "talk.wav"
        true_snr = 10 * np.log10(np.mean((gain * WORDS) ** 2)) + 50
        assert line["estimated_snr"] == pytest.approx(true_snr, abs=4)


@pytest.mark.parametrize("limit", [2, 3.3, 7])
def test_talk_without_a_pause_is_broken_where_it_is_quiet(limit):
    talk = np.tile(WORDS, 4)
    clips = neuroekf.split(talk + white(talk, 1e-4), RATE, limit, max_reduction=0)
    assert max(len(clip.samples) for clip in clips) <= limit * RATE
    assert len(clips) <= 2 * np.ceil(len(talk) / RATE / limit)
    assert sum(clip.samples @ clip.samples for clip in clips) > 0.999 * (talk @ talk)
    for clip in clips[1:]:
        around = talk[round(clip.start * RATE) - 80 :][:160]
        assert np.mean(around**2) < np.mean(talk**2) / 30


def test_the_longest_pause_is_preferred_and_no_clip_is_too_long():
    rng = np.random.default_rng(0)
    for _ in range(30):
        power, longest = rng.uniform(0.3, 1, rng.integers(201, 3000)), rng.integers(200, 900)
        edges = np.r_[0, best_breaks(power, longest), len(power)]
        assert 0 < np.diff(edges).min() <= np.diff(edges).max() <= longest
    power = np.ones(1000)
    power[300:315] = power[480:490] = power[620:660] = 1e-6
    (found,) = best_breaks(power, 800)
    assert 630 <= found <= 650


def test_music_is_left_out():
    samples = np.r_[at(tune(6, 1), -2), np.zeros(RATE // 2), at(WORDS, 0)]
    for music in ("auto", "remove"):
        (clip,) = neuroekf.split(samples, RATE, 15, music=music)
        assert 5.8 < clip.start < 6.6 and clip.end > len(samples) / RATE - 0.2


def test_no_speech_gives_no_clips_and_a_warning(cli):
    sf.write("hiss.wav", white(np.empty(3 * RATE), 0.01), RATE)
    outcome = cli("enhance hiss.wav -o clips --preset dataset --split 5")
    assert outcome.messages == ["Warning: hiss.wav: it holds no speech, so it gave no clips."]
    assert not os.listdir("clips") and "hiss.wav -> no clips" in outcome.out
    with pytest.warns(neuroekf.NeuroEKFWarning, match="no clips"):
        assert neuroekf.split(np.zeros(RATE), RATE, 5) == []


def test_what_cannot_be_split_is_refused_at_once(cli):
    for output in ("-o -", "-o one.wav", "-o track.csv", ""):
        cli.refuses(f"enhance noisy.wav --split 5 {output}", saying="needs a folder", status=2)
    for limit in (1.9, 0, "nan"):
        cli.refuses(f"enhance noisy.wav -o c --split {limit}", saying="from 2 to 600", status=2)
    cli.refuses(
        "enhance noisy.wav clean.wav -o c --split 5 --debleed", saying="--mixdown", status=2
    )
    cli.refuses("enhance noisy.wav -o c --split 5 --intro clean.wav", saying="several", status=2)
    Path("c").mkdir()
    Path("c/metadata.jsonl").write_text("my notes\n")
    cli.refuses("enhance noisy.wav -o c --split 5", saying="line 1 names no clip")
    with pytest.raises(neuroekf.NeuroEKFError, match="max_seconds"):
        neuroekf.split(WORDS, RATE, 1)


def test_a_clip_never_replaces_an_input(cli):
    lecture("raw/a.wav")
    lecture("raw/a-0002.wav")
    before = Path("raw/a-0002.wav").read_bytes()
    outcome = cli.run(f"enhance raw/a.wav raw/a-0002.wav -o raw --split 8 --overwrite {PLAIN}")
    assert outcome.status == 1 and "also an input" in outcome.messages[-1]
    assert Path("raw/a-0002.wav").read_bytes() == before


def test_a_folder_is_resumed_and_replaced_without_stale_lines(cli):
    lecture("raw/a.wav")
    lecture("raw/monday/b.flac")
    cli("enhance raw -o clips --split 8 --max-reduction 0 --jobs 2")
    assert len(listed()) == 6 and "monday/b-0003.wav" in [line["file_name"] for line in listed()]
    assert cli.run(f"enhance raw -o clips --split 8 {PLAIN}").status == 1
    lecture("raw/c.wav")
    assert cli.json(f"enhance raw -o clips --split 8 --skip-existing {PLAIN}")["skipped"] == 2
    assert len(listed()) == 9
    cli(f"enhance raw/a.wav -o clips --split 30 --overwrite {PLAIN}")
    assert len(listed()) == 8
    os.utime("raw/c.wav", (2e9, 2e9))
    assert cli.json(f"enhance raw -o clips --split 30 --update {PLAIN}")["ok"] == 1
    assert len(listed()) == 7


def test_a_kill_at_any_step_leaves_no_input_half_listed(cli, monkeypatch):
    """The folder is looked at before each file appears or goes, as a kill there would leave it."""
    lecture("raw/a.wav")
    lecture("raw/b.wav")
    cli(f"enhance raw -o clips --split 8 {PLAIN}")
    whole, looks = {len(listed()) // 2, 0}, []

    def looking(act):
        def look(path, *arguments, **more):
            lines = list(map(json.loads, Path("clips/metadata.jsonl").read_text().splitlines()))
            for line in lines:
                assert sf.info(Path("clips", line["file_name"])).duration == line["seconds"]
            looks.extend(
                sum(name in line["source"] for line in lines) for name in ("a.wav", "b.wav")
            )
            return act(path, *arguments, **more)

        return look

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", looking(Path.replace))
        patch.setattr(Path, "unlink", looking(Path.unlink))
        cli(f"enhance raw -o clips --split 30 --overwrite {PLAIN}")
    assert set(looks) == whole | {len(listed()) // 2}

    with monkeypatch.context() as patch:  # The clips are there, and their lines are not.
        patch.setattr(clips_module.ClipList, "_rewrite", lambda *_: None)
        cli(f"enhance raw -o more --split 4 {PLAIN}")
    assert cli.json(f"enhance raw -o more --split 8 --skip-existing {PLAIN}")["ok"] == 2
    assert len(listed("more")) == 6


def test_a_file_through_python_gives_the_arrays_clips(cli):
    lecture()
    options = {"shorten_pauses": 0.3, "loudness": -20, "max_reduction": 0}
    record = neuroekf.enhance_file("talk.wav", "clips", split=12, format="flac", **options)
    assert record["clips"] == listed()
    clips = neuroekf.split(sf.read("talk.wav")[0], RATE, 12, **options)
    for clip, line in zip(clips, listed(), strict=True):
        assert (clip.start, clip.end) == pytest.approx((line["start"], line["end"]))
        assert sf.read(Path("clips", line["file_name"]))[0] == pytest.approx(clip.samples, abs=1e-4)
