"""`Stream`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from neuroekf_cli import limits
from neuroekf_cli.api.arrays import (
    Bytes,
    as_frames,
    as_rate,
    folded_like,
    from_bytes,
    to_bytes,
)
from neuroekf_cli.api.models import Model
from neuroekf_cli.api.options import prepared
from neuroekf_cli.dsp.stft import hop_size
from neuroekf_cli.errors import NeuroEKFError, for_programs
from neuroekf_cli.scene.live import WordsMeter
from neuroekf_cli.stages.denoise.echo import Echo
from neuroekf_cli.stages.protocol import Format
from neuroekf_cli.stages.registry import LIVE_METHOD
from neuroekf_cli.stages.runner import live_chain, load_for

Block = ArrayLike | Bytes


def live_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """With the live method, unless they name another."""
    return {"method": LIVE_METHOD, **options}


class Stream:
    """Denoise block by block. Joined, the outputs of `process` and `flush` equal `enhance`'s.

    The options are those of `neuroekf enhance`: `max_reduction` in dB, `lag` in milliseconds,
    `noise` an array of noise alone at the same rate, and `settings` the `--set` keys.
    `spare` is a list of (start, end) in seconds.
    `stages` are those of `neuroekf methods`: True, or a number as for `loudness` (LUFS).
    False takes one out of a `preset`. With `mono`, several channels give (frames,).
    With `echo`, each block comes with a `reference`: what the loudspeaker played meanwhile.

    All compiling and loading happens here, so make the stream before the audio starts.
    """

    @for_programs
    def __init__(
        self,
        rate: int,
        channels: int = 1,
        *,
        method: str | None = None,
        model: Model | str | os.PathLike[str] | None = None,
        max_reduction: float | None = None,
        noise: ArrayLike | None = None,
        noise_var: float | None = None,
        lag: float | None = None,
        separate_channels: bool = False,
        settings: Mapping[str, Any] | None = None,
        preset: str | None = None,
        music: str | None = None,
        spare: Sequence[tuple[float, float]] = (),
        isolate: bool | None = None,
        mono: bool | None = None,
        echo: bool = False,
        **stages: float | bool | None,
    ) -> None:
        limits.check_audio(rate := as_rate(rate), channels)
        self._options = prepared(
            rate,
            noise,
            method=method or (LIVE_METHOD if echo else None),
            model=model,
            max_reduction=max_reduction,
            noise_var=noise_var,
            lag=lag,
            separate_channels=separate_channels,
            settings=settings,
            preset=preset,
            music=music,
            spare=spare,
            isolate=isolate,
            mono=mono,
            **stages,
        )
        if flag := self._options.tracks_flag:
            raise NeuroEKFError(f"{flag} needs the whole recording. Use enhance or enhance_file.")
        if echo and (separate_channels or not self._options.method.live):
            raise NeuroEKFError(
                f"echo=True needs method={LIVE_METHOD!r}, and channels that are not separate. "
                "Make a stream for each microphone."
            )
        self._format, self._has_echo = Format(rate, channels), bool(echo)
        unsuppressed = replace(self._options, suppress=lambda _, gains: np.ones_like(gains))
        load_for(unsuppressed if echo else self._options, self._format)
        if self._options.method.live:
            WordsMeter.load()
        self.reset()

    def reset(self) -> None:
        """Start afresh without loading anything. What was held back is dropped."""
        rate, channels, _ = self._format
        self._echo = Echo(self._format) if self._has_echo else None
        suppress = self._echo.gains if self._echo else None
        self._chain = live_chain(replace(self._options, suppress=suppress), self._format)
        self._words = WordsMeter(rate, channels)
        self._queue: np.ndarray | None = None  # What `delayed` has yet to hand out.
        self._like: Any = np.empty(0 if channels == 1 else (0, channels))  # The last block's kind.
        self._ended = False

    @property
    def latency(self) -> int:
        """The most frames that `process` holds back. With `loudness` or `mono`, all of them."""
        hop = hop_size(self._format.rate)
        # The canceller waits for whole hops. So does the denoiser, but no other stage.
        return self._chain.latency + (hop if self._echo and self._chain.latency > 2 * hop else 0)

    @property
    def speech_probability(self) -> float:
        """The chance that the last 64 ms of the input held words, other than an echo's."""
        return self._words.chance() if not self._echo or self._echo.suppressor.talking else 0.0

    @property
    def report(self) -> dict[str, dict[str, Any]]:
        """What each stage has done so far, as under `stages` in the command's JSON."""
        return ({"echo": self._echo.report()} if self._echo else {}) | self._chain.report()

    def _check_open(self) -> None:
        if self._ended:
            raise NeuroEKFError("this stream was flushed. Call reset() before the next recording.")

    def _frames(self, block: Block, name: str, channels: int) -> np.ndarray:
        if isinstance(block, Bytes):
            return from_bytes(block, name, channels)
        return as_frames(block, name, channels)

    def _played(self, reference: Block | None, frames: int) -> np.ndarray:
        """In one channel. None is silence."""
        if reference is None:
            return np.zeros((frames, 1))
        if isinstance(reference, Bytes):
            alike = len(bytes(reference)) == 2 * frames * self._format.channels
            channels = self._format.channels if alike else 1
        else:
            channels = np.shape(reference)[1] if np.ndim(reference) == 2 else 1
        played = self._frames(reference, "reference", channels)
        if len(played) != frames:
            raise NeuroEKFError(
                f"reference has {len(played)} frames, and block has {frames}. "
                "Give what the loudspeaker played in the same time."
            )
        return played.mean(1, keepdims=True)

    def _advance(self, block: Block, reference: Block | None) -> tuple[np.ndarray, int]:
        """What is ready, and how many frames came in. A block that is refused changes nothing."""
        self._check_open()
        given = frames = self._frames(block, "block", self._format.channels)
        if self._echo:
            frames = self._echo.cancel(frames, self._played(reference, len(frames)))
        elif reference is not None:
            raise NeuroEKFError("a reference is for a stream that was made with echo=True.")
        self._like = b"" if isinstance(block, Bytes) else np.asarray(block)[:0]
        self._words.add(frames)
        return self._chain.process(frames), len(given)

    def _as_given(self, frames: np.ndarray) -> Any:
        return (
            to_bytes(frames) if isinstance(self._like, bytes) else folded_like(frames, self._like)
        )

    @for_programs
    def process(self, block: Block, reference: Block | None = None) -> Any:
        """The frames that are ready, which may be none. 16-bit bytes give bytes."""
        if self._queue is not None:
            raise NeuroEKFError("use process() or delayed() on one stream, not both.")
        return self._as_given(self._advance(block, reference)[0])

    def _silent_queue(self) -> np.ndarray:
        if storing := [name for name, stage in self._chain.stages.items() if stage.measures]:
            raise NeuroEKFError(
                f"{storing[-1]} needs the whole recording. Give {storing[-1]}=False."
            )
        if self._chain.output.rate != self._format.rate:
            raise NeuroEKFError(
                "delayed() cannot raise the rate. Use process(), or 16 kHz or more."
            )
        return np.zeros((self.latency, self._format.channels))

    @for_programs
    def delayed(self, block: Block, reference: Block | None = None) -> Any:
        """For an audio callback: as many frames as came in, exactly `latency` frames late."""
        queue = self._silent_queue() if self._queue is None else self._queue
        ready, count = self._advance(block, reference)
        if len(ready):
            queue = np.concatenate([queue, ready])
        self._queue = queue[count:]
        return self._as_given(queue[:count])

    @for_programs
    def flush(self) -> Any:
        """The frames that were held back. The stream ends here."""
        self._check_open()
        self._ended, parts = True, [] if self._queue is None else [self._queue]
        if self._echo:
            nothing = np.empty((0, self._format.channels))
            parts.append(self._chain.process(self._echo.cancel(nothing, nothing[:, :1], last=True)))
        return self._as_given(np.concatenate([*parts, self._chain.flush()]))
