"""Hum, gaps, odd clipping, pops, sibilants and tone: what is mended, and what is left alone."""

import numpy as np
import pytest
import soundfile as sf
import soxr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from neuroekf_cli import NeuroEKFWarning, enhance, evaluate
from neuroekf_cli.dsp.runs import runs
from neuroekf_cli.stages.repair.declip.detection import ClipMeter
from tests.quality import damage
from tests.quality.damage import bass, buzz, filtered, sibilance, spectral_distance, without_hum
from tests.support import SAMPLES, decibels, needs, pipeline_for, sample, snr_gain, white

RATE = 16000


def run(x, rate=RATE, preview=None, **options):
    frames = x.reshape(len(x), -1)
    chain = pipeline_for(rate, frames.shape[1], preview, **{"max_reduction": 0, **options}).chain
    return chain.run_array(frames).reshape(-1, *x.shape[1:]), chain.report()


def talk(seconds, rate=RATE):
    """With no pause, and at several pitches, so that it does not repeat."""
    spoken = sample("clean")[6400:-6400]
    parts = [soxr.resample(spoken, RATE * speed, rate) for speed in (1, 0.6, 0.85, 1.1)]
    return np.concatenate(parts)[: round(seconds * rate)]


def fullband():
    return sf.read(SAMPLES / "clean-48k.flac")[0]


@pytest.mark.parametrize(
    ("hertz", "drift", "rate"),
    [(50, 0, 16000), (50, 0.005, 8000), (60, 0.002, 44100), (48, 0.002, 16000), (62.4, 0, 16000)],
)
def test_hum_goes_from_under_the_voice(hertz, drift, rate):
    voice = talk(9, rate)
    hum, voice = buzz(voice, rate, hertz, drift), voice + white(voice, 1e-3)
    cleaned, report = without_hum((voice + hum)[:, None], rate)
    assert decibels(hum, cleaned[:, 0] - voice) > 24
    assert report == {"hertz": pytest.approx(hertz, 0.006), "seconds": pytest.approx(9, 0.01)}


def test_hum_that_starts_and_stops_in_one_channel():
    voice = talk(16) + white(talk(16), 1e-3)
    hum = buzz(voice, RATE)
    hum[: round(5.3 * RATE)] = hum[round(11.1 * RATE) :] = 0
    cleaned, report = without_hum(np.c_[voice, voice + hum], RATE)
    assert_array_equal(cleaned[:, 0], voice)
    for outside in slice(5 * RATE), slice(round(11.4 * RATE), None):
        assert_array_equal(cleaned[outside, 1], voice[outside])
    assert decibels(hum, cleaned[:, 1] - voice) > 18
    assert report["seconds"] == pytest.approx(5.8, abs=0.2)


@pytest.mark.parametrize(
    ("rate", "phone"),
    [
        (48000, {}),
        (8000, {}),
        (44100, {"ppm": 90, "corner": 20}),
        (16000, {"ppm": -150, "db": 10, "corner": 600}),
        (16000, {"calls": (8.9, 9)}),
    ],
)
def test_a_mobile_phones_buzz_goes_from_under_the_voice(rate, phone):
    voice = talk(11, rate) + white(talk(11, rate), 1e-3)
    pulses = damage.phone_buzz(voice, rate, **phone)
    cleaned, report = without_hum((voice + pulses)[:, None], rate)
    assert decibels(pulses, cleaned[:, 0] - voice) > 20
    assert_array_equal(cleaned[10 * rate :, 0], (voice + pulses)[10 * rate :])
    assert report["hertz"] == pytest.approx(216.7, abs=0.1)


def test_the_default_removes_a_phones_buzz_and_the_hum_beside_it():
    voice = talk(8) + white(talk(8), 1e-4)
    noise = damage.phone_buzz(voice, RATE) + buzz(voice, RATE)
    alone, (cleaned, report) = enhance(voice, RATE), run(voice + noise, max_reduction=None)
    assert decibels(noise, cleaned - alone) > 20
    assert report["dehum"]["hertz"] == pytest.approx(50, abs=0.1)


def test_the_default_removes_hum_and_speaks_of_it_only_then():
    voice = talk(4)
    noisy = voice + buzz(voice, RATE)
    (ours, report), (masked, silent) = (
        run(noisy, max_reduction=None, dehum=d) for d in (None, False)
    )
    assert snr_gain(voice, masked, ours) > 5 and "dehum" in report and "dehum" not in silent
    assert "dehum" not in run(voice, max_reduction=None)[1]
    assert run(voice, dehum=True)[1] == {"dehum": {"hertz": None, "seconds": 0, "places": []}}
    assert_array_equal(run(noisy)[0], noisy)


@pytest.mark.parametrize("stage", ["dehum", "depop", "deess", "tone"])
def test_a_preview_is_that_stretch_of_the_whole(stage):
    voice = damage.with_pops(np.resize(talk(20), 27 * RATE), RATE)
    noisy = voice + 4 * sibilance(voice, RATE) + buzz(voice, RATE, drift=0.002, orders=(1, 2, 3))
    whole, part = (run(noisy, preview=p, **{stage: True})[0] for p in (None, (23, 26)))
    stretch = slice(23 * RATE, 26 * RATE)
    if stage == "tone":  # It runs on the excerpt alone, as `--level` does, so it is only alike.
        assert snr_gain(whole[stretch], noisy[stretch], part) > 3
    else:
        assert_allclose(part, whole[stretch], atol=1e-7)
    assert not np.allclose(part, noisy[stretch])


def undamaged():
    time = np.arange(6 * RATE) / RATE
    hiss = white(time, 3e-4)

    def note(hertz, vibrato=0.0):
        phase = 2 * np.pi * np.cumsum(hertz * (1 + vibrato * np.sin(33 * time))) / RATE
        wander = 0.02 * vibrato * np.cumsum(np.cumsum(white(time, 0.005, seed=1)))
        return 0.05 * sum(np.sin(k * (phase + wander)) / k for k in range(1, 20)) + hiss

    yield "speech", sample("clean")
    yield "a deep voice", filtered(soxr.resample(talk(3), 0.4 * RATE, RATE), RATE, "high", 60, 4)
    yield "a note sung at 100 Hz", note(100, 0.01)
    yield "an organ at 200 Hz", note(200)
    yield "an organ at 110 Hz", note(110)
    yield "an organ at a mobile phone's pitch", note(26 / 0.12) * (time % 1.5 < 1.2) + hiss
    yield "a test tone", 0.3 * np.sin(2 * np.pi * 1000 * time) + hiss
    yield "rumble", filtered(white(time, 0.3), RATE, "low", 80)
    yield "8-bit speech", np.round(sample("clean") * 128) / 128


@pytest.mark.parametrize(("name", "x"), list(undamaged()), ids=dict(undamaged()))
def test_undamaged_sound_is_not_changed(name, x):
    assert_array_equal(run(x, dehum=True, fill_gaps=True, depop=True, music="remove")[0], x)


def lossy(rate=RATE):
    clean = talk(5, rate) + white(talk(5, rate), 3e-4)
    return clean, damage.with_gaps(clean, rate)


@pytest.mark.parametrize("rate", [8000, 48000])
def test_gaps_are_filled_and_counted(rate):
    clean, lost = lossy(rate)
    filled, report = run(np.c_[lost, clean], rate, fill_gaps=True)
    places = [0.5, 1.5, 2.5, 3.5, 4.5]
    assert report == {"fill_gaps": {"gaps_filled": 7, "gaps_left": 0, "places": places}}
    assert_array_equal(filled[:, 1], clean)
    gap = lost == 0
    for start, end in zip(*runs(gap), strict=True):  # Neither a hole nor a burst, in the middle.
        sides = lost[start - rate // 100 : start].std(), lost[end : end + rate // 100].std()
        assert min(sides) / 2 < np.array_split(filled[start:end, 0], 3)[1].std() < 1.5 * max(sides)
    assert decibels(filled[~gap, 0] - clean[~gap] + 1e-20, clean) < -60


@needs("pesq")
def test_filled_gaps_sound_better():
    from pesq import pesq

    clean, lost = lossy()
    assert pesq(RATE, clean, run(lost, fill_gaps=True)[0]) > pesq(RATE, clean, lost) + 0.7


def test_a_long_gap_is_left_and_said_to_be():
    x = lossy()[0]
    x[np.abs(x).argmax() :][: RATE // 5] = 0
    with pytest.warns(NeuroEKFWarning, match="1 of its gaps could not be filled"):
        assert_array_equal(run(x, fill_gaps=True)[0], x)


@pytest.mark.filterwarnings("ignore::neuroekf_cli.NeuroEKFWarning")
def test_short_gaps_are_filled_beside_an_outage_that_begins_in_a_pause():
    x = np.r_[np.zeros(RATE), talk(3)]
    packets = (x + white(x, 2e-3)).reshape(-1, 320)
    packets[3:-1:7] = 0
    x, outage = packets.ravel(), slice(RATE // 4, RATE // 2)
    x[outage] = 0
    filled = run(x, fill_gaps=True)[0]
    assert not filled[outage].any()
    assert np.delete(filled, outage).reshape(-1, 80).any(1).all()


@pytest.mark.parametrize("threshold", [0.003, 0.01])
def test_a_gates_silence_stays(threshold):
    frames = (sample("clean") + white(sample("clean"), 1e-3))[:94080].reshape(-1, 160)
    gated = (frames * (frames.std(1, keepdims=True) > threshold)).ravel()
    assert_array_equal(run(gated, fill_gaps=True)[0], gated)


def clipped_share(x, rate):
    meter = ClipMeter(1, rate)
    meter.add(x[:, None])
    return meter.outcome()["clipped_share"], meter.warning()


@pytest.mark.parametrize(("rate", "corner"), [(16000, 20), (48000, 5), (44100, 60)])
def test_tilted_tops_are_found_and_mended(rate, corner):
    clean, x = (filtered(v / 3, rate, "high", corner) for v in damage.clip(talk(2, rate), 0.02))
    x = np.round((x + 1e-3) * 32768) / 32768
    mended, report = run(x, rate, declip=True)
    assert snr_gain(clean + 1e-3, x, mended) > 6
    share, warning = clipped_share(x, rate)
    assert share == report["declip"]["samples_mended"] / len(x) == pytest.approx(0.02, 0.1)
    assert "--declip" in warning and clipped_share(clean, rate) == (0, None)


@pytest.mark.parametrize(("rate", "gain"), [(16000, 1), (48000, 1), (48000, 0.5)])
def test_wrapped_peaks_come_back(rate, gain):
    clean = damage.clip(talk(2, rate), 0.005)[0]
    wrapped = gain * ((clean + 1) % 2 - 1)
    mended = run(wrapped, rate, declip=True)[0]
    assert decibels(gain * clean, mended - gain * clean) > (200 if gain == 1 else 40)
    assert clipped_share(wrapped, rate)[0] == pytest.approx(0.005, 0.05)


def test_jumps_that_belong_are_not_unwrapped():
    time = np.arange(RATE) / RATE
    fading = np.exp(-3 * time)
    for x in (
        (2 * (110 * time % 1) - 1) * fading,
        white(time, 1) * fading,
        np.sin(4e4 * time) * fading,
    ):
        x /= np.abs(x).max()
        assert_array_equal(run(x, declip=True)[0], x)


@pytest.mark.parametrize(("rate", "hertz"), [(16000, 70), (44100, 40)])
def test_pops_go(rate, hertz):
    clean = talk(5, rate)
    popped = damage.with_pops(clean, rate, hertz)
    mended, report = run(popped, rate, depop=True)
    assert decibels(bass(popped - clean, rate), bass(mended - clean, rate)) > 12
    assert snr_gain(clean, popped, mended) > 12
    assert report == {"depop": {"pops_removed": 2, "places": [0.5, 2.5]}}


def test_harsh_sibilants_are_turned_down_and_the_voice_is_not():
    clean = fullband() - 0.6 * sibilance(fullband(), 48000)  # The sample's own are 9 dB too strong.
    harsh = clean + 3 * sibilance(clean, 48000)
    softened = run(harsh, 48000, deess=True)[0]
    assert decibels(sibilance(harsh, 48000), sibilance(softened, 48000)) > 5
    assert decibels(filtered(softened - harsh, 48000, "low", 3000, 12), clean) < -40
    assert decibels(run(clean, 48000, deess=True)[0] - clean + 1e-20, clean) < -20


@pytest.mark.parametrize(("kind", "hertz", "order"), [("low", 1200, 1), ("high", 600, 2)])
def test_a_dull_or_thin_voice_is_corrected(kind, hertz, order):
    clean = sample("clean")
    off = filtered(clean, RATE, kind, hertz, order)
    toned = run(off, tone=True)[0]
    assert spectral_distance(toned, clean, RATE) < 0.7 * spectral_distance(off, clean, RATE)
    assert abs(decibels(toned, off)) < 1


def test_tone_lifts_no_noise_and_leaves_what_is_spared():
    x = filtered(sample("clean"), RATE, "low", 1200, 6) + white(sample("clean"), 3e-3)
    toned = run(x, tone=True, spare=[(2, 3)])[0]
    assert decibels(*(filtered(v, RATE, "high", 3000, 8) for v in (toned, x))) < 0.1
    assert_array_equal(toned[2 * RATE : 3 * RATE], x[2 * RATE : 3 * RATE])
    assert not np.allclose(toned, x)


@given(
    seed=st.integers(0, 10**6),
    length=st.sampled_from([1, 7, 300, 8100, 30000]),
    scale=st.sampled_from([0, 1e-12, 1, 1e12]),
    rate=st.sampled_from([8000, 11025]),
)
@settings(max_examples=25)
@pytest.mark.filterwarnings("ignore::neuroekf_cli.NeuroEKFWarning", "error::RuntimeWarning")
def test_any_signal_stays_finite(seed, length, scale, rate):
    rng, x = np.random.default_rng(seed), talk(4, rate)[:length]
    x = x * rng.integers(2) + 0.05 * np.sin(2 * np.pi * 50 * np.arange(length) / rate)
    for start in rng.integers(0, length, rng.integers(30)):
        x[start : start + rng.integers(1500)] *= rng.choice([0, 0, 9])
    stages = dict.fromkeys(["declip", "fill_gaps", "dehum", "depop", "deess", "tone"], True)
    mended = enhance(scale * x, rate, max_reduction=0, **stages)
    assert np.abs(mended).max() <= 30 * scale * np.abs(x).max()


def test_evaluate_gives_the_format(cli):
    scores = evaluate(
        None, np.c_[sample("clean"), sample("clean")][:24000], rate=RATE, dnsmos=False
    )
    assert [scores[key] for key in ("seconds", "rate", "channels")] == [1.5, RATE, 2]
    for rule, kept in ("rate==16000", 1), ("seconds>6", 0):
        assert cli.json("evaluate --enhanced clean.wav --no-dnsmos", "--keep", rule)["kept"] == kept
