"""The Python interface gives what the commands give, and speaks of arguments."""

import gc
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from numpy.testing import assert_allclose, assert_array_equal

import neuroekf_cli as neuroekf
from neuroekf_cli.stages.registry import METHODS, PROMPT_MS
from tests.support import ROOT, sample

PROMPT = [name for name, method in METHODS.items() if method.delay_ms < PROMPT_MS]
NOISY = sample("noisy")


def test_enhance_file_equals_the_command(cli):
    flags = "--method lsa --noise 0-0.3 --loudness -20 --preview 1-4 --output-rate 24000"
    (record,) = cli.json(f"enhance noisy.wav -o a.flac --removed a.wav {flags}")["files"]
    options = {"noise": (0, 0.3), "loudness": -20, "preview": (1, 4), "output_rate": 24000}
    done = neuroekf.enhance_file(
        "noisy.wav", Path("b.flac"), removed="b.wav", method="lsa", **options
    )
    for kind in ("flac", "wav"):
        assert Path(f"a.{kind}").read_bytes() == Path(f"b.{kind}").read_bytes()
    assert (done["frames"], done["stages"]) == (record["frames"], record["stages"])
    assert neuroekf.enhance_file("noisy.wav", method="lsa")["output"] == "noisy.enhanced.wav"


@pytest.mark.parametrize(
    ("arguments", "saying"),
    [
        ({"output": "clean.wav"}, "Add overwrite=True"),
        ({"output": "noisy.wav", "overwrite": True}, "also an input"),
        ({"output": "clean.wav", "noise": "clean.wav", "overwrite": True}, "also an input"),
        ({"input": "absent.wav"}, "absent.wav: cannot read"),
        ({"input": "."}, "one file"),
        ({"output": "a.xyz"}, "format='wav'"),
        ({"preview": (3, 1)}, r"\(start, end\)"),
        ({"output_rate": 100}, "output_rate must be"),
    ],
)
def test_enhance_file_refuses_and_leaves_nothing(cli, arguments, saying):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    with pytest.raises(neuroekf.NeuroEKFError, match=saying):
        neuroekf.enhance_file(**{"input": "noisy.wav", "method": "lsa", **arguments})
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("noise", ["white", "pink", "microphone"])
def test_mix_equals_the_command(cli, noise):
    name, given = (noise, noise) if noise != "microphone" else (f"{noise}.wav", sample(noise))
    cli(f"mix clean.wav --noise {name} --snr 7 --seed 3 -o mixed.wav")
    mixed = neuroekf.mix(sample("clean"), 16000, noise=given, snr=7, seed=3)
    assert_allclose(mixed, sf.read("mixed.wav")[0], atol=0.51 / 32768)
    added = neuroekf.mix(sample("clean"), 16000, noise=given, noise_var=0.01) - sample("clean")
    assert np.mean(added**2) == pytest.approx(0.01)


def test_a_loaded_model_is_the_saved_one(tmp_path):
    path = ROOT / "tests" / "fixtures" / "format-1-ar.npz"
    model = neuroekf.Model.load(path)
    model.save(tmp_path / "copy.npz")
    assert model.report["structure"] == "ar"
    expected = neuroekf.enhance(NOISY[:9000], 16000, model=path)
    for same in (model, tmp_path / "copy.npz"):
        assert_array_equal(neuroekf.enhance(NOISY[:9000], 16000, model=same), expected)
    with pytest.raises(neuroekf.NeuroEKFError, match=r"absent\.npz"):
        neuroekf.Model.load(tmp_path / "absent.npz")


@pytest.mark.parametrize(
    ("call", "saying"),
    [
        (lambda: neuroekf.enhance(NOISY, 16000, max_reduction=-1), "`max_reduction` is in dB"),
        (lambda: neuroekf.enhance(NOISY, 16000, loudness=0), "loudness=0 will not do"),
        (lambda: neuroekf.enhance(NOISY, 16000, level="yes"), "`level` must be True or False"),
        (lambda: neuroekf.enhance(NOISY, 16000, preset="radio"), "podcast, interview, archive"),
        (lambda: neuroekf.enhance(1e16 * NOISY, 16000), "over 1e+15"),
        (lambda: neuroekf.Stream(16000, method="lsa", lag=2), "Leave out `lag`."),
        (lambda: neuroekf.Stream(16000, noise=NOISY, noise_var=1), "`noise` or `noise_var`"),
        (lambda: neuroekf.mix(0 * NOISY, 16000), "Use `noise_var`."),
        (lambda: neuroekf.mix(NOISY, 16000, noise="blue"), "white, pink"),
        (lambda: neuroekf.identify(NOISY, structure="arx"), "`input`"),
    ],
)
def test_errors_name_arguments(call, saying):
    with pytest.raises(neuroekf.NeuroEKFError, match=re.escape(saying)) as raised:
        call()
    assert "--" not in str(raised.value)


@pytest.mark.parametrize("name", ["a--b.wav", "--take.wav", "my --old/take.wav", "take --two"])
def test_a_name_that_looks_like_a_flag_stays_as_it_is(name):
    with pytest.raises(neuroekf.NeuroEKFError, match=f"^{name}: cannot read"):
        neuroekf.enhance_file(name, "out.wav")


def test_a_warning_names_arguments_and_the_callers_line():
    with pytest.warns(neuroekf.NeuroEKFWarning, match="a lower `loudness`") as caught:
        neuroekf.enhance(sample("clean"), 16000, max_reduction=0, loudness=-5)
    assert caught[0].filename == __file__


def test_an_unknown_option_is_a_type_error():
    with pytest.raises(TypeError, match="loudnes"):
        neuroekf.enhance(NOISY, 16000, loudnes=-16)


@pytest.mark.parametrize("method", PROMPT)
@pytest.mark.parametrize("size", [1, 160, 1021])
def test_a_callback_gets_as_many_frames_as_it_gives(method, size):
    stream, noisy = neuroekf.Stream(16000, method=method), NOISY[:4000].astype(np.float32)
    blocks = np.split(noisy, range(size, len(noisy), size))
    played = [stream.delayed(block) for block in blocks]
    assert [(b.shape, b.dtype) for b in played] == [(b.shape, b.dtype) for b in blocks]
    late = np.pad(neuroekf.enhance(noisy, 16000, method=method), (stream.latency, 0))
    assert_allclose(np.concatenate([*played, stream.flush()]), late, atol=1e-5)


@pytest.mark.parametrize("method", PROMPT)
def test_a_callback_never_wakes_the_garbage_collector(method):
    stream, runs = neuroekf.Stream(16000, method=method), []
    stream.delayed(NOISY[:4000])
    gc.collect()
    gc.callbacks.append(lambda *_: runs.append(1))
    try:
        for at in range(0, len(NOISY), 64):
            stream.delayed(NOISY[at : at + 64])
    finally:
        gc.callbacks.pop()
    assert not runs


@pytest.mark.slow
@pytest.mark.parametrize("options", [*(f"method='{m}'" for m in PROMPT), "preset='podcast'"])
def test_nothing_is_compiled_or_loaded_once_a_stream_is_made(options):
    script = f"""
import sys, numpy as np, neuroekf_cli
from numba.core import event
from tests.contract.test_stages import damaged
for channels in (1, 2):
    stream = neuroekf_cli.Stream(16000, channels, {options})
    samples = np.outer(np.r_[damaged(16000, dict({options})), np.zeros(9000)], np.ones(channels))
    modules = set(sys.modules)
    with event.install_recorder("numba:compiler_lock") as recorder:
        for block in np.split(samples, [0, 1, 2, 255, 512, 1000, 1256, 9000, 9001]):
            stream.process(block)
        stream.flush()
    assert not recorder.buffer and modules == set(sys.modules), set(sys.modules) - modules
"""
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)
