"""`kalman` from the command line."""

from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from numpy.testing import assert_allclose

import neuroekf_cli
from tests.support import sample, snr_gain, white

CLEAN = sample("clean")
MOTION = "A = [[0, 1], [0, 0]]\nH = [[1, 0]]\nQ = [0, 0.1]\nR = 0.01\ncontinuous = true\n"
TIMES = [0, 0.1, 0.15, 0.9, 1.0]
START = datetime(2024, 3, 31, 23, 59, 59, 500000, UTC)


def read(path):
    return sf.read(path)[0]


def write(name, header, *columns, separator=","):
    rows = (separator.join(map(str, row)) for row in zip(*columns, strict=True))
    Path(name).write_text("\n".join([header, *rows]) + "\n", "utf-8")


def estimates(name="x.csv"):
    return np.genfromtxt(name, delimiter=",", names=True)


def test_kalman_writes_estimates_and_variances_and_bridges_gaps(cli):
    Path("m.toml").write_text("\ufeffA = 1\r\nH = 1\r\nQ = 1\r\nR = 2\r\nB = 0.5\r\n", "utf-8")
    Path("z.csv").write_text("z;u\n1,0;2\n;4\n7,0;0\n")
    assert (
        cli.json("kalman z.csv --column z --control z.csv:u --model m.toml -o x.csv --plot p.png")[
            "missing"
        ]
        == 1
    )
    assert Path("x.csv").read_text().startswith("x1,var1\n")
    assert_allclose(np.loadtxt("x.csv", delimiter=",", skiprows=1), [[1, 2], [2, 3], [6, 4 / 3]])


def test_kalman_on_audio_with_estimated_noise(cli):
    noisy = CLEAN + white(CLEAN, 0.03)
    sf.write("in.wav", noisy, 16000)
    Path("m.toml").write_text("A = 0.9\nH = 1\nQ = 1\nR = 1\n")
    cli("kalman in.wav --model m.toml -o out.wav --estimate-noise --em-iterations 20 --smooth")
    assert snr_gain(CLEAN, noisy, read("out.wav")) > 1


@pytest.mark.parametrize(
    ("change", "saying"),
    [
        ("H = [[1, 0, 0]]", "H is 1 × 3, and must be m × 2"),
        ("A = [[1, 1], [0]]", "differ in length"),
        ("Q = [[1, 2], [2, 1]]", "eigenvalue of -1"),
        ("Q = [[1, 0.5], [0, 1]]", "symmetric"),
        ("R = 0", "above 0"),
        ("R = nan", "finite numbers"),
        ("R = 'absent.txt'", "absent.txt"),
        ("x0 = [1, 2, 3]", "must be 2 × 1"),
        ("R = " + "9" * 5000, "thousands of digits"),
        ('R = "a\\u0000.txt"', "NUL"),
        ("continuous = 'yes'", "true or false"),
        ("continuous = true", "Give --time"),
        ("F = 1", "'F' is unknown"),
        ("A = [[1, 0], [0, 1e3]]", "overflow"),
        ("A = [1, 1", "not valid TOML"),
    ],
    ids=lambda text: text[:20],
)
def test_kalman_models_that_cannot_work(cli, change, saying):
    kept = [line for line in Path("motion.toml").read_text().splitlines() if line[0] != change[0]]
    Path("m.toml").write_text("\n".join([*kept, change]))
    cli.refuses("kalman track.csv:2 --model m.toml -o x.csv", saying=saying)


@pytest.mark.parametrize(
    "form",
    [
        str,
        lambda t: f"{1711929599 + t:.2f}",
        lambda t: (START + timedelta(seconds=t)).isoformat(),
        lambda t: (START + timedelta(seconds=t)).strftime("%Y-%m-%d %H:%M:%S.%f"),
        lambda t: (START + timedelta(seconds=t)).strftime("%Y%m%dT%H%M%S.%f000Z"),
        lambda t: (
            (START + timedelta(seconds=t))
            .astimezone(timezone(timedelta(hours=t // 0.5)))
            .isoformat()
        ),
        lambda t: f"9:05:{t:05.2f}",
    ],
)
@pytest.mark.parametrize("model", ["m.toml", "velocity"])
def test_uneven_times_give_the_true_speed_and_are_carried(cli, form, model):
    Path("m.toml").write_text(MOTION)
    labels = [form(t) for t in TIMES]
    write("z.csv", "time,position", labels, 2 * np.array(TIMES))
    result = cli.json(f"kalman z.csv --time time --model {model} -o x.csv")
    assert_allclose(result["final_state"], [2, 2], rtol=1e-9)
    assert [line.split(",")[0] for line in Path("x.csv").read_text().splitlines()] == [
        "time",
        *labels,
    ]


def test_a_log_with_decimal_commas_and_unmeasured_first_rows(cli):
    Path("m.toml").write_text(MOTION)
    stamps = [f"2024-05-01T10:00:0{s},5" for s in (0, 1, 2, 4, 7)]
    write("z.csv", "when;x", stamps, ["", "", "4,5", "8,5", "14,5"], separator=";")
    cli("kalman z.csv --time when --model m.toml --smooth -o x.csv")
    assert_allclose(estimates()["x1"], [0.5, 2.5, 4.5, 8.5, 14.5])


@pytest.mark.parametrize("continuous", ["true", "false"])
def test_times_that_repeat_are_simultaneous_measurements(cli, continuous):
    z, common = white(np.empty((30, 2)), 1), f"A = 0.5\nQ = 1\nR = 2\ncontinuous = {continuous}\n"
    Path("one.toml").write_text(common + "H = 1")
    Path("two.toml").write_text(common + "H = [1, 1]".replace("1, 1", "[1], [1]"))
    write("long.csv", "t,z", np.repeat(np.arange(30) / 10, 2), z.ravel())
    write("wide.csv", "t,a,b", np.arange(30) / 10, *z.T)
    long = cli.json("kalman long.csv --time t --model one.toml --smooth -o x.csv")
    wide = cli.json("kalman wide.csv --time t --model two.toml --smooth -o y.csv")
    assert_allclose(estimates()["x1"], np.repeat(estimates("y.csv")["x1"], 2), atol=1e-12)
    assert long["log_likelihood"] == pytest.approx(wide["log_likelihood"])


@pytest.mark.parametrize(
    ("times", "model", "saying"),
    [
        (TIMES, "motion.toml", "line 5: the times are uneven"),
        (TIMES, "motion.toml", "continuous = true"),
        ([0, 1, 3, 2, 4], "level", "line 5: the time runs backwards"),
        ([0, 1, "", 3, 4], "level", "line 4: the time is missing"),
        ([f"0{d}/02/2024" for d in range(1, 6)], "level", "line 2: the time '01/02/2024' is ambig"),
        (
            ["13/02/2024", "14/02/2024", "02/15/2024", "", ""],
            "level",
            "line 4: '02/15/2024' is not",
        ),
        (["10:00 CET", "11:00 CET"] + ["13:00 CEST"] * 3, "level", "with CEST, and the first"),
        ([f"12:3{s}.5" for s in range(5)], "level", "line 2: '12:30.5' is not a time"),
        ([0, 1, "two", 3, 4], "level", "line 4: 'two' is not a time"),
        (["2024-02-28", "2024-02-30", "", "", ""], "level", "line 3: '2024-02-30' is not a time"),
        (["2024-05-01T10:00Z"] * 4 + ["2024-05-01T11:00"], "level", "without a time zone"),
    ],
)
def test_times_that_cannot_be_used(cli, times, model, saying):
    write("z.csv", "time,z", times, [1.5, 2.5, 3.5, 4.5, 5.5])
    cli.refuses(f"kalman z.csv --time time --model {model} -o x.csv", saying=saying)


def test_rounded_times_are_even_enough_for_a_discrete_model(cli):
    write("z.csv", "t,z", np.round(np.arange(100) / 30, 3), np.arange(100.0))
    result = cli.json("kalman z.csv --time t --model motion.toml -o x.csv")
    assert_allclose(result["final_state"], [99, 1])


def test_times_are_not_ignored_in_silence(cli):
    write("z.csv", "time,position", TIMES, 2 * np.array(TIMES))
    assert "--time" in cli("kalman z.csv:position --model motion.toml -o x.csv").messages[0]
    assert "times are column time" in cli("kalman z.csv --model level -o y.csv").out
    write("z.csv", "time,position", range(5), 2 * np.array(TIMES))
    assert not cli("kalman z.csv:position --model motion.toml -o z2.csv").messages


@pytest.mark.parametrize("model", ["motion.toml", "level"])
def test_a_column_with_no_measurement_is_refused(cli, model):
    write("z.csv", "step,measured", range(50), [""] * 50)
    saying = "column measured has no measurement"
    cli.refuses(f"kalman z.csv --column measured --model {model} -o x.csv", saying=saying)


def test_a_named_model_takes_columns_of_any_scale_and_a_file_of_its_name_wins(cli):
    walks = white(np.empty((2000, 2)), 0.5).cumsum(0) + white(np.empty((2000, 2)), 1, seed=1)
    write("z.csv", "latitude,height", 48 + 1e-6 * walks[:, 0], 1e3 * walks[:, 1])
    result = cli.json("kalman z.csv --model level -o x.csv --plot p.png")
    assert_allclose(result["Q"], np.diag([0.25e-12, 0.25e6]), rtol=0.2)
    assert_allclose(result["R"], np.diag([1e-12, 1e6]), rtol=0.1)
    assert result["innovations_white"] and result["state_names"][1] == "height level"
    assert cli.json("kalman z.csv --model acceleration -o a.csv")["states"] == 6
    Path("level").write_text("A = 1\nH = 1\nQ = 1e-6\nR = 7\n")
    result = cli.json("kalman z.csv:height --model level -o y.csv")
    assert result["R"] == [[7]] and result["innovations_white"] is False


def test_a_constant_column_is_its_own_estimate(cli):
    write("z.csv", "zero,five", [0.0] * 40, [5.0] * 40)
    result = cli.json("kalman z.csv --model velocity -o x.csv")
    assert_allclose(result["final_state"], [0, 0, 5, 0], atol=1e-12)


@pytest.mark.parametrize("every", [100, 10])
def test_outliers_are_gated_counted_and_kept_out_of_the_noise(cli, every):
    truth = white(range(2000), 0.1).cumsum()
    z = truth + white(truth, 0.3, seed=1)
    z[every::every] += 50
    write("z.csv", "z", z)
    result = cli.json("kalman z.csv --model level --gate 0.99999 -o x.csv")
    assert (result["gated"], result["missing"]) == (2000 // every - 1, 0)
    assert result["R"][0][0] == pytest.approx(0.09, rel=0.1)
    assert np.abs(estimates()["x1"] - truth).max() < 0.7


def test_a_gate_that_loses_the_track_says_so(cli):
    write("z.csv", "z", np.repeat([0.0, 100.0], 50))
    (warning,) = cli("kalman z.csv --model motion.toml --gate 0.99 -o x.csv").messages
    assert "50 measurements in a row, from row 51" in warning


def test_noise_is_estimated_from_a_and_h_alone(cli):
    state = white(np.empty((3000, 2)), 1e-3).cumsum(0)
    H = np.array([[1, 0], [0, 1], [1, 1]])
    z = state @ H.T + white(np.empty((3000, 3)), 1e-3, seed=1) * [1, 2, 3]
    z[np.random.default_rng(2).random(z.shape) < 0.3] = np.nan
    write("z.csv", "a,b,c", *z.T)
    Path("m.toml").write_text(f"A = [[1, 0], [0, 1]]\nH = {H.tolist()}")
    cli.refuses("kalman z.csv --model m.toml -o x.csv", saying="use --estimate-noise")
    diagonal = cli.json("kalman z.csv --model m.toml -o x.csv --estimate-noise --diagonal")
    assert_allclose(diagonal["Q"], 1e-6 * np.eye(2), rtol=0.15)
    assert_allclose(diagonal["R"], 1e-6 * np.diag([1, 4, 9]), rtol=0.15)
    full = cli.json("kalman z.csv --model m.toml -o y.csv --estimate-noise")
    assert 0 < full["log_likelihood"] - diagonal["log_likelihood"] < 10 and full["R"][0][1]
    early = cli("kalman z.csv --model m.toml -o w.csv --estimate-noise --em-iterations 2")
    assert "still changing after 2" in early.messages[0]


def heading(turn=360, rows=300):
    """The truth, which swings across north and then circles, and its measurement."""
    time = np.arange(rows)
    truth = turn / 18 * np.sin(time / 20) + turn / 2e4 * np.maximum(time - 100, 0) ** 2
    return truth, truth + white(truth, turn / 72)


@pytest.mark.parametrize(("unit", "turn"), [("degrees", 360), ("radians", 2 * np.pi)])
@pytest.mark.parametrize("start", [0, -0.5])
@pytest.mark.parametrize("flags", ["--model level", "--model velocity --smooth"])
def test_an_angle_is_filtered_as_if_it_had_never_wrapped(cli, unit, turn, start, flags):
    measured, start = heading(turn)[1], start * turn
    measured[150:153] = np.nan
    speed = 2 + white(measured, 0.1)
    write("plain.csv", "speed,heading", speed, measured)
    write("z.csv", "speed,heading", speed, (measured - start) % turn + start)
    cli.refuses(f"kalman z.csv {flags} -o x.csv", saying="column heading jumps by nearly")
    cli.refuses(f"kalman z.csv {flags} -o x.csv", saying=f"add --angle {unit}, and if not, --no-")
    result = cli.json(f"kalman z.csv {flags} --angle {unit} -o x.csv")
    cli(f"kalman plain.csv {flags} -o y.csv")
    found, expected = estimates(), estimates("y.csv")
    angle = f"x{result['states'] // 2 + 1}"
    expected[angle] = (expected[angle] - start) % turn + start
    assert result["angle_columns"] == ["heading"]
    for name in found.dtype.names:
        assert_allclose(found[name], expected[name], rtol=1e-3, atol=1e-4 * turn)


def test_a_wild_angle_or_a_gap_does_not_slip_a_turn(cli):
    truth, measured = heading()
    measured[20::25] = truth[20::25] + 180
    measured[250:260] = np.nan
    write("z.csv", "heading", measured % 360)
    cli("kalman z.csv --model acceleration --angle degrees --gate 0.999 --smooth -o x.csv")
    assert np.abs((estimates()["x1"] - truth + 180) % 360 - 180).max() < 10


def test_an_angle_in_a_model_file_and_in_python(cli):
    model = {"A": 1, "H": 1, "Q": 1, "R": 1, "x0": 0, "P0": 1}
    found = neuroekf_cli.kalman([357, 3], model, angle="degrees")
    assert_allclose(found.states[:, 0], [358, 1.125])
    assert_allclose(found.output, [358, 1.125])


def test_a_jump_can_be_real_and_a_unit_wrong(cli):
    write("z.csv", "heading", heading()[1] % 360)
    command = "kalman z.csv --model level -o x.csv"
    cli.refuses(f"{command} --angle radians", saying="more than a turn in radians")
    cli.refuses(f"{command} --angle degrees --no-angle", saying="cannot go with", status=2)
    assert cli.json(f"{command} --no-angle")["angle_columns"] == []
    write("z.csv", "heading", np.radians(heading()[1] % 360))
    cli.refuses(f"{command} --angle degrees --overwrite", saying="add --angle radians")
