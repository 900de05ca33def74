"""The review page, in Chromium."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from scipy.signal import butter, correlate, sosfilt

from neuroekf_cli.review import companions, enhanced
from neuroekf_cli.review.recorder import Recorder
from tests import sound_server
from tests.cli.test_evaluate import HOSTILE, folders  # noqa: F401
from tests.media import decoded, ffmpeg
from tests.pages import PLAYING, chromium, plain_server, press, record, until, words
from tests.support import needs_ffmpeg, sample, white

REPORT = "evaluate --no-dnsmos --report"
END, LEFT, RIGHT = "\ue010", "\ue012", "\ue014"


@pytest.fixture(scope="module")
def browser():
    with chromium() as chrome:
        yield chrome


def click(browser, selector):
    browser.find_element("css selector", selector).click()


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
    names = [f"1-{role}.preview.flac" for role in ("enhanced", "noisy", "removed")]
    assert sorted(os.listdir("takes/r.files")) == names
    removed = sf.read("takes/r.files/1-removed.preview.flac")[0][800:]
    assert np.std(removed - tape) < 1e-3
    os.remove("takes/r.html")
    cli.refuses(REPORT, "takes/r.html", "--enhanced", "takes", saying="exists already")
    cli(REPORT, "takes/r.html", "--enhanced", "takes", "--overwrite")
    assert os.listdir("takes/r.files") == names[:1]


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
    until(browser, "audio.paused && Math.abs(at - 35) < 0.3")
    timeline.send_keys(RIGHT)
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

    os.rename("moved/r.files", "away")
    browser.refresh()  # The address now names the moment.
    until(browser, "Math.abs(at - 49.7) < 0.4")
    browser.find_element("css selector", ".timeline").send_keys("3 ")
    until(browser, "document.querySelector('[role=alert]').innerText.includes('1-removed')")
    os.rename("away", "moved/r.files")
    press(browser, " ")
    until(browser, "!audio.paused && audio.currentTime > 50 && one('[role=alert]').hidden")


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
    smallest = browser.execute_script(
        """return Math.min(...[...document.querySelectorAll("a, button, summary")]
            .flatMap(target => [target.offsetWidth, target.offsetHeight]))"""
    )
    browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    assert width == 340 and smallest >= 44


@pytest.fixture
def shortened(cli):
    """The page of 40 s, from which 10 to 20 s were cut and which was turned up by 6 dB."""
    page, audio = Path("día #1.html"), white(np.empty((40 * 8000, 1)), 0.02)
    scene = {"speech_seconds": 40, "passages": [{"kind": "speech", "start": 0, "end": 40}]}
    done = record(seconds=40, output_seconds=30, scene=scene, cuts=[[10, 20]])
    with companions.reserved(page, [], False):
        recorder = Recorder(page, 1, 8000, 8000)
        recorder.watch(audio, 0.9 * audio)
        recorder.add(2 * np.delete(audio, slice(80_000, 160_000), 0))
        enhanced.write(page, [done | {"review": recorder.finish(done, done["moments"])}])
    return page.resolve()


def test_the_keys_work_wherever_the_focus_is(browser, shortened):
    browser.get(shortened.as_uri())
    press(browser, " ")
    until(browser, "!audio.paused && audio.currentTime > 0 && Math.abs(audio.volume - 0.5) < 0.01")
    click(browser, ".match")
    press(browser, " ")
    until(browser, "audio.paused && audio.volume == 1")
    press(browser, " 131231")  # Switches as quick as they come.
    until(browser, "audio.dataset.version == 'noisy' && !audio.paused && audio.played.length")
    click(browser, "button[data-version=removed]")
    press(browser, " ")
    until(browser, "audio.paused && one('.play').textContent == 'Play'")
    browser.find_element("css selector", ".timeline").send_keys(END, LEFT, " ")  # A second back.
    until(browser, "at == 40 && one('.play').textContent == 'Play'")
    press(browser, "1")
    click(browser, ".play")
    until(browser, "!audio.paused && at > 0 && at < 20")


def test_the_left_key_passes_a_cut_while_the_shortened_version_plays(browser, shortened):
    browser.get(f"{shortened.as_uri()}#file-0@20.7")
    browser.execute_script(f"{PLAYING}.defaultPlaybackRate = 0.0625")  # So it stays near the cut.
    press(browser, " ")
    until(browser, "!audio.paused && audio.played.length && at >= 20.2")
    press(browser, LEFT)
    until(browser, "!audio.paused && at > 9 && at < 10 && audio.currentTime < 10")
    press(browser, RIGHT)
    until(browser, "!audio.paused && at > 20 && audio.currentTime < 11")


def test_a_moment_plays_in_step_after_another_tools_cut(cli, browser):
    speech = np.r_[sample("clean", 8000), np.zeros(20 * 8000), sample("clean", 8000)[::-1]]
    sf.write("n.wav", speech + white(speech, 0.002), 8000)
    sf.write("e.wav", np.delete(speech, slice(8 * 8000, 24 * 8000)), 8000)
    cli(REPORT, "r.html", "--noisy", "n.wav", "--enhanced", "e.wav")
    browser.get(f"{Path('r.html').resolve().as_uri()}#file-0@27.5")
    press(browser, " ")
    until(browser, "audio.played.length && Math.abs(audio.played.start(0) - 11) < 0.02")


def test_a_moments_link_plays_that_moment_after_our_own_cut(cli, browser):
    talk, rate = sample("clean"), 16000
    speech = np.r_[talk, np.zeros(20 * rate), talk]
    noisy = speech + white(speech, 0.001)
    bang = len(speech) - 3 * rate
    noisy[bang : bang + rate // 2] += white(np.empty(rate // 2), 0.15, seed=1)
    sf.write("in.wav", noisy, rate, "FLOAT")
    cli("enhance in.wav -o out.wav --shorten-pauses 1 --report r.html")
    browser.get(Path("r.html").resolve().as_uri())
    click(browser, ".moments a")
    until(browser, "audio.played.length")
    ahead = (
        sf.info("out.wav").duration
        - 3
        - browser.execute_script(f"return {PLAYING}.played.start(0)")
    )
    assert 0 <= ahead < 1.5


def test_a_folders_table_leads_with_what_needs_a_look_and_fits_a_laptop(cli, browser):
    speech = sample("clean")
    lost = speech.copy()
    lost[16000:40000] = 0
    versions = {"fine": speech, "lost": lost, "quiet": speech / 10, "short": speech[:40000]}
    for folder in "ne":
        os.mkdir(folder)
    for name, samples in versions.items():
        file = f"2024-03-18_interview_second_take_{name}.wav"
        sf.write(f"n/{file}", (speech + white(speech, 0.002))[: len(samples)], 16000)
        sf.write(f"e/{file}", samples, 16000)
    rules = "--keep seconds>3 --require speech_level_gain>-12 --require true_peak<0"
    cli(f"{REPORT} r.html --noisy n --enhanced e {rules}")
    assert words("r.html").startswith("Every requirement is met by the mean; 3 of 4 files kept")

    laptop = {"width": 1280, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", laptop)
    browser.get(Path("r.html").resolve().as_uri())
    names, verdicts, headings = (
        [element.text for element in browser.find_elements("css selector", selector)]
        for selector in ("tbody th", "tbody .verdict", "h2")
    )
    lines, right = browser.execute_script(
        """const range = document.createRange();
        range.selectNodeContents(document.querySelector("tbody a"));
        const heading = key => document.querySelector(`[data-key=${key}]`);
        const edge = key => heading(key).getBoundingClientRect().right;
        return [range.getClientRects().length, Math.max(...arguments[0].map(edge))]""",
        ["seconds", "speech_level", "true_peak"],
    )
    browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    assert [name.rpartition("_")[2] for name in names] == ["short", "quiet", "lost", "fine"]
    assert headings == [f"e/{name}.wav" for name in names]
    assert verdicts == [
        "missed seconds>3",
        "kept\nmisses the required speech_level_gain>-12",
        "kept\nmay have lost a voice",
        "kept",
    ]
    assert lines == 1 and right < 1264


def test_a_shortened_version_stays_in_step_under_a_server_without_ranges(browser, shortened):
    folder = shortened.with_suffix(".files")
    with plain_server(shortened.parent) as address:
        browser.get(f"{address}/{shortened.as_uri().rpartition('/')[2]}#file-0@25.5")
        os.rename(folder, "away")
        press(browser, " ")
        until(browser, "one('[role=alert]').innerText.includes('día #1.files/1-enhanced')")
        os.rename("away", folder)
        press(browser, " ")
        until(browser, "audio.played.length && Math.abs(audio.played.start(0) - 15) < 0.02")
        press(browser, " 1")
        at = browser.execute_script("return +document.querySelector('.timeline').ariaValueNow")
        press(browser, " ")
        until(browser, f"audio.played.length && Math.abs(audio.played.start(0) - {at}) < 0.02")
    assert 25 <= at < 40


def heard_from(own, browser, keys):
    """The first 20 ms that the browser plays after these keys."""
    raw = ["--raw", "--format=float32le", "--rate=48000", "--channels=1", "--latency-msec=50"]
    with own.start(
        "parec", "--device=room.monitor", *raw, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as recorder:

        def take():
            return np.frombuffer(recorder.stdout.read(4 * 4800), "<f4")

        try:
            sound_server.wait_for(lambda: not (take().any() or take().any()), "silence")
            press(browser, keys)
            parts = []
            sound_server.wait_for(lambda: parts.append(take()) or parts[-1].any(), "sound")
            return np.trim_zeros(np.r_[parts[-1], take()], "f")[:960]
        finally:
            recorder.terminate()


def middle(samples):
    """Without the pitch, which repeats, and the top, which the browser's resampling shifts."""
    return sosfilt(butter(2, [3000, 10000], "band", fs=48000, output="sos"), samples)


@pytest.mark.slow
@needs_ffmpeg
@sound_server.needs_server("pulseaudio")
@pytest.mark.parametrize(
    "source", ["a.wav", "-q:a 4 a.mp3", "-c:a ac3 a.mp4", "-c:a libopus a.webm"]
)
def test_what_the_browser_plays_after_a_seek_is_in_step(cli, source):
    speech = np.r_[np.zeros(14 * 48000), np.resize(sample("clean", 48000), 18 * 48000)]
    sf.write("made.wav", speech + white(speech, 0.005), 48000)
    ffmpeg("-i made.wav", source)
    name = source.split()[-1]
    sf.write("e.flac", speech + white(speech, 0.002, seed=1), 48000)
    cli(REPORT, "r.html", "--noisy", name, "--enhanced", "e.flac")
    original, better = decoded(name)[:, 0], sf.read("e.flac")[0]
    lag = correlate(original, better).argmax() - len(better) + 1  # A codec's delay.
    original = original[lag:]
    shared = min(len(original), len(speech))
    truths = {"1": original, "2": better, "3": original[:shared] - better[:shared]}
    errors = []
    with sound_server.server() as own:
        own.pactl("set-default-sink", "room")
        with chromium(own.environment) as chrome:
            for key, truth in truths.items():
                for second in (12, 26):
                    # Within two seconds, since the speech repeats.
                    near = middle(truth[(second - 2) * 48000 : (second + 2) * 48000])
                    # On a busy machine the sound server can tear a recording, so it gets three
                    # tries. Each needs a link of its own, or the page would not seek again.
                    for half in (".5", ".50", ".500"):
                        chrome.get(f"{Path('r.html').resolve().as_uri()}#file-0@{second}{half}")
                        until(chrome, f"at == {second}")
                        heard = middle(heard_from(own, chrome, f"{key} "))
                        press(chrome, " ")
                        norms = correlate(near**2, np.ones(len(heard)), "valid") * (heard @ heard)
                        likeness = correlate(near, heard, "valid") / np.sqrt(norms)
                        if likeness.max() > 0.5:
                            break
                    assert likeness.max() > 0.5
                    errors.append(likeness.argmax() / 48000 - 2)
    assert np.abs(errors).max() < 0.01  # So any two are within 20 ms.
