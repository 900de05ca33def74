"""Each score against its definition, or against its makers' code."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import MagicMock

import numpy as np
import pytest
import soxr
from pystoi import stoi
from scipy.signal import butter, sosfiltfilt

from neuroekf_cli import evaluate
from neuroekf_cli.scoring import dnsmos, metrics, pesq_process
from neuroekf_cli.scoring.bandwidth import BandwidthMeter
from neuroekf_cli.scoring.loudness import LoudnessMeter
from neuroekf_cli.scoring.moments import MomentFinder, lost_voice_warning
from neuroekf_cli.stages.repair.declip.detection import ClipMeter
from tests.support import needs, sample, white

RATE = 16000
TIME = np.arange(2 * RATE) / RATE


def read(meter, samples):
    meter.add(samples.reshape(len(samples), -1))
    return meter.outcome()


def in_16_bits(samples):
    return np.round(samples * 32767) / 32768


def harmonics(pitch, time=TIME):
    return sum(np.sin(2 * np.pi * pitch * k * time) / k for k in range(1, 8))


def short_words(count):
    clean, size = sample("clean"), round(0.22 * RATE)
    word = clean[np.square(clean[: len(clean) // 80 * 80]).reshape(-1, 80).sum(1).argmax() * 80 :]
    return np.tile(np.r_[word[:size], np.zeros(round(0.26 * RATE))], count)


@needs("pesq")
def test_more_utterances_than_pesq_can_hold():
    from pesq import pesq

    clean = short_words(61)
    other = clean + white(clean, 1e-3)
    few = len(short_words(12))
    expected = pesq(RATE, clean[:few], other[:few])
    assert dict(metrics._quality(clean, other, RATE))["pesq_wb"] == pytest.approx(expected, abs=0.1)


@needs("pesq")
def test_a_crash_in_pesq_costs_one_score():
    from pesq import pesq

    clean, noisy = sample("clean")[:32000], sample("noisy")[:32000]
    assert pesq_process.pesq(RATE, clean, noisy, "wb") == pesq(RATE, clean, noisy)
    for server in pesq_process._servers.values():
        server._child.kill()
    scores = evaluate(clean, noisy, RATE, dnsmos=False)
    assert scores["pesq_wb"] is None and "crashed" in scores.reasons["pesq_wb"]
    assert scores["pesq_nb"] == pytest.approx(pesq(RATE, clean, noisy, "nb"), abs=1e-3)


def test_a_long_recording_is_scored_in_pieces_and_channel_by_channel(monkeypatch):
    monkeypatch.setattr(metrics, "has_pesq", lambda: False)
    monkeypatch.setattr("neuroekf_cli.scoring.assessment.PIECE_SECONDS", 2)
    monkeypatch.setattr("neuroekf_cli.scoring.alignment._TAPE_BYTES_IN_MEMORY", 1000)
    clean = np.c_[sample("clean"), sample("clean")[::-1]][:72000]
    other = clean + white(clean, 0.03)
    expected = sum(
        stoi(clean[piece, channel], other[piece, channel], RATE) * len(clean[piece]) / clean.size
        for piece in (slice(32000), slice(32000, None))
        for channel in (0, 1)
    )
    assert evaluate(clean, other, RATE, dnsmos=False)["stoi"] == pytest.approx(expected, abs=1e-6)


def test_scoring_from_threads_leaves_the_warning_filters_alone(monkeypatch):
    blip = np.r_[sample("clean")[16000:18000], np.zeros(14000)]
    evaluate(sample("clean")[:32000], sample("noisy")[:32000], RATE, dnsmos=False)  # Imports.
    with warnings.catch_warnings(), monkeypatch.context() as patch, ThreadPoolExecutor(4) as pool:
        warnings.simplefilter("error")
        patch.setattr(warnings, "catch_warnings", None)
        for scores in pool.map(lambda x: evaluate(x, x, RATE, dnsmos=False), [blip] * 4):
            assert scores["stoi"] is None and "0.4 s of speech" in scores.reasons["stoi"]


def test_treble_snr_hears_only_8_to_16_khz(monkeypatch):
    monkeypatch.setattr(metrics, "has_pesq", lambda: False)
    clean = white(np.empty(48000), 0.1)
    bass = sosfiltfilt(butter(8, 5000, fs=48000, output="sos"), white(clean, 0.3, seed=1))
    scores = evaluate(clean, clean + bass + white(clean, 0.01, seed=2), 48000, dnsmos=False)
    assert scores["treble_snr"] == pytest.approx(20, abs=0.3) and scores["snr"] < 0
    assert "over 16 kHz" in evaluate(clean, clean, RATE, dnsmos=False).reasons["treble_snr"]


def at_loudness(audio, rate, lufs):
    meter = LoudnessMeter(RATE, 1)
    meter.add(soxr.resample(audio, rate, RATE)[:, None])
    return audio * 10 ** ((lufs - meter.loudness()) / 20)


@needs("speechmos")
@pytest.mark.parametrize(("seconds", "rate"), [(3.1, RATE), (10.5, 48000)])
def test_dnsmos_equals_microsofts_script_at_one_level(seconds, rate, monkeypatch):
    for module in ("librosa", "requests"):  # Only the P.808 model needs them.
        monkeypatch.setitem(sys.modules, module, MagicMock())
    from speechmos.dnsmos import DNSMOS

    model = dnsmos.model_path()
    script = DNSMOS(str(model), str(model.with_name("model_v8.onnx")))
    script.audio_melspec = lambda audio: np.zeros((900, 120))
    audio = np.resize(sample("clean", rate), int(seconds * rate))
    audio = audio + white(audio, 0.01) * np.linspace(0, 1, len(audio))
    theirs = script(soxr.resample(at_loudness(audio, rate, -26), rate, RATE), RATE, False)
    for lufs in (-16, -61, -90) if seconds > 9 else (-26,):
        for key, ours in read(dnsmos.DnsmosMeter(rate), at_loudness(audio, rate, lufs)).items():
            assert ours == pytest.approx(theirs[f"{key.removeprefix('dnsmos_')}_mos"], abs=1e-3)


@pytest.mark.parametrize("seconds", [15.5, 32, 59.9, 60.5, 1200])
def test_dnsmos_hears_every_part_of_a_recording(seconds, monkeypatch):
    windows = []

    def network(audio, starts):
        windows.extend(audio[start * RATE :][: dnsmos.WINDOW][[0, -1]] for start in starts)
        return iter([np.full(3, 3.0)] * len(starts))

    monkeypatch.setattr(dnsmos, "_raw_scores", network)
    monkeypatch.setattr(dnsmos, "_gain", lambda *_: 1)
    meter = dnsmos.DnsmosMeter(RATE)
    for start in range(0, int(seconds) + 1, 20):
        clock = np.arange(start * RATE, min(start + 20, seconds) * RATE) / RATE
        meter.add(np.c_[clock, -clock])  # These cancel.
    meter.outcome()
    starts, ends = np.transpose(windows)
    assert [starts[0], ends[-1]] == pytest.approx([0, seconds], abs=1e-3)
    assert ends - starts == pytest.approx(dnsmos.WINDOW_SECONDS, abs=1e-3)
    assert np.diff(starts).max() <= (1 if seconds <= 60 else dnsmos.WINDOW_SECONDS) + 1e-3


@needs("speechmos")
def test_dnsmos_fails_a_file_whose_second_half_is_ruined():
    speech = np.resize(sample("clean"), 32 * RATE)
    speech[16 * RATE :] += white(speech[16 * RATE :], 1.6 * speech.std())
    assert read(dnsmos.DnsmosMeter(RATE), speech)["dnsmos_ovrl"] < 2.8


@pytest.mark.parametrize("share", [0.002, 0.02, 0.3])
@pytest.mark.parametrize("ceiling", [1, 0.05])
def test_clipped_share_at_any_ceiling(share, ceiling):
    speech = sample("noisy") / np.quantile(np.abs(sample("noisy")), 1 - share)
    clipped = in_16_bits(ceiling * np.clip(speech, -1, 1))
    assert read(ClipMeter(1), clipped)["clipped_share"] == pytest.approx(share, rel=0.05)
    both = np.c_[clipped, 9 * sample("noisy")]
    assert read(ClipMeter(2), both)["clipped_share"] == pytest.approx(share / 2, rel=0.05)


def test_clipping_is_found_after_resampling():
    speech = sample("clean") / np.quantile(np.abs(sample("clean")), 0.9)
    blurred = soxr.resample(np.clip(speech, -1, 1) / 2, RATE, 44100)
    assert 0.05 < read(ClipMeter(1), blurred)["clipped_share"] < 0.15


def test_what_is_not_clipped():
    tones = [np.sin(2 * np.pi * f * TIME + at) for f in (50, 440, 500, 1000, 997) for at in (0, 1)]
    clean = sample("clean")
    faint = [clean / 100, white(clean, 2e-5), 0 * clean]
    for signal in [*tones, *faint, clean / np.abs(clean).max(), np.tile(clean, 30)]:
        assert read(ClipMeter(1), in_16_bits(signal))["clipped_share"] == 0


@pytest.mark.parametrize("level", [1, 0.03])
@pytest.mark.parametrize("origin", [8000, 16000, 32000, 48000])
def test_bandwidth_tells_the_rate_that_a_recording_came_from(origin, level):
    speech = sample("clean", origin)
    samples = soxr.resample(level * (speech + white(speech, 0.01)), origin, 48000)
    hertz = read(BandwidthMeter(48000), in_16_bits(samples))["bandwidth"]
    assert hertz == pytest.approx(origin / 2, rel=0.06)


def moments(noisy, enhanced, block=1 << 20):
    finder = MomentFinder(RATE)
    for at in range(0, len(noisy), block):
        finder.add(noisy[at : at + block, None], enhanced[at : at + block, None])
    return finder.moments()


@pytest.mark.parametrize(
    ("sound", "is_voice"),
    [
        (harmonics(440), True),
        (sample("clean")[16000:48000], True),
        (white(TIME, 1), False),
        (np.sin(2 * np.pi * 1000 * TIME), False),
    ],
    ids=["note", "speech", "hiss", "beep"],
)
def test_a_removed_sound_is_placed_and_told_from_a_voice(sound, is_voice):
    speech = sample("clean")[: 5 * RATE]
    enhanced = np.r_[speech, 0 * sound, speech]
    noisy = np.r_[speech, sound * speech.std() / sound.std(), speech] + white(enhanced, 1e-3)
    found = moments(noisy, enhanced)
    assert found == moments(noisy, enhanced, block=777)
    assert 5 <= found[0]["start"] < found[0]["end"] <= 7 and found[0]["reduction_db"] > 20
    assert [moment["voice_like"] for moment in found] == [is_voice] + [False] * (len(found) - 1)
    assert ("removed at 0:0" in (lost_voice_warning(found) or "")) == is_voice


@pytest.mark.parametrize("rate", [8000, 11025, 44100, 192000])
@pytest.mark.parametrize("channels", [1, 2, 6])
def test_moments_at_any_rate_and_in_any_channel(rate, channels):
    noisy, finder = np.zeros((int(2.6 * rate), channels)), MomentFinder(rate)
    noisy[rate : 2 * rate, -1] = harmonics(220, np.arange(rate) / rate)
    finder.add(noisy, 0 * noisy)
    (moment,) = finder.moments(offset=10)
    assert moment["voice_like"] and [moment["start"], moment["end"]] == pytest.approx(
        [11, 12], 0.03
    )


def test_a_lost_voice_is_listed_among_louder_bangs_and_steady_hum_is_none():
    enhanced = np.r_[sample("clean")[: 5 * RATE], np.zeros(45 * RATE)]
    noisy = enhanced.copy()
    noisy[6 * RATE : 8 * RATE] = 0.1 * harmonics(200)
    for second in range(10, 49, 3):
        noisy[second * RATE :][:4000] = white(TIME[:4000], 0.3)
    found = moments(noisy, enhanced)
    assert len(found) == 10 and [m["start"] for m in found if m["voice_like"]] == [6]
    enhanced = enhanced[: 9 * RATE]
    hum = 0.07 * harmonics(120, np.arange(len(enhanced)) / RATE)
    assert lost_voice_warning(moments(enhanced + hum, enhanced)) is None
    assert moments(enhanced, enhanced) == moments(0 * hum, 0 * hum) == []
