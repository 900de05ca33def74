"""What `--declip`, `--declick` and `--dereverb` mend, and what they leave alone."""

from unittest.mock import patch

import numpy as np
import pytest
import soundfile as sf
import soxr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from neuroekf_cli import enhance
from neuroekf_cli.errors import NeuroEKFWarning, SettingError
from neuroekf_cli.io import model_file
from neuroekf_cli.networks.shipped import shipped_model
from neuroekf_cli.stages.protocol import Blueprint, Format
from neuroekf_cli.stages.repair.declick import stage as declick
from neuroekf_cli.stages.repair.declip import stage as declip
from neuroekf_cli.stages.repair.dereverb import stage as dereverb
from neuroekf_cli.stages.settings import Dereverb, StageSettings
from tests.quality.damage import CLICKS, COPIES, add_clicks, clip, in_room, synthetic_room
from tests.support import DEV, ROOT, SAMPLES, decibels, needs_shared, sample, snr_gain, white

BOTH = pytest.mark.parametrize("module", [declip, declick], ids=["declip", "declick"])


def through(stage, samples, block=1 << 16):
    frames = samples.reshape(len(samples), -1)
    parts = [stage.process(frames[at : at + block]) for at in range(0, len(frames), block)]
    return np.concatenate([*parts, stage.flush()]).reshape(samples.shape), stage.report()


def mend(module, samples, rate=16000, block=1 << 16):
    return through(
        module.create(Blueprint(Format(rate, samples[0].size), StageSettings())), samples, block
    )


def speech(rate=16000):
    return sample("clean", rate)[: 3 * rate]


@pytest.mark.parametrize("rate", [8000, 16000, 44100, 192000])
def test_clipped_peaks_come_back(rate):
    clean, clipped = clip(speech(rate)[: 2 * rate], 0.03)
    mended, report = mend(declip, clipped, rate)
    assert snr_gain(clean, clipped, mended) > 8
    assert report["samples_mended"] == pytest.approx(0.03 * len(clean), rel=0.02)
    assert np.all(np.abs(mended) >= np.abs(clipped) - 1e-12)
    sound = np.abs(clipped) < 0.99
    np.testing.assert_array_equal(mended[sound], clipped[sound])


@pytest.mark.parametrize(
    ("low", "high", "gain", "offset", "bits"),
    [
        (-1, 1, 0.05, 0, 16),
        (-np.inf, 1, 0.2, 0, 16),
        (-1, np.inf, 0.2, 0, 24),
        (-0.8, 1.2, 0.3, 0.1, 16),
        (-1, 1, 0.9, 0, 8),
    ],
    ids=["turned down", "top only", "bottom only", "uneven with an offset", "8 bits"],
)
def test_the_levels_are_found(low, high, gain, offset, bits):
    clean, unit = clip(speech(), 0.03)[0], 2.0 ** (1 - bits)
    dither = np.random.default_rng(0).triangular(-1, 0, 1, len(clean)) * (bits > 8)
    clipped = np.round((gain * np.clip(clean, low, high) + offset) / unit + dither) * unit
    assert snr_gain(gain * clean + offset, clipped, mend(declip, clipped)[0]) > 8


def test_a_level_that_changes_is_followed_and_clicks_do_not_hide_it():
    clean, clipped = clip(speech(), 0.03)
    pause, clicks = np.zeros(40000), np.zeros(len(clean))
    clicks[2000::4000] = 3
    clean, clipped = (np.r_[0.5 * x, pause, 0.1 * (x + clicks)] for x in (clean, clipped))
    mended = mend(declip, clipped)[0]
    for part in slice(len(clicks)), slice(-len(clicks), None):
        assert snr_gain(clean[part], clipped[part], mended[part]) > 4


def test_a_square_wave_is_left_and_said_to_be():
    square = np.where(np.arange(96000) // 120 % 2, 0.9, -0.9)
    with pytest.warns(NeuroEKFWarning, match="96,000 of its 96,000 clipped samples could not"):
        mended, report = mend(declip, square, 48000)
    np.testing.assert_array_equal(mended, square)
    assert report == {"samples_mended": 0, "samples_left": 96000}


@pytest.mark.parametrize("rate", [16000, 44100])
@pytest.mark.parametrize("kind", CLICKS)
def test_each_kind_of_click_is_mended(kind, rate):
    clean = speech(rate)
    damaged = add_clicks(clean, rate, [kind])
    least = 3 if (kind, rate) == ("crackle", 16000) else 8  # Without treble, a vowel hides it.
    assert snr_gain(clean, damaged, mend(declick, damaged, rate)[0]) > least


def studio():
    voice = np.tile(sf.read(SAMPLES / "clean-48k.flac")[0], 4)[: 8 * 48000]
    return 0.05 * voice / voice.std() + white(voice, 3e-4)


@pytest.mark.parametrize("copy", COPIES)
def test_nine_clicks_in_ten_go_from_a_lossy_or_dull_copy(copy):
    rng, damaged = np.random.default_rng(0), studio()
    places = np.arange(1, 41) * 9000 + rng.integers(0, 4000, 40)
    damaged[places] += rng.choice([-1, 1], 40) * rng.uniform(0.2, 0.8, 40)
    damaged, clean = (COPIES[copy](x, 48000) for x in (damaged, studio()))
    mended, report = mend(declick, damaged, 48000)
    around = [slice(at - 100, at + 100) for at in places]
    gains = np.array([snr_gain(clean[at], damaged[at], mended[at]) for at in around])
    assert np.mean(gains > 3) >= 0.9 and np.median(gains) > 12
    assert report["clicks_mended"] == pytest.approx(40, abs=8)


@pytest.mark.parametrize("copy", COPIES)
def test_a_clean_copy_has_no_clicks_though_its_empty_band_has_faint_ones(copy):
    clean = COPIES[copy](studio(), 48000)
    clean[5000::7001] += 3e-4  # As a codec's frames or a careless resampler leave them.
    mended, report = mend(declick, clean, 48000)
    assert report == {"clicks_mended": 0}
    np.testing.assert_array_equal(mended, clean)


def test_clicks_are_counted_once_and_only_their_channel_changes():
    damaged = np.column_stack([speech(), speech()])
    border = declick.Declick(Blueprint(Format(16000, 1), StageSettings())).latency - 4 * 256
    for at in 5000, 12345, border - 1, 40000:
        damaged[at : at + 3, 1] += [0.5, -0.6, 0.4]
    mended, report = mend(declick, damaged)
    assert report == {"clicks_mended": 4}
    np.testing.assert_array_equal(mended[:, 0], speech())
    assert snr_gain(speech(), damaged[:, 1], mended[:, 1]) > 20


def undamaged():
    t, pulses = np.arange(32000) / 16000, np.zeros(32000)
    pulses[::200] = 0.02
    yield "speech", speech()
    yield "noisy speech", sample("noisy")
    yield "normalised speech", speech() / np.abs(speech()).max()
    yield "8-bit speech", np.round(speech() * 128) / 128
    yield "a buzzing vowel", lfilter([1], [1, -1.8, 0.92], pulses) + white(t, 1e-5)
    yield "a tone", 0.5 * np.sin(2 * np.pi * 1000 * t)
    yield "hum", np.round(300 * np.sin(2 * np.pi * 50 * t)) / 32768
    yield "dither", np.round(white(t, 0.5)) / 32768
    yield "an offset", 0.2 + white(t, 1e-4)


@BOTH
@pytest.mark.parametrize(("name", "samples"), list(undamaged()), ids=dict(undamaged()))
def test_undamaged_sound_is_left(module, name, samples):
    mended, report = mend(module, samples)
    assert decibels(mended - samples + 1e-20, samples) < -50, report
    assert sum(report.values()) <= 2


@needs_shared
@BOTH
def test_real_voices_are_left(module):
    for path in sorted([*DEV.glob("fullband/*"), *DEV.glob("voices/*")]):
        voice, rate = sf.read(path)
        for samples, at in (voice, rate), (soxr.resample(voice, rate, 16000), 16000):
            assert decibels(mend(module, samples, at)[0] - samples + 1e-20, samples) < -40, path


@BOTH
@given(
    seed=st.integers(0, 10**6),
    length=st.sampled_from([1, 2, 7, 300, 4000, 17500]),
    block=st.sampled_from([33, 1000, 16384]),
    scale=st.sampled_from([0, 1e-12, 1e-3, 1, 1e12]),
    rate=st.sampled_from([8000, 11025]),
)
@settings(max_examples=30)
@pytest.mark.filterwarnings("ignore::neuroekf_cli.errors.NeuroEKFWarning", "error::RuntimeWarning")
def test_any_signal_stays_finite_and_ignores_the_block_size(
    module, seed, length, block, scale, rate
):
    rng = np.random.default_rng(seed)
    wild = lfilter([1], [1, -rng.uniform(0, 1)], rng.standard_t(rng.uniform(1, 5), length))
    samples = scale * np.clip(np.round(wild, rng.integers(3)), -3, rng.uniform(0, 9))
    mended, report = mend(module, samples, rate)
    assert np.abs(mended).max() <= 30 * np.abs(samples).max()
    again, same_report = mend(module, samples, rate, block)
    np.testing.assert_array_equal(mended, again)
    assert report == same_report


def dried(wet, db=30.0):
    blueprint = Blueprint(
        Format(16000, wet.shape[1]), Dereverb(db), model=shipped_model("subband.npz")
    )
    return through(dereverb.create(blueprint), wet)


def by_filter_alone(wet):
    with patch.object(dereverb, "_AFTER_FILTER", 0):
        return dried(wet)[0]


def by_gain_alone(wet):
    idle = patch.object(dereverb._Microphones, "dried", lambda _, spectra, *__: spectra)
    with idle, patch.object(dereverb, "_AFTER_FILTER", 1):
        return dried(wet)[0]


def hall(channels=1, seed=0):
    return in_room(sample("clean"), 16000, synthetic_room(16000, 0.8, channels, seed))


def test_filter_and_gain_each_dry_a_room_and_add_up():
    dry, wet = hall()
    both, report = dried(wet)
    alone = [snr_gain(dry, wet, part(wet)) for part in (by_filter_alone, by_gain_alone)]
    assert 1 < min(alone) <= max(alone) < snr_gain(dry, wet, both)
    assert report["removed_db"] == pytest.approx(decibels(wet, both), abs=0.3)


def test_a_second_microphone_helps_and_a_third_is_served():
    dry, wet = hall(3)
    together, alone = (by_filter_alone(x) for x in (wet, wet[:, :1]))
    gains = [snr_gain(dry[:, c], wet[:, c], together[:, c]) for c in range(3)]
    assert gains[0] > snr_gain(dry[:, :1], wet[:, :1], alone) + 0.5 and min(gains) > 1


def test_the_filter_follows_a_talker_who_moves():
    (_, before), (dry, wet) = hall(2, seed=1), hall(2)
    moved = by_filter_alone(np.concatenate([before, before, wet]))[-len(wet) :]
    fresh, late = by_filter_alone(wet), slice(len(wet) // 2, None)
    after_moving, from_fresh = (snr_gain(dry[late], wet[late], x[late]) for x in (moved, fresh))
    assert after_moving > max(1, from_fresh - 1.5)


@pytest.mark.parametrize("db", [0, 6, 12])
def test_the_tail_falls_by_no_more_than_is_asked(db):
    clean = np.r_[speech()[:40000], np.zeros(8000)]
    wet = in_room(clean, 16000, synthetic_room(16000, 1.2))[1]
    tail = slice(42000, 46000)
    assert db / 3 - 0.01 < decibels(wet[tail], dried(wet, db)[0][tail]) < db + 0.01


@pytest.mark.parametrize("name", ["clean", "noisy"])
def test_dry_speech_and_its_noise_are_left(name):
    samples = sample(name)[:, None]
    assert decibels(dried(samples)[0] - samples, samples) < -25


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_room_filter_survives_silence_and_any_level(scale):
    wet = scale * np.concatenate([hall()[1][:24000], np.zeros((16000, 1))] * 2)
    assert -10 < decibels(enhance(wet, 16000, dereverb=30, max_reduction=0), wet) < 0.1


def test_a_guide_without_a_dry_voice_is_refused():
    old = model_file.load(ROOT / "tests" / "fixtures" / "format-1-guide.npz")
    with pytest.raises(SettingError, match="without a dry voice"):
        dereverb.create(Blueprint(Format(16000, 1), Dereverb(), model=old))


def edited(x, edit, seed):
    """Cut off in mid-word every second or so, as an editor or a mute button does it."""
    rng, x = np.random.default_rng(seed), np.concatenate([x, x])
    muted = np.zeros(len(x), bool)
    for start in range(16000, len(x), 24000):
        muted[start + rng.integers(4000) :][: rng.integers(6000, 14000)] = True
    if edit == "one channel":
        x[muted, 0] = 0
    else:
        x[muted] *= {"zeros": 0, "dither": 0, "ducked": 1e-4}[edit]
        x[muted] += white(x[muted], 1e-9 * (edit == "dither"))
    return x, muted


@pytest.mark.parametrize("edit", ["zeros", "dither", "ducked", "one channel"])
@pytest.mark.parametrize("room", ["dry", "hall"])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_muted_stretches_stay_silent_and_the_talk_goes_on(room, edit):
    channels = 2 if edit == "one channel" else 1
    x = hall(channels)[1] if room == "hall" else np.tile(sample("clean")[:, None], channels)
    x, muted = edited(x, edit, seed=1)
    with patch.object(dereverb, "_wetness", lambda heard, gain: np.ones(len(gain))):
        out = dried(x)[0]
    well_inside = np.convolve(~muted, np.ones(1025), "same") == 0
    assert np.abs(out[well_inside, 0]).max() < 1e-3 * np.abs(x).max()
    for before, after in zip(np.array_split(x, 4), np.array_split(out, 4), strict=True):
        assert -12 < decibels(after, before) < 0.5


def test_mutes_do_not_make_the_filter_forget_the_room():
    dry, wet = hall()
    after_mutes = by_filter_alone(np.concatenate([edited(wet, "zeros", seed=1)[0], wet]))
    assert snr_gain(dry, wet, after_mutes[-len(wet) :]) > snr_gain(dry, wet, by_filter_alone(wet))
