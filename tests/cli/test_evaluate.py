import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf

from neuroekf_cli.scoring import metrics
from tests.support import decibels, needs, sample

HOSTILE = "<img src=x onerror=document.title=1>&amp;" if os.name != "nt" else "&amp;"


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


@needs("selenium")
@pytest.mark.skipif(
    not shutil.which("chromedriver"), reason="Chromium and its driver are not installed"
)
@pytest.mark.parametrize(("clean", "key"), [("--clean c", "snr"), ("", "estimated_snr")])
def test_the_report_in_a_browser(cli, folders, clean, key):
    from selenium import webdriver
    from selenium.webdriver.support.wait import WebDriverWait

    cli(f"evaluate {clean} --enhanced n --noisy n --report r.html")
    shutil.rmtree("n")  # The page stands alone.
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or ""
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += (
        " disable-component-update disable-sync mute-audio autoplay-policy=no-user-gesture-required"
    )
    for flag in flags.split() + ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(
        options, webdriver.ChromeService(shutil.which("chromedriver"))
    ) as browser:
        browser.get(Path("r.html").resolve().as_uri())
        run, wait = browser.execute_script, WebDriverWait(browser, 30, 0.05).until
        for order in ([HOSTILE, "a", "z"], ["z", "a", HOSTILE]):
            browser.find_element("xpath", f"//thead//button[.='{key}']").click()
            assert [
                cell.text for cell in browser.find_elements("css selector", "tbody th")
            ] == order
        assert browser.title == "neuroekf report"
        assert run("return [...document.images].map(image => image.naturalWidth)") == [900] * 3
        playing = "document.querySelector('audio:not([hidden])')"
        run(f"{playing}.loop = true; {playing}.currentTime = 1; {playing}.play()")
        wait(lambda _: run(f"return {playing}.currentTime") > 1.05)
        run("document.querySelector('button[data-version=noisy]').click()")
        version, paused, time = run(
            f"const a = {playing}; return [a.dataset.version, a.paused, a.currentTime]"
        )
        assert (version, paused) == ("noisy", False) and time > 1
        assert (
            run("return [...document.querySelectorAll('audio')].filter(a => !a.paused).length") == 1
        )
