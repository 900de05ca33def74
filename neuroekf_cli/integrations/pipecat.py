"""A filter for Pipecat's transports: `TransportParams(audio_in_filter=NeuroEKFFilter())`."""

from __future__ import annotations

import asyncio
from typing import Any

from neuroekf_cli.api.stream import Stream, live_options
from neuroekf_cli.errors import require_extra

require_extra("pipecat", "pipecat", "NeuroEKFFilter")

from pipecat.audio.filters.base_audio_filter import BaseAudioFilter  # noqa: E402
from pipecat.frames.frames import FilterControlFrame, FilterEnableFrame  # noqa: E402


class NeuroEKFFilter(BaseAudioFilter):
    """`options` are those of `Stream`. Pipecat tells a filter the rate, but not the `channels`."""

    def __init__(self, channels: int = 1, **options: Any) -> None:
        self._channels, self._options, self._enabled = channels, live_options(options), True
        self.stream: Stream | None = None

    async def start(self, sample_rate: int) -> None:
        self.stream = await asyncio.to_thread(Stream, sample_rate, self._channels, **self._options)

    async def stop(self) -> None:
        self.stream = None

    async def process_frame(self, frame: FilterControlFrame) -> None:
        if isinstance(frame, FilterEnableFrame):
            if self.stream and not self._enabled:  # What it holds is from before the break.
                self.stream.reset()
            self._enabled = frame.enable

    async def filter(self, audio: bytes) -> bytes:
        return self.stream.delayed(audio) if self.stream and self._enabled else audio
