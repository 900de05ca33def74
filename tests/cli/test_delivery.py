"""What `enhance` promises of the file that it writes: loudness as it decodes, cuts, and tracks."""

from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from numpy.testing import assert_allclose

from neuroekf_cli import enhance
from neuroekf_cli.enhancing.outputs import Output
from neuroekf_cli.io.audio.reader import read_audio
from tests.media import PICTURE, decoded, ffmpeg
from tests.quality.damage import add_clicks
from tests.support import decibels, ebur128, needs_ffmpeg, sample, white

CLEAN, SECOND = sample("clean"), np.zeros(16000)


@needs_ffmpeg
@pytest.mark.parametrize("kind", ["m4a", "opus", "mp3"])
def test_loudness_and_peak_hold_in_a_lossy_file(cli, kind):
    flags = "--max-reduction 0 --loudness -14 --bitrate 32k"
    report = cli.json(f"enhance clean.wav -o out.{kind} {flags}")["files"][0]["stages"]["loudness"]
    loudness, peak = ebur128(f"out.{kind}")
    assert loudness == pytest.approx(-14, abs=0.3) and peak <= -1
    assert [report["lufs_after"], report["true_peak_after"]] == pytest.approx(
        [loudness, peak], abs=0.2
    )


@needs_ffmpeg
def test_a_long_lossy_episode_is_encoded_once_and_keeps_its_loudness(cli, monkeypatch):
    def counted(output, blocks):
        encodings.append(output)
        return deliver(output, blocks)

    deliver, encodings = Output.deliver, []
    monkeypatch.setattr(Output, "deliver", counted)
    sf.write("long.wav", np.tile(sample("clean", 44100), 7), 44100)
    cli("enhance long.wav -o out.mp3 --max-reduction 0 --loudness -16")
    loudness, peak = ebur128("out.mp3")
    assert len(encodings) == 1 and loudness == pytest.approx(-16, abs=0.3) and peak <= -1


def test_more_threads_give_the_same_samples(cli):
    noisy = np.tile(sample("noisy"), 3)
    sf.write("stereo.wav", np.c_[noisy, 0.5 * np.roll(noisy, 9)], 16000)
    for jobs in (1, 3):
        cli(f"enhance stereo.wav -o {jobs}.wav --preset podcast --subtype FLOAT --jobs {jobs}")
    assert_allclose(sf.read("3.wav")[0], sf.read("1.wav")[0], atol=1e-6)


def test_channels_that_are_equal_only_at_first_are_each_mended():
    talk = np.tile(CLEAN, 4)
    late = np.r_[talk[: 3 * len(CLEAN)], add_clicks(CLEAN, 16000, ["burst"])]
    options = {"declick": True, "max_reduction": 0}
    both = enhance(np.c_[talk, late], 16000, **options)
    assert_allclose(both[:, 0], talk, atol=1e-6)
    assert decibels(both[:, 1] - talk, late - talk) < -10


@needs_ffmpeg
def test_chapters_and_moments_follow_both_kinds_of_cut(cli):
    talk = np.r_[*[SECOND] * 3, CLEAN, *[SECOND] * 4, CLEAN, SECOND, SECOND]
    talk[15 * 16000 :][:3000] += white(range(3000), 0.1)
    sf.write("in.wav", talk + white(talk, 1e-3), 16000)
    second = 7 + len(CLEAN) / 16000
    with open("meta.txt", "w") as file:
        file.write(f";FFMETADATA1\n[CHAPTER]\nTIMEBASE=1/1000\nSTART={1000 * second + 1000:.0f}\n")
        file.write("END=20000\ntitle=Two\n")
    ffmpeg("-i in.wav -i meta.txt -map_metadata 1 -b:a 64k in.mp3")
    (record,) = cli.json("enhance in.mp3 -o out.flac --trim --shorten-pauses 1")["files"]
    samples, info = read_audio(Path("out.flac"))
    (lead, pause, tail), lengths = record["cuts"], np.diff(record["cuts"])[:, 0]
    assert lead[0] == 0 and second - 4.5 < pause[0] < pause[1] < second + 0.5
    assert tail[1] == pytest.approx(record["seconds"], abs=0.002)
    assert len(samples) / 16000 == pytest.approx(record["seconds"] - lengths.sum(), abs=0.005)
    assert info.chapters[-1].start == pytest.approx(second + 1 - lengths[:2].sum(), abs=0.01)
    assert record["moments"][0]["start"] == pytest.approx(15 - lengths[:2].sum(), abs=0.5)


@needs_ffmpeg
def test_the_dataset_preset_makes_uniform_clips_of_any_format(cli):
    talk = np.r_[SECOND, SECOND, sample("noisy"), SECOND, SECOND]
    sf.write("in.wav", np.c_[talk, talk / 2], 16000)
    ffmpeg("-i in.wav in.mp3")
    cli("enhance in.mp3 --preset dataset")
    info = sf.info("in.enhanced.wav")
    assert (info.channels, info.subtype) == (1, "PCM_16") and info.duration < 7
    assert ebur128("in.enhanced.wav")[0] == pytest.approx(-23, abs=0.2)
    cli("enhance in.wav --preset dataset --max-reduction 0 -o named.mp3")


@needs_ffmpeg
def test_a_videos_tracks_are_chosen_or_mixed(cli):
    turns = np.r_[CLEAN[:40000], 0 * CLEAN[:40000]], np.r_[0 * CLEAN[:40000], CLEAN[40000:80000]]
    for name, turn in zip("ab", turns, strict=True):
        sf.write(f"{name}.wav", turn + white(turn, 1e-4, ord(name)), 16000)
    ffmpeg(f"{PICTURE} -i a.wav -i b.wav -t 5 -map 0 -map 1 -map 2 -c:a flac in.mkv")
    cli("enhance in.mkv --track 2 --max-reduction 0 -o second.wav")
    assert decibels(turns[1], sf.read("second.wav")[0] - turns[1]) > 40
    cli("enhance in.mkv --track 1 --track 2 --mixdown --max-reduction 0 -o mix.mkv")
    assert np.corrcoef(decoded("mix.mkv")[:80000, 0], CLEAN[:80000])[0, 1] > 0.95
    cli.refuses("enhance in.mkv --track 3", saying="no readable track 3")


def test_a_repair_says_where_it_acted_also_in_a_preview(cli):
    talk = np.tile(CLEAN + white(CLEAN, 1e-3), 4)
    talk[[40000, 330000]] += 0.4
    sf.write("in.wav", np.c_[talk, talk], 16000)
    flags = "--declick --max-reduction 0"
    for more, places in (("--spare 2-3", {20.5}), ("--preview 19-22", {20.5}), ("", {2.5, 20.5})):
        record = cli.json(f"enhance in.wav {flags} {more} --overwrite")["files"][0]
        assert set(record["stages"]["declick"]["places"]) & {2.5, 20.5} == places
