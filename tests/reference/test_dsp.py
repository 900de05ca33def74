import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pystoi import stoi
from scipy.linalg import solve_toeplitz
from scipy.ndimage import maximum_filter1d
from scipy.signal import fftconvolve, lfilter
from scipy.special import exp1

import neuroekf_cli
from neuroekf_cli.compute.fir import fir
from neuroekf_cli.dsp import gains, noise_tracker, stft
from neuroekf_cli.dsp.chunks import Chunker
from neuroekf_cli.dsp.linear_prediction import convolve, fit_all_pole
from neuroekf_cli.dsp.noise import steady_noise
from neuroekf_cli.dsp.smoothing import moving_maximum
from neuroekf_cli.textbook.adaptive.wiener_hopf import correlation
from tests.support import decibels, needs, sample, white

POWER = np.random.default_rng(0).exponential(size=(200, 33)) * np.geomspace(0.01, 300, 33)


@given(st.integers(8000, 192000), st.integers(1, 9000), st.integers(100, 5000))
def test_stft_gives_back_its_input(rate, frames, block):
    x, transform = white(np.empty((frames, 2)), 1), stft.Stft(rate, 2)
    parts = [
        transform.synthesise(transform.analyse(x[at : at + block]))
        for at in range(0, frames, block)
    ]
    parts.append(transform.synthesise(transform.analyse(x[:0], last=True)))
    assert_allclose(np.concatenate(parts), x, atol=1e-12)
    assert rate / (2 * transform.hop) == pytest.approx(31.25, rel=0.03)


@given(st.integers(1, 20), st.integers(0, 30), st.integers(0, 30), st.integers(1, 50))
def test_chunks_and_their_context_do_not_depend_on_block_size(size, before, after, block):
    x, chunker = np.arange(97), Chunker(size, before, after)
    found = [pair for at in range(0, 97, block) for pair in chunker.push(x[at : at + block])]
    found += chunker.push(x[:0], last=True)
    for at, (window, span) in zip(range(0, 97, size), found, strict=True):
        assert window.tolist() == x[max(0, at - before) : at + size + after].tolist()
        assert window[span].tolist() == x[at : at + size].tolist()


@pytest.mark.parametrize("lsa", [False, True])
def test_decision_directed_gains(lsa):
    speech, expected = np.zeros(33), []
    for posterior in POWER / 2:
        prior = np.maximum(0.96 * speech + 0.04 * np.maximum(posterior - 1, 0), 10**-2.5)
        gain = prior / (1 + prior)
        gain = np.minimum(gain * np.exp(exp1(gain * posterior) / 2), 1) if lsa else gain
        speech = gain**2 * posterior
        expected.append(gain)
    assert_allclose(gains.DecisionDirected(33, lsa)(POWER, np.full(33, 2.0)), expected, rtol=1e-4)


@pytest.mark.parametrize("gamma", [0.5, 1])
def test_spectral_subtraction(gamma):
    clean = np.maximum(POWER**gamma - 2 * 3**gamma, (0.02 * 3) ** gamma) ** (1 / gamma)
    ours = gains.subtraction_gain(POWER, np.full(33, 3.0), 2, gamma, 0.02)
    assert_allclose(ours**2 * POWER, np.minimum(clean, POWER))


def test_noise_tracker():
    noise, smoothed, expected, snr = np.ones(33), np.zeros(33), [], 10**1.5
    for power in POWER:
        p = 1 / (1 + (1 + snr) * np.exp(-power / noise * snr / (1 + snr)))
        smoothed = 0.9 * smoothed + 0.1 * p
        p = np.where(smoothed > 0.99, np.minimum(p, 0.99), p)
        noise = 0.8 * noise + 0.2 * ((1 - p) * power + p * noise)
        expected.append(noise)
    ours = np.empty_like(POWER)
    noise_tracker.track(POWER, np.ones(33), np.zeros(33), ours)
    assert_allclose(ours, expected, rtol=1e-3)


def test_steady_noise_is_found_under_speech_and_beside_silence():
    noisy = np.r_[np.zeros(16000), sample("clean") + white(sample("clean"), 0.03)]
    assert stft.mean_over_bins(steady_noise(stft.power_spectra(noisy, 256, 2))) == pytest.approx(
        9e-4, rel=0.1
    )


@pytest.mark.parametrize("reach", [0, 1, 2, 5, 16, 70])
def test_the_moving_maximum_matches_scipy(reach):
    values = np.random.default_rng(reach).normal(size=50)
    wanted = maximum_filter1d(values, 2 * reach + 1, mode="nearest")
    assert np.array_equal(moving_maximum(values, reach), wanted)


def test_all_pole_fit_solves_the_normal_equations():
    power = stft.power_spectra(lfilter([1], [1, -1.2, 0.6], white(range(9000), 1)), 128).mean(0)
    r, (a, variance) = np.fft.irfft(power), fit_all_pole(power, 6, 0)
    assert_allclose(a, solve_toeplitz(r[:6], r[1:7]), atol=1e-10)
    assert variance == pytest.approx(r[0] - a @ r[1:7])


def test_scores_match_their_definitions():
    clean, noisy = sample("clean"), 0.7 * sample("noisy")
    scores, target = (
        neuroekf_cli.evaluate(clean, noisy, 16000),
        clean * (clean @ noisy) / (clean @ clean),
    )
    assert scores["snr"] == pytest.approx(decibels(clean, noisy - clean))
    assert scores["si_sdr"] == pytest.approx(decibels(target, noisy - target))
    assert scores["stoi"] == pytest.approx(stoi(clean, noisy, 16000))
    assert scores["estoi"] == pytest.approx(stoi(clean, noisy, 16000, extended=True))
    noise = white(clean, 0.1)
    halved = neuroekf_cli.evaluate(noise, noise / 2, 16000)
    assert [halved["seg_snr"], halved["lsd"]] == pytest.approx([6.0206] * 2, abs=0.01)


@needs("pesq")
def test_pesq_matches_the_library_and_survives_a_long_file():
    from pesq import pesq

    clean, noisy = sample("clean"), sample("noisy")
    scores = neuroekf_cli.evaluate(clean, noisy, 16000)
    assert [scores["pesq_wb"], scores["pesq_nb"]] == [
        pytest.approx(pesq(16000, clean, noisy, m)) for m in ("wb", "nb")
    ]
    long = neuroekf_cli.evaluate(
        np.tile(sample("clean", 8000), 55), np.tile(sample("noisy", 8000), 55), 8000
    )
    assert long["pesq_wb"] is None
    assert long["pesq_nb"] == pytest.approx(scores["pesq_nb"], abs=0.2)


@pytest.mark.parametrize("delay", [-300, 0, 1, 400])
def test_a_delay_is_found_and_undone(delay):
    scores = neuroekf_cli.evaluate(sample("clean"), np.roll(sample("noisy"), delay), 16000)
    assert scores["delay"] == delay
    assert scores["snr"] == pytest.approx(5, abs=0.1)


def test_levels_need_no_reference():
    scores = neuroekf_cli.evaluate(None, sample("clean") + white(sample("clean"), 0.006), 16000)
    assert scores["noise_floor"] == pytest.approx(20 * np.log10(0.006), abs=1)
    assert scores["estimated_snr"] == pytest.approx(20, abs=1)


def noise(length):
    return np.random.default_rng(length).standard_normal(length)


@given(st.integers(1, 40), st.integers(1, 2500))
def test_the_fir_kernel_matches_numpy(count, length):
    x, taps, out = noise(length + count - 1), noise(count), np.empty(length)
    fir(x, taps, out)
    assert_allclose(out, np.correlate(x, taps), atol=1e-12)


@pytest.mark.parametrize(("length", "count"), [(1, 1), (5, 300), (70_000, 300), (100_000, 5000)])
def test_convolution_and_correlation_in_stretches_match_scipy(length, count):
    x, taps = noise(length), noise(count)
    assert_allclose(convolve(x, taps), fftconvolve(x, taps), atol=1e-10)
    for other in (x[::-1], taps, np.r_[x, taps]):
        expected = np.pad(fftconvolve(other, x[::-1])[length - 1 :], (0, count))[:count] / length
        assert_allclose(correlation(other, x, count), expected, atol=1e-12)


@pytest.mark.parametrize("size", [None, 100, 256])
def test_the_unscaled_rfft_is_numpys(size):
    frames = noise(384).reshape(3, -1).astype(np.float32)
    assert_allclose(stft.unscaled_rfft(frames, size), np.fft.rfft(frames, size), atol=1e-5)
