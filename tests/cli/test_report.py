"""`evaluate --report`, in Chromium."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf

from tests.cli.test_evaluate import HOSTILE, folders  # noqa: F401
from tests.support import sample, white

PLAYING = "document.querySelector('audio:not([hidden])')"
REPORT = "evaluate --no-dnsmos --report"


@pytest.fixture(scope="module")
def browser():
    webdriver = pytest.importorskip("selenium.webdriver")
    if not shutil.which("chromedriver"):
        pytest.skip("Chromium and its driver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or ""
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync mute-audio window-size=1200,900"
    for flag in flags.split() + ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as chrome:
        yield chrome


def until(browser, condition):
    from selenium.webdriver.support.wait import WebDriverWait

    script = f"const audio = {PLAYING}; return {condition}"
    WebDriverWait(browser, 30, 0.05).until(lambda _: browser.execute_script(script), condition)


@pytest.fixture
def tape(cli):
    """70 s, of which the denoiser erased a word at 50 s. It also added gain and a delay."""
    speech = np.resize(sample("clean", 8000), 70 * 8000)
    noisy = speech + white(speech, 0.002)
    noisy[400_000:408_000] = sample("clean", 8000)[8000:16000]
    speech[400_000:408_000] = 0
    os.mkdir("takes")
    sf.write("takes/tape #1 100%.aiff", noisy, 8000)
    sf.write("takes/tape #1 100%.enhanced.wav", np.r_[np.zeros(800), speech / 2], 8000)
    cli(REPORT, "takes/r.html", "--enhanced", "takes", "--noisy", "takes")
    return noisy - speech


def test_long_audio_stays_outside_the_page_and_what_was_removed_is_true(cli, tape):
    assert Path("takes/r.html").stat().st_size < 1e6
    assert sorted(os.listdir("takes/r.files")) == ["1-noisy.preview.flac", "1-removed.preview.flac"]
    removed = sf.read("takes/r.files/1-removed.preview.flac")[0][800:]
    assert np.std(removed - tape) < 1e-3
    os.remove("takes/r.html")
    cli.refuses(REPORT, "takes/r.html", "--enhanced", "takes", saying="exists already")
    cli(REPORT, "takes/r.html", "--enhanced", "takes", "--overwrite")
    assert os.listdir("takes/r.files") == []


@pytest.mark.parametrize("channels", [2, 6])
def test_a_recording_of_several_channels(cli, channels):
    for name in ("clean", "noisy"):
        sf.write(f"{name}.wav", np.tile(sample(name, 8000)[:12345, None], channels), 8000)
    cli(REPORT, "r.html", "--enhanced", "clean.wav", "--noisy", "noisy.wav")
    page = Path("r.html").read_text("utf-8")
    assert page.count("data:audio/flac") == 3 and "data-time=" in page


def test_reviewing_a_long_recording(browser, tape):
    os.rename("takes", "moved")
    browser.get(Path("moved/r.html").resolve().as_uri())
    timeline = browser.find_element("css selector", ".timeline")
    timeline.click()  # In the middle.
    until(browser, "audio.paused && Math.abs(audio.currentTime - 35) < 0.3")
    timeline.send_keys("\ue014")  # The right arrow.
    until(browser, "Math.abs(parseFloat(document.querySelector('.playhead').style.left) - 57) < 1")

    first = browser.find_element("css selector", ".moments li")
    assert first.text.startswith("0:50") and "like a voice" in first.text
    first.find_element("tag name", "a").send_keys("\n")
    until(browser, "!audio.paused && audio.currentTime > 50 && audio.duration > 70")
    for key, version in (("3", "removed"), ("1", "noisy")):
        timeline.send_keys(key)
        until(browser, f"audio.dataset.version == '{version}' && audio.readyState > 2")
        assert browser.execute_script(f"return !{PLAYING}.paused && {PLAYING}.currentTime > 49")
    until(browser, "[...document.querySelectorAll('audio')].filter(a => !a.paused).length == 1")
    timeline.send_keys(" ")
    until(browser, "audio.paused && document.querySelector('.play').textContent == 'Play'")

    shutil.rmtree("moved/r.files")
    browser.refresh()  # The address now names the moment.
    until(browser, "Math.abs(audio.currentTime - 49.7) < 0.4")
    browser.find_element("css selector", ".timeline").send_keys("3 ")
    until(browser, "document.querySelector('[role=alert]').innerText.includes('1-removed')")


@pytest.mark.parametrize(("clean", "key"), [("--clean c", "snr"), ("", "estimated_snr")])
def test_short_recordings_stand_alone_sort_and_fit_a_phone(cli, browser, folders, clean, key):  # noqa: F811
    cli(f"{REPORT} r.html {clean} --enhanced n --noisy n --keep {key}>15")
    shutil.rmtree("n")
    browser.get(Path("r.html").resolve().as_uri())
    for order in ([HOSTILE, "a", "z"], ["z", "a", HOSTILE]):
        browser.find_element("css selector", f"[data-key={key}] button").send_keys("\n")
        assert [cell.text for cell in browser.find_elements("css selector", "tbody th")] == order
    assert browser.title == "neuroekf report"
    until(browser, "[...document.images].every(image => image.naturalWidth > 300)")
    browser.find_element("css selector", ".play").click()
    until(browser, "audio.currentTime > 0.1")

    phone = {"width": 340, "height": 700, "deviceScaleFactor": 1, "mobile": True}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    width = browser.execute_script("return document.documentElement.scrollWidth")
    browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    assert width == 340
