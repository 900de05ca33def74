"""`lms`, `wiener`, `kalman` and `identify` from the command line."""

import json

import numpy as np
import pytest
import soundfile as sf
import soxr
from numpy.testing import assert_allclose
from scipy.signal import fftconvolve, lfilter

from examples import lab
from neuroekf_cli import Model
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


@pytest.mark.parametrize("left", ["silent", "unrelated", "inverted"])
@pytest.mark.parametrize("channels", [1, 2])
def test_lms_finds_the_references_channel(cli, left, channels):
    far, heard = sample("loudspeaker"), sample("microphone")
    other = {"silent": 0 * far, "unrelated": white(far, 3 * far.std()), "inverted": -far}[left]
    sf.write("far.wav", np.c_[other, far], 16000, "FLOAT")
    sf.write("mic.wav", np.tile(heard[:, None], channels), 16000, "FLOAT")
    assert not cli("lms mic.wav --reference far.wav -o out.wav").messages
    for output in sf.read("out.wav", always_2d=True)[0].T:
        assert snr_gain(CLEAN, heard, output) > 14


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


def echo(rate=16000):
    """15 s of speech from a loudspeaker, and its echo through a room."""
    far = np.concatenate([soxr.resample(CLEAN, 16000, rate * s) for s in (1, 1.1, 0.9)])[
        : 15 * rate
    ]
    room = white(range(rate // 20), 0.05) * np.exp(-np.arange(rate // 20) / (rate / 80))
    return fftconvolve(far, np.r_[np.zeros(rate // 30), 0.5, room])[: len(far)], far


@pytest.mark.parametrize(("ppm", "talking"), [(200, 0), (-60, 1)])
def test_lms_follows_a_drifting_clock(cli, ppm, talking):
    heard, far = echo(8000)
    near = talking * soxr.resample(CLEAN[::-1], 16000, 8000)[:24000]
    near = np.pad(near, (40000, len(heard) - 64000)) + white(heard, heard.std() / 1000)
    sf.write("mic.wav", heard + near, 8000, "FLOAT")
    sf.write("far.wav", soxr.resample(np.r_[far, np.zeros(80)], 1, 1 + ppm * 1e-6), 8000, "FLOAT")
    result = cli.json("lms mic.wav --reference far.wav -o out.wav --removed echo.wav")
    assert result["drift_ppm"] == pytest.approx(ppm, abs=0.2)
    assert decibels(heard, read("out.wav") - near) > (20 if talking else 30)
    assert_allclose(read("out.wav") + read("echo.wav"), read("mic.wav"), atol=1e-6)


def test_a_fast_reference_is_read_past_the_primarys_end(cli):
    far = lfilter([1], [1, -0.95], white(range(20000), 0.02))
    sf.write("mic.wav", far[:16000] / 2, 8000, "FLOAT")
    sf.write("far.wav", soxr.resample(far, 1, 1.005), 8000, "FLOAT")
    cli("lms mic.wav --reference far.wav -o out.wav --drift 5000 --taps 64")
    assert decibels(far[15930:16000] / 2, read("out.wav")[-70:]) > 20


def test_a_pair_on_one_clock_is_left_as_it_is(cli):
    given = "lms microphone.wav --reference loudspeaker.wav"
    assert cli.json(f"{given} -o found.wav")["drift_ppm"] == 0
    cli(f"{given} -o fixed.wav --drift 0")
    assert np.array_equal(read("found.wav"), read("fixed.wav"))


def test_with_no_reference_lms_removes_hum(cli):
    hum = sum(
        0.05 * np.sin(2 * np.pi * hz / 16000 * np.arange(len(CLEAN))) for hz in (50, 150, 3100)
    )
    sf.write("hum.wav", CLEAN + hum, 16000)
    assert cli.json("lms hum.wav -o out.wav")["line_enhancer"]
    assert snr_gain(CLEAN, CLEAN + hum, read("out.wav")) > 10


def test_with_no_reference_lms_adds_no_echo_to_speech_in_a_buzz(cli):
    time = np.arange(len(CLEAN)) / 16000
    buzz = sum(k**-0.7 * np.sin(2 * np.pi * 50 * k * time + k * k) for k in range(1, 61))
    sf.write("buzz.wav", CLEAN + buzz * CLEAN.std() / buzz.std() / 4, 16000, "FLOAT")
    cli("lms buzz.wav -o out.wav --removed removed.wav")
    error = np.fft.rfft(read("out.wav") - CLEAN)
    echoes = np.fft.irfft(error * np.fft.rfft(CLEAN).conj())[500:5000] / (CLEAN @ CLEAN)
    assert np.abs(echoes).max() < 0.03
    assert np.abs(read("out.wav") + read("removed.wav") - read("buzz.wav")).max() < 1e-6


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


def table(name, header, *columns, form="%.18e"):
    np.savetxt(name, np.column_stack(columns), form, ",", header=header, comments="")


@pytest.mark.parametrize("offsets", [(5, 300), (0, 3), (0.5, 0), (-1e3, 1e6)])
@pytest.mark.parametrize("structure", ["oe", "armax"])
def test_identify_finds_an_operating_point(cli, structure, offsets):
    u = np.sign(white(range(500), 1))
    y = lfilter([0, 1, 0.5], [1, -1.5, 0.7], u) + white(u, 0.1, seed=1)
    table("t.csv", "u,y", u + offsets[0], y + offsets[1])
    command = f"identify t.csv --input u --structure {structure} --order 2"
    found = cli.json(command)
    assert found == cli.json(f"{command} --remove-mean") and found["mean_removed"]
    assert found["simulated_fit_percent"] > 95
    assert not cli.json(f"{command} --no-remove-mean")["mean_removed"]


def test_a_response_from_rest_keeps_its_mean(cli):
    u = np.repeat([0, 5, 6, 5, 7, 6], 40)
    table("t.csv", "u,y", u, lfilter([0, 0.2], [1, -0.95], u) + white(u, 0.05))
    found = cli.json("identify t.csv --input u --structure oe --order 1")
    assert not found["mean_removed"] and found["simulated_fit_percent"] > 98


def test_identify_uses_every_input(cli):
    u = white(np.empty((1000, 2)), 1)
    y = lfilter([0, 1], [1, -0.7], u @ [1, 2]) + white(range(1000), 0.05, seed=1)
    table("two.csv", "y,u1,u2", y, u)
    np.savetxt("u2.txt", u[:, 1])
    for given in (
        "--input u1 --input u2",
        "--column y --input u1 --input u2.txt",
        "--column y --input two.csv:u1,u2",
    ):
        report = cli.json(f"identify two.csv {given} --structure arx --order 1")
        assert_allclose(report["parameters"]["B"], [[0, 1], [0, 2]], atol=0.01)
        assert report["fit_percent"] > 97.5
    shown = cli(
        "identify two.csv --input u1 --input u2 --structure bj --order 1 -o m.npz --plot p.png"
    )
    assert all(words in shown.out for words in ("f1 of u2", "one step ahead", "simulated fit"))
    assert Model.load("m.npz").report["input_scale"] == pytest.approx([1, 1], abs=0.05)


@pytest.mark.parametrize(
    ("inputs", "saying"),
    [
        ("a a", "a is a copy of a"),
        ("a b feet", "feet is a copy of a"),
        ("a b sum", "sum is a weighted sum of a and b"),
        ("a flat", "flat is constant"),
    ],
)
def test_inputs_that_cannot_be_told_apart(cli, inputs, saying):
    y, a, b = white(np.empty((3, 300)), 1)
    table("t.csv", "y,a,b,feet,sum,flat", y, a, b, 3.28 * a + 1, a - b, 0 * a, form="%.4f")
    flags = "".join(f" --input {name}" for name in inputs.split())
    cli.refuses(f"identify t.csv:y --structure arx{flags}", saying=saying)


def test_an_unstable_plant_is_a_result_with_a_warning(cli):
    r, e = white(np.empty((2, 2000)), 1)
    y = lfilter([1], [1, -0.5], 0.5 * np.r_[0, r[:-1]] + 0.05 * e)  # With u = r − 1.2·y.
    table("loop.csv", "y,u", y, r - 1.2 * y)
    for structure, poles in (("arx", "A"), ("armax", "A"), ("bj", "F")):
        done = cli(f"identify loop.csv --input u --structure {structure} --order 1 --json")
        report = json.loads(done.out)
        assert_allclose(report["parameters"][poles], [1, -1.1], atol=0.01)
        assert_allclose(report["parameters"]["B"], [0, 0.5], atol=0.01)
        assert report["simulated_fit_percent"] is None and report["stable"] is False
        assert "unstable" in done.messages[0] and report["standard_errors"]["B"][1] < 0.01
    assert "unstable" in cli("identify loop.csv --input u --structure oe --nb 1 --nf 1").messages[0]


def test_an_unstable_model_is_refused_where_it_would_filter(cli):
    np.savetxt("growing.txt", 1.05 ** np.arange(200))
    assert "unstable" in cli("identify growing.txt --structure ar --order 1 -o m.npz").messages[0]
    cli.refuses("enhance noisy.wav --model m.npz -o out.wav", saying="m.npz: the model is unstable")


@pytest.mark.parametrize(
    ("command", "flag"),
    [
        ("wiener track.csv:2 --clean plant.csv:y --clean=track.csv:1 -o y.txt", "--clean"),
        ("wiener track.csv:2 -o x.txt --output y.txt", "--output"),
        ("wiener track.csv:2 -o y.txt -q -q", None),
    ],
)
def test_a_repeated_flag_draws_a_warning(cli, command, flag):
    messages = cli(command).messages
    assert [f"{flag} was given 2 times" in line for line in messages] == [True] * bool(flag)


def test_a_series_near_the_smallest_numbers(cli):
    u, y = np.loadtxt("plant.csv", delimiter=",", skiprows=1).T
    table("tiny.csv", "u,y", 1e-200 * u, 1e-200 * y)
    tiny, usual = (
        cli.json(f"identify {name}.csv --input u --structure arx --order 2")
        for name in ("tiny", "plant")
    )
    assert_allclose(tiny["parameters"]["B"], usual["parameters"]["B"])
    for command in ("lms tiny.csv", "wiener tiny.csv:y", "kalman tiny.csv --model level"):
        cli.refuses(f"{command} -o out.csv", saying="Use a smaller unit")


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
        ("identify growing.txt --order 1 --parallel -o m.npz", "cannot be simulated", 1),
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
