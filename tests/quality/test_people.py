"""Only people stay, and no person is lost: by the denoiser, by `--isolate`, or by a cut."""

import numpy as np
import pytest
import soxr
from scipy.signal import windows

from neuroekf_cli import enhance, evaluate
from neuroekf_cli.scene.analysis import Analysis
from tests.quality import worst_cases
from tests.quality.damage import buzz, filtered
from tests.quality.programmes import RATE, TALK, at, levels, rumble, silence, tune
from tests.quality.sounds import held_note
from tests.support import decibels, needs_shared, sample, white

SENTENCE, OTHER = TALK[7000:52000], at(sample("loudspeaker")[: 4 * RATE], 0)


def hiss(like, db):
    return at(white(like, 1), db)


def laugh():
    vowel = soxr.resample(TALK[11000:14000], 1.2 * RATE, RATE)[:1700] * np.hanning(1700) ** 0.5
    return np.concatenate([np.r_[vowel * 0.9**count, silence(0.09)] for count in range(8)])


def bell(seconds):
    time = np.arange(round(seconds * RATE)) / RATE
    partials = np.array([[440], [1056], [1320], [1980]])
    return np.sin(2 * np.pi * partials * time).sum(0) * np.exp(-2 * (time % 1.7))


def barking(seconds):
    """Short falling calls with a throat's resonances, in twos and threes."""
    rng, out = np.random.default_rng(0), silence(seconds + 1)
    for start in np.cumsum(rng.choice([0.3, 0.3, 0.9], int(2 * seconds))):
        call = soxr.resample(held_note(330, 0)[8000:11000], RATE * rng.uniform(1.3, 1.5), RATE)
        call *= np.hanning(len(call)) ** 0.4 * np.linspace(1, 0.3, len(call))
        if start < seconds:
            out[round(start * RATE) :][: len(call)] += call
    return out[: round(seconds * RATE)]


def organ(seconds):
    time = np.arange(round(seconds * RATE)) / RATE
    root = np.array([0, 5, 7, 0])[(time // 3).astype(int) % 4]
    notes = (261.6 * 2 ** ((root + step) / 12) for step in (0, 4, 7))
    return sum(np.sin(2 * np.pi * k * hz * time) / k for hz in notes for k in range(1, 6))


BACKGROUNDS = {"bell": bell, "dog": barking, "radio": tune}


@pytest.mark.parametrize("name", BACKGROUNDS)
def test_what_runs_on_behind_the_talk_goes_also_where_it_is_alone(name):
    speech = np.r_[silence(6), TALK, OTHER, silence(5)]
    given = speech + at(BACKGROUNDS[name](len(speech) / RATE), -10) + hiss(speech, -35)
    out = enhance(given, RATE)
    for pause in (slice(0, 5 * RATE), slice(-4 * RATE, None)):
        assert decibels(given[pause], out[pause]) > 20
    assert decibels(speech, out - speech) > 13


def held_s():
    sound = filtered(white(silence(1.5), 1), RATE, "band", [4000, 7500])
    return at(sound * windows.tukey(len(sound), 0.1), -4)


HUMAN = {
    "laugh": lambda: at(laugh(), 3),
    "vowel": lambda: at(np.tile(held_note(100, 0.005), 2), 0),
    "stammer": held_s,
    "quiet guest": lambda: at(OTHER, -20),
}


@pytest.mark.parametrize("options", [{}, {"isolate": True}, {"trim": True, "shorten_pauses": 0.6}])
@pytest.mark.parametrize("name", HUMAN)
def test_a_person_s_sounds_between_their_words_stay(name, options):
    sound = HUMAN[name]()
    speech = np.r_[SENTENCE, silence(0.3), sound, SENTENCE]
    out = enhance(speech + hiss(speech, -32), RATE, **options)
    assert len(out) > len(speech) - RATE // 4
    assert decibels(sound, out[len(SENTENCE) + RATE // 5 : -len(SENTENCE)]) < 3


def test_a_loud_laugh_does_not_set_the_main_voice_s_level():
    def main(samples):
        analysis = Analysis(RATE, 1)
        analysis.add((samples + hiss(samples, -40))[:, None], last=True)
        return 10 * np.log10(analysis.timeline[:]["main"].max())

    laughter = at(np.r_[laugh(), laugh(), laugh()], 16)
    assert main(np.r_[TALK, laughter, TALK]) == pytest.approx(main(np.r_[TALK, TALK]), abs=3)


@pytest.mark.parametrize("channel", ["radio", "hum"])
def test_poor_speech_is_speech_and_is_not_cut(channel):
    speech = filtered(np.r_[TALK, OTHER], RATE, "band", [400, 2800])
    if channel == "radio":
        poor = at(filtered(np.tanh(4 * speech / speech.std()), RATE, "band", [300, 3000]), 0)
    else:
        poor = speech + at(buzz(speech, RATE), 12)
    given = np.r_[TALK, poor, TALK] + hiss(np.r_[TALK, poor, TALK], -30)
    assert len(enhance(given, RATE, shorten_pauses=1.5)) > len(given) - RATE // 2
    assert evaluate(None, poor, RATE, dnsmos=False)["speech_share"] > 0.5


def test_jingles_are_neither_removed_nor_cut():
    jingle = at(tune(1.5), 0)
    given = np.r_[jingle, silence(1), TALK, silence(1), jingle]
    out = enhance(given + hiss(given, -35), RATE, trim=True)
    assert len(out) == len(given)
    for part in (slice(0, len(jingle)), slice(-len(jingle), None)):
        assert abs(decibels(jingle, out[part])) < 1


def test_faint_talk_before_the_programme_is_not_raised_to_it():
    given = np.r_[silence(2), at(OTHER, -38), silence(22), TALK, TALK]
    out = enhance(given + hiss(given, -45), RATE, preset="podcast")
    assert levels(out[: 8 * RATE]).max() < levels(out[-len(TALK) :]).max() - 25


def sparse_tune(seconds):
    return at(tune(seconds) * (np.arange(round(seconds * RATE)) / RATE % 2 < 1.5), 0)


def test_hiss_goes_from_under_an_intro_and_a_bed_and_the_music_stays():
    music = np.r_[sparse_tune(8), 0.25 * tune(2 * len(TALK) / RATE)]
    clean = music + np.r_[silence(8), TALK, TALK]
    noise = hiss(clean, -20)
    out = enhance(clean + noise, RATE)
    rests = (np.arange(7 * RATE) / RATE % 2 > 1.6) & (np.arange(7 * RATE) / RATE % 2 < 1.9)
    assert decibels(noise[: 7 * RATE][rests], out[: 7 * RATE][rests]) > 8
    for part in (slice(0, 8 * RATE), slice(8 * RATE, None)):
        assert abs(decibels(clean[part], out[part])) < 1
        assert decibels(noise[part], (out - clean)[part]) > 2


def test_hum_and_crackle_go_from_under_music():
    music = np.r_[tune(12), silence(0.5), TALK]
    crackle = np.zeros(len(music))
    crackle[RATE : 11 * RATE : 3701] = 0.4
    given = music + hiss(music, -45)
    faultless = enhance(given, RATE, preset="archive")
    assert decibels(music, faultless - music) > 30
    for fault in (crackle, at(buzz(music, RATE), -15)):
        out = enhance(given + fault, RATE, preset="archive")
        assert decibels(*(x[: 12 * RATE] for x in (fault, out - faultless))) > 8


@pytest.mark.parametrize("noise_db", [-60, -15])
@pytest.mark.parametrize("music", [tune, organ])
def test_a_clean_intro_stays_as_it_is_and_ends_with_the_music(music, noise_db):
    intro, speech = at(music(9), 0), np.r_[silence(1), TALK, silence(2), TALK]
    noise = rumble(len(speech) / RATE, noise_db)[: len(speech)]
    out = enhance(np.r_[intro, speech + noise], RATE)
    assert decibels(intro[:-RATE], (out[: len(intro)] - intro)[:-RATE]) > 30
    pause = slice(RATE + len(TALK), 3 * RATE + len(TALK))
    assert decibels(noise[pause], out[len(intro) :][pause]) > 20


@pytest.mark.parametrize("options", [{"music": "remove"}, {"preset": "dataset", "trim": False}])
def test_an_organ_goes_when_music_is_to_go(options):
    given = np.r_[at(organ(9), 2), TALK]
    out = enhance(given + hiss(given, -25), RATE, **options)
    assert levels(out[: 8 * RATE]).max() < levels(out[9 * RATE :]).max() - 25


@needs_shared
@pytest.mark.parametrize(
    ("method", "staying", "snr"), [("subband-ekf", 7, 17), ("live-ekf", 14, 13)]
)
def test_few_real_backgrounds_stay_and_few_human_sounds_go(method, staying, snr):
    found = worst_cases.counts(lambda inputs: [enhance(x, RATE, method=method) for x in inputs])
    assert found["going"] <= 2 and found["staying"] <= staying and found["snr"] > snr
