"""Endless scenes for the detectors: a conversation, and whatever goes on around it.

A sound's part in the scene decides its label as much as its kind does. A person's laugh or song
comes between their words, at about their level. The same song is noise if it runs on under the
talk, as a dog's barking does. A voice that sings to an accompaniment is music.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from neuroekf_cli.dsp.runs import runs
from neuroekf_cli.scene.bands import BANDS, FRAMES_PER_STEP, HZ, WEIGHTS, WIDTHS
from neuroekf_cli.training.detector.sounds import FRAMES, Pool

UNKNOWN = -1  # A label where neither answer is to blame.
LONGEST = 3 * FRAMES
_PER_SECOND = 31.25  # Frames.
_OCTAVES = np.log2(HZ / 500)
_LOW = HZ < 4000
_WEIGHTS = np.float32(WEIGHTS)
# Real laughs and animals are so few that the network would know each by heart, and learn nothing
# from its place. So an animal stands in for this share of the laughs, and a laugh or a song plays
# the dog's part in this share of the backgrounds.
_STAND_INS, _RUNNING_ON = 0.04, 0.2
_LEAST_AUDIBLE = 0.17  # A sound's mean share of the bands, at its best within a quarter second.
_PAUSE = 20  # Frames.
_ENOUGH_TALK = 64  # Frames, for a sound to be heard to run on behind it.


@dataclass
class _Part:
    """One kind of sound in a scene: its power (frames, BANDS), and when it sounds."""

    frames: int
    power: np.ndarray = field(init=False)
    sounding: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.power = np.zeros((self.frames, BANDS), np.float32)
        self.sounding = np.zeros(self.frames, bool)


class SceneMixer:
    def __init__(self, pools: dict[str, Pool], seed: int) -> None:
        self._pools, self._rng = pools, np.random.default_rng(seed)
        # Sounds interfere at a random phase, the less the more bins a band has.
        phases = np.cos(np.pi * self._rng.random((8 * LONGEST, BANDS)))
        self._interference = (phases / np.sqrt(WIDTHS / 3.8)).astype("f")
        self._frames = LONGEST

    def _chance(self, probability: float) -> bool:
        return self._rng.random() < probability

    def _decibels(self, low: float, high: float) -> float:
        return 10 ** (self._rng.uniform(low, high) / 10)

    def _seconds(self, low: float, high: float) -> int:
        """In frames, and evenly on a logarithmic scale."""
        return 1 + int(_PER_SECOND * low * (high / low) ** self._rng.random())

    def _tone(self, spread_db: float) -> np.ndarray:
        rng = self._rng
        knots = rng.normal(0, spread_db, rng.integers(4, 14))
        tone = np.interp(_OCTAVES, np.linspace(_OCTAVES[0], _OCTAVES[-1], knots.size), knots)
        tone += rng.normal(0, spread_db / 2) * _OCTAVES
        if self._chance(0.1):  # A small loudspeaker.
            tone += 12 * np.minimum(_OCTAVES + rng.uniform(0, 1.5), 0)
        return (10 ** (tone / 10)).astype("f")

    def _source(self, kind: str, spread_db: float = 3) -> Pool:
        """One sound of that kind, with another tone, at unit power."""
        pool = self._pools[kind]
        index = self._rng.integers(len(pool.powers))
        power = pool.powers[index] * self._tone(spread_db)
        return Pool(power / ((power @ _WEIGHTS).mean() + np.float32(1e-9)), pool.sounding[index])

    def _played(self, source: Pool, frames: int) -> Pool:
        """From a moment at which it sounds, at another tempo, and never twice the same."""
        rng, places = self._rng, list[np.ndarray]()
        while sum(map(len, places)) < frames:
            (starts,) = np.nonzero(source.sounding[: FRAMES * 2 // 3])
            start = rng.choice(starts) if len(starts) else 0
            places.append(np.arange(start, FRAMES, 2 ** rng.uniform(-0.3, 0.3)).astype(int))
        taken = np.concatenate(places)[:frames]
        return Pool(source.powers[taken], source.sounding[taken])

    def _add(self, part: _Part, sound: Pool, gain: float | np.ndarray, start: int = 0) -> None:
        """`gain` is a number, or one for each frame."""
        frames = min(len(sound.powers), self._frames - start)
        gains = np.broadcast_to(np.float32(gain), len(sound.powers))[:frames]
        span = slice(start, start + frames)
        part.power[span] = self._summed(part.power[span], sound.powers[:frames] * gains[:, None])
        part.sounding[span] |= sound.sounding[:frames] & (gains > 0.01 * gains.max(initial=0))

    def _summed(self, total: np.ndarray, more: np.ndarray) -> np.ndarray:
        phase = self._interference[self._rng.integers(7 * LONGEST) :][: len(more)]
        return total + more + np.sqrt(total * more) * phase

    def _during(self, whole: float, fades: bool = False) -> np.ndarray:
        """A power gain for each frame, which is on throughout, at that chance, or for a part."""
        rng, time = self._rng, np.arange(self._frames)
        if self._chance(whole):
            return np.ones(self._frames)
        start = rng.uniform(-0.5, 0.9) * self._frames
        end = max(start, 0) + rng.uniform(0.05, 1) * self._frames
        fade = rng.uniform(1, 60) if fades and self._chance(0.5) else 1
        gain = np.clip(np.minimum(time - start, end - time) / fade, 0, 1) ** 2
        return 1 - gain if self._chance(0.25) else gain

    def _behind(
        self, part: _Part, kind: str, gain: float | np.ndarray, spread_db: float = 4
    ) -> None:
        self._add(part, self._played(self._source(kind, spread_db), self._frames), gain)

    def _wordless(self, part: _Part, start: int, level: float, longest_song: float = 20) -> int:
        """Adds a laugh, a cry or a song, and returns its length."""
        if self._chance(_STAND_INS):
            kind, frames = "animals", self._seconds(0.6, 4)
        elif self._chance(0.62):
            kind, frames = "laughs", self._seconds(0.5, min(9, 2 * longest_song))
        else:
            kind, frames = "songs", self._seconds(2, longest_song)
        sound = self._played(self._source(kind), frames)
        self._add(part, sound, level / ((sound.powers @ _WEIGHTS).mean() + 0.1), start)
        return frames

    def _conversation(self, words: _Part, wordless: _Part) -> None:
        rng = self._rng
        levels = [1.0, self._decibels(-6, 2), self._decibels(-24, 0)][: rng.integers(1, 4)]
        talkers = [(self._source("words"), level) for level in levels]
        merriment, overlapping = rng.choice([0, 0.15, 0.35]), rng.choice([0, 0, 0, 0.1, 0.6])
        long_pauses = rng.choice([0.05, 0.4, 0.7])
        now = int(rng.uniform(0, 0.6) * self._frames) if self._chance(0.5) else 0
        while now < self._frames:
            talker, level = talkers[rng.integers(len(talkers)) if words.sounding.any() else 0]
            if self._chance(merriment):
                frames = self._wordless(wordless, now, level**0.3 * self._decibels(-7, 9))
            else:
                frames = self._seconds(0.3, 1.5) if self._chance(0.15) else self._seconds(2, 10)
                talker = self._source("words") if self._chance(0.3) else talker
                self._add(words, self._played(talker, frames), level * self._decibels(-3, 3), now)
            if self._chance(overlapping):
                now += max(frames // 3, frames - self._seconds(0.3, 3))
            elif self._chance(long_pauses):
                now += frames + self._seconds(1, 14)
            else:
                now += frames + self._seconds(0.03, 1)

    def _outbursts(self, words: _Part, wordless: _Part) -> None:
        """As in a meeting, where those near the microphone laugh and cut in far over the rest."""
        level = self._decibels(8, 22)
        for start in self._rng.integers(self._frames, size=self._rng.integers(1, 6)):
            if self._chance(0.6):
                self._wordless(wordless, start, level, longest_song=2)
            else:
                remark = self._played(self._source("words"), self._seconds(0.3, 1.5))
                self._add(words, remark, level, start)

    def _piece(self) -> Pool:
        piece = _Part(self._frames)
        self._behind(piece, "music", 1, 3)
        if self._chance(0.2):
            self._behind(piece, "music", self._decibels(-10, 0), 3)
        if self._chance(0.25):  # A jingle's effects, or a soloist.
            kind = self._rng.choice(["noise", "signals", "notes"])
            self._behind(piece, kind, self._during(0.5) * self._decibels(-10, 2))
        if self._chance(0.35):
            self._behind(piece, "songs", self._during(0.6) * self._decibels(-6, 6), 3)
        if self._chance(0.3):  # Compressed for broadcast, in a few bands.
            for bands in np.array_split(piece.power, self._rng.integers(1, 5), 1):
                level = uniform_filter1d(bands.mean(1), self._rng.integers(3, 20))
                bands *= (level.mean() / (level + 0.03 * level.mean() + 1e-20))[:, None] ** 0.6
        lasting = maximum_filter1d(piece.power @ _WEIGHTS, 17)
        power = piece.power / ((piece.power @ _WEIGHTS).mean() + np.float32(1e-6))
        return Pool(power, lasting > 1e-3)

    def _music(self, part: _Part, people: np.ndarray) -> None:
        """In the room, ducked under the talk, or only in its pauses."""
        rng, kind = self._rng, self._rng.random()
        gain = self._during(0.6, fades=True)
        talk = uniform_filter1d(maximum_filter1d(np.float32(people), rng.integers(9, 60)), 9)
        if kind < 0.4 and people.any():
            gain *= self._decibels(-26, -1)
        elif kind < 0.75:
            gain *= self._decibels(-8, 6) * self._decibels(-24, -3) ** talk
        else:
            gain *= self._decibels(-8, 8) * (1 - talk).clip(0)
        self._add(part, self._piece(), gain)

    def _crowd(self, part: _Part, fewest: int, level: float) -> None:
        """Chatter, with laughs. Some voices are nearer than others."""
        gains = self._rng.lognormal(0, 0.8, self._rng.integers(fewest, fewest + 7))
        crowd = np.zeros((self._frames, BANDS), np.float32)
        for gain in gains / gains.sum():
            voice = self._source("laughs" if self._chance(0.12) else "words")
            crowd += self._played(voice, self._frames).powers * np.float32(gain)
        if self._chance(0.7):  # A large room.
            tail = uniform_filter1d(crowd, self._rng.integers(4, 24), axis=0, origin=1).clip(0)
            crowd = self._summed(crowd, tail * np.float32(self._decibels(-8, 4)))
        crowd *= self._tone(3)
        crowd /= (crowd @ _WEIGHTS).mean() + np.float32(1e-9)
        self._add(part, Pool(crowd, np.ones(self._frames, bool)), level)

    def _steady(self, rest: _Part, loudest_db: float) -> None:
        if self._chance(0.65):
            hiss_db = min(loudest_db, self._rng.choice([-15, -15, 6]))
            self._behind(rest, "hiss", self._decibels(-55, hiss_db), 5)
        for chance in (0.45, 0.1):
            if self._chance(chance):
                kind = "places" if self._chance(0.25) else "noise"
                self._behind(rest, kind, self._during(0.75) * self._decibels(-35, loudest_db), 5)
        if self._chance(0.06):
            self._behind(rest, "hum", self._during(0.8) * self._decibels(-20, loudest_db + 10))

    def _voice_like(self, rest: _Part, talk: bool) -> None:
        """With `talk`, there is enough of it for a sound to be heard to run on behind it."""
        rng, kind = self._rng, self._rng.random()
        if kind < 0.18:
            self._crowd(rest, 3 if talk else 7, self._decibels(-20, -3))
        elif kind < 0.3:
            source = self._source("animals" if self._chance(0.55) else "signals", 4)
            for start in rng.integers(self._frames, size=rng.integers(1, 7)):
                call = self._played(source, self._seconds(0.3, 4))
                self._add(rest, call, self._decibels(-18, 6), start)
        elif talk and kind < 0.3 + _RUNNING_ON:
            self._behind(rest, rng.choice(["songs", "laughs", "laughs"]), self._decibels(-20, -4))
        else:
            name = rng.choice(["animals", "signals", "bells"], p=[0.68, 0.22, 0.1])
            self._behind(rest, name, self._during(0.85) * self._decibels(-18, 2), 3)

    def _interruptions(self, rest: _Part, people: np.ndarray) -> None:
        """A bell or a telephone sounds just where a laugh would: as the words end, and as loud."""
        source = self._source("bells" if self._chance(0.5) else "signals", 4)
        for end in runs(people)[1]:
            if self._chance(0.3) and not people[end : end + _PAUSE].any():
                frames, start = self._seconds(1, 8), max(0, end + self._rng.integers(-8, 16))
                sound = Pool(source.powers[:frames], source.sounding[:frames])
                self._add(rest, sound, self._decibels(-14, 4), min(start, self._frames - 1))

    def _band(self) -> np.ndarray:
        rng, band = self._rng, np.ones(BANDS, np.float32)
        if self._chance(0.2):
            band[rng.choice([3400, 4000, rng.uniform(4000, 7500)]) < HZ] = rng.choice([0, 1e-5])
            band *= np.minimum(HZ / 300, 1) ** rng.choice([0, 6])
        return band

    def _unmuted(self, people: np.ndarray) -> np.ndarray:
        """Editors and noise gates leave digital silence."""
        if self._chance(0.015):
            return maximum_filter1d(people, self._rng.integers(1, 20))
        return self._during(0) > 0 if self._chance(0.05) else np.ones(self._frames, bool)

    def example(self, frames: int = LONGEST) -> tuple[np.ndarray, np.ndarray]:
        """The band powers, and (steps, 8) in the order of the detector's outputs."""
        self._frames, kind = frames, self._rng.random()
        turns, behind, wordless, music, notes, rest = (_Part(frames) for _ in range(6))
        solo = 0.8 <= kind < 0.86
        if kind < 0.8:
            self._conversation(turns, wordless)
        if kind < 0.08:
            self._outbursts(turns, wordless)
        elif solo:
            soloist = self._source("songs" if self._chance(0.6) else "laughs")
            self._add(wordless, self._played(soloist, frames), self._during(0.6))
        people, talk = turns.sounding | wordless.sounding, turns.sounding.sum() > _ENOUGH_TALK
        if turns.sounding.mean() > 0.3 and self._chance(0.1):
            for _ in range(self._rng.integers(1, 3)):
                self._behind(behind, "words", self._decibels(-30, -9))
        if not solo and self._chance(0.3):
            self._music(music, people)
        elif not solo and self._chance(0.07):
            self._behind(notes, "notes", self._during(0.75) * self._decibels(-18, 3))
        voice_like = not solo and self._chance(0.35 if music.sounding.any() else 0.75)
        if voice_like:
            self._voice_like(rest, talk)
            if self._chance(0.12):
                self._voice_like(rest, talk)
        if self._chance(0.2):
            self._interruptions(rest, people)
        if not voice_like or self._chance(0.8):
            self._steady(rest, -14 if solo or self._chance(0.7 if voice_like else 0.35) else 5)

        words = self._summed(turns.power, behind.power)
        gain = self._band() * self._unmuted(people)[:, None]
        sources = [words, wordless.power, music.power + notes.power, rest.power]
        sources = [source * gain for source in sources]
        whole = sources[0]
        for source in sources[1:]:
            whole = self._summed(whole, source)

        def label(sounding: np.ndarray, power: np.ndarray) -> np.ndarray:
            shares = (power * gain / (whole + np.float32(1e-20))).clip(max=1)[:, _LOW].mean(1)
            sounding = _per_step(sounding & gain.any(1)) > 0
            # A person who is buried so deep would teach it to suspect one under every noise.
            audible = maximum_filter1d(_per_step(shares), 9) > _LEAST_AUDIBLE
            return np.where(sounding & ~audible, UNKNOWN, sounding)

        powers = [_per_step(source @ _WEIGHTS) + 1e-20 for source in sources]
        labels = [
            label(turns.sounding | behind.sounding, words),
            label(wordless.sounding, wordless.power),
            label(people, turns.power + wordless.power),
            # A few notes may or may not be music.
            np.where(notes.sounding.any(), UNKNOWN, label(music.sounding, music.power)),
            *(np.log(power / sum(powers)) for power in powers),
        ]
        return whole, np.column_stack(labels).astype(np.float32)


def _per_step(values: np.ndarray) -> np.ndarray:
    return values.reshape(-1, FRAMES_PER_STEP).mean(1)
