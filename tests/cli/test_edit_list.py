"""`--edit-list`, as OpenTimelineIO and Audacity read it."""

from pathlib import Path

import numpy as np
import pytest
import soundfile as sf

from neuroekf_cli.dsp.time_map import TimeMap
from neuroekf_cli.enhancing import edit_list
from neuroekf_cli.io.audio.formats import AudioInfo
from tests.media import ffmpeg
from tests.support import needs, needs_ffmpeg, sample, white

RATE = 16000
CUTTING = "--trim --shorten-pauses 0.5 --max-reduction 0"
KINDS = pytest.mark.parametrize("kind", ["otio", "edl", "xml"])


def talk(name="talk.wav"):
    pause, words = np.zeros(3 * RATE), sample("clean")[6400:48000]
    samples = np.r_[pause, words, pause, words, pause]
    sf.write(name, samples + white(samples, 1e-4), RATE)
    return len(samples) / RATE


def read(path, rate):
    """For each track, each clip's start and end in its file, and its start in the timeline."""
    import opentimelineio as otio

    timeline = otio.adapters.read_from_file(
        str(path), **({"rate": rate} if "edl" in str(path) else {})
    )
    tracks = []
    for track in timeline.tracks:
        rows = [
            (
                c.source_range.start_time,
                c.source_range.end_time_exclusive(),
                c.range_in_parent().start_time,
            )
            for c in track.find_clips()
        ]
        tracks.append(np.array([[time.to_seconds() for time in row] for row in rows]))
    return timeline, tracks


@needs("opentimelineio")
@needs_ffmpeg
@KINDS
def test_it_refers_to_the_original_at_its_rate_and_time_code(cli, kind):
    name, rate = "my talk & <more>.mp4", 30000 / 1001
    picture = f"-f lavfi -i testsrc2=s=64x64:r=30000/1001:d={talk()}"
    ffmpeg(f"{picture} -i talk.wav -pix_fmt yuv420p -timecode 01:00:00:00 '{name}'")
    (record,) = cli.json(f"enhance '{name}' {CUTTING} --edit-list cuts.{kind}")["files"]
    time_map = TimeMap(cuts=record["cuts"])
    kept = np.array(time_map.kept(record["seconds"]))
    timeline, tracks = read(f"cuts.{kind}", rate)
    assert [track.kind for track in timeline.tracks] == ["Video", "Audio"] and len(kept) == 2
    for rows in tracks:
        assert rows[:, :2] - 3600 * 30 / rate == pytest.approx(kept, abs=1 / rate)
        assert rows[:, 2] == pytest.approx(time_map.to_output(kept[:, 0]), abs=1 / rate)
    for clip in timeline.find_clips():
        assert clip.media_reference.target_url == Path(name).absolute().as_uri()
        assert clip.source_range.start_time.rate == pytest.approx(rate)


@needs("opentimelineio")
@KINDS
def test_rounding_does_not_add_up_over_many_cuts(tmp_path, kind):
    starts = np.arange(1, 301) + np.random.default_rng(0).uniform(0, 0.3, 300)
    time_map = TimeMap(cuts=list(zip(starts.tolist(), (starts + 0.31).tolist(), strict=True)))
    original = edit_list.Original(AudioInfo(48000, 2, path=tmp_path / "line\nbreak.wav"), 0, 302)
    moment = {"start": 0.5, "end": 0.9, "voice_like": True}
    edit_list.write(tmp_path / f"cuts.{kind}", edit_list.Edits([original], time_map, [], [moment]))
    timeline, (rows, *_) = read(tmp_path / f"cuts.{kind}", 24)
    kept = np.array(time_map.kept(302))
    assert rows == pytest.approx(np.c_[kept, time_map.to_output(kept[:, 0])], abs=1.5 / 24)
    assert rows[:, [0, 2]] == pytest.approx(
        np.c_[kept[:, 0], time_map.to_output(kept[:, 0])], abs=0.51 / 24
    )
    assert {track.kind for track in timeline.tracks} == {"Audio"}
    (marker,) = timeline.find_clips()[0].markers
    assert "voice" in marker.name.lower()


@needs("opentimelineio")
def test_a_mix_has_a_track_for_each_input_and_a_gap_for_its_intro(cli):
    talk()
    flags = "--mixdown --intro noisy.wav --max-reduction 0 -o mix.wav"
    (record,) = cli.json(f"enhance clean.wav loudspeaker.wav {flags} --edit-list a.otio")["files"]
    lead = record["stages"]["intro"]["seconds"]
    for name, (row,) in zip(("clean.wav", "loudspeaker.wav"), read("a.otio", None)[1], strict=True):
        assert row == pytest.approx([0, sf.info(name).duration, lead], abs=1e-3) and lead > 2


def test_audacitys_labels_have_the_cuts_and_the_clips(cli):
    talk("a\tb.wav")
    (record,) = cli.json("enhance 'a\tb.wav' -o clips --split 5 --edit-list labels.txt")["files"]
    rows = [line.split("\t") for line in Path("labels.txt").read_text().splitlines()]
    spans = {text: [] for *_, text in rows}
    for start, end, text in rows:
        spans[text].append([float(start), float(end)])
    assert spans["cut"] == record["cuts"]
    assert spans["a b-0002.wav"] == [[record["clips"][1][edge] for edge in ("start", "end")]]


def test_what_cannot_be_listed_is_refused(cli):
    cli.refuses("enhance noisy.wav --edit-list cuts.aaf", saying=".otio, .edl or .xml", status=2)
    cli.refuses("enhance noisy.wav clean.wav --edit-list a.txt", saying="single input", status=2)
    Path("cuts.txt").touch()
    cli.refuses("enhance noisy.wav --edit-list cuts.txt", saying="exists already")
