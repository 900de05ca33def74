"""--level, --loudness and the presets."""

import numpy as np
import pytest
import soundfile as sf
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import butter, lfilter

from neuroekf_cli import NeuroEKFWarning, enhance
from neuroekf_cli.stages.registry import PRESETS, STEPS
from tests.support import decibels, ebur128, needs_ffmpeg, sample, white

CLEAN = sample("clean")
QUIET = 10 ** (-15 / 20)


def read(path):
    return sf.read(path)[0]


def levelled(*parts):
    """The gain in dB that each part gets, in faint hiss."""
    joined = np.concatenate(parts)
    joined += white(joined, 1e-4)
    edges = np.cumsum([len(part) for part in parts])[:-1]
    out = enhance(joined, 16000, level=True, max_reduction=0)
    return list(map(decibels, np.split(out, edges), np.split(joined, edges)))


@pytest.mark.parametrize("scale", [1, 0.1])
@pytest.mark.parametrize("turns", [[1, QUIET, 1], [QUIET, 1, QUIET]])
def test_talkers_come_out_even(turns, scale):
    gains = levelled(*(scale * turn * CLEAN for turn in turns))
    assert np.ptp(gains + 20 * np.log10(turns)) < 1.5


def test_even_speech_gets_a_steady_gain():
    speech = np.tile(CLEAN + white(CLEAN, 1e-4), 2)
    gains = 20 * np.log10(enhance(speech, 16000, level=True, max_reduction=0) / speech)
    assert np.ptp(gains[np.abs(speech) > 0.01]) < 2


def test_pauses_and_breaths_are_not_pumped_up():
    breath = lfilter(*butter(2, [0.06, 0.3], "band"), white(range(9000), 0.02)) * np.hanning(9000)
    second = np.zeros(16000)
    parts = [CLEAN, second, breath, second, CLEAN, QUIET * CLEAN, *[second] * 6, QUIET * CLEAN]
    host, before, breathed, after, _, guest, *pause, _ = levelled(*parts)
    assert max(before, breathed, after) < host + 1
    assert guest > host + 13 and max(pause) < guest + 1 and min(pause) < host + 1


def test_without_speech_the_level_stays():
    noise = white(range(48000), 0.003)
    with pytest.warns(NeuroEKFWarning, match="no speech"):
        assert_array_equal(enhance(noise, 16000, level=True, max_reduction=0), noise)


@needs_ffmpeg
@pytest.mark.parametrize(
    ("rate", "channels", "flags", "target"),
    [
        (8000, 1, "", -16),
        (44100, 2, "", -12),
        (48000, 6, "", -23),
        (48000, 1, "--output-rate 8000", -14),
        (16000, 1, "--subtype FLOAT", -60),
    ],
)
def test_loudness_and_true_peak_by_ffmpeg(cli, rate, channels, flags, target):
    speech = sample("clean", rate) * 0.05
    named = "WAVEX" if channels == 6 else "WAV"  # As 5.1. Without names, ffmpeg would guess that.
    sf.write("in.wav", np.outer(speech, np.linspace(1, 0.5, channels)), rate, "PCM_24", None, named)
    done = cli.json(f"enhance in.wav -o out.wav --max-reduction 0 --loudness {target} {flags}")
    (loudness, peak), report = ebur128("out.wav"), done["files"][0]["stages"]["loudness"]
    assert loudness == pytest.approx(target, abs=0.3) and peak <= -1
    assert [report["lufs_after"], report["true_peak_after"]] == pytest.approx(
        [loudness, peak], abs=0.2
    )


@pytest.mark.parametrize("samples", [np.zeros(16000), CLEAN[8000:12000]], ids=["silent", "short"])
def test_what_cannot_be_measured_keeps_its_level(cli, samples):
    sf.write("in.wav", samples, 16000)
    outcome = cli("enhance in.wav -o out.wav --max-reduction 0 --level --loudness -16")
    assert any("loudness to be measured" in line for line in outcome.messages)
    assert "loudness" not in outcome.out
    assert_array_equal(read("out.wav"), samples)


def test_removed_is_taken_before_the_level_changes(cli):
    cli("enhance noisy.wav --method lsa -o plain.wav --removed plain-removed.wav")
    outcome = cli("enhance noisy.wav --method lsa --level --loudness -30 --removed removed.wav")
    assert_array_equal(read("removed.wav"), read("plain-removed.wav"))
    assert "-> -30.0 LUFS" in outcome.out and "speech levelled by" in outcome.out


def test_restored_peaks_fit_an_integer_format(cli):
    loud = CLEAN / np.quantile(np.abs(CLEAN), 0.99)
    sf.write("in.wav", loud.clip(-1, 1), 16000, "PCM_16")
    assert not any(
        "--declip" in line for line in cli("enhance clean.wav --max-reduction 0").messages
    )
    assert "--declip" in cli("enhance in.wav --max-reduction 0").messages[0]
    cli("enhance in.wav --max-reduction 0 --declip -o float.wav --subtype FLOAT")
    (warning,) = cli("enhance in.wav --max-reduction 0 --declip -o out.wav").messages
    restored, fitted = read("float.wav"), read("out.wav")
    assert "turned down" in warning and np.abs(restored).max() > 1.2
    assert_allclose(fitted, 0.99 * restored / np.abs(restored).max(), atol=1e-4)


@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_is_the_flags_that_methods_shows(cli, name):
    sf.write("in.wav", sample("noisy")[:24000], 16000)
    flags = next(p["flags"] for p in cli.json("methods")["presets"] if p["name"] == name)
    assert flags in cli("methods").out and PRESETS[name].steps.keys() <= STEPS.keys()
    cli(f"enhance in.wav -o a.wav --preset {name}")
    cli(f"enhance in.wav -o b.wav {flags}")
    assert_array_equal(read("a.wav"), read("b.wav"))


def test_flags_override_a_preset(cli):
    flags = "--loudness -23 --no-level --no-declip --no-declick --no-dereverb --max-reduction 0"
    flags += " --no-fill-gaps --no-depop --no-deess"
    result = cli.json(f"enhance noisy.wav {flags} --preset podcast")
    assert list(result["files"][0]["stages"]) == ["loudness"]
    chosen = [result["settings"][key] for key in ("preset", "loudness", "level", "dereverb")]
    assert chosen == ["podcast", -23, False, None]


@pytest.mark.parametrize("value", ["-4.9", "-71", "0", "16", "nan"])
def test_a_loudness_out_of_range_is_refused(cli, value):
    cli.refuses(f"enhance noisy.wav --loudness {value}", saying="-70 to -5", status=2)
