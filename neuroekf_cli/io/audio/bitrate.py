"""The bit rate of a lossy output, in bits a second for all channels together."""

from __future__ import annotations

import re

from neuroekf_cli.errors import NeuroEKFError, SettingError, flag

LOSSY = ("mp3", "opus", "vorbis", "aac", "wmav2", "ac3", "eac3")
_LOWEST, _HIGHEST = 6, 4096  # In kb/s, of any codec.
_FLOOR, _FLOOR_PER_CHANNEL = 96000, 64000


def parse(text: str) -> int:
    """128, 128k and 128000 are the same."""
    match = re.fullmatch(r"(\d{1,9}(?:\.\d{1,9})?) ?(k|kbps|kb/s|kbit/s)?", text.strip().lower())
    number = float(match[1]) if match else 0
    kilobits = number / 1000 if match and not match[2] and number > _HIGHEST else number
    if not _LOWEST <= kilobits <= _HIGHEST:
        raise SettingError(
            f"{flag('bitrate')} takes {_LOWEST} to {_HIGHEST} kb/s. Write it like 128k."
        )
    return round(1000 * kilobits)


def span(codec: str, rate: int, channels: int) -> tuple[int, int]:
    """The least and the most that the encoder takes."""
    if codec == "mp3":  # MPEG-1, 2 and 2.5.
        return (32000, 320000) if rate >= 32000 else (8000, 160000 if rate >= 16000 else 64000)
    if codec in ("ac3", "eac3"):
        return 32000 * channels, 640000 if codec == "ac3" else 3000000
    if codec == "wmav2":
        return 24000, max(24000, 4 * rate * channels, 320000 * (rate >= 44100))
    if codec == "aac":
        return 8000 * channels, 6 * rate * channels
    return 6000 * channels, (256000 if codec == "opus" else 500000) * channels


def choose(codec: str, rate: int, channels: int, asked: int | None, source: int | None) -> int:
    """`source` is the bit rate of a lossy input."""
    least, most = span(codec, rate, channels)
    if asked and not least <= asked <= most:
        raise NeuroEKFError(
            f"{codec} takes {least // 1000} to {most // 1000} kb/s at this rate and channel count. "
            f"Change {flag('bitrate')}."
        )
    publishable = min(64000 if codec == "opus" else 96000, 4 * rate) * channels
    if source:  # Coded again at a low rate, the result can sound worse than the noisy input.
        source = max(source, min(publishable, max(_FLOOR, _FLOOR_PER_CHANNEL * channels)))
    return min(max(asked or source or publishable, least), most)
