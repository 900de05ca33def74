"""Programme music stays, the floor holds still, and only speech steers the level."""

import io
import re
import sys

import numpy as np
import pytest
import soundfile as sf
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import fftconvolve

from neuroekf_cli import NeuroEKFWarning, Stream, enhance, evaluate
from neuroekf_cli.scoring.loudness import LoudnessMeter
from tests.quality.damage import synthetic_room
from tests.quality.programmes import RATE, TALK, at, episode, levels, rumble, silence, tune
from tests.support import decibels, sample, snr_gain, white

INTRO, BED = slice(0, 8 * RATE), slice(8 * RATE, 12 * RATE)


@pytest.fixture(scope="module")
def parts():
    return episode()


def loudness(samples):
    meter = LoudnessMeter(RATE, 1)
    meter.add(samples[:, None])
    return meter.loudness()


def test_an_intro_and_its_bed_stay_and_the_hiss_after_them_goes(cli, parts):
    sf.write("in.wav", sum(parts), RATE, "FLOAT")
    outcome = cli("enhance in.wav -o out.wav")
    given, out = sf.read("in.wav")[0], sf.read("out.wav")[0]
    assert decibels(*(x[: BED.stop] for x in (given, out - given))) > 25
    assert snr_gain(*(x[17 * RATE :] for x in (parts[0], given, out))) > 1
    assert re.search(r"1\d\.\d s of speech, 1\d\.\d s of music; noise -\d+ -> -\d+ dB", outcome.out)


def test_the_json_has_the_passages_and_a_preview_equals_the_whole(cli, parts):
    sf.write("in.wav", np.r_[np.tile(TALK, 6), sum(parts)], RATE, "FLOAT")
    start = 6 * len(TALK) / RATE
    scene = cli.json("enhance in.wav -o out.wav")["files"][0]["scene"]
    (music,) = [passage for passage in scene["passages"] if passage["kind"] == "music"]
    assert [music["start"], music["end"]] == pytest.approx([start, start + 14], abs=1.5)
    assert scene["noise_after"] < scene["noise_before"] - 15
    preview = cli.json("enhance in.wav --preview 46-54")["files"][0]["scene"]
    assert preview["passages"][0]["start"] == 46
    whole = sf.read("out.wav")[0][46 * RATE : 54 * RATE]
    assert_allclose(sf.read("in.preview.wav")[0], whole, atol=1e-7)


def test_a_stream_keeps_the_same_music_at_any_block_size(parts):
    stream, given = Stream(RATE), sum(parts)
    blocks = [stream.process(block) for block in np.array_split(given, 371)]
    assert_allclose(np.concatenate([*blocks, stream.flush()]), enhance(given, RATE), atol=1e-7)


def test_music_behind_the_talk_is_noise_unless_it_is_asked_for():
    speech = np.r_[TALK, TALK, silence(4), TALK]
    given = speech + at(tune(len(speech) / RATE), -12)
    assert snr_gain(speech, given, enhance(given, RATE)) > 5
    assert decibels(given, enhance(given, RATE, music="keep") - given) > 30


@pytest.mark.parametrize("options", [{"music": "remove"}, {"method": "live-ekf"}])
def test_an_intro_can_be_removed(parts, options):
    given = sum(parts)[: BED.stop]
    assert decibels(given[INTRO], enhance(given, RATE, **options)[INTRO]) > 6


@pytest.mark.parametrize("intro_db", [-6, 8])
def test_a_preset_leaves_the_intro_whole_and_no_louder_than_the_speech(intro_db):
    speech, music, _ = episode(intro_db)
    out = enhance(0.1 * (speech + music), RATE, preset="podcast")
    whole = slice(0, 7 * RATE)
    gain = out[whole] @ music[whole] / (music[whole] @ music[whole])
    assert decibels(out[whole], out[whole] - gain * music[whole]) > 30
    assert -8 < loudness(out[whole]) - loudness(out[15 * RATE :]) < 0.5


@pytest.mark.parametrize("method", ["subband-ekf", "lsa"])
def test_spared_stretches_are_untouched(cli, method):
    cli(f"enhance noisy.wav -o out.wav --method {method} --declick --spare 1-2 --spare 0:05-9")
    out, noisy = sf.read("out.wav")[0], sample("noisy")
    for spared in (slice(RATE, 2 * RATE), slice(5 * RATE, None)):
        assert_array_equal(out[spared], noisy[spared])
    assert snr_gain(*(x[3 * RATE : 4 * RATE] for x in (TALK, noisy, out))) > 2


def test_a_spared_stretch_must_lie_in_the_recording(cli):
    cli.refuses("enhance noisy.wav --spare 20-30", saying="noisy.wav: it is 5.94 s long")
    cli.refuses("enhance noisy.wav --spare 3-1", saying="end after", status=2)


@pytest.mark.parametrize("noise_db", [-3, -15, -35])
def test_steady_noise_comes_out_steady(noise_db):
    speech = np.r_[silence(22), TALK, silence(20)]
    out = enhance(speech + rumble(len(speech) / RATE, noise_db), RATE)
    for pause in (out[: 21 * RATE], out[-19 * RATE :]):
        assert np.abs(np.diff(levels(pause))).max() < 3


TIME = np.arange(6 * RATE) / RATE
NO_SPEECH = {
    "rumble": rumble(6, -15),
    "tone": 0.02 * np.sin(2 * np.pi * 440 * TIME),
    "typing": white(TIME, 0.05) * np.exp(-300 * (TIME**1.2 % 0.17)),
    "music": at(tune(6), -15),
}


@pytest.mark.parametrize("name", NO_SPEECH)
def test_a_recording_without_speech_says_so_and_is_not_raised(name):
    with pytest.warns(NeuroEKFWarning, match="no speech"):
        out = enhance(NO_SPEECH[name], RATE, preset="podcast")
    assert (levels(out) < levels(NO_SPEECH[name]) + 0.1).all()


def test_a_bleep_does_not_turn_the_speech_down():
    quiet = 0.1 * (TALK + at(white(TALK, 1), -24))
    bleep = 0.25 * np.sin(2 * np.pi * 1000 * TIME[: 6 * RATE // 5])
    out = enhance(np.r_[quiet, bleep, quiet, quiet], RATE, preset="podcast")
    before, during, after = np.split(out[: -len(quiet)], [len(quiet), len(quiet) + len(bleep)])
    assert abs(loudness(after[RATE // 4 :]) - loudness(before[: -RATE // 4])) < 1
    assert (loudness(during) or -70) < loudness(before) + 1


@pytest.mark.parametrize("options", [{"preset": "podcast"}, {"loudness": -16}])
def test_a_faint_recording_comes_out_as_a_loud_one_does(options):
    given = TALK + at(white(TALK, 1), -25)
    loud, faint = (enhance(scale * given, RATE, **options) for scale in (0.3, 3e-4))
    assert decibels(loud, faint - loud) > 25


def test_channels_without_names_count_equally():
    given = white(np.empty((len(TALK), 6)), 1e-4)
    outputs = []
    for channel in (0, 3):
        given[:, channel] += TALK
        outputs.append(enhance(given, RATE, max_reduction=0, loudness=-16)[:, channel])
        given[:, channel] -= TALK
    assert abs(decibels(*outputs)) < 0.1


@pytest.mark.parametrize("options", [{}, {"preset": "podcast"}])
def test_an_offset_goes(options):
    out = enhance(0.1 * TALK + 0.05, RATE, **options)
    assert np.abs(out[: 5 * RATE].reshape(-1, RATE // 4).mean(1)).max() < 0.02 * out.std()
    assert np.abs(out[: RATE // 100]).max() < 0.1 * out.std()  # Nor does it open with a click.


def test_a_clipped_recording_is_not_clipped_again(cli):
    sf.write("in.wav", np.clip(8 * sample("noisy"), -1, 1), RATE, "PCM_16")
    messages = cli("enhance in.wav -o out.wav").messages
    assert not any("were clipped" in line for line in messages)
    cli("enhance in.wav -o float.wav --subtype FLOAT")
    free, held = sf.read("float.wav")[0], sf.read("out.wav")[0]
    assert np.abs(free).max() > 1.05 and decibels(free, held) < 3


def test_a_room_that_is_removed_is_no_lost_voice(cli):
    wet = fftconvolve(np.r_[TALK, TALK], synthetic_room(RATE, 1.0)[:, 0])
    sf.write("in.wav", at(wet, 0), RATE)
    assert not cli("enhance --dereverb in.wav").messages


@pytest.mark.parametrize(("method", "quiet_db"), [("subband-ekf", 45), ("live-ekf", 30)])
def test_isolating_drops_a_distant_talker_and_keeps_a_quieter_near_one(method, quiet_db):
    near = np.r_[TALK, silence(6), at(TALK, -6)]
    # Out of step with the near talker, so that it is heard to run on through their pauses.
    far = np.tile(sample("loudspeaker")[9000:], 5)
    far = fftconvolve(far, synthetic_room(RATE, 0.5)[:, 0])
    given = near + at(far[: len(near)], -20) + rumble(18, -25)[: len(near)]
    pause, answer = slice(7 * RATE, 11 * RATE), slice(-len(TALK), None)
    plain, isolated = (enhance(given, RATE, method=method, isolate=flag) for flag in (False, True))
    assert decibels(given[pause], plain[pause]) < 3
    assert 20 * np.log10(TALK.std() / isolated[pause].std()) > quiet_db
    assert abs(decibels(isolated[answer], near[answer])) < 1


def test_evaluate_tells_speech_from_music(parts):
    scores = evaluate(None, sum(parts), RATE, dnsmos=False)
    assert scores["music_share"] == pytest.approx(14 / 25.8, abs=0.06)
    spoken = levels(parts[0], 0.128)
    assert scores["speech_share"] == pytest.approx(np.mean(spoken > spoken.max() - 30), abs=0.08)


def test_progress_is_shown_through_every_pass(cli, monkeypatch):
    shown = {}

    class Bar(io.StringIO):
        def __init__(self, desc, total, **_):
            super().__init__()
            self.desc, self.total, self.n = desc, total, 0

        def update(self, amount):
            self.n += amount
            shown[self.desc] = self.n / self.total

    monkeypatch.setattr("tqdm.tqdm", Bar)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    cli("enhance clean.wav --max-reduction 0 --loudness -16")
    assert list(shown) == ["cleaning", "measuring loudness", "setting loudness"]
    assert all(0.999 < share <= 1 for share in shown.values())


def test_an_offset_is_not_subtracted_from_a_nearly_muted_stretch():
    given = np.r_[TALK + 0.01, silence(3)]
    given += white(given, 1e-5)
    muted = slice(len(TALK) + RATE // 8, None)
    assert np.abs(enhance(given, RATE, max_reduction=12)[muted]).max() < 1e-4
