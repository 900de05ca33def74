import json
import os
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
import soxr

from neuroekf_cli import errors
from neuroekf_cli.io import model_file
from neuroekf_cli.training.corpus import Clips, Corpus, cache_clip
from neuroekf_cli.training.mixer import Mixer
from neuroekf_cli.training.targets import remove_hiss
from neuroekf_cli.training.training_data import Recordings
from tests.support import NEUROEKF, ROOT, SAMPLES, decibels, needs, posix, sample, snr_gain

FIRST_GUIDE = ROOT / "tests/fixtures/format-1-guide.npz"
TRAIN = "train --speech clean.wav --noise noise -o m.npz --jobs 1"


@pytest.fixture
def noise(cli):
    os.mkdir("noise")
    sf.write("noise/street.wav", sample("noisy") - sample("clean"), 16000)


def weights(name):
    return model_file.load(Path(name)).arrays


@needs("torch")
def test_training_from_scratch_learns_and_enhance_takes_the_model(cli, noise):
    rng = np.random.default_rng(0)
    wide = soxr.resample(sample("clean"), 16000, 48000)
    sf.write("wide.wav", wide * rng.normal(1, 0.05, len(wide)), 48000, "FLOAT")
    run = cli(
        "train --speech wide.wav --speech clean.wav --noise noise -o m.npz --jobs 1",
        *["--start", "scratch", "--steps", "8", "--plot", "p.png", "--json"],
    )
    result = json.loads(run.out)
    first, *_, last = result["validation"]
    assert result["steps"] == 8 and last["loss"] < first["loss"]
    said = " ".join(run.messages)
    assert "only one file of noise" in said and "narrow-band" not in said
    assert not Path("m.npz.checkpoint").exists()
    model = model_file.load(Path("m.npz"))
    assert model.header["spec"]["architecture"] == "guide-2"
    assert cli.json("enhance noisy.wav --model m.npz")["model_sha256"] == model.sha256


@posix
@needs("torch")
def test_an_interrupted_adaptation_resumes_and_ends_as_an_unbroken_one(cli, noise):
    import torch

    command = [*TRAIN.split(), "--steps", "4", "--start", str(FIRST_GUIDE)]
    quick = "from neuroekf_cli.training import session; session.CHECKPOINT_SECONDS = 0"
    script = [NEUROEKF[0], "-c", f"{quick}; from neuroekf_cli.cli.main import main; main()"]
    with subprocess.Popen([*script, *command], stderr=subprocess.PIPE, text=True) as run:
        while not Path("m.npz.checkpoint").exists() or torch.load("m.npz.checkpoint")["steps"] < 2:
            with pytest.raises(subprocess.TimeoutExpired):
                run.wait(0.1)
        run.send_signal(signal.SIGINT)
        assert "Traceback" not in run.stderr.read()
    assert run.returncode == 130 and not Path("m.npz").exists()
    done = torch.load("m.npz.checkpoint")["steps"]
    result = json.loads(cli("", *command, "--json").out)
    assert 2 <= done < result["steps"] == 4 and result["resumed_at"] > 0
    assert [entry["steps"] for entry in result["validation"]] == [0, done, 4]

    cli("", *command, "-o", "unbroken.npz")
    resumed, unbroken, start = weights("m.npz"), weights("unbroken.npz"), weights(FIRST_GUIDE)
    assert resumed.keys() == start.keys()
    assert all(np.array_equal(resumed[name], unbroken[name]) for name in start)
    assert not np.array_equal(resumed["guide.down.weight"], start["guide.down.weight"])
    cli("enhance noisy.wav --model m.npz -o out.wav")
    assert snr_gain(sample("clean"), sample("noisy"), sf.read("out.wav")[0]) > 7


@needs("torch")
def test_a_checkpoint_of_another_run_is_not_called_damaged(cli, noise):
    from neuroekf_cli.training.plan import Plan
    from neuroekf_cli.training.session import Session

    plan = Plan("guide-1", 4, 1, 1e-3, 0)
    Session(plan, None, Path("m.npz"), Path("m.npz.checkpoint")).save_checkpoint()
    cli.refuses(f"{TRAIN} --start live", saying="from another run, with another --start")
    cli.refuses(f"{TRAIN} --start", FIRST_GUIDE, saying="with another --start")
    cli.refuses(f"{TRAIN} --start scratch", saying="with another --architecture")


@posix
@needs("torch")
def test_a_full_disk_gets_one_line(cli, noise):
    def limit():
        import resource

        resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, 1 << 20))

    before = set(os.listdir())
    run = subprocess.run(
        [*NEUROEKF, *TRAIN.split()], preexec_fn=limit, capture_output=True, text=True
    )
    (error,) = (line for line in run.stderr.splitlines() if not line.startswith("Warning: "))
    assert run.returncode == 1 and "m.npz.checkpoint: cannot write it" in error
    assert set(os.listdir()) == before


@posix
@needs("torch")
@pytest.mark.parametrize("how", ["SIGHUP", "SIGKILL"])
def test_a_stopped_run_leaves_no_corpus_for_good(cli, noise, how):
    script = f"""
import os, signal
from neuroekf_cli.cli.main import main
signal.signal(signal.SIGHUP, signal.SIG_DFL)
replace = os.replace
def stop(partial, target):
    if str(target).endswith(".checkpoint"):
        signal.raise_signal(signal.{how})
    replace(partial, target)
os.replace = stop
main()
"""
    before = set(os.listdir())
    run = subprocess.run([NEUROEKF[0], "-c", script, *TRAIN.split()], capture_output=True)
    if how == "SIGKILL":
        assert len(set(os.listdir()) - before) == 3  # The corpus, half a checkpoint and its lock.
        cli(f"{TRAIN} --steps 1")
        os.remove("m.npz")
    else:
        assert run.returncode == 130
    assert set(os.listdir()) == before


@needs("torch")
def test_narrow_band_speech_gets_a_line_and_teaches_no_treble(cli, noise):
    for role, source in (("speech", "clean"), ("noise", "noisy")):
        os.makedirs(f"apart/{role}")
        sf.write(f"apart/{role}/a.wav", sample(source)[::-1], 16000)
    run = cli(
        f"{TRAIN} --architecture guide-2 --minutes 0.001 --validation apart --start", FIRST_GUIDE
    )
    said = " ".join(run.messages)
    assert "clean.wav: the speech is all narrow-band" in said and "flatter" not in said
    assert not weights("m.npz")["guide.treble.decode.bias"].any()


@needs("torch")
def test_the_live_model_can_be_adapted(cli, noise):
    cli(f"{TRAIN} --start live --steps 1")
    assert cli.json("enhance noisy.wav --model m.npz")["method"] == "live-ekf"


@needs("torch")
def test_a_compiler_that_fails_costs_only_speed(cli, noise, tmp_path):
    broken = {"CXX": "no-such-compiler", "TORCHINDUCTOR_CACHE_DIR": str(tmp_path / "compiled")}
    command = [*NEUROEKF, *TRAIN.split(), "--steps", "2", "--compile"]
    run = subprocess.run(command, env=os.environ | broken, capture_output=True, text=True)
    assert run.returncode == 0 and ".py" not in run.stderr
    assert run.stderr.count("the C++ compiler is missing or failed") == 1
    cli(f"{TRAIN} --steps 2 -o plain.npz")
    fallen_back, plain = weights("m.npz"), weights("plain.npz")
    assert all(np.array_equal(fallen_back[name], plain[name]) for name in plain)


@needs("torch")
def test_what_cannot_be_trained_on(cli, noise):
    os.mkdir("empty")
    cli.refuses("train --speech empty --noise noise -o m.npz", saying="empty: there is no audio")
    cli.refuses(TRAIN, "--start", ROOT / "tests/fixtures/format-1-nar.npz", saying="a nar model")
    cli.refuses(f"{TRAIN} --device cuda:99", saying="no such device")
    cli.refuses(f"{TRAIN} --architecture guide-9", saying="choose one of guide-1")
    os.mkdir("speech")
    sf.write("speech/a.wav", sample("clean"), 16000)
    cli.refuses(f"{TRAIN} --validation .", saying="for training and for validation")
    first = model_file.load(FIRST_GUIDE)
    del first.arrays["guide.up.bias"]
    first.save(Path("short.npz"))
    cli.refuses(f"{TRAIN} --start short.npz", saying="guide.up.bias is missing")
    sf.write("empty/silent.wav", np.zeros(9000), 16000)
    cli.refuses("train --speech empty --noise noise -o m.npz", saying="silent")
    Path("m.npz.checkpoint").write_text("cut off")
    cli.refuses(TRAIN, saying="Delete it")


@needs("torch")
@pytest.mark.parametrize("shape", [(24, 60), (60, 24)])
def test_muon_follows_pytorchs(shape):
    import torch

    from neuroekf_cli.training.muon import Muon

    torch.manual_seed(0)
    start = torch.randn(shape)
    ours, theirs = (torch.nn.Parameter(start.clone()) for _ in range(2))
    optimisers = (
        Muon([ours], weight_decay=0.1),
        torch.optim.Muon([theirs], weight_decay=0.1, adjust_lr_fn="match_rms_adamw"),
    )
    for gradient in torch.randn(5, *shape):
        ours.grad, theirs.grad = gradient.clone(), gradient.clone()
        for optimiser in optimisers:
            optimiser.step()
    assert (ours - theirs).norm() < 0.03 * (theirs - start).norm()  # Theirs rounds to 8 bits.


@pytest.fixture
def corpus(tmp_path):
    def clips(name, role):
        return [cache_clip(SAMPLES / f"{name}.wav", tmp_path, sf.read, role)]

    return Corpus(clips("clean", "speech"), clips("noisy", "noise"), [], [])


@needs("torch")
def test_the_extender_learns_and_its_weights_run(corpus):
    from neuroekf_cli.networks.graph import Graph
    from neuroekf_cli.stages.repair.extend.sources import FEATURES
    from neuroekf_cli.training.extension import pairs, trainer
    from neuroekf_cli.training.extension.network import Extender

    some, reports = pairs.rendered(corpus, 6, seed=0), []
    model = trainer.train(Extender(), some, some, 8, reports.append)
    first, last = (sum(report.values()) - report["step"] for report in (reports[0], reports[-1]))
    assert last < first
    outputs = Graph("extender", model).runner()(np.zeros((10, FEATURES), np.float32))
    assert all(len(output) == 10 and np.isfinite(output).all() for output in outputs)


@needs("torch")
def test_a_mean_of_two_models(cli):
    from neuroekf_cli.training import average

    header = model_file.load(FIRST_GUIDE).header
    model_file.ModelFile(header, {"old": np.float16([0, 4])}).save(Path("a.npz"))
    model_file.ModelFile(header, {"old": np.float16([4, 0]), "new": np.float16([2])}).save(
        Path("b.npz")
    )
    average.main(["a.npz", "b.npz", "0.75", "mean.npz"], standalone_mode=False)
    assert {name: list(w) for name, w in weights("mean.npz").items()} == {"old": [3, 1], "new": [2]}


def test_two_runs_can_fill_one_cache_at_once(tmp_path, monkeypatch):
    def cached():
        return cache_clip(SAMPLES / "noisy.wav", tmp_path, sf.read, "noise")

    def overtaken(partial, target):
        monkeypatch.undo()
        others.append(cached())
        return partial.replace(target)

    others = []
    monkeypatch.setattr(Path, "replace", overtaken)
    assert [cached()] == others and others[0].size == len(sample("noisy"))
    assert len(list(tmp_path.iterdir())) == 2


@posix
@needs("torch")
def test_a_worker_that_is_told_twice_to_stop_leaves_quietly():
    script = """
import atexit, signal
from neuroekf_cli.training import workers
signal.signal(signal.SIGTERM, workers._leave)
atexit.register(signal.raise_signal, signal.SIGTERM)
signal.raise_signal(signal.SIGTERM)
"""
    run = subprocess.run([NEUROEKF[0], "-c", script], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")


@needs("torch")
def test_the_pool_draws_whole_and_distinct_clips_and_renews_them(corpus):
    from neuroekf_cli.training import pool
    from neuroekf_cli.training.plan import Plan
    from neuroekf_cli.training.workers import Batches

    def clips(batch):
        parts = (part.sum((0, 2, 3)) for part in (*batch[:3], batch.powers.movedim(0, -1)))
        return [*zip(*(part.tolist() for part in parts), strict=True)]

    plan = Plan("live-2", 1, 1, 1e-3, 0)
    with pool.filled(corpus, plan, room=0) as mixtures:
        while mixtures.mixed < 3 * plan.batch:
            mixtures.draw(0)
        drawn = sorted(clips(mixtures.batch))
    assert np.allclose(drawn, sorted(clips(Batches(corpus, plan)(0, 2))), rtol=1e-3)


@needs("torch")
def test_a_gpu_s_replayed_gradient_is_the_cpu_s(corpus):
    import torch

    from neuroekf_cli.training.cuda_steps import recorded
    from neuroekf_cli.training.gradient import balanced_at_once
    from neuroekf_cli.training.model import Enhancer
    from neuroekf_cli.training.plan import Plan
    from neuroekf_cli.training.workers import Batches

    if not torch.cuda.is_available():
        pytest.skip("PyTorch finds no CUDA GPU")
    torch.manual_seed(0)
    plan = Plan("guide-3", 1, 1, 1e-3, 0)
    model, batches = Enhancer(plan.spec), Batches(corpus, plan)
    expected = balanced_at_once(model, batches(1, 0), True).numpy()
    model, batch = model.cuda(), batches(0, 0).to("cuda")
    graph, found = recorded(lambda: balanced_at_once(model, batch, True))
    for part, other in zip(batch, batches(1, 0), strict=True):
        part.copy_(other)
    graph.replay()
    assert decibels(found.cpu().numpy() - expected, expected) < -30


def test_the_mixer_gives_the_snr_that_it_is_asked_for(corpus):
    mixer = Mixer(corpus)
    examples = [mixer.example((seed,), snr=10) for seed in range(40)]
    assert all(np.isfinite(example[:3]).all() for example in examples)
    snrs = [decibels(example.voice, example.noisy - example.voice) for example in examples]
    assert np.median(snrs) == pytest.approx(10, abs=0.5)
    assert 4 <= sum(not np.array_equal(example.voice, example.dry) for example in examples) <= 20
    assert np.array_equal(mixer.example((3,), snr=10).noisy, examples[3].noisy)


def test_clips_for_a_live_guide_often_open_without_a_voice(corpus):
    def late_starts(mixer):
        voices = (mixer.example((seed,), snr=10).voice for seed in range(40))
        return sum(voice[2400:6000].std() < 0.05 for voice in voices)  # The filters ring a little.

    assert late_starts(Mixer(corpus, live=True)) >= late_starts(Mixer(corpus)) + 6


def two_folders(root, weight):
    for name in ("plain", "weighted"):
        (root / name).mkdir()
        sf.write(root / name / "a.wav", sample("noisy")[:16000], 16000)
    (root / "weighted/weight.txt").write_bytes(weight)
    return Recordings({"noise": [root]})


@pytest.mark.parametrize("weight", [b"3", b" 3,0\r\n", "3.0\n".encode("utf-16"), b"\xef\xbb\xbf3"])
def test_a_folder_is_drawn_from_by_its_weight(tmp_path, weight):
    clips = Clips(two_folders(tmp_path, weight).corpus(tmp_path / "cache", False).noise)
    rng = np.random.default_rng(0)
    share = np.mean([clips.draw(rng).folder.name == "weighted" for _ in range(4000)])
    assert share == pytest.approx(0.75, abs=0.02)


@pytest.mark.parametrize("weight", [b"", b"often", b"0", b"nan", b"1e9", b"2 3", b"\0\1\2"])
def test_a_weight_that_is_no_weight_is_refused(tmp_path, weight):
    with pytest.raises(errors.NeuroEKFError, match=r"weight\.txt: .* Put one number"):
        two_folders(tmp_path, weight)


@pytest.mark.parametrize("count", [2, 3, 24, 60])
def test_validation_shares_no_file_with_training(count):
    training, validation = Corpus(*[list(range(count))] * 4).split()
    assert training.speech and validation.speech
    assert sorted(training.speech + validation.speech) == list(range(count))


def test_a_target_loses_its_hiss_and_keeps_its_speech():
    clean = np.pad(sample("clean"), (16000, 0))
    hiss = np.random.default_rng(0).normal(0, clean.std() / 100, len(clean))
    target = remove_hiss(np.float32(clean + hiss), 16000)
    assert decibels(hiss[:15000], target[:15000]) > 28
    assert decibels(clean, target - clean) > 35


def test_missing_extras_name_the_way_out(cli, monkeypatch):
    monkeypatch.setattr(errors, "find_spec", lambda _: None)
    cli.refuses(TRAIN, saying="pip install '.[train]'")
    cli.refuses(
        "enhance noisy.wav --scheduler tcp://127.0.0.1:1", saying="pip install '.[cluster]'"
    )


def small_wav2vec(path, kernels=(10, 3, 3, 3, 3, 2, 2), width=8):
    """Random weights under wav2vec 2.0's names. They are returned without the common prefix."""
    import torch
    from safetensors.torch import save_file

    torch.manual_seed(0)
    made = {f"0.layer_norm.{name}": torch.rand(width) for name in ("weight", "bias")}
    for layer, kernel in enumerate(kernels):
        made[f"{layer}.conv.weight"] = 0.4 * torch.randn(width, width if layer else 1, kernel)
    save_file({f"wav2vec2.feature_extractor.conv_layers.{k}": v for k, v in made.items()}, path)
    return made


@needs("safetensors")
def test_the_phonetic_features_are_those_of_plain_convolutions(tmp_path):
    import torch
    from torch.nn.functional import conv1d, gelu

    from neuroekf_cli.training.phonetic import PhoneticLoss

    made = small_wav2vec(tmp_path / "w.safetensors")
    loss = PhoneticLoss(tmp_path / "w.safetensors")
    clean, noisy = (torch.tensor(10 * sample(n)[None, :48000]).float() for n in ("clean", "noisy"))
    x = conv1d(clean[:, None], made["0.conv.weight"], stride=5)
    x = x * torch.rsqrt(1.05 * x.square().mean(-1, keepdim=True) + 1e-5)
    x = gelu(x * made["0.layer_norm.weight"][:, None] + made["0.layer_norm.bias"][:, None])
    for layer in range(1, 7):
        x = gelu(conv1d(x, made[f"{layer}.conv.weight"], stride=2))
    ours = loss.features(clean, loss._scale(clean))
    torch.testing.assert_close(ours, x.mT, rtol=1e-3, atol=1e-3 * float(x.std()))
    assert loss(clean, clean) == 0 < loss((clean + noisy) / 2, clean) < loss(noisy, clean)


@needs("safetensors")
def test_wav2vec_changes_what_is_learned_and_a_wrong_file_is_refused(cli, noise):
    small_wav2vec("w.safetensors")
    small_wav2vec("other.safetensors", kernels=(10, 3, 3, 3, 3, 2, 5))
    for name, saying in ("clean.wav", "cannot read"), ("none", "cannot read"):
        cli.refuses(TRAIN, "--wav2vec", name, saying=saying)
    cli.refuses(TRAIN, "--wav2vec", "other.safetensors", saying="not those of wav2vec")
    brief = f"train --speech clean.wav --noise noise --jobs 1 --steps 1 --start {FIRST_GUIDE}"
    cli(f"{brief} -o plain.npz")
    cli(f"{brief} -o heard.npz --wav2vec w.safetensors")
    plain, heard = weights("plain.npz"), weights("heard.npz")
    assert any((plain[name] != heard[name]).any() for name in plain)
    assert model_file.load(Path("heard.npz")).header["training"]["wav2vec"] is True
