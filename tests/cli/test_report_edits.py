"""What `evaluate --report` makes of a version that was cut, or whose music was kept."""

import json
import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from scipy.signal import butter, sosfilt

from neuroekf_cli.evaluating.page.cut_search import find_cuts
from neuroekf_cli.io.spool import Spool
from neuroekf_cli.scoring.alignment import Replayable
from tests.pages import players, words
from tests.quality.programmes import tune
from tests.support import decibels, sample, white

RATE, PAGE = 16000, Path("r.html")
COMPARE = "evaluate --no-dnsmos --report r.html --noisy n.wav --enhanced e.wav"


def silence(seconds, rate=RATE):
    return np.zeros(round(seconds * rate))


def without(samples, cuts):
    return np.delete(samples, np.concatenate([np.arange(*cut) for cut in cuts]), 0)


def frames_cut(original, edited, rate=RATE):
    versions = (Replayable.of(each.reshape(len(each), -1), rate) for each in (original, edited))
    return np.round(np.array(find_cuts(*versions)) * rate).astype(int)


def compared(cli, noisy, other):
    for name, samples in (("n.wav", noisy), ("e.wav", other)):
        sf.write(name, samples, RATE, "FLOAT")
    cli(COMPARE)
    return players(PAGE)


def high_pass(samples, rate=RATE):
    return sosfilt(butter(2, 90, "high", fs=rate, output="sos"), samples, 0)


@pytest.mark.parametrize("rate", [8000, 44100])
@pytest.mark.parametrize("residue", [0, 0.1])
def test_cuts_are_found_to_the_sample(rate, residue):
    """The words repeat, and one word is faint and stands alone between two cuts."""
    talk, gap = sample("clean", rate), silence(9, rate)
    word = talk[rate : round(1.4 * rate)] / 15
    speech = np.r_[gap, talk, gap, word, gap, gap, talk, gap]
    noise, length = white(speech, 0.0005), len(talk) / rate
    seconds = [(0, 8.7), (9.1 + length, 17.9 + length), (18.5 + length, 36.3 + length)]
    cuts = [*np.round(np.array(seconds) * rate).astype(int), (len(speech) - 8 * rate, len(speech))]
    edited = -3 * without(high_pass(speech + residue * noise, rate), cuts)
    found = frames_cut(speech + noise, edited, rate)
    assert np.array_equal(np.diff(found), np.diff(cuts))
    assert decibels(speech, without(speech, found)) < 0.001
    if residue:  # In digital silence, any place is as good.
        assert found == pytest.approx(np.array(cuts), abs=0.02 * rate)


def test_cuts_within_speech_on_either_channel_of_a_delayed_version():
    talk = sample("clean")
    both = np.c_[np.r_[talk, 0 * talk], np.r_[0 * talk, talk]]
    cuts = np.array([(20_001, 24_000), (len(talk) + 30_000, len(talk) + 45_007)])
    edited = np.r_[np.zeros((500, 2)), without(both, cuts)]
    found = frames_cut(both + white(both, 0.002), edited)
    assert np.array_equal(np.diff(found), np.diff(cuts))
    assert found - 500 == pytest.approx(cuts, abs=0.02 * RATE)


@pytest.mark.parametrize("edited", [sample("clean")[::-1], silence(2), sample("clean")[:10]])
def test_no_cuts_are_claimed_of_a_version_that_does_not_match(edited):
    assert not len(frames_cut(np.r_[silence(3), sample("noisy")], edited))


@pytest.mark.parametrize("related", [True, False])
def test_the_search_takes_flat_memory_and_work_in_step_with_length(related, monkeypatch):
    frames_read, read = [], Spool.read

    def counted(spool, start, end):
        frames_read[-1] += end - start
        return read(spool, start, end)

    def noise(seeds):
        return Replayable(
            lambda: (white(np.empty((8000, 1)), 0.1, seed) for seed in seeds), 8000, 1
        )

    monkeypatch.setattr(Spool, "read", counted)
    peaks = []
    for seconds in (40, 400):
        frames_read.append(0)
        kept = range(0, seconds, 2) if related else range(seconds, seconds + seconds // 2)
        tracemalloc.start()
        cuts = find_cuts(noise(range(seconds)), noise(kept))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert len(cuts) == (seconds // 2 if related else 0)
    assert frames_read[1] < 12 * frames_read[0] and peaks[1] < peaks[0] + 1e6


def test_a_sentence_that_was_cut_out_is_in_removed_and_the_rest_is_not(cli):
    speech = np.r_[sample("clean"), sample("clean")[::-1]]
    noise, gone = white(speech, 0.002), slice(2 * RATE, 4 * RATE)
    removed, _ = compared(cli, speech + noise, np.delete(speech, gone) / 2)["removed"]
    assert decibels(removed[gone], speech[gone]) == pytest.approx(0, abs=0.5)
    assert decibels(np.delete(removed - noise, gone), speech) < -20
    assert "like a voice" in words(PAGE) and "lacks 2.0 s, cut out in 1 place." in words(PAGE)


def test_a_rearranged_version_has_no_removed_player(cli):
    speech = np.r_[sample("clean"), sample("clean")[::-1]]
    heard = compared(cli, speech + white(speech, 0.002), np.roll(speech, 3 * RATE)[:-RATE])
    assert list(heard) == ["noisy", "enhanced"] and "cannot be told" in words(PAGE)


def test_cuts_are_found_against_a_clean_version_too(cli):
    sf.write("e.wav", np.delete(sample("noisy"), slice(2 * RATE, 3 * RATE)), RATE)
    cli("evaluate --no-dnsmos --report r.html --clean clean.wav --enhanced e.wav")
    assert "lacks 1.0 s, cut out in 1 place." in words(PAGE)


def programme():
    """An intro, then talk. Also where the intro is, without its ends."""
    talk = sample("clean")
    music = np.r_[silence(1), tune(8), silence(1.5), 0 * talk, 0 * talk]
    return music, np.r_[silence(10.5), talk, talk], slice(2 * RATE, 8 * RATE)


@pytest.mark.parametrize(
    ("gain_db", "hiss_left", "filtered"),
    [(-18, 1, "voice"), (10, 1, "music"), (-8, 0.05, "neither"), (-8, 0.4, "neither")],
)
def test_music_that_was_kept_is_not_in_removed(cli, gain_db, hiss_left, filtered):
    music, speech, intro = programme()
    hiss = white(music, music[intro].std() / 10)
    kept = 10 ** (gain_db / 20) * (music + hiss_left * hiss * (music != 0))
    kept = high_pass(kept) if filtered == "music" else kept
    voice = high_pass(speech) if filtered == "voice" else speech
    removed, _ = compared(cli, music + speech + hiss, kept + voice)["removed"]
    error = removed - (1 - hiss_left) * hiss
    if filtered == "music":
        error = high_pass(error)  # The bass that the filter took belongs in Removed.
    assert decibels(error[intro], music[intro]) < -25
    assert f"The music's level was changed by {gain_db:+} dB" in words(PAGE)


@pytest.mark.parametrize("left", [0, 0.01])
def test_music_that_was_taken_out_is_in_removed(cli, left):
    music, speech, intro = programme()
    removed, _ = compared(cli, music + speech + white(music, 0.002), left * music + speech)[
        "removed"
    ]
    assert decibels(removed[intro], music[intro]) == pytest.approx(0, abs=0.5)
    assert "music's level" not in words(PAGE)


@pytest.mark.parametrize("bed_left", [1, 0])
def test_a_bed_is_in_removed_only_if_it_was_taken_out(cli, bed_left):
    speech = np.r_[silence(8), sample("clean"), sample("clean")]
    bed = slice(9 * RATE, 19 * RATE)
    music = tune(20)[: len(speech)] * np.where(np.arange(len(speech)) < 8 * RATE, 1, 0.25)
    kept = music * np.where(np.arange(len(speech)) < 8 * RATE, 0.5, 2 * bed_left)
    removed, _ = compared(cli, music + speech + white(music, 1e-4), kept + 2 * speech)["removed"]
    assert decibels(removed[: 7 * RATE], music[: 7 * RATE]) < -30
    assert decibels((removed - (1 - bed_left) * music)[bed], music[bed]) < -10


def test_after_the_podcast_preset_with_cuts(cli):
    music, speech, intro = programme()
    audio = np.r_[silence(3), 3 * music + speech, silence(6), sample("clean"), silence(2)]
    sf.write("n.wav", audio + white(audio, 0.002), RATE, "FLOAT")
    done = cli.json("enhance n.wav -o e.wav --preset podcast --trim --shorten-pauses 0.7")
    cli(COMPARE)
    pattern = r'data-version="enhanced"[^>]*data-cuts="([^"]*)"'
    cuts = np.array(json.loads(re.search(pattern, PAGE.read_text("utf-8"))[1]))
    assert len(cuts) >= 3 and cuts == pytest.approx(np.array(done["files"][0]["cuts"]), abs=0.05)
    removed = players(PAGE)["removed"][0]
    assert len(removed) == len(audio)
    assert decibels(removed[3 * RATE :][intro], 3 * music[intro]) < -30
