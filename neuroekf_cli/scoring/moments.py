"""The moments of a recording where a denoiser took the most, since lost speech would be there."""

from __future__ import annotations

from array import array
from collections.abc import Iterator, Sequence
from typing import TypedDict

import numpy as np

from neuroekf_cli.dsp.chunks import Chunker
from neuroekf_cli.dsp.runs import widened
from neuroekf_cli.dsp.smoothing import moving_sum
from neuroekf_cli.errors import flag
from neuroekf_cli.scoring.timeline import Timeline

MOST_MOMENTS = 10
_FRAME_SECONDS, _FRAMES_PER_CELL, _CELLS_AT_ONCE = 0.05, 5, 4
_MOST_CELLS, _GAP_CELLS = 20, 4  # In a moment, and between two.
_COLUMNS = 7
_INAUDIBLE = 1e-5  # Of the voice's power.
_PITCH_HZ, _VOICE_HZ = (80, 1000), (150, 2500)
_PERIODIC = 0.45
_PURE_TONE = 0.99  # The share of the power that is in one partial.
_VOICED_FRAMES = 4
_TAIL_CELLS = 5  # A room rings on for so long after a word that was kept.


class Moment(TypedDict):
    start: float  # Seconds.
    end: float
    removed_db: float  # The level of what was removed, re full scale.
    reduction_db: float  # How far the recording's level fell.
    voice_like: bool


def _voiced_power(frames: np.ndarray, rate: float) -> np.ndarray:
    """Each frame's power in the voice's band if it has a pitch and harmonics, and else zero."""
    size, taper = 2 * frames.shape[1], np.hanning(frames.shape[1])
    power = np.abs(np.fft.rfft(frames * taper, size)) ** 2
    hertz = np.fft.rfftfreq(size, 1 / rate)
    power *= (hertz > _VOICE_HZ[0]) & (hertz < _VOICE_HZ[1])
    total = power.sum(1) + 1e-300
    # From magnitudes, not powers, so that one resonance in a noise does not pass for a pitch.
    likeness = np.fft.irfft(np.sqrt(power))
    lags = slice(int(rate / _PITCH_HZ[1]), int(rate / _PITCH_HZ[0]))
    bias = np.fft.irfft(np.abs(np.fft.rfft(taper, size)))
    ratio = likeness[:, lags] / (likeness[:, :1] + 1e-300) * (bias[0] / bias[lags])
    near_peak = np.abs(hertz - hertz[power.argmax(1), None]) < 3 / _FRAME_SECONDS
    pure = (power * near_peak).sum(1) > _PURE_TONE * total
    return ((ratio.max(1) > _PERIODIC) & ~pure) * total * 2 / (size * (taper @ taper))


class MomentFinder:
    """Takes a recording and its denoised version, aligned and at one gain, in blocks.

    With a `scene`, only its speech can be a lost voice. With `dried`, a voice's tail is none.
    """

    def __init__(self, rate: int, scene: Timeline | None = None, dried: bool = False) -> None:
        self._scene, self._dried = scene, dried
        self._rate, self._thinning = rate, rate // 8000
        self._frame = round(_FRAME_SECONDS * rate / self._thinning) * self._thinning
        self._cell = self._frame * _FRAMES_PER_CELL
        cells = max(1, _CELLS_AT_ONCE * 48000 // max(rate, 48000))  # Fewer where they are large.
        self._chunkers = [Chunker(self._cell * cells) for _ in range(2)]
        self._frames, self._channels = 0, 1
        # For each cell the power before, after and removed; how many frames lost a voice, and
        # the power of that; and the power before and after in its quietest frame.
        self._cells = array("f")

    def add(self, noisy: np.ndarray, enhanced: np.ndarray, last: bool = False) -> None:
        self._frames, self._channels = self._frames + len(noisy), noisy.shape[1]
        befores, afters = (
            self._chunkers[0].push(noisy, last),
            self._chunkers[1].push(enhanced, last),
        )
        for (before, _), (after, _) in zip(befores, afters, strict=True):
            if short := -len(before) % self._cell:
                before, after = (np.pad(x, ((0, short), (0, 0))) for x in (before, after))
            self._measure(before, after)

    def _measure(self, before: np.ndarray, after: np.ndarray) -> None:
        removed, count = before - after, len(before) // self._frame
        rows = (x.reshape(count, -1) for x in (before, after, removed))
        powers = [np.einsum("ij,ij->i", x, x) / x.shape[1] for x in rows]
        voiced = np.zeros(count)
        if (erased := powers[1] < powers[0] / 4).any():
            channel = np.einsum("ij,ij->j", removed, removed).argmax()
            frames = removed[:, channel].reshape(count, -1)[erased]
            step = self._thinning
            thinned = sum(frames[:, at::step] for at in range(step)) / step
            voiced[erased] = _voiced_power(np.asarray(thinned), self._rate / step)
        table = np.stack([*powers, voiced > 0, voiced], 1).reshape(-1, _FRAMES_PER_CELL, 5)
        cells = np.hstack(
            [table.mean(1), table[np.arange(len(table)), table[..., 0].argmin(1), :2]]
        )
        self._cells.frombytes(cells.astype(np.float32).tobytes())

    def _finished(self) -> np.ndarray:
        nothing = np.empty((0, self._channels))
        self.add(nothing, nothing, last=True)
        return np.array(self._cells, float).reshape(-1, _COLUMNS).T

    def powers(self, start: float, end: float) -> tuple[float, float]:
        """What was kept between these seconds, and what was removed. Ask for `moments` first."""
        first, last = (_COLUMNS * int(t * self._rate / self._cell) for t in (start, end))
        cells = np.reshape(self._cells[first : last + _COLUMNS], (-1, _COLUMNS))
        return float(cells[:, 1].mean()), float(cells[:, 2].mean())

    def _holds(self, scene: Timeline, *kinds: str) -> np.ndarray:
        """For each cell, whether the scene has one of these in it or beside it."""
        frames = len(self._cells) // _COLUMNS * _FRAMES_PER_CELL
        steps = scene.at((np.arange(frames) + 0.5) * self._frame / self._rate)
        marked = np.any([steps[kind] for kind in kinds], 0).reshape(-1, _FRAMES_PER_CELL).any(1)
        return widened(marked, 1)

    def noise(self) -> dict[str, float | None]:
        """Its usual level in dB re full scale, in the pauses or else between the words.

        It is not given if programme music plays nearly throughout, since it would not hold there.
        """
        assert self._scene is not None
        cells, free = self._finished(), ~self._holds(self._scene, "music")
        if 4 * free.sum() < len(free):
            free[:] = False
        before, after = cells[:2, free & (cells[0] > 0) & ~self._holds(self._scene, "speech")]
        if len(before) < _GAP_CELLS:
            before, after = cells[5:, free & (cells[5] > 0)]
            quietest = np.argsort(before)[: -(-len(before) // 10)]
            before, after = before[quietest], after[quietest]
        return {
            f"noise_{name}": _decibels(np.median(powers) + 1e-30) if len(powers) else None
            for name, powers in (("before", before), ("after", after))
        }

    def moments(self, offset: float = 0) -> list[Moment]:
        """The most removed first. A lost voice is listed even where louder noises outnumber it.

        `offset` is the time of the first frame, in seconds.
        """
        before, after, removed, share, voiced = self._finished()[:5]
        if not before.any():
            return []
        # A voice is loud beside the speech that was kept, or beside the loudest sound if none was.
        speech = after[after > after.max() / 1000]
        voice = max(np.percentile(speech, 75) if len(speech) else 0, before.max() / 100)
        lost = (voiced > voice / 10) & (voiced > removed / 10)
        if after.sum() > before.sum() / 10:  # Hum has a pitch too, but never stops.
            lost &= removed > 3 * np.percentile(removed, 20)
        if self._scene is not None:
            lost &= self._holds(self._scene, "speech")
        if self._dried:
            lost &= np.convolve(after, np.ones(_TAIL_CELLS))[: len(after)] < voiced / 2
        lasting = moving_sum(lost * share * _FRAMES_PER_CELL, 3)
        lost &= lasting > _VOICED_FRAMES - 0.5
        free = removed > _INAUDIBLE * voice
        spans = [*_peaks(removed, free, lost), *_peaks(removed, free, free)]
        found = [
            Moment(
                start=round(offset + span.start * self._cell / self._rate, 3),
                end=round(offset + min(span.stop * self._cell, self._frames) / self._rate, 3),
                removed_db=_decibels(removed[span].mean()),
                reduction_db=_decibels(before[span].sum() / (after[span].sum() + 1e-30) + 1e-30),
                voice_like=bool(lost[span].any()),
            )
            for span in spans[:MOST_MOMENTS]
        ]
        return sorted(found, key=lambda moment: -moment["removed_db"])


def _decibels(power: float) -> float:
    return round(float(np.clip(10 * np.log10(power), -150, 150)), 1)


def _peaks(removed: np.ndarray, free: np.ndarray, wanted: np.ndarray) -> Iterator[slice]:
    """Stretches around the highest `wanted` cells. Each is struck from `free`."""
    usual = np.median(removed)
    for _ in range(MOST_MOMENTS):
        if not (free & wanted).any():
            return
        start = int(np.argmax(removed * (free & wanted)))
        end, least = start + 1, max(removed[start] / 10, min(2 * usual, removed[start] / 2))
        while start and free[start - 1] and removed[start - 1] > least:
            start -= 1
            if end - start >= _MOST_CELLS // 2:
                break
        while end < len(free) and free[end] and removed[end] > least and end - start < _MOST_CELLS:
            end += 1
        free[max(0, start - _GAP_CELLS) : end + _GAP_CELLS] = False
        yield slice(start, end)


def clock(seconds: float) -> str:
    """As `--preview` reads it."""
    minutes, second = divmod(int(seconds), 60)
    hours, minute = divmod(minutes, 60)
    return f"{hours}:{minute:02}:{second:02}" if hours else f"{minute}:{second:02}"


def lost_voice_warning(moments: Sequence[Moment]) -> str | None:
    times = [clock(start) for start in sorted(m["start"] for m in moments if m["voice_like"])]
    if not times:
        return None
    more = " and later" * (len(times) > 3)
    return (
        f"something loud and voice-like was removed at {', '.join(times[:3])}{more}. "
        f"Listen with {flag('removed')}, and keep a stretch with {flag('spare')}."
    )
