"""Writing through ffmpeg, with a video's picture, other tracks and tags copied around the sound."""

from __future__ import annotations

import re
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, NoReturn

import numpy as np

from neuroekf_cli.errors import NeuroEKFError, warn
from neuroekf_cli.io import atomic, pipes
from neuroekf_cli.io.audio import boxes, ffmpeg, layout, loudness_tags, pcm
from neuroekf_cli.io.audio.ffmpeg import Probed
from neuroekf_cli.io.audio.formats import FFMPEG_MUXERS, AudioInfo, Encoding, is_same_kind
from neuroekf_cli.io.audio.survey import find

_VIDEO_KINDS = ("mp4", "m4v", "3gp", "mov", "mkv", "webm", "avi", "mts")
_MP4_MUXERS = ("mp4", "mov", "3gp")
_ENCODER_DELAYS = {"aac": 1024, "ac3": 256, "eac3": 256}
_OPUS_DELAY_SECONDS = 0.0065
_STATISTICS = ("BPS", "DURATION", "NUMBER_OF_", "_STATISTICS_")  # Matroska's, of the old track.
_BRANDS = ("major_brand", "minor_version", "compatible_brands")


def _mp4_flags(path: Path) -> list[str]:
    """Keep the index before the data, and QuickTime's keyed tags, if the source has them."""
    with path.open("rb") as file:
        found = dict(reversed(list(boxes.mp4_boxes(file))))
        if not (index := found.get(b"moov")):
            return []
        keyed = next(find(file, b"hdlr" + bytes(8) + b"mdta", index.start, index.stop), None)
    fast = b"mdat" in found and index.start < found[b"mdat"].start
    flags = "+faststart" * fast + "+use_metadata_tags" * bool(keyed)
    return ["-movflags", flags] if flags else []


def _cleared(option: str, holder: Probed, stale: Callable[[str], bool]) -> list[str]:
    return [word for key in holder.get("tags", {}) if stale(key) for word in (option, f"{key}=")]


def _attached(stack: ExitStack, path: Path, covers: list[Probed], first: int) -> list[str]:
    """Matroska's attached pictures, which a plain copy would turn into video tracks."""
    arguments = []
    for index, cover in enumerate(covers, first):
        picture = Path(stack.enter_context(tempfile.TemporaryDirectory()), "cover")
        extract = ["-map", f"0:{cover['index']}", "-c", "copy", "-f", "data", f"file:{picture}"]
        with ffmpeg.running([*ffmpeg.input_arguments(path), *extract]) as (process, _):
            process.wait()
        arguments += ["-attach", f"file:{picture}"]
        arguments += [f"-map_metadata:s:{index}", f"1:s:{cover['index']}"]
        arguments += [f"-metadata:s:{index}", f"filename={cover['tags'].get('filename', 'cover')}"]
    return arguments


def _copied_streams(probed: Probed, kind: str, same_kind: bool, whole: bool) -> list[Probed]:
    """In the source's order, with the first audio track among them."""
    first = ffmpeg.streams(probed, "audio")[0]
    kinds = ["video", "audio"] if whole and (same_kind or kind in _VIDEO_KINDS) else []
    if kinds and same_kind:
        kinds += ["subtitle", "attachment"]
    elif kinds and ffmpeg.streams(probed, "subtitle"):
        warn(f"its subtitles are kept only in its own kind of file, not in {kind}.")

    def wanted(stream: Probed) -> bool:
        return same_kind if ffmpeg.is_cover(stream) else stream.get("codec_type") in kinds

    return [stream for stream in probed["streams"] if stream is first or wanted(stream)]


def _from_source(
    stack: ExitStack, source: AudioInfo, kind: str, whole: bool, relevelled: bool
) -> tuple[list[str], list[str]]:
    """Arguments that carry over all but the sound: those before the output's name, and after."""
    if source.container != "FFMPEG" or source.path is None:
        tags = {key.removesuffix("number"): text for key, text in source.tags.items()}
        return [word for tag in tags.items() for word in ("-metadata", "=".join(tag))], []
    probed, muxer = ffmpeg.probe(source.path), FFMPEG_MUXERS[kind][0]
    sound = ffmpeg.streams(probed, "audio")[0]
    copied = _copied_streams(probed, kind, is_same_kind(source, kind), whole)
    covers = [stream for stream in copied if muxer == "matroska" and ffmpeg.is_cover(stream)]
    copied = [stream for stream in copied if stream not in covers]
    unmoved = float(probed["format"].get("start_time", 0)) - ffmpeg.origin(probed)
    arguments = ["-itsoffset", f"{unmoved:.6f}", *ffmpeg.input_arguments(source.path)]
    arguments += ["-c", "copy", "-map_metadata", "1"]
    for index, stream in enumerate(copied):
        own = stream["index"]
        marks = "+".join(mark for mark, on in stream.get("disposition", {}).items() if on)
        arguments += ["-map", "0:a" if stream is sound else f"1:{own}"]
        arguments += [f"-map_metadata:s:{index}", f"1:s:{own}"]
        arguments += [f"-disposition:{index}", marks or "0"]
    arguments += _attached(stack, source.path, covers, len(copied))

    def stale(key: str) -> bool:
        of_the_old_sound = key.startswith(_STATISTICS) or key == "iTunSMPB"
        return key in _BRANDS or of_the_old_sound or (relevelled and loudness_tags.is_stale(key))

    arguments += _cleared("-metadata", probed["format"], stale)
    arguments += _cleared("-metadata:s:a:0", sound, stale)
    arguments += _mp4_flags(source.path) if muxer in _MP4_MUXERS else []
    if not whole:
        arguments += ["-map_chapters", "-1", "-metadata", "timecode="]
    return arguments, ffmpeg.clock_keeper(probed, 1) if len(copied) > 1 else []


def _shift(source: AudioInfo, target: Encoding) -> int:
    """Frames of silence to put before the sound, or if negative, frames to leave out."""
    if target.codec == "wmav2":  # It drops its first frame.
        return 512 if target.rate <= 16000 else 1024 if target.rate <= 22050 else 2048
    if FFMPEG_MUXERS[target.container][0] not in ("adts", "mpegts"):
        return 0
    # These cannot mark the encoder's delay. Where the source opens with one, the new replaces it.
    again = is_same_kind(source, target.container) and source.codec == target.codec
    return -_ENCODER_DELAYS[target.codec] * (again and source.rate == target.rate)


def _opus_offset(codec: str) -> float:
    """Before version 6, ffmpeg writes Opus into WebM early by the encoder's delay."""
    if codec != "opus":
        return 0
    banner = subprocess.run(["ffmpeg", "-version"], stdin=subprocess.DEVNULL, capture_output=True)
    return _OPUS_DELAY_SECONDS * bool(re.search(rb"libavformat +5\d\.", banner.stdout))


def _fail(partial: Path, log: IO[bytes], kind: str) -> NoReturn:
    errors = [m.text for m in ffmpeg.messages(log) if m.level in ("error", "fatal")]
    atomic.check_room(partial)
    cause = errors[0].rstrip(". ") if errors else "it stopped early"
    raise NeuroEKFError(f"ffmpeg could not write {kind} ({cause}). Choose another --format.")


@contextmanager
def encoding(
    partial: Path,
    source: AudioInfo,
    target: Encoding,
    names: layout.Names,
    whole: bool,
    relevelled: bool,
) -> Iterator[Callable[[np.ndarray], None]]:
    """Takes blocks from `pcm.quantise`. A video's picture is copied if the audio is `whole`."""
    kind, codec, shift = target.container, target.codec, _shift(source, target)
    if not ffmpeg.available():
        raise NeuroEKFError(f"writing {kind} needs ffmpeg. Install it, or write WAV.")
    muxer, floating = FFMPEG_MUXERS[kind][0], target.subtype in pcm.FLOATING
    arguments = ["-f", "f32le" if floating else "s32le", "-ar", str(target.rate)]
    arguments += ["-ac", str(source.channels)]
    if mask := layout.mask_of(names, source.channels):
        arguments += ["-channel_layout", hex(mask)]
    elif source.channels > 2:
        arguments += ["-guess_layout_max", "0"]
    offset = max(0, -shift) / target.rate or _opus_offset(codec)
    arguments += ["-itsoffset", f"{offset:.6f}", "-i", "pipe:0"]
    with ExitStack() as stack:
        carried, after = _from_source(stack, source, kind, whole, relevelled)
        arguments += [*carried, "-c:a:0", codec.replace("opus", "libopus")]
        if target.bitrate:
            arguments += ["-b:a:0", str(target.bitrate)]
        elif codec in ("alac", "flac") and target.subtype == "PCM_16":
            arguments += ["-sample_fmt:a:0", "s16p" if codec == "alac" else "s16"]
        if codec == "opus" and source.channels > 2:  # The default mixes up five and seven channels.
            arguments += ["-mapping_family:a:0", "1" if source.channels <= 8 else "255"]
        arguments += ["-write_id3v2", "1"] if muxer == "adts" and source.tags else []
        arguments += ["-fflags", "+bitexact", "-f", muxer, "-y", f"file:{partial.absolute()}"]
        process, log = stack.enter_context(ffmpeg.running(arguments + after, stdin=subprocess.PIPE))
        surplus = max(0, -shift)

        def write(block: np.ndarray) -> None:
            nonlocal surplus
            block, surplus = block[surplus:], max(0, surplus - len(block))
            try:
                process.stdin.write(pcm.encode(block, "FLOAT" if floating else "PCM_32"))
                process.stdin.flush()
            except OSError as error:
                if not pipes.is_closed(error):
                    raise
                process.wait()
                _fail(partial, log, kind)

        if shift > 0:
            write(np.zeros((shift, source.channels)))
        yield write
        if surplus:  # An encoder that is given nothing writes nothing.
            write(np.zeros((surplus + 1, source.channels)))
        process.stdin.close()
        # Old versions exit with 0 when the disk is full.
        if process.wait() or any("No space left" in m.text for m in ffmpeg.messages(log)):
            _fail(partial, log, kind)
