"""Floors under docs/reference/figures.md, mostly on a part of the recordings."""

import numpy as np
import pytest
import soundfile as sf
import soxr

from neuroekf_cli import enhance
from tests import speex
from tests.quality import scenes, sounds
from tests.quality.scenes import denoiser, mean_scores, pairs
from tests.support import DEV, needs, needs_shared

pytestmark = [needs_shared, needs("pesq")]


@pytest.mark.parametrize(
    ("name", "least"), [("vbdemand", [2.95, 0.939, 18.9]), ("dns2020", [2.8, 0.963, 16.6])]
)
def test_the_default_on_real_noise(name, least):
    assert (mean_scores(pairs(name), denoiser()) >= least).all()


def test_the_default_at_48_khz():
    results = []
    for clean, noisy in pairs("vbdemand48"):
        out = enhance(noisy, 48000)
        quality = scenes.scores(*(soxr.resample(x, 48000, 16000) for x in (clean, out)))[0]
        results.append((quality, sounds.treble_snr(clean, out, 48000)))
    assert (np.mean(results, 0) >= [3.13, 12.4]).all()


def test_the_live_method_on_real_noise():
    found = mean_scores(pairs("vbdemand")[::4], denoiser(method="live-ekf"))
    assert (found >= [2.71, 0.91, 18.8]).all()


@pytest.mark.parametrize("method", ["subband-ekf", "live-ekf"])
def test_laughter_whispers_and_song_are_kept(method):
    recorded = sounds.recorded_sounds().items()
    losses = {name: sounds.level_lost(*sound, method=method) for name, sound in recorded}
    assert len(losses) == 5 and max(loss.max() for loss in losses.values()) < 3, losses


@pytest.mark.parametrize("method", ["subband-ekf", "live-ekf"])
@pytest.mark.parametrize("speed", [0.9, 1.1])
def test_no_loud_half_second_of_a_human_sound_is_lost_at_another_speed(speed, method):
    recorded = sounds.recorded_sounds().items()
    lost = {k: sounds.worst_half_second(*x, speed, method=method) for k, x in recorded}
    assert max(lost.values()) < 6, lost


@pytest.mark.parametrize("talker", ["p238_165", "p255_367", "p314_272"])
def test_the_loudest_light_hiss_falls_evenly(talker):
    speech = soxr.resample(*sf.read(DEV / "fullband" / f"{talker}.flac"), 48000)
    falls = sounds.hiss_falls(speech, 25)
    assert falls.min() >= 20 and np.ptp(falls) <= 4


@pytest.fixture(scope="module")
def some():
    return pairs("vbdemand")[::5]


def test_the_default_scores_the_same_at_48_khz(some):
    assert mean_scores(some, scenes.at_48_khz)[0] == pytest.approx(
        mean_scores(some, denoiser())[0], abs=0.05
    )


def test_clean_speech_is_left_alone(some):
    quality, level = scenes.clean_speech(some).T
    assert quality.mean() >= 3.95 and np.abs(level).max() < 0.5


def test_voices_survive(some):
    for clips in (some, pairs("dns2020")):
        assert np.abs(scenes.second_talker(clips, 18, distant=False)).mean() < 1.5
        assert np.abs(scenes.second_talker(clips, 10, distant=True)).mean() < 1.5
        assert abs(scenes.bass(clips).mean()) < 1
    assert np.abs(scenes.treble(snr=30)).max() < 3


@pytest.mark.parametrize("kind", ["babble", "car", "street"])
def test_telephone_speech(some, kind):
    quality, intelligibility, _ = scenes.telephone(some, kind)
    assert quality >= 0.4 and intelligibility >= 0


def test_noise_through_a_room_is_cancelled():
    assert scenes.room_noise(snr=0).min() >= 25


@pytest.mark.skipif(not speex.LIBRARY, reason="SpeexDSP is not installed")
def test_real_echo_beside_speex():
    reductions, clarity, level = scenes.echo(scenes.cancel)
    theirs, their_clarity, _ = scenes.echo(
        lambda mic, far: speex.cancel_echo(mic, far, 16000, 2048)
    )
    assert reductions.mean() > theirs.mean() and clarity > their_clarity and abs(level) < 0.5
