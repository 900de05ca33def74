"""What a voice agent needs of `Stream`: bytes, words, the echo, and an even level."""

import gc
import tracemalloc

import numpy as np
import pytest
import soundfile as sf
from numpy.testing import assert_allclose, assert_array_equal

from neuroekf_cli import NeuroEKFError, Stream, enhance
from neuroekf_cli.networks.graph import Graph
from neuroekf_cli.textbook.adaptive.live_echo import LiveCanceller
from tests.quality.echoes import Call, call, scores, through_a_stream
from tests.quality.programmes import at, silence
from tests.support import DEV, decibels, needs_shared, sample, white

RATE, LIVE = 16000, {"method": "live-ekf"}
WORDS = sample("clean")[6400:-6400]


def as_bytes(samples):
    return np.rint(32768 * samples).astype("<i2").tobytes()


@pytest.mark.parametrize("way", ["process", "delayed"])
@pytest.mark.parametrize("channels", [1, 2])
def test_bytes_give_the_samples_that_an_array_gives(way, channels):
    noisy = np.rint(32768 * np.outer(sample("noisy")[:16000], [1, -0.5][:channels])) / 32768
    results = []
    for convert in (np.asarray, as_bytes, lambda block: memoryview(bytearray(as_bytes(block)))):
        stream = Stream(RATE, channels, **LIVE)
        parts = [getattr(stream, way)(convert(block)) for block in np.split(noisy, 50)]
        results.append([*parts, stream.flush()])
    assert b"".join(results[1]) == b"".join(results[2]) == as_bytes(np.concatenate(results[0]))


def test_reset_starts_afresh_and_loads_nothing(monkeypatch):
    stream, noisy = Stream(RATE, echo=True, level=True), sample("noisy")[:24000]
    monkeypatch.setattr(Graph, "__init__", None)
    runs = []
    for _ in range(2):
        first = stream.process(noisy, reference=np.roll(noisy, -900))
        runs.append(np.r_[first, stream.speech_probability, stream.flush()])
        stream.reset()
    assert_array_equal(*runs)


def test_a_refused_block_leaves_the_stream_as_it_was():
    stream, twin, noisy = Stream(RATE, echo=True), Stream(RATE, echo=True), sample("noisy")[:8000]
    bad = [
        (b"\0" * 641, None, "641 bytes"),
        (noisy, noisy[:-1], "reference has 7999 frames"),
        (as_bytes(noisy), b"\0" * 3, "3 bytes"),
        (np.r_[noisy, np.nan], None, "block holds NaN"),
        (noisy, np.r_[noisy[1:], np.inf], "reference holds NaN"),
    ]
    for block, reference, saying in bad:
        with pytest.raises(NeuroEKFError, match=saying):
            stream.delayed(block, reference=reference)
        assert_array_equal(stream.delayed(noisy), twin.delayed(noisy))
    stream.flush()
    with pytest.raises(NeuroEKFError, match="flushed"):
        stream.delayed(noisy)
    with pytest.raises(NeuroEKFError, match="echo=True"):
        Stream(RATE, **LIVE).process(noisy, reference=noisy)
    with pytest.raises(NeuroEKFError, match="live-ekf"):
        Stream(RATE, method="lsa", echo=True)


def chances(stream, samples, reference=None, size=320):
    found = []
    for start in range(0, len(samples), size):
        played = {} if reference is None else {"reference": reference[start : start + size]}
        stream.process(samples[start : start + size], **played)
        found.append(stream.speech_probability)
    return np.array(found)


def test_the_chance_of_words_is_high_only_in_them():
    talk = np.r_[silence(2), WORDS, silence(2)]
    stream = Stream(RATE, **LIVE)
    assert stream.speech_probability < 0.01
    found = chances(stream, talk + white(talk, 0.01))
    assert found[10:100].max() < 0.5 and found[-70:].max() < 0.5
    assert np.mean(found[105:-100] > 0.5) > 0.85
    assert chances(stream, silence(1))[-20:].max() < 0.01


def in_a_room(rate, delay_ms, drift_ppm=0, ringing=0.3):
    far = np.r_[sample("loudspeaker", rate), sample("clean", rate)[::-1]][: 11 * rate]
    return call(
        far, sample("clean", rate)[rate // 2 : 4 * rate], rate, delay_ms, ringing, drift_ppm
    )


@pytest.mark.parametrize(
    ("rate", "delay_ms", "drift_ppm"),
    [(16000, 20, 0), (16000, 300, -150), (8000, 120, 80), (44100, 70, 0)],
)
def test_the_echo_goes_and_the_near_talker_stays(rate, delay_ms, drift_ppm):
    case = in_a_room(rate, delay_ms, drift_ppm)
    output, report = through_a_stream(case)
    fall, loss = scores(case, output)
    assert fall > 35 and abs(loss) < 2
    assert report["delay_ms"] == pytest.approx(delay_ms, abs=3)
    assert report["drift_ppm"] == pytest.approx(drift_ppm, abs=15)


def test_the_echo_is_no_speech_and_block_size_does_not_matter():
    case = in_a_room(RATE, 60)
    found = chances(Stream(RATE, echo=True), case.microphone, case.played)
    assert found[150:370].max() < 0.5 and np.mean(found[390:] > 0.5) > 0.75
    assert_allclose(through_a_stream(case, 97)[0], through_a_stream(case, 5000)[0], atol=1e-6)


def test_a_jump_in_the_delay_is_followed():
    early, late = (in_a_room(RATE, delay) for delay in (50, 210))
    microphone = np.r_[early.microphone[: 3 * RATE], late.microphone[3 * RATE : 7 * RATE]]
    output, report = through_a_stream(Call(RATE, late.played[: 7 * RATE], microphone, None))
    assert report["delay_ms"] == pytest.approx(210, abs=2)
    assert decibels(microphone[6 * RATE :], output[6 * RATE :]) > 35


def test_with_a_headset_or_a_mute_no_harm_is_done():
    talk, played = (
        np.r_[WORDS, silence(1), WORDS],
        np.resize(sample("loudspeaker"), 2 * len(WORDS) + RATE),
    )
    talk = talk + white(talk, 1e-3) * (talk != 0)
    output = through_a_stream(Call(RATE, played, talk, talk))[0]
    assert decibels(talk, output - enhance(talk, RATE, **LIVE)) > 25


def test_the_canceller_learns_a_known_path():
    """Of white noise, which leaves the filter nothing to guess."""
    rng, canceller = np.random.default_rng(0), LiveCanceller(RATE)
    played = rng.normal(size=300 * 256)
    path = np.r_[np.zeros(1500), 1, 0.2 * rng.normal(size=300) * 0.98 ** np.arange(300)]
    echo = np.convolve(played, path)[: len(played)]
    left = [
        canceller(*pair)
        for pair in zip(echo.reshape(-1, 256), played.reshape(-1, 256), strict=True)
    ]
    assert decibels(echo[-50 * 256 :], left[-50:]) > 35


@needs_shared
def test_a_real_echo_goes():
    heard, played = (
        sf.read(DEV / f"echo/farend_1_{end}.flac")[0][:173000] for end in ("mic", "lpb")
    )
    case = Call(RATE, played, heard, 0 * heard)
    assert scores(case, through_a_stream(case)[0])[0] > 35


@pytest.mark.parametrize("rate", [8000, 16000, 44100, 48000])
def test_the_echo_and_the_level_add_no_delay(rate):
    stream, noisy = Stream(rate, echo=True, level=True), sample("noisy", rate)[:rate]
    assert stream.latency == Stream(rate, **LIVE).latency <= 0.033 * rate
    sent = given = 0
    for block in np.array_split(noisy, 333):
        sent, given = sent + len(block), given + len(stream.process(block, reference=0 * block))
        assert sent - given <= stream.latency
    assert given + len(stream.flush()) == sent


@pytest.mark.parametrize("first_db", [0, -20])
def test_talkers_come_to_one_level_and_the_noise_is_not_raised(first_db):
    gains = [first_db, -20 - first_db, first_db]
    talk = np.concatenate([np.r_[at(WORDS, gain), silence(2)] for gain in gains])
    noisy = talk + at(white(talk, 1), -45)
    levelled, plain = (
        enhance(noisy, RATE, level=level, **LIVE).reshape(3, -1) for level in (True, False)
    )
    levels = [decibels(turn[2 * RATE : len(WORDS)], np.ones(1)) for turn in levelled]
    assert np.ptp(levels) < 4 and np.abs(levelled).max() < 0.87
    pauses = np.s_[:, len(WORDS) + RATE // 2 :]
    assert np.all(levelled[pauses].std(1) <= 1.01 * plain[pauses].std(1))


def test_the_gain_moves_only_on_words_and_never_clips():
    time = np.arange(3 * RATE) / RATE
    noise = np.r_[white(time, 0.003), 0.02 * np.sign(np.sin(2 * np.pi * 440 * time))]
    assert_allclose(enhance(noise, RATE, level=True, max_reduction=0, **LIVE), noise, atol=1e-7)
    shout = np.r_[at(WORDS, -25), 3 * WORDS / np.abs(WORDS).max()]
    assert np.abs(enhance(shout, RATE, level=True, **LIVE)).max() < 0.87


def test_many_streams_share_their_weights():
    noisy = sample("noisy", 48000)[:24000]
    Stream(48000, echo=True, level=True)
    gc.collect()
    tracemalloc.start()
    try:
        streams = [Stream(48000, echo=True, level=True) for _ in range(3)]
        for stream in streams:
            for block in np.split(noisy, 50):
                stream.process(block, reference=block)
        gc.collect()
        assert tracemalloc.get_traced_memory()[0] < 5e6 * len(streams)
    finally:
        tracemalloc.stop()
