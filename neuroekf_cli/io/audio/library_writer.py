"""Encoding by libsndfile: Vorbis, which PyAV's wheels lack, and W64, AU and compressed WAV."""

from __future__ import annotations

import errno
import io
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import soundfile as sf
from mutagen.ogg import OggPage
from mutagen.oggvorbis import OggVorbis

from neuroekf_cli.errors import NeuroEKFError, flag
from neuroekf_cli.io import atomic
from neuroekf_cli.io.audio import layout, tags, wav_metadata, wav_writer
from neuroekf_cli.io.audio.edit import Edit
from neuroekf_cli.io.audio.formats import Encoding, library_name

_WRITE = 1 << 14  # Vorbis's result depends on the size of writes, and a huge one can crash it.
_SET_ADD_PEAK_CHUNK = 0x1050


def _vorbis_level(target: Encoding, channels: int) -> float:
    """Vorbis takes a quality only. Its header tells which bit rate that stands for."""
    low, high = 0.0, 1.0
    for _ in range(7):
        level, trial = (low + high) / 2, io.BytesIO()
        sf.write(trial, np.zeros((1, channels)), target.rate, format="OGG", compression_level=level)
        header: Any = OggVorbis(io.BytesIO(trial.getvalue())).info
        if not (nominal := header.bitrate):
            return 0.4  # Unusual rates have no such table.
        if nominal == target.bitrate:
            break
        low, high = (level, high) if nominal > (target.bitrate or 0) else (low, level)
    return level


def _fix_serial(path: Path) -> None:
    """libsndfile draws an Ogg stream's number at random, so equal runs would give unequal files."""
    with path.open("r+b") as file:
        while file.peek(1):
            start, page = file.tell(), OggPage(file)
            page.serial = 0
            file.seek(start)
            file.write(page.write())


@contextmanager
def encoding(name: Path, partial: Path, edit: Edit) -> Iterator[Callable[[np.ndarray], None]]:
    """Takes blocks from `pcm.quantise`."""
    source, target, frames = edit.source, edit.target, 0
    rest: np.ndarray | None = None
    _, order = layout.arrange(
        name, source.channel_mask, source.channels, target.container, target.codec
    )

    @contextmanager
    def explained() -> Iterator[None]:
        try:
            yield
        except (sf.LibsndfileError, AssertionError) as error:  # The latter is a short write.
            atomic.check_room(partial)
            cause = getattr(error, "error_string", "a write was cut short").rstrip(".")
            raise NeuroEKFError(
                f"cannot write {target.container} {target.subtype} ({cause}). "
                f"Add {flag('format', 'wav')} {flag('subtype', 'PCM_16')}."
            ) from error

    def write(block: np.ndarray) -> None:
        nonlocal frames, rest
        frames += len(block)
        rest = block[:, order] if rest is None else np.concatenate([rest, block[:, order]])
        with explained():
            while len(rest) >= _WRITE:
                file.write(rest[:_WRITE])
                rest = rest[_WRITE:]

    settings = (target.rate, source.channels, target.subtype, None, target.container)
    with explained():
        level = _vorbis_level(target, source.channels) if target.codec else None
        with sf.SoundFile(library_name(partial), "w", *settings, compression_level=level) as file:
            # The peak chunk holds the time of day, so equal runs would give unequal files.
            sf._snd.sf_command(file._file, _SET_ADD_PEAK_CHUNK, sf._ffi.NULL, 0)
            yield write
            if rest is not None:
                file.write(rest)
        atomic.check_room(partial)  # Not all its encoders report a full disk.
        if sf.info(library_name(partial)).frames < frames:
            raise OSError(errno.EIO, "the file came out short")
    if target.codec:
        _fix_serial(partial)
        tags.write(partial, edit)
    elif target.container == "WAV":
        with partial.open("r+b") as stored:
            stored.write(b"\0" * (stored.seek(0, io.SEEK_END) % 2))
            stored.write(wav_writer.pack(wav_metadata.chunks_for(edit)))
            if (size := stored.tell() - 8) > wav_writer.RIFF_LIMIT:
                raise NeuroEKFError(
                    f"this encoding ends at 4 GiB. Add {flag('subtype', 'PCM_16')}."
                )
            stored.seek(4)
            stored.write(struct.pack("<I", size))
