"""An intro, an outro and a music track stay out of the way of the words."""

from pathlib import Path

import av
import numpy as np
import pytest
import soundfile as sf

from neuroekf_cli import NeuroEKFError, enhance
from neuroekf_cli.scoring.loudness import LoudnessMeter
from tests.media import ffmpeg, read
from tests.quality.programmes import RATE, at, silence, tune
from tests.support import needs_ffmpeg, sample

WORDS = at(sample("clean")[6400:-6400], 0)
THEME = at(tune(9, 3), 6)


def loudness(samples):
    meter = LoudnessMeter(RATE, samples.reshape(len(samples), -1).shape[1])
    meter.add(samples.reshape(len(samples), -1))
    return meter.loudness(40) - 40


def part(samples, start, end):
    return samples[round(start * RATE) : round(end * RATE)]


@pytest.mark.parametrize(("pause", "first_db"), [(0.3, 0), (2, -12), (20, 0)])
def test_the_music_runs_under_the_first_and_last_words(cli, pause, first_db):
    talk = np.r_[silence(pause), at(WORDS, first_db), silence(1), WORDS, silence(pause)]
    sf.write("talk.wav", talk, RATE, "FLOAT")
    sf.write("theme.wav", np.r_[THEME, silence(3)], RATE, "FLOAT")
    flags = "--intro theme.wav --outro theme.wav --max-reduction 0 -o out.wav"
    (record,) = cli.json(f"enhance talk.wav {flags}")["files"]
    music, lead = sf.read("out.wav")[0], record["stages"]["intro"]["seconds"]
    cut = sum(end for start, end in record["cuts"] if not start)
    spoken = talk[round(cut * RATE) : len(talk) - round(pause * RATE)]
    music[round(lead * RATE) :][: len(spoken)] -= spoken
    first, last = lead + pause - cut, lead + len(spoken) / RATE
    assert first == pytest.approx(6, abs=0.3) and len(music) / RATE == record["output_seconds"]
    assert len(music) / RATE == pytest.approx(last + 9, abs=0.4)

    alone = part(music, 0.1, first - 1.2)
    assert np.corrcoef(alone, part(THEME, 0.1, first - 1.2))[0, 1] > 0.9999
    for played in (alone, part(music, last + 1.2, last + 6)):
        assert -7 < loudness(played) - loudness(spoken) <= 0
    for start, words in ((first, at(WORDS, first_db)), (last - 1.5, WORDS)):
        assert 15 < loudness(words) - loudness(part(music, start, start + 1.5)) < 35
    assert np.abs(part(music, first + 3.4, last - 3.4)).max() < 1e-6


def test_a_stereo_theme_makes_a_mix_stereo_and_the_loudness_holds():
    theme = np.c_[THEME, np.roll(THEME, 500)]
    tracks = [np.r_[WORDS, 0 * WORDS], np.r_[0 * WORDS, WORDS[::-1]]]
    options = {"intro": theme, "max_reduction": 0, "loudness": -16}
    mix = enhance(tracks, RATE, mixdown=True, **options)
    assert mix.shape[1] == 2 and loudness(mix) == pytest.approx(-16, abs=0.2)
    assert enhance(tracks, RATE, mixdown=True, mono=True, **options).ndim == 1
    assert enhance(WORDS, RATE, **options).ndim == 1


def test_a_music_track_is_ducked_under_the_talk_and_comes_back():
    talk = np.r_[silence(4), WORDS, silence(0.8), at(WORDS, -8), silence(6)]
    bed = at(tune(len(talk) / RATE + 1, 3), -1)[: len(talk)]
    music = enhance([talk, bed], RATE, mixdown=True, max_reduction=0) - talk
    length = len(WORDS) / RATE
    for start in (4, 4.8 + length):
        for second in start + np.arange(0, length - 1.5):
            assert (
                loudness(part(talk, second, second + 2))
                - loudness(part(music, second, second + 1.5))
                > 15
            )
    assert loudness(part(music, 4 + length, 4.8 + length)) < loudness(WORDS) - 15
    for span in ((0, 2.8), (2 * length + 6.5, 2 * length + 10)):
        assert part(music, *span) == pytest.approx(part(bed, *span), abs=1e-5)


@needs_ffmpeg
@pytest.mark.parametrize("kind", ["mp3", "wav", "mkv"])
def test_chapters_and_a_picture_move_with_the_talk(cli, kind):
    sf.write("theme.wav", THEME / 2, RATE)
    Path("chapters.txt").write_text(
        ";FFMETADATA1\n[CHAPTER]\nTIMEBASE=1/1\nSTART=3\nEND=5\ntitle=Two\n"
    )
    picture = "-f lavfi -i testsrc=s=32x32:d=5:r=10"
    ffmpeg(f"{picture} -i clean.wav -i chapters.txt -map_chapters 2 -c:a flac in.mkv")
    flags = f"--intro theme.wav --max-reduction 0 -o out.{kind}"
    lead = cli.json(f"enhance in.mkv {flags}")["files"][0]["stages"]["intro"]["seconds"]
    assert read(f"out.{kind}")[1].chapters[-1].start == pytest.approx(3 + lead, abs=0.002)
    if kind == "mkv":
        with av.open("out.mkv") as file:
            assert next(file.decode(video=0)).time == pytest.approx(lead, abs=0.002)


def test_an_intro_that_will_not_do_is_refused_before_any_work(cli):
    sf.write("mute.wav", silence(1), RATE)
    cli.refuses("enhance noisy.wav --intro absent.mp3", saying="absent.mp3: cannot read it")
    cli.refuses("enhance noisy.wav --outro track.csv", saying="track.csv: it is not audio")
    cli.refuses("enhance noisy.wav --intro mute.wav", saying="mute.wav: it is digital silence")
    cli.refuses(
        "enhance noisy.wav --intro clean.wav -o clean.wav --overwrite", saying="also an input"
    )
    with pytest.raises(NeuroEKFError, match="at most 10 minutes"):
        enhance(WORDS, 8000, intro=np.ones(601 * 8000))
