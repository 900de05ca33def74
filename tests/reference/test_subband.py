import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from neuroekf_cli.compute import vector_math
from neuroekf_cli.networks import rules
from neuroekf_cli.scoring.timeline import STEP, Timeline
from neuroekf_cli.textbook.nar_ekf import bin_ekf
from tests.reference.textbook import correct, differences


@pytest.mark.parametrize(
    ("name", "exact", "x", "tolerance"),
    [
        ("exp32", np.exp, np.linspace(-30, 30, 9999, dtype="f"), {"rtol": 1e-5}),
        ("log32", np.log, np.geomspace(1e-9, 1e9, 9999, dtype="f"), {"atol": 3e-6}),
        ("tanh32", np.tanh, np.linspace(-60, 60, 9999, dtype="f"), {"atol": 3e-6}),
        ("tanh64", np.tanh, np.linspace(-30, 30, 9999), {"atol": 2e-15, "rtol": 0}),
    ],
)
def test_vector_math(name, exact, x, tolerance):
    function = getattr(vector_math, name)
    each = numba.njit(lambda values: [function(value) for value in values])
    assert_allclose(each(x), exact(x.astype(float)), **tolerance)


@pytest.mark.parametrize(("frames", "lag"), [(40, 4), (40, 0), (3, 4)])
def test_bin_filter_follows_its_equations(frames, lag):
    rng = np.random.default_rng(0)
    guidance = rng.uniform(0.05, 1, (3, frames, 256)).astype("f")
    units, skip = rng.normal(0, 0.4, (5, 7)).astype("f"), rng.normal(0.2, 0.2, 5).astype("f")
    ours = bin_ekf.BinFilter(units, skip)(*guidance, lag)

    def advance(s):
        return np.r_[skip @ s + units[:, 6] @ np.tanh(units[:, :5] @ s + units[:, 5]), s[:-1]]

    for k in (0, 100, 255):
        s, P, expected = np.full(5, float(guidance[0, 0, k])), np.eye(5), np.empty(frames)
        for t, (z, q, r) in enumerate(guidance[:, :, k].T):
            A = differences(advance, s, bin_ekf.DIFFERENCE_STEP).T
            s, P, _, _ = correct(
                advance(s), A @ P @ A.T + np.diag([q, 0, 0, 0, 0]), np.eye(5)[0], z, r
            )
            for back in range(min(lag, t) + 1):
                expected[t - back] = s[back]
        assert_allclose(ours[:, k], expected, atol=2e-5)


def test_bin_filter_carries_its_state():
    rng = np.random.default_rng(1)
    guidance = rng.uniform(0.05, 1, (3, 30, 19)).astype("f")
    model = rng.normal(0, 0.4, (5, 7)), rng.normal(0.2, 0.2, 5)
    carried = bin_ekf.BinFilter(*model)
    pieces = [carried(*piece) for piece in np.split(guidance, [1, 2, 13], 1)]
    assert_array_equal(np.vstack(pieces), bin_ekf.BinFilter(*model)(*guidance))


def test_the_live_limit_deepens_as_the_noise_nears_the_voice():
    rng = np.random.default_rng(0)
    frames = 6 * 224
    spectra = rng.normal(size=(frames, 2, 40, 2)).view(complex)[..., 0]
    spectra = (spectra * 10 ** rng.uniform(-4, 0, (frames, 1, 1))).astype(np.complex64)
    gains = np.full((frames, 40), 0.01, np.float32)
    gains[100:200] = 0.9
    power = (np.abs(spectra[..., 8:].astype(complex)) ** 2).sum((1, 2))
    peak = np.maximum.accumulate(0.81 * power * (gains[:, 0] > 0.5))
    peak[4 * 224 :] = 0  # Forgotten.
    wanted = 10**-1.5 * 10**-3.1 * peak / (power * (1 - gains[:, 0]) ** 2)
    voiceless = np.where(np.arange(frames) < 62, 10**-1.5, 1e-3)
    expected = np.where(peak > 0, np.clip(wanted, 1e-3, 10**-1.5), voiceless)
    least = rules.RunningFloor()
    found = [least(*part) for part in zip(np.split(spectra, 6), np.split(gains, 6), strict=True)]
    assert_allclose(np.concatenate(found)[:, 0], expected, rtol=1e-4)


def test_the_limit_follows_the_scene_slowly_and_a_click_falls_further():
    steps, scene = np.zeros(800, STEP), Timeline()
    steps["main"], steps["floor"] = 1, np.where(np.arange(800) < 100, 1e-4, 0.5)
    scene.extend(steps)
    spectra, gains = np.zeros((3200, 1, 257), np.complex64), np.zeros((3200, 257), np.float32)
    spectra[50] = 1
    least = rules.SceneFloor(scene, 256, 16000)
    found = [least(*part) for part in zip(np.split(spectra, 5), np.split(gains, 5), strict=True)]
    expected = np.clip(30 + 1.5 * 0.064 * (np.arange(3200) // 4 - 99), 30, 60)
    expected[50] = 60
    assert_allclose(-20 * np.log10(np.concatenate(found)[:, 0]), expected, atol=1e-3)
