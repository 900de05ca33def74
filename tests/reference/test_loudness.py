"""The loudness meter against BS.1770's equations, EBU Tech 3341's signals and ffmpeg."""

import numpy as np
import pytest
import soundfile as sf
import soxr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import freqz, lfilter, resample

from neuroekf_cli.scoring.loudness import LoudnessMeter, channel_weights, k_weighting
from neuroekf_cli.stages.chain import Chain
from neuroekf_cli.stages.finish.limiter import Limiter
from neuroekf_cli.stages.finish.passages import passages
from neuroekf_cli.stages.protocol import Format
from tests.support import ebur128, needs_ffmpeg, sample, white

SHELF = [1.53512485958697, -2.69169618940638, 1.19839281085285, -1.69065929318241, 0.73248077421585]
HIGH_PASS = [1, -2, 1, -1.99004745483398, 0.99007225036621]


def measured(samples, rate, block=1 << 16, mask=None):
    frames = samples.reshape(len(samples), -1)
    meter = LoudnessMeter(rate, frames.shape[1], mask)
    for at in range(0, len(frames), block):
        meter.add(frames[at : at + block])
    return meter


def tone(level_db, seconds, rate, hertz=1000, phase=0):
    time = np.arange(round(seconds * rate)) / rate
    return 10 ** (level_db / 20) * np.sin(2 * np.pi * hertz * time + phase)


def test_the_weighting_is_the_standards_table():
    assert_allclose(k_weighting(48000), [SHELF, HIGH_PASS], atol=1e-7)


@pytest.mark.parametrize("rate", [8000, 11025, 16000, 22050, 32000, 44100, 47999, 96000, 192000])
def test_the_weighting_is_the_same_at_every_rate(rate):
    def decibels(rows, rate):
        gains = [freqz(row[:3], [1, *row[3:]], hertz, fs=rate)[1] for row in rows]
        return 20 * np.log10(np.abs(np.prod(gains, 0)))

    hertz = np.geomspace(20, min(rate / 2, 20000), 300)
    found, expected = decibels(k_weighting(rate), rate), decibels([SHELF, HIGH_PASS], 48000)
    assert_allclose(found, expected, atol=0.04)
    assert all(np.abs(np.roots([1, *row[3:]])).max() < 1 for row in k_weighting(rate))
    narrow = sample("clean", 8000)
    levels = [measured(soxr.resample(narrow, 8000, own), own).loudness() for own in (rate, 48000)]
    assert levels[0] == pytest.approx(levels[1], abs=0.02)


@pytest.mark.parametrize("block", [37, 4800, 10**6])
def test_loudness_matches_its_equations(block):
    speech = sample("clean", 48000)[:150000]
    y = x = np.outer(speech * np.linspace(0, 1, len(speech)) ** 2, [1, 0.5, 0.2, 3, 0.7, 0.1])
    for row in (SHELF, HIGH_PASS):
        y = lfilter(row[:3], [1, *row[3:]], y, axis=0)
    squares = y**2 @ [1, 1, 1, 0, 1.41, 1.41]
    z = np.array([squares[at : at + 19200].mean() for at in range(0, len(y) - 19199, 4800)])
    z = z[z > 10 ** ((-70 + 0.691) / 10)]
    expected = -0.691 + 10 * np.log10(z[z > z.mean() / 10].mean())
    assert measured(x, 48000, block, mask=0x3F).loudness() == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("rate", [16000, 44100, 192000])
def test_quiet_stretches_are_gated_out(rate):
    parts = [tone(level, seconds, rate) for level, seconds in [(-72, 2), (-36, 2), (-23, 20)]]
    signal = np.concatenate(parts)
    assert measured(np.c_[signal, signal], rate).loudness() == pytest.approx(-23, abs=0.1)


def test_what_cannot_be_measured_is_none():
    assert measured(np.zeros(16000), 16000).result() == {"lufs": None, "true_peak": None}
    assert measured(tone(-20, 0.39, 16000), 16000).loudness() is None
    assert measured(tone(-75, 1, 16000), 16000).loudness() is None


def test_a_channel_mask_sets_the_weights():
    assert_array_equal(channel_weights(3, 0xB), [1, 1, 0])
    assert_array_equal(channel_weights(4), [1] * 4)  # Four microphones, as far as anyone knows.
    assert_array_equal(channel_weights(8, 0x63F), [1, 1, 1, 0, 1, 1, 1.41, 1.41])
    assert_array_equal(channel_weights(8), [1] * 8)


@pytest.mark.parametrize(("divisor", "degrees"), [(4, 0), (4, 45), (6, 60), (8, 67.5)])
def test_a_peak_between_samples_is_found(divisor, degrees):
    signal = tone(-6, 0.1, 48000, 48000 / divisor, np.radians(degrees)) * np.hanning(4800)
    assert measured(signal, 48000, block=11).true_peak() == pytest.approx(-6, abs=0.02)


@needs_ffmpeg
@pytest.mark.parametrize("rate", [8000, 44100])
def test_ffmpeg_agrees(rate, tmp_path):
    stereo = np.c_[sample("noisy", rate), sample("microphone", rate)[: len(sample("noisy", rate))]]
    sf.write(tmp_path / "a.wav", stereo, rate, "FLOAT")
    ours = measured(stereo, rate).result()
    assert [ours["lufs"], ours["true_peak"]] == pytest.approx(ebur128(tmp_path / "a.wav"), abs=0.15)


def limited(samples, rate, gain):
    return Chain({"limiter": Limiter(rate, 2, gain)}, Format(rate, 2)).run_array(samples)


@given(st.integers(0, 99), st.floats(1, 1000), st.sampled_from([8000, 48000]))
def test_the_limiter_holds_the_true_peak(seed, gain, rate):
    bursts = white(range(5000), 1, seed) * white(range(50), 1, seed).repeat(100) ** 4
    signal = resample(np.pad(bursts, 400), 6800)  # Up to 85% of the band, as recordings are.
    signal *= np.hanning(6800)
    out = limited(gain * np.c_[signal, -signal[::-1]], rate, 1)
    assert np.abs(resample(out, 16 * len(out))).max() < 10 ** (-1 / 20)


def test_the_limiter_touches_only_what_is_near_a_peak():
    signal = np.outer(tone(-12, 2, 16000, 200), [1, 0.1])
    signal[8000:8080] *= 8
    out = limited(signal, 16000, 1)
    assert_array_equal(out[:7850], signal[:7850])
    assert_allclose(out[12000:], signal[12000:], atol=1e-3)
    assert_allclose(out[:, 1], 0.1 * out[:, 0])


@given(st.integers(0, 999))
def test_passages_are_the_best_partition(seed):
    rng = np.random.default_rng(seed)
    powers, prices = rng.lognormal(0, 2, 7), rng.uniform(0, 2, 7)

    def cost(starts):
        parts = np.split(powers, starts[1:])
        return prices[starts].sum() + sum(len(part) * np.log(part.mean()) for part in parts)

    every = ([0, *(i for i in range(1, 7) if bits >> i & 1)] for bits in range(0, 128, 2))
    found = [part.start for part in passages(powers, prices)]
    assert cost(found) == pytest.approx(min(map(cost, every)))
