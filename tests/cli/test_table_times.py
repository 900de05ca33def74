"""The times of a table, as loggers and spreadsheets write them."""

import csv
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from neuroekf_cli import limits
from neuroekf_cli.io.text import dialect
from neuroekf_cli.textbook.kalman import noise

EVE = datetime(2024, 12, 31, 23, 59, 50)
COUNTS = [0, 1, 2, 4, 5, 6, 7, 9, 10, 11, 12, 14, 15, 16]


def write(header, times, counts=COUNTS):
    with open("z.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([[header, "z"], *zip(times, np.add(counts, 0.5), strict=True)])


def step(cli, flags=""):
    """The seconds in which z grows by one."""
    result = cli.json(f"kalman z.csv --model velocity -o x.csv --overwrite {flags}")
    assert result["states"] == 2
    return 1 / result["final_state"][1]


@pytest.mark.parametrize(
    ("pattern", "seconds"),
    [
        *((p, 86400) for p in ("%Y%m%d", "%d.%m.%Y", "%m/%d/%Y", "%d.%m.%y", "%Y/%m/%d")),
        *((p, 86400) for p in ("%d %b %Y", "%B %d, %Y", "%d-%b-%y", "%d/%m/%y")),
        *((p, 1) for p in ("%Y%m%d%H%M%S", "%Y/%m/%d %H:%M:%S", "%d.%m.%Y %H:%M:%S,%f")),
        *((p, 1) for p in ("%H%M%S.00", "%H%M%S", "%H:%M:%S", "%m/%d/%Y %I:%M:%S %p")),
        *((p, 1) for p in ("%a, %d %b %Y %H:%M:%S GMT", "%Y-%m-%d %H:%M:%S CET")),
        *(("%Y:%m:%d %H:%M:%S", seconds) for seconds in (1, 86460)),
        *((p, 60) for p in ("%H:%M", "%Y%m%d%H%M")),
    ],
)
@pytest.mark.parametrize("flags", ["", "--time time"])
def test_stamps_across_the_end_of_a_year(cli, pattern, seconds, flags):
    times = [f"{EVE + timedelta(seconds=seconds * (n - 5)):{pattern}}" for n in COUNTS]
    write("time", times)
    assert step(cli, flags) == pytest.approx(seconds)
    with open("x.csv", newline="") as file:
        assert [row[0] for row in csv.reader(file)][1:] == [t.replace(",0", ".0") for t in times]


@pytest.mark.parametrize(
    ("header", "start", "each", "seconds"),
    [
        ("time", 1_700_000_000, 2, 2),
        ("time", 1_700_000_000_000, 500, 0.5),
        ("time", 1_700_000_000_000_000, 500, 5e-4),
        ("time", 1_700_000_000_000_000_000, 7, 7e-9),
        ("time", 100_050, 1, 1),
        ("time_ms", 0, 20, 0.02),
        ("t [µs]", 0, 20, 2e-5),
        ("Time (min)", 0, 1, 60),
        ("Time (hr)", 0, 1, 3600),
        ("t/d", 0, 1, 86400),
        ("time (UTC)", 1_700_000_000, 2, 2),
        ("time (s)", 20241201, 1, 1),
        ("date", 45641, 1, 86400),
    ],
)
def test_numbers_have_the_unit_of_their_title_or_size(cli, header, start, each, seconds):
    write(header, [start + each * n for n in COUNTS])
    assert step(cli) == pytest.approx(seconds)


@pytest.mark.parametrize(
    ("label", "form", "seconds"),
    [
        (lambda n: f"{n + 1:02}/02/2024", "day-first", 86400),
        (lambda n: f"02.{n + 1:02}.2024", "month-first", 86400),
        (lambda n: f"24-05-{n + 14}", "year-first", 86400),
        (lambda n: f"24.05.{n + 14}", "year-first", 86400),
        (lambda n: f"{n + 14}.05.24", "day-first", 86400),
        (lambda n: f"2405{n + 14} 10:00:00", "year-first", 86400),
        (lambda n: f"{n // 6:02}:{n % 6}0", "%M:%S", 10),
        (lambda n: f"{n // 6:02}:{n % 6}0", "%H:%M", 600),
        (lambda n: 103000 + 100 * n, "%H%M%S", 60),
        (lambda n: 103000 + 100 * n, "s", 100),
        (lambda n: 2024050100 + n, "%Y%m%d%H", 3600),
        (lambda n: 45641 + n / 24, "days", 3600),
    ],
)
def test_what_could_mean_two_things_is_asked_about(cli, label, form, seconds):
    write("time", map(label, COUNTS[:10]), COUNTS[:10])
    for saying in ("is ambiguous. Add --time-format", repr(form)):
        cli.refuses("kalman z.csv --model velocity -o x.csv", saying=saying)
    assert step(cli, f"--time-format {form}") == pytest.approx(seconds)
    assert step(cli, "--no-time") < 1


@pytest.mark.parametrize(("header", "seconds"), [("time (mm:ss)", 1), ("time [h:min]", 60)])
def test_a_title_settles_two_fields(cli, header, seconds):
    write(header, [f"10:{n:02}" for n in COUNTS])
    assert step(cli) == pytest.approx(seconds)


def test_an_unknown_unit_is_not_taken_for_seconds(cli):
    write("time (weeks)", COUNTS)
    cli.refuses("kalman z.csv --model velocity -o x.csv", saying="unit, 'weeks', is not known")
    assert step(cli, "--time-format s") == pytest.approx(1)


def test_an_offset_that_changes_with_summer_time(cli):
    times = [f"2024-03-31 {n + (n > 1)}:00 UTC+{1 + (n > 1)}" for n in COUNTS]
    write("when", times)
    assert step(cli) == pytest.approx(3600)


@pytest.mark.parametrize("separator", [" ", ";"])
@pytest.mark.parametrize("flags", ["", "--time date", "--time time"])
def test_a_date_beside_a_time_of_day(cli, separator, flags):
    rows = [f"{EVE + timedelta(hours=30 * n):%Y-%m-%d %H:%M} {n}.5" for n in COUNTS]
    Path("z.csv").write_text("\n".join(["date time z", *rows]).replace(" ", separator))
    assert step(cli, flags) == pytest.approx(30 * 3600)


def test_a_column_that_only_looks_like_the_time_is_measured(cli):
    def names(flags=""):
        return cli.json(f"kalman z.csv --model level -o x.csv --overwrite {flags}")["state_names"]

    write("time_to_reply", np.cos(COUNTS))
    assert names() == ["time_to_reply level", "z level"]
    write("T", COUNTS)
    cli.refuses("kalman z.csv --model level -o y.csv", saying="Add --time T")
    assert names("--column T") == ["T level"] and names("--time T") == ["z level"]


def test_a_discrete_model_does_not_filter_the_times(cli):
    write("time", range(14), np.arange(14))
    result = cli.json("kalman z.csv --model motion.toml -o x.csv")
    assert result["final_state"] == pytest.approx([13.5, 1])


def test_flags_for_times_that_cannot_work(cli):
    write("time", COUNTS[::-1])
    command = "kalman z.csv --model level -o x.csv"
    cli.refuses(command, saying="With --no-time")
    cli.refuses(f"{command} --time-format weeks", saying="must be a pattern", status=2)
    cli.refuses(f"{command} --time-format %Q", saying="line 2: '16' is not a time")
    cli.refuses(f"{command} --time time --no-time", saying="cannot go with", status=2)
    cli.refuses("kalman track.csv --model level -o x.csv --time-format ms", saying="Name it")


@pytest.mark.parametrize("source", ["track.csv", "noisy.wav"])
def test_too_many_rows_are_refused_before_the_work(cli, monkeypatch, source):
    monkeypatch.setattr(limits, "MAX_LOADED_SAMPLES", 900 if "csv" in source else 200_000)
    monkeypatch.delattr(dialect, "detect")
    monkeypatch.delattr(noise, "estimate")
    cli.refuses(
        f"kalman {source} --model acceleration --smooth -o x.csv", saying="too many to hold"
    )
