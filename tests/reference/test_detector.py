"""The detectors' features against their definitions, and their graphs against PyTorch."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from neuroekf_cli.networks.shipped import shipped_model
from neuroekf_cli.scene import bands, detector, hiss
from neuroekf_cli.scene.live import LiveDetector, LiveFeatures
from neuroekf_cli.scoring.loudness import WeightedPower
from tests.support import needs, sample, white


def powers_of(samples, rate=16000):
    powers = bands.in_bands(bands.Spectrum(rate, 1)(samples[:, None]))
    return powers[: len(powers) // 2 * 2]


def loaded(network, name):
    import torch

    network.load_state_dict({k: torch.tensor(w) for k, w in shipped_model(name).arrays.items()})
    return network.requires_grad_(False)


@pytest.mark.parametrize("block", [1, 7, 200])
def test_features_follow_their_definitions_at_any_block_size(block):
    powers = powers_of(sample("noisy"))
    powers[20:25] = 0
    expected, usual, heard = np.full((len(powers), 2, bands.BANDS), -3.0), 0, 0
    for frame, power in zip(expected, powers, strict=True):
        if power.any():
            logs, heard = np.log(power + 1e-7 * power.mean()), heard + 1
            usual += (logs - usual) / min(heard, 48)
            frame[:] = (logs - np.log(power.mean())) / 3 + 1, np.clip(0.4 * (logs - usual), -3, 5)
    features = bands.Features()
    found = [features(powers[at : at + block]) for at in range(0, len(powers), block)]
    assert_allclose(np.concatenate(found), expected, atol=1e-4)


@pytest.mark.parametrize("rate", [8000, 44100])
def test_the_bands_add_up_to_the_loudness(rate):
    speech, meter = sample("clean", rate), WeightedPower(rate, np.ones(1), rate // 100)
    found = powers_of(speech, rate) @ bands.WEIGHTS
    assert found.mean() == pytest.approx(meter(speech[:, None]).mean(), rel=0.06)


@pytest.mark.parametrize("rate", [8000, 48000])
def test_the_level_of_white_noise_is_its_power_in_every_band(rate):
    spectrum = bands.Spectrum(rate, 1)(white(np.empty((8 * rate, 1)), 0.01))
    found = hiss.levels(spectrum).mean(0)[rate / 2 > hiss.CENTRES_HZ]
    assert_allclose(found, np.log(spectrum.mean()), atol=0.12)


@needs("torch")
def test_the_graphs_equal_the_pytorch_network():
    import torch

    from neuroekf_cli.training.detector.network import Detector
    from neuroekf_cli.training.detector.trainer import seen_whole

    powers = powers_of(sample("noisy"))
    features, levels = seen_whole(powers)
    inputs = (torch.tensor(part)[:, None] for part in (features, levels))
    theirs = loaded(Detector(), "detector.npz")(*inputs)[0][:, 0]
    loudness = (powers @ bands.WEIGHTS).reshape(-1, 2)
    ours = detector.findings(detector.sounds(features), loudness).view(float).reshape(-1, 8)
    assert_allclose(ours[:, :4], theirs[:, :4].sigmoid(), atol=1e-3)
    assert_allclose(ours[:, 4:] / loudness.mean(1, keepdims=True), theirs[:, 4:].exp(), atol=1e-3)


@needs("torch")
def test_the_live_detector_runs_on_steps_as_it_trains_on_scenes():
    import torch

    from neuroekf_cli.training.detector import network

    samples = sample("noisy")[: 30 * 1024]
    features = torch.tensor(LiveFeatures()(powers_of(samples)))[:, None]
    theirs = loaded(network.LiveDetector(), "detector-live.npz")(features)[0][:, 0, :3]
    live, ends = LiveDetector(16000, 1), 1024 * np.arange(1, 31)
    blocks = np.split(samples[:, None], 10)
    ours = [live(block, own) for block, own in zip(blocks, np.split(ends, 10), strict=True)]
    assert_allclose(np.concatenate(ours), theirs, atol=1e-2)


@needs("torch")
def test_a_simulated_detector_is_as_sure_as_it_is_right():
    from neuroekf_cli.training.conditioning import simulated_logits

    rng, spoken = np.random.default_rng(0), np.arange(192) < 96
    powers = np.column_stack([spoken, 0 * spoken]).astype(float)
    logits = np.array(
        [simulated_logits(powers, rng, causal=False)[[30, 150], 0] for _ in range(4000)]
    )
    for low, high in ((0.5, 1.5), (-3.5, -2.5)):
        right, wrong = ((logits > low) & (logits < high)).sum(0)
        assert np.log(right / wrong) == pytest.approx((low + high) / 2, abs=0.6)
