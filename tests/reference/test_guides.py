"""The features against their definitions, and each ONNX graph against its PyTorch network."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from numpy.testing import assert_allclose

import neuroekf_cli
from neuroekf_cli.dsp.stft import Stft
from neuroekf_cli.io import model_file
from neuroekf_cli.io.model_file import ModelFile
from neuroekf_cli.networks import graph
from neuroekf_cli.networks.features import (
    OVER_MAIN,
    Window,
    to_bands,
    with_findings,
    with_main_voice,
)
from neuroekf_cli.networks.guide import Guide, GuideRun
from neuroekf_cli.networks.running import RunningFeatures
from neuroekf_cli.networks.spec import GUIDE_1, GUIDE_2, SPECS
from tests.support import ROOT, decibels, needs, sample, white

FIRST_GUIDE = ROOT / "tests/fixtures/format-1-guide.npz"


def spectra_of(samples, rate):
    samples = samples.reshape(len(samples), -1)
    return Stft(rate, samples.shape[1], np.float32).analyse(samples, last=True)


@pytest.mark.parametrize("rate", [8000, 16000, 44100, 96000])
def test_features_follow_their_definitions(rate):
    rng = np.random.default_rng(0)
    swelling = rng.standard_normal((rate, 2)) * np.linspace(0.1, 1, rate)[:, None]
    spectra = spectra_of(swelling, rate)[:60]
    spectra[20:24] = 0
    floor = rng.uniform(0.01, 1, 320)
    Y = spectra.astype(complex)
    power = to_bands((np.abs(Y) ** 2).sum(1))
    before = np.concatenate([0 * Y[:1], Y[:-1]])
    turn = to_bands((Y * before.conj()).sum(1) * (-1) ** np.arange(Y.shape[2]))
    live = power.any(1)
    level = power[live, 2:256].mean()
    relative = np.log(power / level + 1e-8)
    direction = turn / np.hypot(np.abs(turn), 1e-8 * level)
    expected = [
        relative / 4 + 1,
        (relative - relative[live].mean(0)) / 2.5,
        np.exp(0.15 * relative),
        direction.real,
        direction.imag,
        np.clip((relative - np.log(floor / level + 1e-8)) / 4, -1, 2.5),
    ]
    assert_allclose(Window(spectra).features(floor), np.stack(expected, 1), atol=2e-4)


def test_the_floor_of_steady_noise_is_its_power():
    spectra = spectra_of(np.random.default_rng(0).normal(0, 0.1, 4 * 48000), 48000)
    floor = Window(spectra).floor() / np.mean(np.abs(spectra) ** 2)
    assert floor[2:256].mean() == pytest.approx(1, abs=0.12)
    assert floor[256:].mean() == pytest.approx(1, abs=0.12)


@needs("torch")
@pytest.mark.parametrize("filtered", [True, False])
@pytest.mark.parametrize("spec", SPECS.values(), ids=SPECS)
def test_the_shipped_graph_equals_the_pytorch_network(spec, filtered, monkeypatch):
    import torch

    from neuroekf_cli.training.model import Enhancer

    torch.manual_seed(0)
    theirs = Enhancer(spec).requires_grad_(False)
    for parameter in theirs.parameters():  # Some layers start at zero, and would hide a fault.
        parameter += 0.02 * torch.randn_like(parameter)
    arrays = {name: weight.numpy() for name, weight in theirs.state_dict().items()}
    guide = Guide(ModelFile({"structure": spec.structure, "spec": spec.header()}, arrays))
    window = Window(spectra_of(sample("noisy")[:45000], 48000))
    features = window.features(window.floor())
    features = with_main_voice(features, 2.0) if spec.isolates else features
    if spec.conditioned:
        features = with_findings(features, white(features[:, 0, :2], 4))
    ours = GuideRun(guide, (0 if spec.causal else 4) if filtered else None, spec.isolates)(features)
    if spec.causal:  # Its state leaks between calls, so it must be called as the graph is.
        whole, frames = theirs.guide.forward, torch.tensor(features)[:, None]
        state, stepped = list(theirs.guide.first_state().values()), []
        for frame in frames.split(1):
            (*outputs,) = whole(frame, *state)
            state = outputs[3:]
            stepped.append(outputs[:3])
        monkeypatch.setattr(
            theirs.guide, "forward", lambda _: [*map(torch.cat, zip(*stepped, strict=True))]
        )
    features = torch.tensor(features)[:, None]
    voice, dry = theirs.gains(theirs.guided(features), features, filtered)
    voice = voice[:, 0].clamp(1e-2, 1)
    assert_allclose(ours.voice**0.3, voice, atol=2e-4)
    assert_allclose(
        ours.dry**0.3, voice * (1 if dry is None else dry[:, 0].clamp(1e-2, 1)), atol=2e-4
    )


@needs("torch")
@pytest.mark.parametrize("name", ["guide-3", "live-2", "guide-4", "live-3"])
def test_a_guide_that_is_told_no_level_equals_its_plain_graph(name):
    from neuroekf_cli.training.model import Enhancer

    rng, spec = np.random.default_rng(0), SPECS[name]
    arrays = {
        key: weight.numpy() + rng.normal(0, 0.02, weight.shape)
        for key, weight in Enhancer(spec).state_dict().items()
    }
    guide = Guide(ModelFile({"structure": spec.structure, "spec": spec.header()}, arrays))
    window = Window(spectra_of(sample("noisy")[:45000], 48000))
    features = window.features(window.floor())
    told = with_main_voice(features, 1.0)
    if spec.conditioned:
        features, told = (with_findings(x, white(x[:, 0, :2], 4)) for x in (features, told))
    plain = GuideRun(guide, None)(features).voice
    assert np.abs(GuideRun(guide, None, isolate=True)(told).voice - plain).max() > 0.01
    told[:, OVER_MAIN] = 0
    assert_allclose(GuideRun(guide, None, isolate=True)(told).voice, plain, atol=1e-5)


@needs("torch")
@needs("onnx")
@pytest.mark.parametrize("spec", SPECS.values(), ids=SPECS)
def test_the_export_gives_a_graph_that_takes_the_same_arrays(spec, tmp_path):
    from neuroekf_cli.training.export import export

    export(spec, tmp_path)
    exported = json.loads((tmp_path / f"{spec.architecture}.json").read_text())
    assert exported == graph.layout(spec.architecture)
    assert (tmp_path / f"{spec.architecture}.onnx").stat().st_size < 400_000  # No weights in it.


@needs("torch")
def test_the_second_guide_grows_from_the_first_without_a_change():
    import torch

    from neuroekf_cli.training.plan import Plan
    from neuroekf_cli.training.trainer import Trainer

    start = model_file.load(FIRST_GUIDE).arrays
    window = Window(spectra_of(sample("noisy")[:45000], 48000))
    features = torch.tensor(window.features(window.floor()))[:, None]
    with torch.no_grad():
        models = (Trainer(Plan(name, 1, 1, 0, 0), start).model for name in ("guide-1", "guide-2"))
        first, second = (model.gains(model.guided(features), features, True)[0] for model in models)
    assert_allclose(second[..., :256], first, atol=1e-5)


@needs("torch")
def test_the_live_guide_trains_on_clips_as_it_runs_on_frames(monkeypatch):
    import torch

    from neuroekf_cli.training import live

    monkeypatch.setattr(live, "_KEPT", 1)
    torch.manual_seed(0)
    network, frames = live.Live1().requires_grad_(False), torch.randn(9, 1, 6, 320)
    state, masks = network.first_state().values(), []
    for frame in frames.split(1):
        mask, _, _, *state = network(frame, *state)
        masks.append(mask)
    assert_allclose(torch.cat(masks), network(frames)[0], atol=1e-5)


@needs("torch")
@pytest.mark.parametrize("parent", [GUIDE_1, GUIDE_2], ids=["first", "second"])
def test_the_live_guide_inherits_every_layer_that_its_parent_has(parent):
    from neuroekf_cli.training.plan import Plan
    from neuroekf_cli.training.trainer import Trainer

    start = Trainer(Plan(parent.architecture, 1, 1, 0, 0, seed=1)).weights()
    child = Trainer(Plan("live-1", 1, 1, 0, 0), start).weights()
    for name in child.keys() & start.keys():
        assert np.isin(child[name], start[name]).mean() > 0.75, name


@needs("torch")
def test_a_batch_s_gradient_is_its_clips_with_the_outliers_cut_down():
    import torch

    from neuroekf_cli.training.batch import make_batch
    from neuroekf_cli.training.gradient import balanced, balanced_at_once
    from neuroekf_cli.training.mixer import Example
    from neuroekf_cli.training.model import Enhancer

    torch.manual_seed(0)
    model, rng = Enhancer(GUIDE_2), np.random.default_rng(0)
    voice = sample("clean", 48000)[48000 : 48000 + 26 * 768].astype("f")
    voice, noise = voice / voice.std(), rng.standard_normal(len(voice), "f")
    examples = [Example(voice + level * noise, voice, voice, False) for level in (0.1, 0.2, 100)]
    batch, each = make_batch(examples, GUIDE_2, rng), []
    for clip in range(3):
        alone = type(batch)(*(part[:, [clip]] for part in batch[:3]), batch.powers[:, :, [clip]])
        parts = torch.autograd.grad(model(alone, True)[0], list(model.guide.parameters()))
        each.append(torch.cat([part.flatten() for part in parts]).numpy() / 3)
    norms = np.linalg.norm(each, axis=1)
    assert norms[2] > 7 * np.median(norms)
    expected = np.minimum(1, 6 * np.median(norms) / norms) @ each
    found = balanced(model, batch, True).numpy()[: len(expected)]
    assert decibels(found - expected, expected) < -60
    sizes = {name: weight.numel() for name, weight in model.guide.named_parameters()}
    early = np.repeat([name == "down.bias" for name in sizes], [*sizes.values()])
    norms = np.linalg.norm(np.array(each)[:, early], axis=1)
    assert norms[2] > 7 * np.median(norms)
    expected = np.minimum(1, 6 * np.median(norms) / norms) @ each
    found = balanced_at_once(model, batch, True).numpy()[: len(expected)]
    assert decibels(found - expected, expected) < -60


@pytest.mark.parametrize(("name", "method"), [("guide", "subband-ekf"), ("live", "live-ekf")])
def test_a_guide_of_the_last_release_cannot_isolate(cli, name, method):
    model = FIRST_GUIDE.with_name(f"format-2-{name}.npz")
    assert cli.json("enhance noisy.wav", "--model", model)["method"] == method
    cli.refuses("enhance noisy.wav --isolate --model", model, saying="not trained to", status=2)


def changed_model(header=None, **arrays):
    first = model_file.load(FIRST_GUIDE)
    ModelFile(first.header | (header or {}), first.arrays | arrays).save(Path("m.npz"))


def test_a_model_that_cannot_be_run_gets_one_line(cli):
    def refused(saying):
        cli.refuses("enhance noisy.wav --model m.npz -o out.wav", saying=saying)

    changed_model({"spec": GUIDE_1.header() | {"architecture": "guide-9"}})
    refused("'guide-9' is unknown")
    changed_model({"spec": GUIDE_1.header() | {"frame_ms": 20}})
    refused("not that of guide-1")
    changed_model({"spec": [1]})
    refused("names no architecture")
    changed_model({"spec": GUIDE_2.header()})
    refused("is missing")
    changed_model({"format_version": 3})
    refused("Upgrade")
    changed_model(**{"filter.skip": np.full(5, 1e30)})
    refused("not numbers")


def test_a_channel_of_hum_does_not_weaken_the_other():
    clean = sample("clean")
    time = np.arange(len(clean)) / 16000
    hum = 0.3 * clean.std() * sum(np.sin(2 * np.pi * 50 * k * time) / k for k in range(1, 9))
    noisy = clean + np.random.default_rng(0).normal(0, 0.05 * clean.std(), len(clean))
    alone = neuroekf_cli.enhance(noisy, 16000)
    beside = neuroekf_cli.enhance(np.c_[noisy, hum], 16000)[:, 0]
    assert decibels(alone, beside - alone) > 60


def test_a_sample_of_the_noise_sets_the_floor(cli):
    noise = sample("noisy") - sample("clean")
    sf.write("same.wav", noise, 16000, "FLOAT")
    sf.write("loud.wav", 30 * noise, 16000, "FLOAT")
    kept = {}
    for name in ("same", "loud"):
        cli(f"enhance noisy.wav --noise {name}.wav -o {name}-out.wav")
        kept[name] = sf.read(f"{name}-out.wav")[0]
    assert decibels(kept["same"], kept["loud"]) > 0.05


def test_running_features_follow_their_definitions():
    swelling = np.random.default_rng(0).normal(size=16000 * 5) * np.geomspace(1, 0.1, 16000 * 5)
    spectra = spectra_of(swelling, 16000)[:300]
    running = RunningFeatures()
    ours = np.concatenate([running(piece) for piece in np.split(spectra, [1, 7])])[..., :256]
    amplitude, usual, smoothed, history = 0, 0, 0, []
    for count, power in enumerate(np.abs(spectra[:, 0, :256].astype(complex)) ** 2, 1):
        amplitude += (power[2:].mean() ** 0.5 - amplitude) / min(count, 125)
        level = 2 * amplitude**2
        logs = np.log(power + 1e-8 * level)
        usual += (logs - usual) / min(count, 125)
        near = np.r_[power[0], np.convolve(power, np.ones(3) / 3, "valid"), power[-1]]
        smoothed += (near - smoothed) / min(count, 5)
        history.append(smoothed.copy())
        floor = np.log(np.min(history[min(count - 1, max(3, count // 64 * 64 - 193)) :], 0)) + 0.6
        expected = [
            (logs - np.log(level)) / 4 + 1,
            (logs - usual) / 2.5,
            np.clip((logs - floor) / 4, -1, 2.5),
        ]
        assert_allclose(ours[count - 1, [0, 1, 5]], expected, atol=2e-3)


@needs("torch")
@pytest.mark.skipif(not shutil.which("g++"), reason="needs a C++ compiler")
def test_the_second_guides_first_layers_compile_in_bfloat16():
    import torch

    from neuroekf_cli.training.guide import Guide2

    torch.manual_seed(0)
    guide = Guide2().bfloat16()
    window = Window(spectra_of(sample("noisy")[:45000], 48000))
    features = torch.tensor(window.features(window.floor()))[:32, None]
    biases = [guide.encode.bias, guide.encode_floor.bias]
    plain, fused = (
        torch.stack(torch.autograd.grad(front(features)[1].float().square().mean(), biases)).float()
        for front in (guide._front, torch.compile(guide._front, dynamic=False))
    )
    assert_allclose(fused, plain, atol=0.03 * float(plain.abs().max()))


def test_digital_silence_has_finite_features_beside_any_floor():
    floor = np.resize(np.float32([0, 1e-3]), 320)
    assert np.isfinite(Window(np.zeros((8, 1, 769), np.complex64)).features(floor)).all()
