"""`--extend`: what it adds, and all that it must leave alone."""

import numpy as np
import pytest
import soundfile as sf
import soxr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import stft

from neuroekf_cli import NeuroEKFError, Stream, enhance
from neuroekf_cli.stages.repair.extend import bass
from tests.quality.damage import filtered, over_a_line, telephoned
from tests.quality.programmes import at, silence, tune
from tests.quality.scenes import pairs
from tests.support import DEV, decibels, needs_shared, sample, white

RATE = 16000
WORDS = sample("clean")[6400:-6400]
ALONE = {"extend": True, "max_reduction": 0}


def band(samples, low, high, rate=RATE):
    hertz = np.fft.rfftfreq(len(samples), 1 / rate)
    return np.fft.irfft(np.fft.rfft(samples) * ((hertz >= low) & (hertz < high)), len(samples))


def treble_errors(versions):
    """In dB, for each frame of the vowels and of the sibilants of (true, made) pairs."""

    def levels(samples):
        power = np.abs(stft(samples, nperseg=512)[2]) ** 2 + 1e-14
        return 10 * np.log10([power[10:109].mean(0), power[128:248].mean(0)])

    vowels, sibilants = [], []
    for true, made in versions:
        core, treble = levels(true)
        errors = levels(made)[1] - treble
        vowels += list(errors[(core > core.max() - 20) & (core > treble + 10)])
        sibilants += list(errors[(treble > core + 3) & (treble > treble.max() - 20)])
    return np.array(vowels), np.array(sibilants)


@pytest.mark.parametrize("rate", [16000, 44100])
def test_a_telephone_voice_gets_its_band_back_and_keeps_what_it_had(rate):
    whole = sample("clean", rate)
    narrow = telephoned(whole, rate)
    extended = enhance(narrow, rate, **ALONE)
    bass_db = decibels(*(band(x, 60, 260, rate) for x in (extended, whole)))
    assert bass_db == pytest.approx(0, abs=6)
    vowels_db, _ = treble_errors([(soxr.resample(x, rate, RATE) for x in (whole, extended))])
    assert vowels_db.mean() == pytest.approx(0, abs=3)
    assert decibels(band(extended - narrow, 450, 3100, rate), narrow) < -45
    assert decibels(band(extended, 8100, rate, rate), narrow) < -60


@needs_shared
def test_over_many_voices_on_g711_the_treble_has_its_true_level():
    voices = [sf.read(path, always_2d=True) for path in (DEV / "fullband").iterdir()]
    voices = [soxr.resample(samples[:, 0], rate, RATE) for samples, rate in voices]
    voices += [clean[: 8 * RATE] for clean, _ in pairs("dns2020")[::3]]
    voices = [0.5 * x[: len(x) // 2 * 2] / np.abs(x).max() for x in voices]
    for errors in treble_errors((x, enhance(over_a_line(x, RATE), RATE, **ALONE)) for x in voices):
        assert errors.mean() == pytest.approx(0, abs=3)


def test_the_guest_is_extended_and_no_sample_of_the_host_or_the_music_changes(cli):
    guest = telephoned(WORDS, RATE)
    parts = [
        telephoned(at(tune(5, 1), -3), RATE),
        silence(0.5),
        WORDS,
        silence(0.4),
        guest,
        silence(3),
        WORDS,
    ]
    given = np.float32(np.concatenate(parts))
    sf.write("call.wav", given, RATE, "FLOAT")
    (record,) = cli.json("enhance call.wav --extend --max-reduction 0 --music auto -o out.wav")[
        "files"
    ]
    (changed,) = np.nonzero(sf.read("out.wav", dtype="float32")[0] != given)
    start, end = np.cumsum(list(map(len, parts)))[3:5]
    assert start - 0.4 * RATE < changed[0] < start + 0.3 * RATE
    assert end - 0.3 * RATE < changed[-1] < end + 0.6 * RATE
    report = record["stages"]["extend"]
    assert report["seconds"] == pytest.approx(len(changed) / RATE, abs=0.2)
    assert 3100 < report["min_treble_hz"] < 3700 and 200 < report["max_bass_hz"] < 350


@pytest.mark.parametrize("name", ["clean", "noisy", "loudspeaker", "microphone"])
def test_wide_speech_is_not_changed(name):
    for given in (sample(name), filtered(sample(name), RATE, "high", 300, 4)):
        assert_array_equal(enhance(given, RATE, extend=True), enhance(given, RATE))


def test_each_channel_is_judged_by_itself():
    given = np.c_[WORDS, telephoned(WORDS, RATE)]
    extended = enhance(given, RATE, **ALONE)
    assert_array_equal(extended[:, 0], WORDS)
    assert decibels(band(extended[:, 1], 4200, 8000), WORDS) > -30


def test_a_low_rate_is_raised_unless_another_is_asked_for(cli):
    low = soxr.resample(sample("clean"), RATE, 8000)
    sf.write("low.wav", low, 8000)
    summary = cli("enhance low.wav --extend -o raised.wav").out
    assert "sound made up for" in summary and "above 3," in summary and "below" not in summary
    assert (sf.info("raised.wav").samplerate, sf.info("raised.wav").frames) == (RATE, 2 * len(low))
    assert "made up" not in cli("enhance clean.wav --extend").out
    cli("enhance low.wav --extend --output-rate 8000 -o same.wav")
    assert sf.info("same.wav").samplerate == 8000
    assert len(enhance(low, 8000, **ALONE)) == 2 * len(low)
    with pytest.raises(NeuroEKFError, match="cannot raise the rate"):
        Stream(8000, **ALONE).delayed(low)


def test_the_pitch_search_finds_the_best_path():
    scores = 4 * white(np.empty((30, bass.PITCHES)), 1)
    costs = np.minimum(0.5 * np.abs(np.subtract.outer(*[np.arange(bass.PITCHES)] * 2)), 7)
    totals, before = scores[0], []
    for row in scores[1:]:
        before.append((totals[:, None] - costs).argmax(0))
        totals = (totals[:, None] - costs).max(0) + row
    path = [totals.argmax()]
    for choices in reversed(before):
        path.append(choices[path[-1]])
    found = np.empty(len(scores), np.int64)
    bass._best_path(scores.copy(), found)
    assert_array_equal(found, path[::-1])


def test_the_harmonics_follow_a_gliding_pitch_and_replace_what_was_left():
    hertz = np.linspace(100, 130, 100)
    phase = bass.phase_of(hertz)
    upper = sum(np.cos(k * phase + k * k) for k in range(4, 12))
    left = 0.2 * np.cos(2 * phase + 1) + upper
    assert_allclose(
        bass.hertz_of(bass.pitch_track(40 * bass.salience(left)))[3:-3], hertz[3:-3], rtol=0.015
    )
    wanted = np.tile([0.7, 0.5, 0, 9, 9, 9], (100, 1))
    whole = left + bass.change(left, hertz, phase, wanted, edge=300)
    expected = 0.7 * np.cos(phase) + 0.5 * np.cos(2 * phase) + upper
    assert decibels((whole - expected)[200:-200], expected[200:-200]) < -35
