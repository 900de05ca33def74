"""Released model files give the samples that they gave when they were released.

The fixtures stand for what users have stored. Never make them, or `golden-*.npz`, again.
"""

import numpy as np
import pytest

import neuroekf_cli
from tests.support import ROOT, decibels, sample

FIXTURES = ROOT / "tests" / "fixtures"
STRIDE = 7  # Every seventh sample is stored: a prime, so that it meets every part of a frame.


def mono():
    return sample("noisy"), 16000


def several_windows():
    noisy = sample("noisy")
    return np.concatenate([noisy, 0.3 * noisy[::-1], np.zeros(9000), noisy[:50001]]), 16000


def stereo():
    """Full band without a resampler, whose output could change: held samples have images."""
    left, right = (np.repeat(sample(name)[:80000], 3) for name in ("noisy", "microphone"))
    return np.stack([left, 0.5 * left + 0.2 * right], 1), 48000


CASES = {
    "guide-mono": ("guide", mono, {}),
    "guide-windows": ("guide", several_windows, {}),
    "guide-stereo": ("guide", stereo, {}),
    "guide-mask": ("guide", mono, {"settings": {"filter": "mask"}, "max_reduction": np.inf}),
    "guide-telephone": ("guide", lambda: (sample("noisy")[::2], 8000), {"lag": 16}),
    "direct-mono": ("direct", mono, {}),
    "direct-stereo": ("direct", stereo, {}),
    "nar-windows": ("nar", several_windows, {}),
    "ar-windows": ("ar", several_windows, {}),
}


# The default's own limit follows the scene, so these cases fix it.
CASES_2 = {
    "guide-mono": ("guide", mono, {"max_reduction": 30}),
    "guide-windows": ("guide", several_windows, {"max_reduction": np.inf}),
    "guide-stereo": ("guide", stereo, {"max_reduction": 30}),
    "live-mono": ("live", mono, {}),
    "live-stereo": ("live", stereo, {}),
}
# Those that can isolate are of format 2 too.
CASES_3 = {
    "guide-mono": ("guide-3", mono, {"max_reduction": 30}),
    "guide-windows": ("guide-3", several_windows, {"max_reduction": np.inf}),
    "guide-stereo": ("guide-3", stereo, {"max_reduction": 30}),
    "live-mono": ("live-2", mono, {}),
    "live-stereo": ("live-2", stereo, {}),
    "live-isolating": ("live-2", several_windows, {"isolate": True}),
}
RELEASES = {1: (1, CASES), 2: (2, CASES_2), 3: (2, CASES_3)}  # Each one's format, and its cases.


def enhanced(release, case):
    version, cases = RELEASES[release]
    model, signal, options = cases[case]
    model = FIXTURES / f"format-{version}-{model}.npz"
    return neuroekf_cli.enhance(*signal(), model=model, **options)[::STRIDE]


@pytest.mark.parametrize(("release", "case"), [(r, c) for r in RELEASES for c in RELEASES[r][1]])
def test_released_models_give_their_golden_outputs(release, case):
    with np.load(FIXTURES / f"golden-{release}.npz") as golden:
        expected = golden[case] / 2**15
    error = enhanced(release, case) - expected
    assert decibels(error, expected) < -60  # 16 bits allow about −70 dB.


def test_a_released_guide_still_isolates():
    given, rate = mono()
    model = FIXTURES / "format-2-guide-3.npz"
    isolated = neuroekf_cli.enhance(given, rate, model=model, isolate=True)
    assert decibels(sample("clean"), isolated - sample("clean")) > 10
