"""The review page: making one as `enhance` does, reading it, and opening it in Chromium."""

import base64
import html
import io
import json
import os
import re
import shutil
import tempfile
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread
from urllib.parse import unquote

import pytest
import soundfile as sf

from neuroekf_cli.batch.plan import Route
from neuroekf_cli.enhancing.enhance import enhance_recording
from neuroekf_cli.enhancing.file_options import FileOptions
from neuroekf_cli.errors import warnings_to
from neuroekf_cli.review import companions, enhanced
from neuroekf_cli.stages.options import Options

PLAYING = "document.querySelector('audio:not([hidden])')"


def record(name="a.wav", seconds=1.0, **more):
    plain = {"input": name, "output": "out.wav", "status": "ok", "error": None, "warnings": []}
    return plain | {"seconds": seconds, "scene": None, "stages": {}, "moments": []} | more


def recorded(page, number, name, method=None, output_rate=None, **options):
    """A file's record, with its review."""
    with tempfile.TemporaryDirectory() as folder, warnings_to(lambda _: None):
        route = Route(Path(name), Path(folder, "out.wav"), "wav", number=number)
        job = FileOptions(
            Options.checked(method, **options), output_rate=output_rate, report=Path(page)
        )
        return json.loads(json.dumps(record(name) | enhance_recording(route, job)))


def enhance_with_page(page, name, **options):
    with companions.reserved(Path(page), [Path(name)], overwrite=True):
        enhanced.write(Path(page), [recorded(page, 1, name, **options)])


def players(page):
    """The samples and the volume of each version of the page's last recording."""
    found = {}
    pattern = r'<audio data-version="(\w+)" data-volume="([^"]+)"[^>]*data-source="([^"]+)"'
    for role, volume, url in re.findall(pattern, Path(page).read_text("utf-8")):
        inside = url.startswith("data:") and io.BytesIO(base64.b64decode(url.partition(",")[2]))
        found[role] = sf.read(inside or Path(page).parent / unquote(url))[0], float(volume)
    return found


def words(page):
    body = Path(page).read_text("utf-8").partition("</h1>")[2].partition("</main>")[0]
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", body)).split())


@contextmanager
def chromium(environment=None):
    """It is silent, unless it gets the `environment` of a sound server."""
    webdriver = pytest.importorskip("selenium.webdriver")
    if not shutil.which("chromedriver"):
        pytest.skip("Chromium and its driver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or ""
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync window-size=1200,900"
    if environment is None:
        flags += " mute-audio"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " no-sandbox"
    for flag in flags.split():
        options.add_argument(f"--{flag}")
    service = webdriver.ChromeService(shutil.which("chromedriver"), env=environment)
    with webdriver.Chrome(options, service) as chrome:
        yield chrome


def until(browser, condition):
    """`audio` is the chosen version, `one` finds an element, and `at` is the page's position."""
    from selenium.webdriver.support.wait import WebDriverWait

    script = f"""const audio = {PLAYING}, one = selector => document.querySelector(selector);
        const at = Number(one('.timeline').ariaValueNow); return {condition}"""
    WebDriverWait(browser, 30, 0.05).until(lambda _: browser.execute_script(script), condition)


def press(browser, keys):
    """Wherever the focus is."""
    browser.switch_to.active_element.send_keys(keys)


@contextmanager
def plain_server(folder):
    """What `python -m http.server` is: it knows no ranges."""

    class Quiet(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Quiet, directory=folder)) as server:
        Thread(target=server.serve_forever).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
