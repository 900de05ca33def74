"""The manual's three rules keep good speech and drop the rest."""

import os

import numpy as np
import pytest
import soundfile as sf
from scipy.signal import fftconvolve

from neuroekf_cli import evaluate
from tests.support import DEV, needs, needs_shared, sample, white

RATE, FRAMES = 16000, 160_000
RULES = "--keep dnsmos_ovrl>=3 --keep clipped_share<0.001 --keep speech_share>=0.3"


def without_pauses(speech):
    frames = speech[: len(speech) // 800 * 800].reshape(-1, 800)
    loud = frames.std(1) > speech.std() / 10
    return frames[np.convolve(loud, np.ones(3), "same") > 0].ravel()


def typing():
    rng, strokes = np.random.default_rng(0), np.zeros(FRAMES)
    strokes[rng.integers(FRAMES, size=90)] = rng.uniform(0.5, 1, 90)
    keys = fftconvolve(strokes, white(np.empty(640), 1) * np.exp(-np.arange(640) / 120))[:FRAMES]
    return keys / keys.std()


def recordings(speech):
    whole, level = np.resize(speech, FRAMES), speech.std()
    tight = np.resize(without_pauses(speech), FRAMES)
    room = white(np.empty(2 * RATE), 1) * 10 ** (-3 * np.arange(2 * RATE) / (1.2 * RATE))
    ringing = fftconvolve(whole, room)[:FRAMES]
    pause = np.zeros(2 * RATE)
    return {
        "good": whole,
        "good-tight": tight,
        "good-pauses": np.r_[pause, whole[: 6 * RATE], pause] + white(whole, 1e-4),
        "hiss": white(whole, level),
        "typing": level * typing(),
        "under-typing": (whole + 2 * level * typing()) / 3,
        "ringing": ringing * level / ringing.std(),
        "clipped": np.clip(whole / level / 2, -1, 1) / 2,
    }


@needs("speechmos")
@pytest.mark.parametrize("real", [False, pytest.param(True, marks=needs_shared)])
def test_three_rules_sort_a_data_set(cli, real):
    speech = sf.read(min((DEV / "dns2020/clean").iterdir()))[0] if real else sample("clean")
    os.mkdir("set")
    for name, samples in recordings(speech).items():
        sf.write(f"set/{name}.wav", samples, RATE, "FLOAT")
    files = cli.json(f"evaluate --enhanced set --jobs 1 {RULES}")["files"]
    assert {file["name"] for file in files if file["kept"]} == {"good", "good-tight", "good-pauses"}


def test_speech_share_follows_the_time_that_is_spoken():
    speech = without_pauses(sample("clean"))[: 3 * RATE]
    floor = white(np.empty(6 * RATE), speech.std() / 10)
    half = np.r_[speech, 0 * speech] + floor
    for samples, least, most in (
        (speech, 0.9, 1),
        (np.c_[half, -half], 0.42, 0.58),
        (floor, 0, 0.05),
        (0.05 * typing()[: 4 * RATE], 0, 0.05),
        (0 * speech, 0, 0),
    ):
        assert least <= evaluate(None, samples, RATE, dnsmos=False)["speech_share"] <= most


@pytest.mark.parametrize("snr", [0, 15, 30])
@pytest.mark.parametrize("pauses", [False, True])
@pytest.mark.parametrize("noise", ["hiss", "typing"])
def test_the_snr_and_the_speech_level_need_no_clean_version(noise, pauses, snr):
    spoken = without_pauses(sample("clean"))
    speech = np.pad(spoken, 2 * RATE * pauses)
    noise = white(speech, 1) if noise == "hiss" else typing()[: len(speech)]
    noise *= speech.std() / noise.std() * 10 ** (-snr / 20)
    scores = evaluate(None, speech + noise, RATE, dnsmos=False)
    assert scores["estimated_snr"] == pytest.approx(snr, abs=3)
    assert scores["speech_level"] == pytest.approx(20 * np.log10(spoken.std()), abs=2)


@pytest.mark.parametrize("frames", [10, 4 * RATE])
def test_typing_alone_has_no_snr(frames):
    scores = evaluate(None, 1e-4 + 0.05 * typing()[:frames], RATE, dnsmos=False)
    assert scores["estimated_snr"] is None and "no speech" in scores.reasons["speech_level"]
