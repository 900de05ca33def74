"""`lms`, `wiener` and `kalman` in Python give what their commands give."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from neuroekf_cli import NeuroEKFError, kalman, lms, wiener
from tests.support import SAMPLES, white

U, Y = np.loadtxt(SAMPLES / "plant.csv", delimiter=",", skiprows=1).T
Z = np.loadtxt(SAMPLES / "track.csv", delimiter=",", skiprows=1)[:, 1]
WALK = {"A": 1, "H": 1, "Q": 1, "R": 1}


@pytest.mark.parametrize(
    ("command", "call"),
    [
        ("lms plant.csv:y --reference plant.csv:u --taps 20", lambda: lms(Y, U, taps=20)),
        ("lms plant.csv:y --step 0.1", lambda: lms(Y, step=0.1)),
        ("wiener plant.csv:y --clean plant.csv:u", lambda: wiener(Y, clean=U)),
        (
            "wiener track.csv:2 --solver steepest --taps 3",
            lambda: wiener(Z, solver="steepest", taps=3),
        ),
    ],
)
def test_lms_and_wiener_equal_their_commands(cli, command, call):
    record, found = cli.json(f"{command} -o y.txt --save-taps h.txt"), call()
    assert_allclose(found.output, np.loadtxt("y.txt"), atol=1e-12)
    assert_allclose(found.taps, np.loadtxt("h.txt"), atol=1e-12)
    assert found.report == pytest.approx({key: record[key] for key in found.report})


def test_channels_and_single_precision_are_kept():
    both = np.c_[Y, -2 * Y].astype(np.float32)
    for found in (lms(both, U, taps=8), wiener(both, taps=8)):
        assert (found.output.dtype, found.taps.shape) == (np.float32, (8, 2))
        assert_allclose(found.output[:, 1], -2 * found.output[:, 0], atol=1e-4)


def test_kalman_equals_its_command_with_a_model_in_any_form(cli):
    record = cli.json("kalman track.csv:2 --model motion.toml --smooth -o x.csv")
    matrices = {"A": np.array([[1, 1], [0, 1]]), "H": (1, 0), "Q": [0, np.float64(1e-6)], "R": 0.25}
    for model in ("motion.toml", Path("motion.toml"), matrices):
        found = kalman(Z, model, smooth=True)
        assert np.array_equal(
            np.c_[found.states, found.variances], np.loadtxt("x.csv", delimiter=",", skiprows=1)
        )
        assert found.report == {key: record[key] for key in found.report}
        assert np.array_equal(found.output, found.states[:, 0])


def test_kalman_takes_stamps_and_masked_measurements():
    milliseconds = np.cumsum(np.random.default_rng(0).integers(0, 900, 200))
    z = np.ma.masked_greater(2e-3 * milliseconds + white(milliseconds, 0.1), 150)
    found = kalman(z, "velocity", time=np.datetime64("2024-05-01", "ms") + milliseconds)
    assert found.states[-1, 1] == pytest.approx(2, abs=0.02)
    assert found.report["missing"] == z.mask.sum() > 0


@pytest.mark.parametrize(
    ("time", "form", "step"),
    [
        (1_700_000_000_000 + 500 * np.arange(12), None, 0.5),
        (np.arange(12), "min", 60),
        ([*range(20241225, 20241232), *range(20250101, 20250106)], None, 86400),
        ([235954.5 + s for s in range(6)] + [0.5 + s for s in range(6)], None, 1),
        ([f"{day:02}/02/2024" for day in range(1, 13)], "day-first", 86400),
    ],
)
def test_kalman_reads_times_as_its_command_does(time, form, step):
    found = kalman(np.arange(12.0), "velocity", time=time, time_format=form)
    assert found.states[-1, 1] == pytest.approx(1 / step)


def test_lms_finds_the_references_channel():
    x = white(range(8000), 1)
    d = np.c_[np.roll(x, 3), np.roll(x, 5)]
    assert np.abs(lms(d, np.c_[0 * x, x]).output[4000:]).max() < 0.05


@pytest.mark.parametrize(
    ("call", "saying"),
    [
        (lambda: lms(Y, U, algorithm="fast"), "`algorithm` must be one of"),
        (lambda: lms(Y, U, step=2), "`step`"),
        (lambda: lms(Y, U, taps=0), "`taps`"),
        (lambda: lms(Y, U, drift=50), "`drift` is for audio"),
        (lambda: lms(Y, np.c_[U, U]), "reference has 2 channels"),
        (lambda: wiener(Y, clean=U[:9]), "`clean` has 9 samples"),
        (lambda: wiener(Y, clean=U, noise=U), "only one"),
        (lambda: wiener(Y, taps=601), "taps=600"),
        (lambda: wiener(Y, solver="backtracking", shrink=1), "`shrink`"),
        (lambda: kalman(Z, "speed"), "level, velocity"),
        (lambda: kalman(Z, {"A": 1, "H": 1}), "`estimate_noise`"),
        (lambda: kalman(Z, WALK | {"R": np.array([np.nan])}), "model: R must hold finite"),
        (lambda: kalman(Z, WALK, gate=99), "`gate` is a probability"),
        (lambda: kalman(Z, WALK, control=Z), "`control` needs"),
        (lambda: kalman(Z, WALK | {"continuous": True}), "`time`"),
        (lambda: kalman(Z[:3], WALK, time=[0, 2, 1]), r"time\[2\]: the time runs backwards"),
        (lambda: kalman(Z[:2], WALK, time=["1/2/2024", "2/2/2024"]), "`time_format`.*day-first"),
        (lambda: kalman([1, np.inf], WALK), r"measurements\[1\]"),
        (lambda: kalman(np.c_[Z, Z], WALK), r"not \(rows, 1\)"),
    ],
)
def test_errors_name_arguments(call, saying):
    with pytest.raises(NeuroEKFError, match=saying) as caught:
        call()
    assert "--" not in str(caught.value)
