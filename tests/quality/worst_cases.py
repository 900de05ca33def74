"""Everyday backgrounds behind a talker, and human sounds between two sentences, case by case."""

from functools import cache
from typing import NamedTuple

import numpy as np
import soundfile as sf
import soxr

from tests.support import DEV, decibels, white

RATE, HALF = 16000, 8000
VOICE_DB, BACKGROUND_DB = -26, -34
LEAST_FALL_DB, MOST_LOSS_DB = 20, 6


class Case(NamedTuple):
    name: str
    given: np.ndarray
    wanted: np.ndarray  # The talk, or the human sound in its place.


def _at(samples, db):
    return samples * 10 ** (db / 20) / np.sqrt(np.mean(samples**2))


def _recordings(*folders):
    for path in sorted(path for folder in folders for path in (DEV / folder).iterdir()):
        samples, rate = sf.read(path, always_2d=True)
        name = f"{path.parent.name}/{path.stem}"
        yield name, soxr.resample(samples[: 22 * rate, 0], rate, RATE)


@cache
def _talk(seed, seconds):
    sentences = [_at(samples, VOICE_DB) for _, samples in _recordings("fullband")]
    order = np.random.default_rng(seed).permutation(len(sentences))
    return np.concatenate([sentences[index] for index in order])[: seconds * RATE]


def backgrounds():
    """Each is alone for 6 s, lies under 8 s of talk, and goes on for 4 s."""
    cases = []
    for number, (name, sound) in enumerate(_recordings("backgrounds")):
        talk = np.pad(_talk(number % 8, 8), (6 * RATE, 4 * RATE))
        cases.append(
            Case(name, talk + _at(np.resize(sound[RATE:], len(talk)), BACKGROUND_DB), talk)
        )
    return cases


def human_sounds():
    cases = []
    for number, (name, sound) in enumerate(_recordings("human", "voices")):
        before, after = (_talk((number + turn) % 3, 4) for turn in (0, 1))
        sound = np.pad(_at(sound, VOICE_DB), (len(before) + HALF, HALF + len(after)))
        given = sound + white(sound, 0.004, number)
        given[: len(before)] += before
        given[-len(after) :] += after
        cases.append(Case(name, given, sound))
    return cases


def fall_in_the_pauses(case, output):
    pauses = np.r_[RATE : 11 * HALF, 15 * RATE : 18 * RATE]
    return decibels(case.given[pauses], output[pauses])


def snr(case, output):
    return decibels(case.wanted, output - case.wanted)


def worst_loss(case, output):
    """In any half second of the sound that is within 10 dB of its loudest."""
    starts = range(9 * HALF, max(len(output) - 10 * HALF, 9 * HALF + 1), HALF)
    before, after = (
        np.array([np.sum(samples[start : start + HALF] ** 2) for start in starts]) + 1e-20
        for samples in (case.wanted, output)
    )
    return 10 * np.log10((before / after)[before > before.max() / 10].max())


def counts(denoise):
    """`denoise` takes a list of recordings, and gives their outputs."""
    behind, human = backgrounds(), human_sounds()
    outputs = denoise([case.given for case in behind + human])
    cleaned = list(zip(behind, outputs, strict=False))
    kept = zip(human, outputs[len(behind) :], strict=True)
    return {
        "staying": int(sum(fall_in_the_pauses(*pair) < LEAST_FALL_DB for pair in cleaned)),
        "snr": float(np.mean([snr(*pair) for pair in cleaned])),
        "going": int(sum(worst_loss(*pair) >= MOST_LOSS_DB for pair in kept)),
    }
