import csv
import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf

from neuroekf_cli.batch import plan
from neuroekf_cli.scoring import dnsmos, metrics
from tests.measure import measure
from tests.support import NEUROEKF, decibels, posix, sample, white

HOSTILE = "<img src=x onerror=document.title=1>&amp;" if os.name != "nt" else "&amp;"


@pytest.fixture(autouse=True)
def without_the_mos_extra(monkeypatch):
    monkeypatch.setattr(dnsmos, "available", lambda: False)


@pytest.fixture
def folders(cli):
    clean, noise = sample("clean"), sample("noisy") - sample("clean")
    for folder in "cn":
        os.mkdir(folder)
    for name, share in (("a", 0.1), (HOSTILE, 0.5), ("z", 0.01)):
        sf.write(f"c/{name}.flac", clean, 16000)
        sf.write(f"n/{name}.wav", clean + noise, 16000)
        sf.write(f"n/{name}.enhanced.wav", clean + share * noise, 16000, "FLOAT")


def test_folders_pair_by_name_and_an_unscorable_clip_stays_out_of_the_mean(cli, folders):
    for name in ("c/silent.wav", "n/silent.wav"):
        sf.write(name, np.zeros(16000), 16000)
    result = cli.json("evaluate --clean c --enhanced n --noisy n --plot p.png")
    gains = {file["name"]: file["snr_gain"] for file in result["files"]}
    assert gains == pytest.approx({"a": 20, HOSTILE: 6.02, "z": 40, "silent": None}, abs=0.01)
    assert result["mean"]["snr_gain"] == pytest.approx(22.01, abs=0.01)
    assert result["unscored"]["stoi"] == 1 and set(metrics.KEYS) <= set(result["mean"])


def test_require_is_a_gate(cli, monkeypatch):
    command = "evaluate --clean clean.wav --enhanced noisy.wav --require"
    cli(command, "snr >= 4.9", "--require", "lsd<99")
    cli.refuses(command, "snr>=5.1", saying="snr>=5.1 is missed: the mean is 5.000")
    cli.refuses(command, "snr=5", saying="si_sdr>=12", status=2)
    cli.refuses(command, "snr_gain>0", saying="no snr_gain", status=2)
    monkeypatch.setattr(metrics, "has_pesq", lambda: False)
    cli.refuses(command, "pesq_wb>1", saying="metrics extra")
    assert cli.json("evaluate --clean clean.wav --enhanced noisy.wav")["mean"]["pesq_wb"] is None


def test_a_late_copy_at_another_rate_is_aligned_and_reported(cli):
    sf.write("late.wav", np.r_[np.zeros(1200), sample("noisy", 48000)], 48000)
    outcome = cli("evaluate --clean clean.wav --enhanced late.wav --require snr>4.8")
    assert "400 samples late" in outcome.out and "resampled" in outcome.messages[0]


def test_equal_files_and_unmatched_ones(cli, folders):
    assert (
        cli.json("evaluate --clean clean.wav --enhanced clean.wav")["mean"]["si_sdr"]
        == metrics.MOST_DB
    )
    Path("n/a.enhanced.wav").write_text("damaged")
    outcome = cli.run("evaluate --clean c --enhanced n")
    assert (
        outcome.status == 1 and "a.enhanced.wav" in outcome.messages[0] and "(mean)" in outcome.out
    )
    os.remove("c/z.flac")
    cli.refuses("evaluate --clean c --enhanced n", saying="0 files in c match")


@pytest.mark.parametrize("noise", ["white", "pink", "loudspeaker.wav"])
def test_mix_hits_its_snr_and_repeats_with_its_seed(cli, noise):
    for name, seed in (("a", 1), ("b", 1)):
        cli(f"mix clean.wav --noise {noise} --snr 3 --seed {seed} -o {name}.wav")
    assert Path("a.wav").read_bytes() == Path("b.wav").read_bytes()
    assert decibels(sample("clean"), sf.read("a.wav")[0] - sample("clean")) == pytest.approx(
        3, abs=0.01
    )
    assert "float" in cli(f"mix clean.wav --noise {noise} --noise-var 1 -o loud.wav").messages[0]
    assert np.mean((sf.read("loud.wav")[0] - sample("clean")) ** 2) == pytest.approx(1)


def test_compare_writes_and_scores_each_method(cli):
    rows = cli.json("compare noisy.wav --clean clean.wav --method lsa,direct --plot p.png")[
        "methods"
    ]
    assert [row["method"] for row in rows] == ["noisy", "lsa", "direct"]
    for row in rows[1:]:
        error = sf.read(f"noisy.compare/{row['method']}.wav")[0] - sample("clean")
        assert row["snr"] == pytest.approx(decibels(sample("clean"), error)) and row["speed"] > 0
    assert "estimated_snr" in cli("compare noisy.wav --method lsa -o blind").out
    cli.refuses("compare noisy.wav --method best", saying="no method 'best'", status=2)


def test_keep_judges_each_file_and_the_list_feeds_enhance(cli):
    os.mkdir("set")
    clean = sample("clean")[:32000]
    sf.write("set/good.wav", clean, 16000)
    sf.write("set/clipped.wav", np.clip(20 * clean, -1, 1), 16000)
    sf.write("set/silent.wav", 0 * clean, 16000)
    Path("set/broken.wav").write_text("damaged")
    command = "evaluate --enhanced set --keep clipped_share<0.001 --keep lufs≥−60 --overwrite"
    outcome = cli.run(command, "--list", "good.txt", "--json")
    files = {file["name"]: file for file in json.loads(outcome.out)["files"]}
    assert outcome.status == 1 and Path("good.txt").read_text() == f"set{os.sep}good.wav\n"
    assert {name: (file["kept"], file["missed"]) for name, file in files.items()} == {
        "good": (True, []),
        "clipped": (False, ["clipped_share<0.001"]),
        "silent": (False, ["lufs>=-60"]),
        "broken": (False, ["clipped_share<0.001", "lufs>=-60"]),
    }
    for file in files.values():
        assert set(file["reasons"]) == {key for key in file if file[key] is None} - {"error"}
    assert cli.json("enhance --files-from good.txt -o out --method lsa")["ok"] == 1

    cli.run("evaluate --enhanced set/broken.wav --list good.txt --overwrite")
    assert Path("good.txt").read_text() == ""
    os.remove("set/broken.wav")
    assert "Kept 1 of 3 files: 1 missed clipped_share<0.001, 1 missed lufs" in cli(command).out
    assert cli(command, "--list", "-").out.split() == [os.path.join("set", "good.wav")]


def test_rules_and_outputs_are_checked_before_any_work(cli):
    Path("broken.wav").write_text("damaged")
    command = "evaluate --enhanced broken.wav"
    cli.refuses(command, "--keep", "mos>3", saying="They give: dnsmos_ovrl,", status=2)
    cli.refuses(command, "--keep", "dnsmos_ovrl>3", saying="pip install '.[mos]'")
    cli.refuses(command, "--keep", "dnsmos_ovrl>3", "--no-dnsmos", saying="Drop one", status=2)
    cli.refuses(command, "--keep", "lufs>-16,5", saying="--keep 'lufs>-16,5'", status=2)
    cli.refuses(command, "--csv", "broken.wav", "--overwrite", saying="also an input")
    cli.refuses(command, "--list", "clean.wav", saying="exists already")
    cli.refuses(command, "--list", "-", "--csv", "-", saying="Standard output", status=2)


@posix
def test_odd_names_survive_the_list_and_stay_text_in_the_table(cli, monkeypatch):
    os.mkdir("set")
    monkeypatch.chdir("set")
    names = ["=1+1.wav", "-2.wav", "@a.wav", "#b.wav", "007", 'c;=d,"é".wav', "e\nf.wav", " g.wav"]
    for name in names:
        sf.write(name, sample("clean")[:8000], 16000, format="WAV")
    result = cli.json("evaluate --enhanced . --list ../list --csv ../table.csv --jobs 1")
    assert sorted(map(str, plan.read_list(Path("../list")))) == sorted(names)
    with open("../table.csv", encoding="utf-8-sig", newline="") as table:
        rows = list(csv.DictReader(table))
    assert sorted(os.path.normpath(row["file"]) for row in rows) == sorted(names)
    assert all(row["file"][0].isalpha() or row["file"].startswith("./") for row in rows)
    assert [float(row["lufs"]) for row in rows] == [file["lufs"] for file in result["files"]]


def test_workers_give_the_same_result(cli, folders):
    Path("n/broken.wav").write_text("damaged")
    one, two = (cli.run(f"evaluate --enhanced n --no-dnsmos --json --jobs {n}") for n in (1, 2))
    assert one == two and len(json.loads(two.out)["files"]) == 4


@pytest.mark.skipif(sys.platform != "linux", reason="measures memory as Linux does")
def test_a_wide_recording_is_scored_in_little_memory(cli):
    clean = np.zeros((21 * 192000, 4), np.float32)
    clean[:, 2] = np.resize(sample("clean", 192000), len(clean))
    sf.write("wide.wav", clean, 192000)
    clean[:, 2] += white(clean[:, 2], 0.01)
    sf.write("other.wav", clean, 192000)
    command = "evaluate --clean wide.wav --enhanced other.wav --no-dnsmos --require snr>5"
    assert measure([*NEUROEKF, *command.split()]).megabytes < 600


def test_a_series_near_the_smallest_floats(cli):
    series = np.sin(np.arange(100.0))
    np.savetxt("clean.txt", 1e-200 * series)
    np.savetxt("other.txt", 1.1e-200 * series)
    file = cli.json("evaluate --clean clean.txt --enhanced other.txt")["files"][0]
    assert file["snr"] == pytest.approx(20) and "no sample rate" in file["reasons"]["stoi"]


def test_the_table_gives_rates_and_channels_as_whole_numbers(cli):
    lines = cli("evaluate --no-dnsmos --noisy noisy.wav --enhanced clean.wav").out.splitlines()
    assert [line.split()[-2:] for line in lines if "16000" in line] == [["16000", "1"]] * 2
