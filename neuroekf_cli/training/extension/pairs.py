"""Wide-band speech, beside what a narrow channel and the denoiser leave of it."""

from __future__ import annotations

import io
from typing import NamedTuple

import numpy as np
import soundfile as sf
import soxr
from scipy.signal import butter, fftconvolve, sosfilt, sosfiltfilt

from neuroekf_cli.dsp.blocks import joined
from neuroekf_cli.dsp.delay import find_delay
from neuroekf_cli.dsp.smoothing import moving_average
from neuroekf_cli.errors import warnings_to
from neuroekf_cli.stages.options import Options
from neuroekf_cli.stages.protocol import Format
from neuroekf_cli.stages.recording import Recording, Source
from neuroekf_cli.stages.repair.extend import bass
from neuroekf_cli.stages.repair.extend.sources import HOP, HZ, RATE, spectra_of
from neuroekf_cli.stages.runner import Pipeline
from neuroekf_cli.training import channels
from neuroekf_cli.training.corpus import Clips, Corpus, excerpt

FRAMES = 248
_SIZE, _LINE_RATE = FRAMES * HOP, 8000
_WIDE_SHARE, _NOISY_SHARE, _ROOMY_SHARE = 0.2, 0.35, 0.12
_MISSING = 10 ** (-6 / 10)  # A channel's edge is where it passes so much.
_LINE_CODECS = (
    ("g723_1", _LINE_RATE, (6300,)),  # It is of AMR's kind, for which PyAV has no encoder.
    ("g723_1", _LINE_RATE, (6300,)),
    ("libopus", _LINE_RATE, (6000, 8000, 12000, 20000)),
    ("libmp3lame", _LINE_RATE, (16000, 24000)),
)


class Pairs(NamedTuple):
    clean: np.ndarray  # (pairs, samples)
    narrow: np.ndarray
    edges: np.ndarray  # (pairs, 2): the band that is left, in Hz. Infinite if it is wide.
    harmonics: np.ndarray  # (pairs, FRAMES, ...): see `harmonics_of`.


def harmonics_of(clean: np.ndarray) -> np.ndarray:
    """For each frame: the place of its pitch, how voiced it is, and the harmonics' amplitudes."""
    low = bass.thinned(clean.astype(np.float32))
    salience = bass.salience(low)
    track = bass.pitch_track(40 * salience)
    voiced = np.interp(
        salience[np.arange(len(track)), track.round().astype(int)], (0.05, 0.17), (0, 1)
    )
    phase = bass.phase_of(bass.hertz_of(track))
    each = (bass.demodulated(low, np.exp(1j * (k + 1) * phase)) for k in range(bass.HARMONICS))
    return np.column_stack([track, voiced, *(np.abs(one) * voiced**0.5 for one in each)]).astype(
        "f"
    )


def _mean_power(samples: np.ndarray) -> np.ndarray:
    return np.mean(np.abs(spectra_of(samples)) ** 2, 0) + 1e-20


class _Renderer:
    def __init__(self, corpus: Corpus, seed: int) -> None:
        self._rng = np.random.default_rng(seed)
        self._speech, self._noise, self._rooms = map(
            Clips, (corpus.speech, corpus.noise, corpus.rooms)
        )
        self._denoising = Options.checked(music="remove", dehum=False)

    def _chance(self, probability: float) -> bool:
        return self._rng.random() < probability

    def _played(self, clips: Clips) -> np.ndarray:
        """Slower only if the clip has the treble for it."""
        clip = clips.draw(self._rng)
        rate = clip.rate * 2 ** self._rng.uniform(-0.2 if clip.treble else 0, 0.1)
        samples = excerpt(clip, self._rng, int(_SIZE * rate / RATE) + 16)
        samples = soxr.resample(samples, rate, RATE)[:_SIZE]
        return samples / (samples.std() + 1e-9)

    def _wide_speech(self, least_treble_db: float) -> np.ndarray:
        while True:
            speech = self._played(self._speech)
            power = 10 * np.log10(_mean_power(speech))
            core, high, top = (
                power[(low < HZ) & (low + 1500 > HZ)].mean() for low in (400, 4000, 5800)
            )
            if top - core > least_treble_db and top - high > -18:
                break
        if self._rooms and self._chance(_ROOMY_SHARE):
            room = self._rooms.draw(self._rng)
            response = soxr.resample(room.samples(0, room.rate), room.rate, RATE)
            response = response[np.abs(response).argmax() :] / np.linalg.norm(response)
            speech = speech + self._rng.uniform(0.1, 0.8) * fftconvolve(speech, response)[:_SIZE]
        return speech

    def _filtered(
        self, samples: np.ndarray, kind: str, hertz: float, least_order: int
    ) -> np.ndarray:
        if self._chance(0.15):
            spectrum = np.fft.rfft(samples)
            return np.fft.irfft(
                spectrum * ((np.fft.rfftfreq(_SIZE, 1 / RATE) < hertz) == (kind == "low"))
            )
        sections = butter(self._rng.integers(least_order, 9), hertz, kind, fs=RATE, output="sos")
        return (sosfiltfilt if self._chance(0.3) else sosfilt)(sections, samples)

    def _telephone_band(self, samples: np.ndarray) -> np.ndarray:
        usual = self._chance(0.5)
        low, high = (300, 3400) if usual else self._rng.uniform((120, 2800), (420, 3800))
        return self._filtered(self._filtered(samples, "high", low, 2), "low", high, 3)

    def _over_a_line(self, samples: np.ndarray, subtype: str) -> np.ndarray:
        """Through one of libsndfile's encodings, at 8 kHz."""
        scale = 10 ** self._rng.uniform(-1.2, -0.05) / (np.abs(samples).max() + 1e-9)
        line = soxr.resample(scale * samples, RATE, _LINE_RATE).clip(-1, 1)
        sf.write(stored := io.BytesIO(), line, _LINE_RATE, subtype, format="WAV")
        decoded = sf.read(io.BytesIO(stored.getvalue()), len(line))[0]
        return soxr.resample(decoded, _LINE_RATE, RATE)[:_SIZE]

    def _channel(self, samples: np.ndarray) -> np.ndarray:
        rng, kind = self._rng, self._rng.random()
        if kind < 0.14:
            return self._over_a_line(samples, "PCM_16")
        if kind < 0.44:
            return self._over_a_line(self._telephone_band(samples), rng.choice(["ULAW", "ALAW"]))
        if kind < 0.52:
            return self._telephone_band(samples)
        if kind < 0.62:
            return channels.over_radio(rng, samples, RATE)
        if kind < 0.74:
            samples = self._filtered(samples, "high", 200, 1) if self._chance(0.3) else samples
            return self._filtered(samples, "low", rng.uniform(2500, 5600), 5)
        samples = self._telephone_band(samples) if self._chance(0.5) else samples
        if kind < 0.84:
            return self._over_a_line(samples, "GSM610")
        coded = channels.coded(rng, samples, RATE, _LINE_CODECS)
        return np.roll(coded, -(find_delay(samples, coded, RATE // 4) or 0))

    def _denoised(self, samples: np.ndarray) -> np.ndarray:
        source = Source("", Format(RATE, 1), [0.05 * samples[:, None].astype(float)])
        pipeline = Pipeline(self._denoising, Recording(self._denoising, source), guarded=False)
        with warnings_to(lambda _: None):
            return 20 * joined(pipeline.run(), _SIZE, 1)[:, 0]

    def pair(self) -> tuple[np.ndarray, np.ndarray, tuple[float, float]]:
        wide, noisy = self._chance(_WIDE_SHARE), self._chance(_NOISY_SHARE)
        clean = self._wide_speech(-48 if wide else -30)
        noise = self._played(self._noise) * 10 ** (-self._rng.uniform(2, 35) / 20) * noisy
        if wide:
            narrow = self._filtered(clean, "high", 200, 1) if self._chance(0.15) else clean
            return clean, self._denoised(narrow + noise) if noisy else narrow, (0, np.inf)
        before = clean + noise if self._chance(0.6) else clean
        narrow = self._channel(before).astype(np.float32)
        passed = _mean_power(narrow) / _mean_power(before.astype(np.float32))
        usual = np.median(passed[(HZ > 600) & (HZ < 2200)])
        there = moving_average(passed > _MISSING * usual, 3) > 0.5
        low = HZ[(HZ < 600) & ~there].max(initial=0)
        high = HZ[(HZ > 2000) & ~there].min(initial=np.inf)
        narrow = narrow / usual**0.5 + (noise if before is clean else 0)
        return clean, self._denoised(narrow) if noisy or self._chance(0.1) else narrow, (low, high)


def rendered(corpus: Corpus, count: int, seed: int) -> Pairs:
    renderer = _Renderer(corpus, seed)
    clean, narrow = np.empty((2, count, _SIZE), np.float16)
    edges = np.empty((count, 2))
    for index in range(count):
        clean[index], narrow[index], edges[index] = renderer.pair()
    return Pairs(clean, narrow, edges, np.array(list(map(harmonics_of, clean))))
