"""Floors under the default's results that need nothing but `samples/`."""

import numpy as np
import pytest
import soundfile as sf

from neuroekf_cli import enhance
from tests.quality import sounds
from tests.quality.scenes import scores
from tests.support import SAMPLES, needs, sample, snr_gain


@pytest.fixture(scope="module")
def full_band():
    return [sf.read(SAMPLES / f"{name}-48k.flac")[0] for name in ("clean", "noisy")]


@needs("pesq")
def test_the_street_sample():
    assert (scores(sample("clean"), enhance(sample("noisy"), 16000)) >= [2.42, 0.928, 14.2]).all()


def test_the_full_band_sample(full_band):
    clean, noisy = full_band
    out = enhance(noisy, 48000)
    assert snr_gain(clean, noisy, out) > 8.5
    assert sounds.treble_snr(clean, out, 48000) > 14.5


@pytest.mark.parametrize("snr", [25, 38, 50])
def test_light_hiss_falls_evenly(full_band, snr):
    falls = sounds.hiss_falls(full_band[0], snr)
    assert falls.min() >= 20 and np.ptp(falls) <= 4


@pytest.mark.parametrize(("pitch", "vibrato"), sounds.NOTES)
def test_a_held_note_is_kept(pitch, vibrato):
    assert sounds.level_lost(sounds.held_note(pitch, vibrato), 16000).max() < 3


def test_loud_noise_falls_further_than_faint_unless_a_limit_is_given(full_band):
    speech = full_band[0]
    assert sounds.hiss_falls(speech, 5)[:, 2].min() > 35
    assert sounds.hiss_falls(speech, 45).max() < 30.5
    assert sounds.hiss_falls(speech, 5, max_reduction=30).max() < 30.5
