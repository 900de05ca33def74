import hashlib
import os
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from numpy.testing import assert_allclose, assert_array_equal

import neuroekf_cli
from tests.support import ROOT, posix, sample, snr_gain, white


def read(path):
    return sf.read(path)[0]


def test_the_default_equals_the_python_interface_and_records_its_settings(cli):
    result = cli.json("enhance noisy.wav --plot p.png")
    assert_allclose(
        read("noisy.enhanced.wav"), neuroekf_cli.enhance(sample("noisy"), 16000), atol=0.51 / 32768
    )
    weights = (ROOT / "neuroekf_cli/networks/weights/subband.npz").read_bytes()
    assert result["model_sha256"] == hashlib.sha256(weights).hexdigest()
    assert (result["format_version"], result["version"]) == (1, neuroekf_cli.__version__)
    assert (result["method"], result["settings"]["set"]) == ("subband-ekf", {"filter": "ekf"})
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


def test_a_model_picks_its_method_and_a_seed_its_model(cli):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        cli(f"identify clean.wav -o {name}.npz --seed {seed} --passes 5")
    assert Path("a.npz").read_bytes() == Path("b.npz").read_bytes() != Path("c.npz").read_bytes()
    assert cli.json("enhance noisy.wav --model a.npz")["method"] == "nar-ekf"
    cli("enhance noisy.wav --model a.npz --method dual-ekf -o dual.wav")
    assert snr_gain(sample("clean"), sample("noisy"), read("dual.wav")) > 2
    sf.write("slow.wav", sample("noisy", 8000), 8000)
    cli.refuses("enhance slow.wav --model a.npz", saying="is for 16000 Hz")
    cli.refuses("enhance noisy.wav --model a.npz --method lsa -o x.wav", saying="--method nar-ekf")
    cli("identify plant.csv --input u --structure arx -o arx.npz")
    cli.refuses("enhance slow.wav --model arx.npz", saying="cannot denoise")


@pytest.mark.parametrize("method", ["lsa", "nar-ekf", "direct"])
@pytest.mark.parametrize("noise", ["--noise 0-0.35", "--noise hiss.wav", "--noise-var 9e-4"])
def test_known_noise_is_used(cli, method, noise):
    noisy = sample("clean") + white(sample("clean"), 0.03)
    sf.write("in.wav", noisy, 16000)
    sf.write("hiss.wav", white(range(48000), 0.03 * 3**0.5), 48000)
    cli(f"enhance in.wav --method {method} {noise} -o out.wav")
    assert snr_gain(sample("clean"), noisy, read("out.wav")) > 4
    cli(f"enhance in.wav --method {method} --noise-var 1e-12 -o untouched.wav")
    assert_allclose(read("untouched.wav"), read("in.wav"), atol=2e-3)


def test_removed_and_enhanced_add_up_to_the_input(cli):
    cli("enhance noisy.wav -o out.wav --removed removed.flac")
    assert_allclose(read("out.wav") + read("removed.flac"), sample("noisy"), atol=1.01 / 32768)


def test_a_preview_is_exactly_that_stretch_and_threads_change_nothing(cli):
    sf.write("long.wav", np.tile(sample("noisy", 22050), 12), 22050, "FLOAT")
    cli("enhance long.wav --jobs 1")
    cli("enhance long.wav --jobs 3 -o threaded.wav")
    assert Path("threaded.wav").read_bytes() == Path("long.enhanced.wav").read_bytes()
    cli("enhance long.wav --preview 0:58-1:02.5")
    assert_allclose(
        read("long.preview.wav"), read("threaded.wav")[58 * 22050 : round(62.5 * 22050)], atol=1e-7
    )


def test_output_names(cli):
    cli("enhance noisy.wav --method lsa -o new/")
    cli("enhance clean.wav --method lsa -o new")
    cli("enhance noisy.wav --method lsa --format flac")
    assert sorted(os.listdir("new")) == ["clean.wav", "noisy.wav"]
    assert sf.info("noisy.enhanced.flac").format == "FLAC"
    cli.refuses("enhance noisy.wav -o new", saying="--overwrite")


@posix
@pytest.mark.parametrize("output", ["noisy.wav", "./sub/../noisy.wav", ".", "soft.wav", "hard.wav"])
def test_an_output_that_is_the_input_is_refused(cli, output):
    os.mkdir("sub")
    os.symlink("noisy.wav", "soft.wav")
    os.link("noisy.wav", "hard.wav")
    cli.refuses(f"enhance noisy.wav --overwrite -o {output}", saying="also an input")
    assert_array_equal(read("noisy.wav"), sample("noisy"))


@pytest.mark.parametrize(
    ("arguments", "saying", "status"),
    [
        ("absent.wav", "absent.wav: cannot read", 1),
        ("'two\nlines.wav'", "two\\nlines.wav", 1),
        ("motion.toml", "motion.toml: it is not audio", 1),
        ("noisy.wav --model clean.wav", "no model file", 1),
        ("noisy.wav --model absent.npz", "absent.npz", 1),
        ("noisy.wav -o out.xyz", "--format wav", 1),
        ("noisy.wav -o out.flac --subtype FLOAT", "PCM_24", 1),
        ("noisy.wav -o out.opus --output-rate 44100", "48000", 1),
        ("noisy.wav -o clean.wav/out.wav", "cannot write", 1),
        ("noisy.wav --preview 20-30", "ends before", 1),
        ("noisy.wav --method lsa --noise 20-30", "noise sample", 1),
        ("noisy.wav --method lsa --noise clean.wav -o clean.wav --overwrite", "also an input", 1),
        ("noisy.wav --removed noisy.enhanced.wav", "two outputs", 1),
        ("noisy.wav --plot noisy.wav --overwrite", "also an input", 1),
        ("noisy.wav --log clean.wav", "not a log", 1),
        ("", "Name a file", 2),
        ("noisy.wav --method best", "subband-ekf", 2),
        ("noisy.wav --set colour=blue", "It has: filter", 2),
        ("noisy.wav --set filter", "KEY=VALUE", 2),
        ("noisy.wav --method nar-ekf --set order=65", "1 to 64", 2),
        ("noisy.wav --method nar-ekf --set order=64 --set hidden=64", "1000 weights", 2),
        ("noisy.wav --method nar-ekf --set q=nan", "q=nan", 2),
        ("noisy.wav --method ukf --set kappa=-99", "above -33", 2),
        ("noisy.wav --method nar-ekf --lag 1e9", "0 to 64", 2),
        ("noisy.wav --method lsa --lag 2", "no smoother", 2),
        ("noisy.wav --max-reduction nan", "0 or more", 2),
        ("noisy.wav --noise-var -1", "above 0", 2),
        ("noisy.wav --preview 3-1", "end after", 2),
        ("noisy.wav --format mp3 -o out.wav", "does not match", 2),
        ("noisy.wav --raw s16le", "--rate", 2),
        ("- --noise 0-1", "needs a file", 2),
        ("noisy.wav clean.wav -o -", "one recording", 2),
        ("noisy.wav clean.wav --removed r.wav", "single input", 2),
    ],
)
def test_bad_requests(cli, arguments, saying, status):
    cli.refuses(f"enhance {arguments}", saying=saying, status=status)


def test_a_large_blind_net_still_learns():
    clean = sample("clean", 8000)
    noisy = clean + white(clean, clean.std())
    small, large = (
        snr_gain(clean, noisy, neuroekf_cli.enhance(noisy, 8000, method="nar-ekf", settings=s))
        for s in ({}, {"order": 20})
    )
    assert large > small - 0.5
