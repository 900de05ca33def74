"""What every denoiser promises, beyond `test_stages.py`. A new method is held to all of it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from neuroekf_cli import NeuroEKFWarning, Stream, enhance
from neuroekf_cli.stages.registry import METHODS
from tests.support import decibels, sample, snr_gain, white

pytestmark = pytest.mark.parametrize("method", METHODS)
CLEAN = sample("clean", 8000)
NOISY = CLEAN + white(CLEAN, 0.03)


@pytest.mark.parametrize("rate", [8000, 11025, 44100, 192000])
def test_any_rate_gains_with_no_delay(method, rate):
    clean = sample("clean", rate)[: rate * (3 if rate < 96000 else 1) + 1]
    noisy = clean + white(clean, 0.02 * (rate / 8000) ** 0.5 if rate < 16000 else 0.04)
    enhanced = enhance(noisy, rate, method=method)
    assert enhanced.shape == noisy.shape
    assert snr_gain(clean, noisy, enhanced) > (0.1 if method == "direct" and rate > 16000 else 2)
    assert max(range(-5, 6), key=lambda shift: np.roll(enhanced, shift) @ clean) == 0


def test_the_listed_delay_is_the_true_one(method):
    assert Stream(8000, method=method).latency / 8 == pytest.approx(
        METHODS[method].delay_ms, abs=0.5
    )


@pytest.mark.parametrize("scale", [1e-9, 0.01, 3e4])
def test_level_does_not_matter(method, scale):
    expected = enhance(NOISY[:20000], 8000, method=method)
    assert (
        decibels(expected, enhance(scale * NOISY[:20000], 8000, method=method) / scale - expected)
        > 60
    )


def test_speech_keeps_its_level(method):
    assert abs(decibels(enhance(CLEAN + white(CLEAN, 0.01), 8000, method=method), CLEAN)) < 0.7


def test_clean_speech_is_left_alone(method):
    clean = CLEAN + white(CLEAN, 1e-4)
    enhanced = enhance(clean, 8000, method=method)
    assert abs(decibels(enhanced, clean)) < 0.5
    assert decibels(clean, enhanced - clean) > 18


def test_silence_stays_silence_and_the_filter_recovers(method):
    assert not enhance(np.zeros(9000), 8000, method=method).any()
    gap = np.zeros(50000)
    enhanced = enhance(np.r_[gap, NOISY[:20000], gap, NOISY], 8000, method=method)
    assert not enhanced[:49000].any() and not enhanced[71000:119000].any()
    assert snr_gain(CLEAN, NOISY, enhanced[-len(CLEAN) :]) > 2.5


def test_channels(method):
    part = NOISY[:12000]
    alone = enhance(part, 8000, method=method)
    together = enhance(np.c_[0 * part, part, -part, part / 4], 8000, method=method)
    assert not together[:, 0].any()
    assert_allclose(together[:, [1, 3]], np.c_[alone, alone / 4], atol=1e-4)
    assert decibels(alone, together[:, 2] + alone) > 20  # A net need not be an odd function.
    apart = enhance(np.c_[part, white(part, 1)], 8000, method=method, separate_channels=True)
    assert_allclose(apart[:, 0], alone, atol=1e-6)


def test_max_reduction_bounds_what_is_removed(method):
    assert_allclose(
        enhance(NOISY[:9000], 8000, method=method, max_reduction=0), NOISY[:9000], atol=1e-6
    )
    noise = white(range(24000), 0.1)
    assert 2 < decibels(noise, enhance(noise, 8000, method=method, max_reduction=6)) < 6.1


@pytest.mark.parametrize("frames", [256, 257, 700, 16000, 16001])
def test_short_and_awkward_lengths(method, frames):
    enhanced = enhance(NOISY[4000 : 4000 + frames], 8000, method=method)
    assert enhanced.shape == (frames,)
    assert np.abs(enhanced).max() < 1


def test_less_than_a_frame_comes_back_unchanged(method):
    with pytest.warns(NeuroEKFWarning, match="too short"):
        assert_array_equal(enhance(NOISY[:80], 8000, method=method), NOISY[:80])


def test_hostile_signals_stay_bounded(method):
    time = np.arange(20000)
    parts = [
        np.ones(20000),
        np.sin(time),
        np.sign(np.sin(time / 30)),
        1.0 * (time == 9000),
        1e-12 * NOISY,
        NOISY,
    ]
    enhanced = enhance(np.concatenate(parts), 8000, method=method)
    assert np.abs(enhanced).max() < 4
    assert snr_gain(CLEAN, NOISY, enhanced[-len(CLEAN) :]) > 1


@pytest.mark.filterwarnings("error")  # A filter that diverges warns, and hands back its input.
def test_extreme_settings_still_filter(method):
    noisy = NOISY[3000:7000]
    for name, key in METHODS[method].keys.items():
        ends = key.allowed if name != "kappa" else (-4, key.allowed[1])
        for value in ends if name not in ("order", "hidden") else (ends[0], 12):
            enhanced = enhance(noisy, 8000, method=method, settings={name: value})
            assert decibels(enhanced, noisy) < 1, (name, value)
