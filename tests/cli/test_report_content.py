"""What the review pages say, and what their players hold."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from scipy.signal import butter, sosfilt

from neuroekf_cli import enhance
from neuroekf_cli.evaluating.page import scores
from neuroekf_cli.review import companions, enhanced, media
from neuroekf_cli.review.recorder import Recorder
from neuroekf_cli.scoring.loudness import LoudnessMeter
from tests.cli.test_evaluate import HOSTILE
from tests.pages import enhance_with_page, players, record, recorded, words
from tests.support import ROOT, decibels, posix, sample, white

RATE, PAGE = 16000, Path("r.html")
COMPARE = "evaluate --no-dnsmos --report r.html --noisy n.wav --enhanced e.wav"


def lufs(samples, volume, rate=RATE):
    meter = LoudnessMeter(rate, 1)
    meter.add(volume * samples[:, None])
    return meter.loudness()


def compared(cli, noisy, other):
    for name, samples in (("n.wav", noisy), ("e.wav", other)):
        sf.write(name, samples, RATE, "FLOAT")
    cli(COMPARE)
    return players(PAGE)


def test_after_a_preset_removed_is_what_the_flag_writes_and_the_versions_are_matched(cli):
    enhance_with_page(PAGE, "noisy.wav", preset="podcast", output_rate=24000)
    cli("enhance noisy.wav --preset podcast --output-rate 24000 --subtype FLOAT --removed gone.wav")
    heard = players(PAGE)
    assert heard["removed"][0] == pytest.approx(sf.read("gone.wav")[0], abs=2e-3)
    assert heard["enhanced"][0] == pytest.approx(sf.read("noisy.enhanced.wav")[0], abs=1e-4)
    original, better, gone = (lufs(*heard[role], 24000) for role in heard)
    assert original == pytest.approx(better, abs=0.3) and gone < original
    assert words(PAGE).startswith("The noise fell by") and "No sign of lost speech" in words(PAGE)
    assert " better " in words(PAGE) and "→ -16.0 LUFS" in words(PAGE)
    assert not os.path.exists("r.files")


def test_noise_alone_is_not_matched_to_what_is_left_of_it(cli):
    sf.write("hiss.wav", white(np.empty(2 * RATE), 0.02), RATE)
    enhance_with_page(PAGE, "hiss.wav", method="lsa")
    assert players(PAGE)["noisy"][1] == 1 and "No speech was found" in words(PAGE)


def test_a_batch_is_recorded_in_workers_and_its_failures_are_named(cli, monkeypatch):
    sf.write(f"{HOSTILE}.wav", sample("noisy")[: 2 * RATE], RATE)
    with companions.reserved(PAGE, [], False), ProcessPoolExecutor(1, get_context("spawn")) as pool:
        done = pool.submit(recorded, PAGE, 1, f"{HOSTILE}.wav", "lsa").result()
        late = recorded(PAGE, media.MOST_PLAYERS + 1, "noisy.wav", "lsa")
        done |= {"warnings": [HOSTILE], "stages": {"declick": {"clicks_mended": 1, "places": [1]}}}
        failed = record("b.wav", status="failed", error=f"b.wav: {HOSTILE}")
        enhanced.write(PAGE, [done, failed, late])
    text = words(PAGE)
    assert text.startswith("2 of 3 files enhanced, 1 failed, and the noise fell")
    assert f"b.wav: {HOSTILE}" in text
    assert "Speech Declick" in text and "Only the first 50" in text
    assert HOSTILE not in PAGE.read_text("utf-8") or os.name == "nt"


def test_a_mix_has_no_removed_player_and_names_its_tracks(cli):
    voice = sample("clean")[: 2 * RATE, None]
    scene = {"speech_seconds": 2, "passages": [{"kind": "speech", "start": 0, "end": 2}]}
    done = record(seconds=2, scene=scene, inputs=["a.wav", "b.wav"])
    with companions.reserved(PAGE, [], False):
        recorder = Recorder(PAGE, 1, RATE, RATE)
        recorder.original(voice)
        recorder.add(np.hstack([voice, voice]))
        enhanced.write(PAGE, [done | {"review": recorder.finish(done, done["moments"])}])
    volumes = {role: volume for role, (_, volume) in players(PAGE).items()}
    assert volumes == pytest.approx({"noisy": 1, "enhanced": 1}, abs=0.01)
    assert "a.wav, b.wav" in words(PAGE) and "no one Removed" in words(PAGE)


def test_a_float_recording_past_full_scale_is_not_clipped(cli):
    loud = 30 * sample("clean")[:RATE, None]
    with companions.reserved(PAGE, [], False):
        recorder = Recorder(PAGE, 1, RATE, RATE)
        recorder.watch(loud, loud / 2)
        recorder.add(loud / 2)
        enhanced.write(PAGE, [record(review=recorder.finish(record(), []))])
    assert players(PAGE)["noisy"][0] == pytest.approx(loud[:, 0] / abs(loud).max(), abs=1e-4)


@posix
def test_a_killed_run_keeps_the_old_page_and_the_next_clears_up(cli, monkeypatch):
    monkeypatch.setattr(companions, "_EMBEDDED_SECONDS", 0)
    sf.write("a.wav", sample("noisy")[:RATE], RATE)
    enhance_with_page(PAGE, "a.wav", method="lsa")
    before = {path: path.read_bytes() for path in (PAGE, *Path("r.files").iterdir())}
    script = """if True:
        import os, tests.pages, neuroekf_cli.review.player as player
        player.section = lambda *_: os.kill(os.getpid(), 9)
        tests.pages.enhance_with_page("r.html", "noisy.wav", method="lsa")"""
    killed = subprocess.run([sys.executable, "-c", script], env=os.environ | {"PYTHONPATH": ROOT})
    assert killed.returncode == -signal.SIGKILL
    assert list(Path().glob("*.part")) and len(list(Path("r.files").glob("*.part"))) == 6
    assert before == {path: path.read_bytes() for path in before}
    cli("evaluate --no-dnsmos --enhanced a.wav --report r.html --overwrite")
    assert not list(Path().rglob("*.part"))


def riding(speech):
    """A leveller's gain: a step between two talkers, and a slow swell."""
    time = np.arange(len(speech)) / RATE
    return speech * 10 ** ((np.interp(time, (5.85, 6), (12, -4)) + 3 * np.sin(time)) / 20)


def compressed(speech):
    envelope = np.convolve(abs(speech), np.hanning(1600) / 800, "same")
    return 3 * speech * np.maximum(envelope / 0.02, 1) ** -0.7


@pytest.mark.parametrize(
    "tool",
    [
        riding,
        compressed,
        lambda speech: -speech / 30,
        lambda speech: sosfilt(butter(2, 90, "high", fs=RATE, output="sos"), riding(speech)),
    ],
    ids=["leveller", "compressor", "inverted", "high-pass"],
)
def test_the_voice_that_another_tool_kept_is_not_in_removed(cli, tool):
    speech = np.tile(sample("clean"), 2)
    noise = white(speech, speech.std() / 10)
    removed, _ = compared(cli, speech + noise, tool(speech))["removed"]
    assert decibels(removed - noise, speech) < -20 and abs(decibels(removed, noise)) < 2
    assert "like a voice" not in words(PAGE) and "level was changed" in words(PAGE)


def test_a_recording_that_opens_without_speech(cli):
    speech = np.r_[np.zeros(22 * RATE), sample("clean")]
    noise = white(speech, 0.016)
    other = enhance(speech + noise, RATE)
    heard = compared(cli, speech + noise, np.r_[np.zeros(300), other])
    assert decibels(heard["removed"][0][300:] - (speech + noise - other), speech) < -20
    assert lufs(*heard["removed"]) < lufs(*heard["noisy"]) and "level was" not in words(PAGE)
    voices = [lufs(heard[role][0][22 * RATE :], heard[role][1]) for role in ("noisy", "enhanced")]
    assert voices[0] == pytest.approx(voices[1], abs=0.5)


def test_a_voice_that_was_turned_far_down_is_in_removed(cli):
    speech = np.tile(sample("clean"), 2)
    other, lost = 2 * speech, slice(7 * RATE, 9 * RATE)
    other[lost] /= 10
    removed, _ = compared(cli, speech + white(speech, 0.002), other)["removed"]
    assert decibels(removed[lost], speech[lost]) > -2
    assert words(PAGE).startswith("Something like a voice was removed")


@pytest.mark.parametrize("case", ["rearranged", "no speech"])
def test_where_it_cannot_tell_what_was_removed_it_offers_no_player(cli, case):
    speech = np.tile(sample("clean"), 2) * (case == "rearranged")
    noisy = speech + white(speech, 0.002)
    heard = compared(
        cli, noisy, np.r_[noisy[: 7 * RATE], noisy[8 * RATE :], noisy[7 * RATE : 8 * RATE]] / 2
    )
    assert list(heard) == ["noisy", "enhanced"] and "cannot be told" in words(PAGE)


def test_the_page_gives_each_rule_and_names_files_apart(cli):
    os.mkdir("set")
    for name, gain in (("a.wav", 1), ("a.flac", 30)):
        sf.write(f"set/{name}", np.clip(gain * sample("clean")[: 2 * RATE], -1, 1), RATE)
    rules = "--keep clipped_share<0.001 --require bandwidth>=9000 --require rate==48000"
    assert cli.run(f"evaluate --no-dnsmos --enhanced set --report r.html {rules}").status == 1
    text = words(PAGE)
    assert text.startswith("The requirement bandwidth>=9000 is missed (the mean bandwidth is ")
    assert "rate==48000 is missed (the mean rate is 16000)" in text
    assert "a.flac missed clipped_share<0.001" in text and "a.wav kept" in text
    assert "Dropped by clipped_share<0.001: clipped_share is 0." in text
    assert "bandwidth Hz" in text and "clipped_share 0–1" in text and "Enhanced" not in text


@pytest.mark.parametrize(
    ("key", "gains", "merit"),
    [
        ("stoi", {"stoi_gain": 0.1}, 1),
        ("stoi", {"stoi_gain": -0.0001}, 0),
        ("lsd", {"lsd_gain": 2}, -1),
        ("lufs", {"lufs_gain": 10}, 0),
        ("noise_floor", {"noise_floor_gain": -20, "speech_level_gain": 0.2}, 1),
        ("noise_floor", {"noise_floor_gain": -20, "speech_level_gain": -20}, 0),
    ],
)
def test_better_and_worse(key, gains, merit):
    assert scores.merit(gains, key) == merit


def test_the_page_for_an_hour_is_small_and_holds_no_audio(cli):
    passages = [{"kind": "speech", "start": at, "end": at + 1} for at in range(0, 3600, 2)]
    clicks = {"clicks_mended": 10**5, "places": np.linspace(0, 3600, 10**5).tolist()}
    scene = {"speech_seconds": 1800, "music_seconds": 0, "passages": passages}
    done = record(seconds=3600, scene=scene, stages={"declick": clicks})
    audio = white(np.empty((32 * RATE, 1)), 0.02)  # Its pictures are as wide as any get.
    with companions.reserved(PAGE, [], False):
        recorder = Recorder(PAGE, 1, RATE, RATE)
        recorder.watch(audio, audio / 2)
        recorder.add(audio / 2)
        review = recorder.finish(done, done["moments"])
        for track in review["tracks"].values():
            track["seconds"] = 3600
        enhanced.write(PAGE, [done | {"review": review}])
    text = PAGE.read_text("utf-8")
    assert len(text) < 1.5e6 and text.count("<path") == 2 and "data:audio" not in text
