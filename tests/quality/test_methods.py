"""Floors just under the table of all methods in docs/reference/figures.md."""

from functools import cache

import pytest

from neuroekf_cli import enhance, identify
from neuroekf_cli.stages.registry import METHODS
from tests.quality import scenes
from tests.quality.scenes import denoiser, mean_scores, pairs
from tests.support import needs, needs_shared, snr_gain

pytestmark = [needs_shared, needs("pesq")]

# The published SNR gains on the five clips. "fixed" is nar-ekf with a model of the clean clip.
THESIS = {
    "ar-kalman": [8.6, 9.2, 8.9, 6.7, 7.7],
    "nar-ekf": [8.2, 8.6, 8.5, 6.8, 7.6],
    "ukf": [8.2, 8.6, 8.5, 6.8, 7.6],
    "joint-ekf": [7.9, 8.4, 8.4, 6.6, 7.3],
    "dual-ekf": [7.9, 8.4, 8.4, 6.5, 7.3],
    "dual-ukf": [7.8, 8.4, 8.4, 6.5, 7.3],
    "direct": [7.7, 7.9, 8.0, 6.4, 6.9],
    "fixed": [7.4, 7.8, 8.4, 6.1, 6.7],
}


@pytest.mark.parametrize("method", THESIS)
def test_the_thesis_experiment(method):
    for clip, published in zip(scenes.THESIS_CLIPS, THESIS[method], strict=True):
        clean, noisy = scenes.thesis_clip(*clip)
        options = {"model": identify(clean, 8000)} if method == "fixed" else {"method": method}
        assert snr_gain(clean, noisy, enhance(noisy, 8000, **options)) > published - 0.15, clip


@cache
def scores(method):
    return mean_scores(pairs("vbdemand")[::5], denoiser(method=method) if method else lambda x: x)


@pytest.mark.parametrize("method", list(METHODS)[1:])
def test_no_method_does_harm(method):
    """The two decision-directed gains buy their quality with a little intelligibility."""
    quality, intelligibility, si_sdr = scores(method) - scores(None)
    assert quality > (0.35 if method == "lsa" else 0) and si_sdr > 0
    assert intelligibility > (-0.012 if method in ("lsa", "wiener") else -0.004)
