"""A processor for LiveKit: `rtc.AudioStream(track, noise_cancellation=NeuroEKFProcessor())`."""

from __future__ import annotations

from typing import Any

from neuroekf_cli.api.stream import Stream, live_options
from neuroekf_cli.errors import require_extra

require_extra("livekit", "livekit", "NeuroEKFProcessor")

from livekit import rtc  # noqa: E402

_USUAL_FORMAT = (48000, 1)


class NeuroEKFProcessor(rtc.FrameProcessor[rtc.AudioFrame]):
    """For one track at a time. `options` are those of `Stream`."""

    def __init__(self, **options: Any) -> None:
        self._options, self._enabled = live_options(options), True
        # All is loaded now, so a stream in another format is quickly made.
        self._format, self.stream = _USUAL_FORMAT, Stream(*_USUAL_FORMAT, **self._options)

    @property
    def enabled(self) -> bool:
        return self._enabled

    @enabled.setter
    def enabled(self, value: bool) -> None:
        if not self._enabled:  # What it holds is from before the break.
            self.stream.reset()
        self._enabled = value

    def _process(self, frame: rtc.AudioFrame) -> rtc.AudioFrame:
        if not self._enabled:
            return frame
        if (wanted := (frame.sample_rate, frame.num_channels)) != self._format:
            self._format, self.stream = wanted, Stream(*wanted, **self._options)
        data = self.stream.delayed(frame.data.tobytes())
        return rtc.AudioFrame(data, *wanted, frame.samples_per_channel, userdata=frame.userdata)

    def _close(self) -> None:
        self.stream.reset()
