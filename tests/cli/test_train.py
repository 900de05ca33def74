import json
import os
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf

from neuroekf_cli import errors
from neuroekf_cli.io import model_file
from neuroekf_cli.training.corpus import Corpus, cache_clip
from neuroekf_cli.training.mixer import Mixer
from tests.support import NEUROEKF, ROOT, SAMPLES, decibels, needs, posix, sample, snr_gain

TRAIN = "train --speech clean.wav --noise noise -o m.npz --jobs 1"


@pytest.fixture
def noise(cli):
    os.mkdir("noise")
    sf.write("noise/street.wav", sample("noisy") - sample("clean"), 16000)


@needs("torch")
def test_training_from_scratch_learns_and_enhance_takes_the_model(cli, noise):
    result = cli.json(f"{TRAIN} --start scratch --minutes 0.3 --plot p.png")
    first, *_, last = result["validation"]
    assert result["steps"] > 0 and last["loss"] < first["loss"]
    assert not Path("m.npz.checkpoint").exists()
    assert (
        cli.json("enhance noisy.wav --model m.npz")["model_sha256"]
        == model_file.load(Path("m.npz")).sha256
    )


@posix
@needs("torch")
def test_an_interrupted_adaptation_resumes(cli, noise):
    import torch

    quick = "from neuroekf_cli.training import session; session.CHECKPOINT_SECONDS = 0"
    script = [NEUROEKF[0], "-c", f"{quick}; from neuroekf_cli.cli.main import main; main()"]
    with subprocess.Popen([*script, *TRAIN.split()], stderr=subprocess.PIPE, text=True) as run:
        while not Path("m.npz.checkpoint").exists() or torch.load("m.npz.checkpoint")["steps"] < 2:
            with pytest.raises(subprocess.TimeoutExpired):
                run.wait(0.5)
        run.send_signal(signal.SIGINT)
        assert "Traceback" not in run.stderr.read()
    assert run.returncode == 130 and not Path("m.npz").exists()
    done = torch.load("m.npz.checkpoint")
    result = json.loads(cli(f"{TRAIN} --json --minutes {done['seconds'] / 60 + 0.05}").out)
    assert result["resumed_at"] > 0 and result["steps"] >= done["steps"]
    cli("enhance noisy.wav --model m.npz -o out.wav")
    assert snr_gain(sample("clean"), sample("noisy"), sf.read("out.wav")[0]) > 7


@needs("torch")
def test_what_cannot_be_trained_on(cli, noise):
    os.mkdir("empty")
    cli.refuses("train --speech empty --noise noise -o m.npz", saying="empty: there is no audio")
    cli.refuses(TRAIN, "--start", ROOT / "tests/fixtures/format-1-nar.npz", saying="a nar model")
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


def test_the_mixer_gives_the_snr_that_it_is_asked_for(tmp_path):
    def clip(name, speech):
        return cache_clip(
            SAMPLES / f"{name}.wav", tmp_path, lambda path: sf.read(path)[0], speech=speech
        )

    mixer = Mixer(Corpus([clip("clean", True)], [clip("noisy", False)], []), 49152, seed=0)
    pairs = [mixer.pair(snr=10) for _ in range(60)]
    assert np.isfinite(pairs).all()
    assert np.median([decibels(clean, noisy - clean) for clean, noisy in pairs]) == pytest.approx(
        10, abs=0.5
    )


def test_missing_extras_name_the_way_out(cli, monkeypatch):
    monkeypatch.setattr(errors, "find_spec", lambda _: None)
    cli.refuses(TRAIN, saying="pip install '.[train]'")
    cli.refuses(
        "enhance noisy.wav --scheduler tcp://127.0.0.1:1", saying="pip install '.[cluster]'"
    )
