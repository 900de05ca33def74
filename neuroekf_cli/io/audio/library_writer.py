"""Encoding by libsndfile, at a chosen bit rate, with what it cannot write put in afterwards."""

from __future__ import annotations

import errno
import io
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import soundfile as sf

from neuroekf_cli.errors import NeuroEKFError
from neuroekf_cli.io import atomic
from neuroekf_cli.io.audio import bitrate, metadata, mpeg, ogg, pcm
from neuroekf_cli.io.audio.formats import AudioInfo, Chunk, Encoding, family, library_name

AIFF_LIMIT = 2**32 - 2**20
_LARGEST_WRITE = 1 << 14  # One huge write can crash the Vorbis encoder.
_SET_ADD_PEAK_CHUNK = 0x1050
_LAME_HEADER_BYTES = 192  # A smaller frame has no room to state the encoder's delay.


def _vorbis_level(target: Encoding, channels: int) -> float:
    """Vorbis takes a quality only. Its header tells which bit rate that stands for."""
    low, high = 0.0, 1.0
    for _ in range(7):
        level, trial = (low + high) / 2, io.BytesIO()
        sf.write(trial, np.zeros((1, channels)), target.rate, format="OGG", compression_level=level)
        if not (nominal := ogg.nominal_bitrate(ogg.read_headers(trial)[0])):
            return 0.4  # Unusual rates have no such table.
        if nominal == target.bitrate:
            break
        low, high = (level, high) if nominal > (target.bitrate or 0) else (low, level)
    return level


def _compression(target: Encoding, channels: int) -> dict[str, Any]:
    """libsndfile takes a level, which runs from the codec's highest bit rate to its lowest."""
    if not (wanted := target.bitrate):
        return {}
    if target.codec == "vorbis":
        return {"compression_level": _vorbis_level(target, channels)}
    least, most = bitrate.span(target.codec, target.rate, channels)
    if target.codec == "opus":
        return {"compression_level": (most - wanted) / (most - least)}
    nearest = min(mpeg.constant_rates(target.rate), key=lambda usual: abs(usual - wanted))
    frame_bytes = (144 if target.rate >= 32000 else 72) * nearest // target.rate
    constant = abs(nearest - wanted) < 0.02 * wanted and frame_bytes >= _LAME_HEADER_BYTES
    level = (most - (nearest if constant else wanted) - 500) / (most - least)  # It rounds down.
    mode = "CONSTANT" if constant else "AVERAGE"
    return {"compression_level": max(0, level), "bitrate_mode": mode}


def _check_size(frames: int, channels: int, target: Encoding) -> None:
    width = pcm.WIDTHS.get(target.subtype, int(target.subtype == "PCM_S8"))
    if target.container == "AIFF" and frames * channels * width > AIFF_LIMIT:
        raise NeuroEKFError("it would pass 4 GiB, where AIFF ends. Add --format wav.")


def _check_complete(path: Path, target: Encoding, frames: int) -> None:
    """libsndfile's encoders do not all report a full disk."""
    if family(target.container) in ("AIFF", "WAV") and path.stat().st_size > AIFF_LIMIT:
        raise NeuroEKFError("this encoding ends at 4 GiB. Add --format wav --subtype PCM_16.")
    atomic.check_room(path)
    if sf.info(library_name(path)).frames < frames and target.subtype not in pcm.LOSSY:
        raise OSError(errno.EIO, "the file came out short")


@contextmanager
def encoding(
    partial: Path,
    source: AudioInfo,
    target: Encoding,
    chunks: list[Chunk],
    mask: int | None,
    expected: int,
) -> Iterator[Callable[[np.ndarray], None]]:
    """Takes blocks from `pcm.quantise`. `expected` is their frames in all, or 0 if unknown."""
    container, frames, plain = family(target.container), 0, partial
    _check_size(expected, source.channels, target)

    @contextmanager
    def explained() -> Iterator[None]:
        try:
            yield
        except (sf.LibsndfileError, AssertionError) as error:  # The latter is a short write.
            atomic.check_room(plain)
            cause = getattr(error, "error_string", "a write was cut short").rstrip(".")
            raise NeuroEKFError(
                f"cannot write {container} {target.subtype} ({cause}). "
                "Add --format wav --subtype PCM_16."
            ) from error

    def write(block: np.ndarray) -> None:
        nonlocal frames
        frames += len(block)
        _check_size(frames, source.channels, target)
        with explained():
            for at in range(0, len(block), _LARGEST_WRITE):
                file.write(block[at : at + _LARGEST_WRITE])

    with ExitStack() as stack:
        if metadata.needs_copy(container, chunks, mask):
            plain = partial.with_suffix(".plain.part")
            stack.callback(plain.unlink, missing_ok=True)
        plain.touch()
        settings = (target.rate, source.channels, target.subtype, None, container)
        with explained():
            level = _compression(target, source.channels)
            with sf.SoundFile(library_name(plain), "w", *settings, **level) as file:
                # The peak chunk holds the time of day, so equal runs would give unequal files.
                sf._snd.sf_command(file._file, _SET_ADD_PEAK_CHUNK, sf._ffi.NULL, 0)
                converted = container == "AIFF" and source.container != "AIFF"
                for tag, text in source.tags.items() if converted or not chunks else ():
                    with suppress(sf.SoundFileError):  # Not every container has every tag.
                        setattr(file, tag, text)
                yield write
            _check_complete(plain, target, frames)
        if plain != partial:
            with plain.open("rb") as written, partial.open("wb") as final:
                metadata.copy_with_chunks(written, final, container, chunks, mask)
