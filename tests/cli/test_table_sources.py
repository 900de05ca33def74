"""Tables in workbooks, under any name, and on standard input."""

import io
import shutil
import sys
from datetime import datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from tests.support import SAMPLES
from tests.workbooks import workbook

PLANT = np.loadtxt(SAMPLES / "plant.csv", delimiter=",", skiprows=1)
BOOK = workbook(about=[["A plant"]], log=[["Run 3"], [], ["u", "y"], *PLANT.tolist()])
COMMANDS = [
    "kalman {} --column y --model level -o out.txt",
    "lms {0} --column y --reference={0}:u -o out.txt",
    "wiener {} --column y -o out.txt",
    "identify {} --input u --structure arx",
]


@pytest.fixture
def pipe(monkeypatch):
    def pipe(content):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(content))))

    return pipe


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize("name", ["plant.log", "plant", "plant.xlsx", "-"])
@pytest.mark.parametrize("form", ["utf-8", "utf-16", "workbook"])
def test_a_table_is_read_by_its_content(cli, pipe, command, name, form):
    def result(name):
        shown = cli(f"{command.format(name)} --overwrite").out
        return shown, "-o" in command and Path("out.txt").read_text()

    content = BOOK if form == "workbook" else Path("plant.csv").read_text().encode(form)
    Path(name).write_bytes(b"" if name == "-" else content)
    pipe(content)
    assert result(name) == result("plant.csv")


@pytest.mark.parametrize("name", ["noisy.wav", "noisy-48k.flac"])
def test_audio_is_still_audio_under_any_name_and_on_a_pipe(cli, pipe, name):
    shutil.copy(name, "take.1")
    pipe(Path(name).read_bytes())
    for i, source in enumerate((name, "take.1", "-")):
        cli(f"wiener {source} --taps 8 -o {i}.txt")
    assert len({Path(f"{i}.txt").read_text() for i in range(3)}) == 1


def test_a_workbooks_dates_gaps_and_other_sheets(cli):
    rows = [[datetime(2024, 5, 1, 22) + timedelta(hours=n), n + 0.125, "a\nb"] for n in range(12)]
    rows[3][1] = None
    Path("z.xlsx").write_bytes(workbook(log=[["when", "z", "note"], *rows], old=[[1]]))
    assert "only the sheet 'log'" in cli("kalman z.xlsx --model level -o y.csv").messages[0]
    result = cli.json("kalman z.xlsx --model velocity -o x.csv")
    assert result["missing"] == 1 and result["final_state"] == pytest.approx([11.125, 1 / 3600])


def test_what_is_no_table_and_what_cannot_be_written(cli, pipe):
    Path("cut.xlsx").write_bytes(BOOK[:900])
    cli.refuses("wiener cut.xlsx -o y.txt", saying="cut.xlsx: it cannot be read as a workbook")
    pipe(b"1.5\n2.5\nthree\n4.5\n")
    cli.refuses("wiener - -o y.txt", saying="Error: standard input: line 3")
    for command in COMMANDS[:3]:
        cli.refuses(command.format("plant.csv"), "-o", "x.xlsx", saying="Name a .csv")
    cli("wiener plant.csv:y -o y.log")
    assert len(np.loadtxt("y.log")) == len(PLANT)


@pytest.mark.parametrize("label", ["Run {}", "{} May 2024", "No. {} of 2024", "{} 2024"])
@pytest.mark.parametrize("name", ["z.xlsx", "z.tsv", "z.txt", "z.dat", "z.csv"])
def test_a_cell_is_not_split_at_its_blanks(cli, name, label):
    rows = [["sample", "value"], *([label.format(n), n + 0.5] for n in range(1, 29))]
    text = "\n".join(
        {"z.csv": ",", "z.dat": ";"}.get(name, "\t").join(map(str, row)) for row in rows
    )
    Path(name).write_bytes(workbook(log=rows) if name == "z.xlsx" else text.encode())
    result = cli.json(f"kalman {name} --column 2 --no-time --model velocity -o x.csv")
    assert result["state_names"][0] == "value position"
    assert result["final_state"] == pytest.approx([28.5, 1])


@pytest.mark.parametrize("command", ["wiener z.xlsx", "kalman z.xlsx --model level"])
def test_an_error_cell_is_refused(cli, command):
    rows = [["#DIV/0!" if n == 20 else n / 8] for n in range(1, 201)]
    Path("z.xlsx").write_bytes(workbook(log=rows))
    cli.refuses(f"{command} -o y.csv", saying="line 20: '#DIV/0!' is not a number")


def test_a_far_cell_is_named_before_room_is_made_for_it(cli, monkeypatch):
    Path("z.xlsx").write_bytes(workbook(log=[*PLANT[:30].tolist(), *[[]] * 4969, {"XFD": "x"}]))
    monkeypatch.setattr("python_calamine.CalamineWorkbook", SimpleNamespace(from_filelike=None))
    cli.refuses("kalman z.xlsx --model level -o y.csv", saying="reaches to cell XFD5000")
