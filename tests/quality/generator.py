"""Whole recordings and the options for them, each drawn from a seed.

A recording has turns, laughs, mutes, noise, hum, music and jumps in level, on one to four tracks.
The steps and presets are drawn from the registry, so a new one joins by itself.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import soxr
from scipy.signal import fftconvolve

from neuroekf_cli.stages.registry import MUSIC, PRESETS, STEPS
from tests.quality.damage import synthetic_room
from tests.quality.programmes import RATE, at, rumble, silence, tune
from tests.support import sample


class Turn(NamedTuple):
    track: int
    start: float
    end: float
    power: float  # Its mean square on its own track.
    words: bool


class Drawn(NamedTuple):
    rate: int
    tracks: list  # Arrays (frames, channels) of one length.
    turns: list
    music: list  # The (start, end) of each passage.
    options: dict

    @property
    def seconds(self):
        return len(self.tracks[0]) / self.rate


@cache
def _sentences():
    def tight(samples):
        (loud,) = np.nonzero(np.abs(samples) > 0.05 * np.abs(samples).max())
        return samples[loud[0] : loud[-1]]

    talk = sample("clean")
    return [tight(x) for x in (talk[:54000], talk[54000:], sample("loudspeaker")[: 4 * RATE])]


def _sentence(rng, speed, said):
    """Never twice at one speed, or a repeat would be bleed. `said` lists those so far."""
    which, speed = rng.integers(3), speed * rng.uniform(0.95, 1.05)
    while any(which == other and abs(speed / its - 1) < 0.01 for other, its in said):
        speed *= 1.01
    said.append((which, speed))
    return soxr.resample(_sentences()[which], RATE * speed, RATE)


def _laugh(rng, speed):
    """Its loudest vowel, higher, in falling bursts."""
    spoken = _sentence(rng, 1.15 * speed, [])
    centre = np.convolve(spoken**2, np.ones(1600), "valid").argmax()
    vowel = spoken[centre : centre + 1600] * np.hanning(1600) ** 0.5
    bursts = [np.r_[vowel * 0.88**count, silence(0.09)] for count in range(rng.integers(4, 8))]
    return np.concatenate(bursts)


def _conversation(rng, talkers, start):
    """Each talker's voice alone, and the turns."""
    speeds, levels = rng.uniform(0.75, 1.1, talkers), rng.uniform(-12, 0, talkers)
    sounds, now = [], start + rng.uniform(0.1, 2.5)
    said = []
    for number in range(rng.integers(2, 5) + talkers - 1):
        talker = number % talkers
        if rng.random() < 0.2:  # Someone turns the gain up or down.
            levels[talker] = rng.uniform(-15, 0)
        sentence = _sentence(rng, speeds[talker], said)
        sounds.append((talker, now, at(sentence, levels[talker]), True))
        now += len(sounds[-1][2]) / RATE + 0.2
        if rng.random() < 0.2:
            sounds.append((talker, now, at(_laugh(rng, speeds[talker]), levels[talker]), False))
            now += len(sounds[-1][2]) / RATE
        now += rng.choice([0.2, 0.6, 3])
    voices, turns = np.zeros((talkers, round(now * RATE))), []
    for talker, begin, sound, words in sounds:
        voices[talker, round(begin * RATE) :][: len(sound)] = sound
        turns.append(Turn(talker, begin, begin + len(sound) / RATE, np.mean(sound**2), words))
    return voices, turns


def _music(rng, frames, intro, bed_end):
    seconds = np.arange(frames) / RATE
    shape = np.interp(seconds, [intro - 0.4, intro, bed_end, bed_end + 0.3], [1, 0.12, 0.12, 0])
    piece = np.resize(tune(min(frames / RATE, bed_end + 1), rng.integers(1000)), frames)
    return at(piece, rng.uniform(-5, 0)) * shape


def _with_its_faults(rng, track, turns):
    seconds = np.arange(len(track)) / RATE
    if rng.random() < 0.8:
        noise_db = rng.uniform(-50, -25)
        white = at(rng.standard_normal(len(track)), noise_db)
        low = np.resize(rumble(len(track) / RATE, noise_db, rng.integers(1000)), len(track))
        track = track + (white if rng.random() < 0.5 else low)
    if rng.random() < 0.25:
        orders = np.arange(1, 9)[:, None]
        hum = (np.sin(2 * np.pi * rng.choice([50, 60]) * orders * seconds + orders) / orders).sum(0)
        track = track + at(hum, rng.uniform(-35, -15))
    if rng.random() < 0.3:  # An editor or a gate has muted pauses.
        muted = seconds > rng.choice([0, turns[0].end])
        for turn in turns:
            muted &= (seconds < turn.start - 0.05) | (seconds > turn.end + 0.05)
        track = track * ~muted
    return track


def _options(rng, seconds, tracks, rate):
    options = {}
    if rng.random() < 0.6:
        options["preset"] = str(rng.choice(list(PRESETS)))
    for name in STEPS:
        if rng.random() < 0.12:
            options[name] = bool(rng.random() < 0.8)
    rare = {
        "method": str(rng.choice(["live-ekf", "lsa"])),
        "music": str(rng.choice(MUSIC)),
        "max_reduction": float(rng.choice([0, 12, 40])),
        "spare": [(start := round(rng.uniform(0, seconds - 2), 1), start + 1.5)],
        "mono": True,
        "isolate": True,
        "separate_channels": True,
    }
    options |= {name: value for name, value in rare.items() if rng.random() < 0.1}
    if options.get("method") == "lsa" or options.get("max_reduction") == 0:
        options["isolate"] = False
    if tracks > 1:
        options |= {str(rng.choice(["mixdown", "mixdown", "debleed"])): True}
        options.pop("separate_channels", None)
    if options.pop("split", False) and "debleed" not in options:
        options["split"] = float(rng.choice([2, 4, 15]))
    if not {"split", "debleed"} & options.keys():
        jingle = soxr.resample(at(tune(rng.uniform(1, 8), 0), 3), RATE, rate).astype(np.float32)
        options |= {name: jingle for name in ("intro", "outro") if rng.random() < 0.1}
    return options


def drawn(seed):
    rng = np.random.default_rng(seed)
    count = rng.choice([1, 1, 1, 1, 2, 2, 3, 4])
    talkers = rng.integers(1, min(count, 3) + 1) if count > 1 else rng.integers(1, 3)
    intro = rng.uniform(3.5, 5) if rng.random() < 0.3 else 0
    voices, turns = _conversation(rng, talkers, intro)
    frames, music = voices.shape[1], []
    if count == 1:
        tracks, turns = [voices.sum(0)], [turn._replace(track=0) for turn in turns]
    else:
        tracks = [*voices.copy(), *np.zeros((count - talkers, frames))]  # The rest are dead.
        in_the_room = np.flatnonzero(rng.random(count) < 0.6)
        for microphone in in_the_room:
            for talker in in_the_room[(in_the_room != microphone) & (in_the_room < talkers)]:
                room = np.r_[np.zeros(60), synthetic_room(RATE, 0.2)[:, 0]]
                bleed = fftconvolve(voices[talker], room / np.linalg.norm(room))[:frames]
                tracks[microphone] += bleed * 10 ** (rng.uniform(-24, -14) / 20)
    tracks = [_with_its_faults(rng, track, turns) for track in tracks]
    if intro:
        bed_end = rng.choice([intro, turns[0].end])
        tracks[-1] = tracks[-1] + _music(rng, frames, intro, bed_end)
        music.append((0, bed_end + 0.3))
    rate, gain = int(rng.choice([8000, RATE, RATE, RATE, 44100])), 10 ** rng.uniform(-1, 0.1)
    tracks = [gain * soxr.resample(track, RATE, rate)[:, None] for track in tracks]
    if count == 1 and rng.random() < 0.25:
        tracks = [tracks[0] * [1, 1]]
    turns = [turn._replace(power=turn.power * gain**2) for turn in turns]
    tracks = [track.astype(np.float32) for track in tracks]
    return Drawn(rate, tracks, turns, music, _options(rng, frames / RATE, count, rate))
