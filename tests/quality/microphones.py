"""People at a table, each with a microphone that hears the others too."""

from typing import NamedTuple

import numpy as np

from neuroekf_cli.dsp.linear_prediction import convolve


class Table(NamedTuple):
    """Each is (frames, talkers)."""

    dry: np.ndarray
    own: np.ndarray  # Each microphone's owner, as it hears them.
    mics: np.ndarray
    turns: np.ndarray


def invented_room(rate, rng):
    ringing = rng.normal(size=rate // 3) * np.exp(-np.arange(rate // 3) / (0.06 * rate))
    return np.r_[1, np.zeros(rate // 300), 0.7 * ringing / np.linalg.norm(ringing)]


def spoken(turns, talkers, rate):
    """(dry, marks) from (talker, seconds, samples)."""
    dry = np.zeros((max(round(at * rate) + len(x) for _, at, x in turns) + rate, talkers))
    marks = np.zeros(dry.shape, bool)
    for who, at, x in turns:
        dry[round(at * rate) :][: len(x), who] += x
        marks[round(at * rate) :][: len(x), who] = True
    return dry, marks


def _response(room, rate, rng, bleed_db, own):
    """The room rings equally in every microphone. Only the direct sound is louder in one's own."""
    response = room(rate, rng)
    peak, near = int(abs(response).argmax()), rate // 400
    response = np.r_[np.zeros(near), response][peak:] / np.linalg.norm(response)
    response *= 10 ** (-bleed_db / 20)
    if not own:
        return np.r_[np.zeros(round(rng.uniform(0.002, 0.006) * rate)), response]
    response[: 2 * near] = 0
    response[near] = 1
    return response


def table(turns, talkers, rate, seed=0, room=invented_room, gains_db=None, noise_db=-66, moving=0):
    """The bleed is 10 to 15 dB down. Talkers sway in and out by `moving` metres."""
    rng, (dry, marks) = np.random.default_rng(seed), spoken(turns, talkers, rate)
    own, time = np.zeros(dry.shape), np.arange(len(dry))
    rumble = 0.9 ** np.arange(60) * 0.4 + np.eye(60)[0] * 0.2
    noises = [convolve(rng.normal(size=len(dry)), rumble)[: len(dry)] for _ in range(talkers)]
    mics = 10 ** (noise_db / 20) * np.column_stack(noises)
    for mic, who in np.ndindex(talkers, talkers):
        response = _response(room, rate, rng, rng.uniform(10, 15), mic == who)
        heard = convolve(dry[:, who], response)[rate // 400 :][: len(dry)]
        if mic == who:
            own[:, mic] = heard
        elif moving:
            sway = moving / 343 * rate * np.sin(time / rate * rng.uniform(0.5, 2) + mic)
            heard = np.interp(time + sway, time, heard)
        mics[:, mic] += heard
    gains_db = rng.permutation(np.linspace(-15, 0, talkers)) if gains_db is None else gains_db
    gains = 10 ** (np.array(gains_db) / 20)
    return Table(dry, own * gains, mics * gains, marks)


def idle(talk, who, rate):
    """Where only others speak, a quarter of a second or more from the owner's turns."""
    near = convolve(talk.turns[:, who] * 1.0, np.ones(rate // 2))[rate // 4 :][: len(talk.dry)]
    return talk.turns.any(1) & (near < 0.5)


def kept_db(talk, cleaned, who, where):
    """The gain on the owner's voice there: of the result's projection on it."""
    own = talk.own[where, who]
    return 20 * np.log10(max(cleaned[where, who] @ own / (own @ own), 1e-9))
