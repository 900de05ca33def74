"""`lms`, `wiener`, `kalman` and `identify` from the command line."""

import numpy as np
import pytest
import soundfile as sf
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from examples import lab
from tests.support import decibels, sample, snr_gain, white

CLEAN = sample("clean")


def read(path):
    return sf.read(path)[0]


def test_lms_finds_the_delay_and_takes_its_reference_in_any_form(cli):
    far = sample("loudspeaker")
    sf.write("stereo.wav", np.c_[sample("microphone"), far], 16000)
    sf.write("fast.wav", sample("loudspeaker", 48000), 48000, "FLOAT")
    sf.write("late.wav", np.r_[np.zeros(3000), far], 16000)
    sf.write("short.wav", far[:-800], 16000)
    for source in (
        "stereo.wav",
        *(f"microphone.wav --reference {n}.wav" for n in ("fast", "late", "short")),
    ):
        result = cli.json(f"lms {source} -o out.wav --save-taps h.txt --plot p.png --overwrite")
        assert snr_gain(CLEAN, sample("microphone"), read("out.wav")) > 14, source
        strongest = (
            result["delay"] + np.abs(np.loadtxt("h.txt")).argmax() + 3000 * ("late" in source)
        )
        assert 1200 <= strongest < 1400
        assert result["reduction_db"] == pytest.approx(
            decibels(sample("microphone"), read("out.wav")), abs=0.01
        )
    assert cli.json("lms stereo.wav -o out.wav --delay 9000 --overwrite")["reduction_db"] < 1


@pytest.mark.parametrize("algorithm", ["kalman", "nlms", "lms", "rls"])
def test_lms_works_untuned_at_any_level_after_silence(cli, algorithm):
    x = np.r_[np.zeros(200_000), white(range(200_000), 1e-4)]
    sf.write(
        "in.wav", np.c_[lfilter([0, 0, 3, -2, 1], 1, x) + white(x, 1e-6, 1), x], 16000, "FLOAT"
    )
    cli(f"lms in.wav -o out.wav --algorithm {algorithm} --taps 64")
    assert decibels(x[-40000:], read("out.wav")[-40000:]) > 35


def test_lms_follows_an_echo_whose_delay_jumps(cli):
    x = white(range(16000 * 36), 0.1)
    d = np.where(np.arange(len(x)) < 16000 * 12, np.roll(x, 500), np.roll(x, 9000)) / 2 + white(
        x, 1e-3, 1
    )
    sf.write("in.wav", np.c_[d, x], 16000)
    assert cli.json("lms in.wav -o out.wav")["reduction_db"] > 25


def test_lms_notices_an_echo_that_starts_late(cli):
    x = white(range(16000 * 24), 0.1)
    d = np.roll(x, 500) / 2 * (np.arange(len(x)) > 16000 * 14) + white(x, 1e-4, 1)
    sf.write("in.wav", np.c_[d, x], 16000)
    cli("lms in.wav -o out.wav")
    assert decibels(d[-100_000:], read("out.wav")[-100_000:]) > 20


def test_with_no_reference_lms_removes_hum(cli):
    hum = sum(
        0.05 * np.sin(2 * np.pi * hz / 16000 * np.arange(len(CLEAN))) for hz in (50, 150, 3100)
    )
    sf.write("hum.wav", CLEAN + hum, 16000)
    assert cli.json("lms hum.wav -o out.wav")["line_enhancer"]
    assert snr_gain(CLEAN, CLEAN + hum, read("out.wav")) > 10


@pytest.mark.parametrize("statistics", ["", "--clean s.csv", "--noise n.txt"])
def test_wiener_statistics(cli, statistics):
    s = 3 * np.sin(np.arange(5000) / 9)
    x = s + white(s, 2)
    np.savetxt("x.txt", x)
    np.savetxt("s.csv", s, header="signal", comments="")
    np.savetxt("n.txt", white(range(20000), 2, seed=1))
    cli(f"wiener x.txt -o y.csv {statistics} --taps 40 --save-taps h.txt --plot p.png")
    y = np.loadtxt("y.csv", skiprows=1)
    assert_allclose(y, lfilter(np.loadtxt("h.txt"), 1, x), atol=1e-10)
    assert snr_gain(s, x, y) > 9


def test_identify_reads_its_input_from_a_column_or_a_file(cli):
    u, y = np.loadtxt("plant.csv", delimiter=",", skiprows=1).T
    np.savetxt("u.txt", u)
    np.savetxt("y.txt", y)
    sources = (
        "plant.csv --input u",
        "plant.csv --column 2 --input 1",
        "y.txt --input u.txt",
        "plant.csv:y --input plant.csv:u",
    )
    found = [
        cli.json(f"identify {s} --structure armax --order 2 --nc 1 --plot p.png --overwrite")[
            "parameters"
        ]
        for s in sources
    ]
    assert all(parameters == found[0] for parameters in found)
    assert_allclose(found[0]["A"] + found[0]["B"], [1, -1.5, 0.7, 0, 1, 0.5], atol=0.05)


def test_identify_takes_several_files_at_any_rate(cli):
    sf.write("fast.wav", sample("loudspeaker", 48000), 48000)
    report = cli.json("identify clean.wav fast.wav --passes 5")
    assert (report["rate"], report["samples"]) == (16000, 2 * len(CLEAN))
    assert report["prediction_gain_db"] > report["linear_prediction_gain_db"] > 3


@pytest.mark.parametrize(
    ("command", "saying", "status"),
    [
        (
            "lms microphone.wav --reference loudspeaker.wav -o e.wav --algorithm lms --step 5",
            "must be under 0.5",
            1,
        ),
        ("lms microphone.wav -o e.wav --algorithm nlms --step 2", "Try 0.1", 2),
        ("lms microphone.wav -o e.wav --algorithm rls --taps 9000", "at most 2048", 2),
        ("lms microphone.wav -o e.wav --taps 99999999", "65536", 2),
        ("lms microphone.wav -o e.wav --delay 0", "1 or more", 2),
        ("lms microphone.wav --reference clean.wav -o clean.wav --overwrite", "also an input", 1),
        ("lms plant.csv -o e.wav", "Write .txt or .csv", 1),
        ("wiener noisy.wav -o y.wav --solver constant --step 1e4", "converges", 1),
        ("wiener plant.csv -o y.txt", "2 columns (u, y)", 1),
        ("wiener plant.csv:y -o y.txt --clean track.csv:1", "needs 600", 1),
        ("wiener plant.csv:y -o y.txt --taps 601", "--taps 600", 1),
        ("wiener plant.csv:z -o y.txt", "Choose from: u, y", 1),
        ("kalman track.csv --model motion.toml -o x.csv", "where 1 can be used", 1),
        ("kalman track.csv:2 --model motion.toml --control plant.csv:u -o x.csv", "matrix B", 1),
        ("identify plant.csv:y --structure bj", "Give --input", 2),
        ("identify plant.csv --structure ar --input u", "takes no input", 2),
        ("identify plant.csv:y --structure ar --nc 2", "no polynomial C", 2),
        ("identify plant.csv:y --order 65", "1 to 64", 2),
        ("identify plant.csv:y --order many", "whole number", 2),
        ("identify plant.csv:y --structure arma --order 64", "too few", 1),
        ("identify plant.csv:y --structure arx --input track.csv:1", "needs 600", 1),
        ("identify flat.txt", "constant", 1),
        ("identify growing.txt --structure ar --order 1 -o m.npz", "unstable", 1),
        ("identify clean.wav --trainer momentum --learning-rate 500", "diverged", 1),
    ],
)
def test_bad_requests(cli, command, saying, status):
    np.savetxt("flat.txt", np.ones(500))
    np.savetxt("growing.txt", 1.05 ** np.arange(200))
    cli.refuses(command, saying=saying, status=status)


def test_every_exercise_of_the_lab_lowers_its_error(tmp_path):
    assert min(lab.main(tmp_path)) > 4
    assert len(list(tmp_path.glob("*.png"))) == 16
