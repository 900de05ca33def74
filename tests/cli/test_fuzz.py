"""Seeded damage to what our own parsers read ends in a result or a clear error."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf

import neuroekf_cli
from neuroekf_cli.errors import NeuroEKFError, warnings_to
from neuroekf_cli.io import model_file
from neuroekf_cli.io.audio.formats import choose_encoding
from neuroekf_cli.io.audio.reader import read_audio
from neuroekf_cli.io.audio.writer import create_audio
from neuroekf_cli.io.series import Selection, read_table
from neuroekf_cli.textbook.kalman import measurements, state_space
from neuroekf_cli.textbook.kalman.measurements import TimeColumn
from tests.support import ROOT, SAMPLES, sample
from tests.workbooks import workbook

FIXTURES = ROOT / "tests" / "fixtures"
BINARY = [
    b"\0",
    b"\xff",
    b"\xff\xff\xff\xff",
    b"\0\0\0\0",
    b"\xff\xff\xff\x7f",
    b"data",
    b"\x01",
    b"@",
]
TEXT = [piece.encode() for piece in [*',;\t "\n\r.-#e[]=\0é', "nan", "1e999", "\n\n", "12"]]


def mutants(content, pieces, count, reach=None):
    rng = np.random.default_rng(0)
    for _ in range(count):
        data = bytearray(content)
        for _ in range(rng.integers(1, 4)):
            at, piece = (
                rng.integers(min(reach or len(data), len(data)) + 1),
                pieces[rng.integers(len(pieces))],
            )
            data[at : at + rng.choice([len(piece), 0, 3, 10**9], p=[0.7, 0.15, 0.1, 0.05])] = piece
        yield bytes(data)


def survive(path, contents, use):
    results = errors = 0
    for content in contents:
        path.write_bytes(content)
        try:
            with warnings_to(lambda _: None):
                assert use(path)
            results += 1
        except NeuroEKFError as error:
            assert "\n" not in str(error) and path.name in str(error)
            errors += 1
    assert results and errors


@pytest.mark.parametrize(
    ("container", "subtype"),
    [
        ("WAV", "PCM_16"),
        ("WAVEX", "FLOAT"),
        ("RF64", "PCM_24"),
        ("WAV", "IMA_ADPCM"),
        ("FLAC", None),
        ("AIFF", None),
    ],
)
def test_audio_headers(tmp_path, monkeypatch, container, subtype):
    monkeypatch.setenv("PATH", "")  # ffmpeg's parsers are not ours.
    buffer = io.BytesIO()
    with sf.SoundFile(buffer, "w", 16000, 1, subtype, format=container) as file:
        file.title = "A title"
        file.write(sample("noisy")[:600])

    def copy(path):
        samples, info = read_audio(path)
        with create_audio(path, info, choose_encoding(info, None, "PCM_16")) as write:
            write(samples)
        return np.isfinite(samples).all()

    survive(tmp_path / "fuzzed.bin", mutants(buffer.getvalue(), BINARY, 400, reach=130), copy)


def usable(path):
    return np.isfinite(neuroekf_cli.enhance(sample("noisy")[8000:9000], 16000, model=path)).all()


def repacked(entries):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in entries.items():
            archive.writestr(name, content)
    return buffer.getvalue()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["nar", "ar", "direct"])
def test_model_files(tmp_path, kind):
    content = (FIXTURES / f"format-1-{kind}.npz").read_bytes()
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    inside = [
        repacked(entries | {n: m})
        for n in entries
        for m in mutants(entries[n], BINARY + TEXT, 80, 400)
    ]
    model = model_file.load(FIXTURES / f"format-1-{kind}.npz")
    values = (None, -1, 0, 1e300, "x", [], {}, True, float("nan"))
    headers = [
        model_file.ModelFile(model.header | {k: v}, model.arrays).to_bytes()
        for k in model.header
        for v in values
    ]
    survive(tmp_path / "m.npz", [*mutants(content, BINARY, 200), *inside, *headers], usable)


def test_model_files_that_are_newer_huge_or_pickled(cli):
    np.savez("newer.npz", header=json.dumps({"format_version": 3, "structure": "nar"}))
    cli.refuses("enhance noisy.wav --model newer.npz", saying="Upgrade neuroekf")
    np.savez("pickled.npz", header=np.array([{}], object))
    claim = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        claim, {"descr": "<f8", "fortran_order": False, "shape": (10**11,)}
    )
    Path("claims.npz").write_bytes(repacked({"header.npy": claim.getvalue()}))
    Path("bomb.npz").write_bytes(repacked({"header.npy": bytes(65 << 20)}))
    for name in ("pickled", "claims", "bomb"):
        cli.refuses(f"enhance noisy.wav --model {name}.npz", saying="no model file")
    with open("large.npz", "wb") as file:
        file.truncate(65 << 20)
    cli.refuses("enhance noisy.wav --model large.npz", saying="at most 64 MiB")


@pytest.mark.parametrize(
    "text",
    ["Run 1\ntime;volts\n0;1,5\n1;-2,25\n2;3\n", '1.5,"2"\n3e-2,\n4,5\n', "1 2 3\n", "0.5\n1\n2\n"],
)
@pytest.mark.parametrize("gaps", [False, True])
def test_text_series(tmp_path, text, gaps):
    def finite(path):
        values = read_table(Selection(path), None, gaps)
        return values.size and not np.isinf(values).any() and (gaps or np.isfinite(values).all())

    survive(tmp_path / "a.csv", mutants(text.encode(), TEXT, 1500), finite)


def test_workbooks(tmp_path):
    content = workbook(log=[["t", "z"], [0, 1.5], [1, -2.25], [2, 3]])
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    inside = [repacked(entries | {n: m}) for n in entries for m in mutants(entries[n], TEXT, 100)]
    survive(
        tmp_path / "a.xlsx",
        [*mutants(content, BINARY, 200), *inside],
        lambda path: np.isfinite(read_table(Selection(path), None)).all(),
    )


@pytest.mark.parametrize(
    "times", ["30.12.2024 31.12.2024 01.01.2025", "2024-05-01T10:00Z " * 3, "235958 235959 000000"]
)
def test_times(tmp_path, times):
    def increasing(path):
        found = measurements.read(Selection(path), None, TimeColumn("1", None, False), True, 100)
        return np.isfinite(found.steps).all() and (found.steps >= 0).all()

    text = "when;z\n" + "".join(f"{time};1.5\n" for time in times.split())
    survive(tmp_path / "a.csv", mutants(text.encode(), [*TEXT, b":", b"/", b"+"], 1000), increasing)


def test_state_space_models(tmp_path):
    contents = mutants((SAMPLES / "motion.toml").read_bytes(), TEXT, 2000)
    survive(
        tmp_path / "m.toml", contents, lambda path: np.isfinite(state_space.load(path)[0].Q).all()
    )
