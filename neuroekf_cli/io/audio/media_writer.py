"""Encoding through PyAV, into an audio file or into a copy of the source's video."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.container import InputContainer, OutputContainer

from neuroekf_cli.errors import NeuroEKFError, flag
from neuroekf_cli.io.audio import demuxing, formats, layout, pcm, remuxing, stream_copy, tags
from neuroekf_cli.io.audio.edit import Edit
from neuroekf_cli.io.audio.formats import MP4_MUXERS, Chapter, Encoding, is_same_kind

_ENCODERS = {"opus": "libopus", "mp3": "libmp3lame"}
_ENCODER_DELAYS = {"aac": 1024, "ac3": 256, "eac3": 256}
_LAME_DELAY = 1105
_MP3_KILOBITS = (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320)


def _shift(edit: Edit) -> int:
    """Frames of silence to put before the sound, or if negative, frames to leave out."""
    source, target = edit.source, edit.target
    if target.codec == "wmav2":  # It drops its first frame.
        return 512 if target.rate <= 16000 else 1024 if target.rate <= 22050 else 2048
    # These cannot mark the encoder's delay. Where the source opens with one, the new replaces it.
    again = is_same_kind(source, target.container) and source.codec == target.codec
    unmarked = target.muxer in ("adts", "mpegts", "flv") and again and source.rate == target.rate
    return -_ENCODER_DELAYS[target.codec] if unmarked and edit.whole else 0


def _add_encoder(
    output: OutputContainer, target: Encoding, channels: int, names: layout.Names, share: float
) -> Any:
    codec, options, bitrate = target.codec, {}, round((target.bitrate or 0) * share)
    described = "+".join(names) or {1: "mono", 2: "stereo"}.get(channels, f"{channels} channels")
    if codec == "aac" and not names:
        described = layout.EQUAL_IN_AAC.get(channels, described)
    if codec == "opus" and channels > 2:  # The default mixes up five and seven channels.
        options["mapping_family"] = "1" if names else "255"
    if codec == "mp3" and all(abs(1000 * usual / bitrate - 1) > 0.02 for usual in _MP3_KILOBITS):
        options["abr"] = "1"
    stream: Any = output.add_stream(_ENCODERS.get(codec, codec), target.rate, options)
    encoder = stream.codec_context
    encoder.layout, encoder.bit_rate, encoder.thread_count = described, bitrate, 1
    if codec in ("flac", "alac"):
        depth = "s16" if target.subtype.endswith("16") else "s32"
        encoder.format = f"{depth}p" if codec == "alac" else depth
    elif codec in _ENCODERS:  # Their default is integers, which would clip.
        encoder.format = "fltp" if codec == "mp3" else "flt"
    return stream


def _encoded(stream: Any, frame: av.AudioFrame | None) -> list[av.Packet]:
    packets = stream.encode(frame)
    # FFmpeg 9 spreads LAME's delay over the first packets, and its muxer notes only the first's.
    if packets and demuxing.codec(stream) == "mp3" and packets[0].pts == -_LAME_DELAY:
        skip = packets[0].get_sidedata("skip_samples")
        if skip:
            skip.update(_LAME_DELAY.to_bytes(4, "little") + bytes(skip)[4:])
            packets[0].set_sidedata(skip)
    return packets


def _set_chapters(output: OutputContainer, chapters: list[Chapter]) -> None:
    if output.format.name in MP4_MUXERS and chapters and chapters[0].start >= 0.001:
        chapters = [Chapter(0, chapters[0].start, ""), *chapters]  # The first would move to 0.

    def stored(number: int, chapter: Chapter) -> Any:
        times = {"start": round(1000 * chapter.start), "end": round(1000 * chapter.end)}
        title = {"title": chapter.title}
        return {"id": number, **times, "time_base": Fraction(1, 1000), "metadata": title}

    output.set_chapters([stored(*entry) for entry in enumerate(chapters, 1)])


def _options(edit: Edit, opened: bool, keyed: bool) -> dict[str, str]:
    """Keep the index before the data, and QuickTime's keyed tags, if the source has them."""
    options, source = dict(stream_copy.OPTIONS), edit.source
    if edit.target.muxer == "mp3":  # mutagen writes the tag.
        options["id3v2_version"] = "0"
    if edit.target.muxer in MP4_MUXERS:  # Or lengths and offsets are rounded to milliseconds.
        options["movie_timescale"] = str(edit.target.rate)
    if edit.target.muxer in MP4_MUXERS and opened and source.path:
        with source.path.open("rb") as file:
            fast = b"moov" in file.read(4096).partition(b"mdat")[0]
        flags = {"+faststart": fast, "+use_metadata_tags": keyed}
        options["movflags"] = "".join(name for name, wanted in flags.items() if wanted) or "0"
    return options


def _add_streams(
    name: Path, output: OutputContainer, file: InputContainer | None, edit: Edit, alone: bool
) -> tuple[list[tuple[Any, list[int]]], remuxing.Copier | None]:
    """Each encoder with its channels, and the other streams, all in the source's order."""
    source, target, encoders = edit.source, edit.target, []
    counts = target.track_channels or (source.channels,)
    old: list[Any] = [file.streams.audio[number - 1] for number in source.tracks] if file else []

    def add(place: int) -> None:
        count, first = counts[place], sum(counts[:place])
        split = old and target.track_channels
        mask = (
            layout.mask_of(demuxing.names(old[place].codec_context))
            if split
            else source.channel_mask
        )
        names, order = layout.arrange(name, mask, count, target.container, target.codec)
        stream = _add_encoder(output, target, count, names, count / source.channels)
        if old and target.container in formats.MEDIA and source.container == "FFMPEG":
            remuxing.label(stream, old[place], edit, new_sound=True)
        encoders.append((stream, [first + channel for channel in order]))

    accompanied = target.container in formats.VIDEO or is_same_kind(source, target.container)
    if alone or not (file and old and accompanied and edit.whole):
        for place in range(len(counts)):
            add(place)
        return encoders, None
    copier, places = remuxing.Copier(file, output, edit), [stream.index for stream in old]
    for stream in file.streams:
        if stream.index not in places:
            copier.add(stream)
        elif places.index(stream.index) < len(counts):  # The others were mixed into the first.
            add(places.index(stream.index))
    return encoders, copier


def _attach_covers(output: OutputContainer, file: InputContainer | None, edit: Edit) -> None:
    old = [s.metadata for s in file.streams.video if demuxing.is_cover(s)] if file else []
    for number, cover in enumerate(edit.source.covers):
        suffix = cover.mime.partition("/")[2].replace("jpeg", "jpg")
        found = {"filename": f"cover{number or ''}.{suffix}", "mimetype": cover.mime}
        found |= old[number] if number < len(old) and "filename" in old[number] else {}
        output.add_attachment(found["filename"], found["mimetype"], cover.data)


@contextmanager
def _explained(target: Encoding) -> Iterator[None]:
    try:
        with av.logging.Capture() as log:
            yield
    except (av.FFmpegError, ValueError) as error:
        if isinstance(error, OSError | NeuroEKFError):
            raise
        text = log[-1][2] if log else str(getattr(error, "strerror", error))
        cause = " ".join(text.split()).partition(". ")[0].rstrip(".")
        raise NeuroEKFError(
            f"cannot write {target.container} ({cause}). Choose another {flag('format')}."
        ) from None


@contextmanager
def encoding(
    name: Path, partial: Path, edit: Edit, lost: list[str], alone: bool
) -> Iterator[Callable[[np.ndarray], None]]:
    """Takes blocks from `pcm.quantise`. Adds to `lost` what the format has no place for."""
    source, target, shift = edit.source, edit.target, _shift(edit)
    muxer, position = target.muxer, max(0, -shift)
    surplus = position
    with ExitStack() as stack:
        with _explained(target):
            file, found = None, source.tags
            if source.container in ("FFMPEG", "CAF") and source.path and source.path.exists():
                file = stack.enter_context(demuxing.open_file(source.path))
                found = {key: text for key, text in file.metadata.items() if edit.keeps(key)}
            if muxer == "webm" and file and is_same_kind(source, "webm"):
                # Chrome records H.264 under this name, which only Matroska's muxer takes.
                strict = all(stream_copy.is_held(muxer, picture) for picture in file.streams.video)
                muxer = muxer if strict else "matroska"
            movie = muxer in MP4_MUXERS and target.container in formats.VIDEO
            keyed = movie and any(key.startswith("com.") for key in found)
            url, options = f"file:{partial.absolute()}", _options(edit, bool(file), keyed)
            output = stack.enter_context(av.open(url, "w", muxer, container_options=options))
            if muxer not in ("flac", "ogg"):
                output.metadata.update(t for t in found.items() if edit.whole or t[0] != "timecode")
            encoders, copier = _add_streams(name, output, file, edit, alone)
            if muxer == "matroska":
                _attach_covers(output, file, edit)
            if muxer == "asf":  # Its header keeps its size, so it needs all of them now.
                _set_chapters(output, edit.markers())
            output.start_encoding()
        lead = max(0, shift) if copier else 0  # That silence comes before the picture begins.

        def write(block: np.ndarray) -> None:
            nonlocal position, surplus
            block, surplus = block[surplus:], max(0, surplus - len(block))
            form = "dbl" if target.subtype in (*pcm.FLOATING, *pcm.LOSSY) else "s32"
            with _explained(target):
                for at in range(0, len(block), target.rate // 2):
                    piece = block[at : at + target.rate // 2]
                    if copier:
                        copier.copy_until((position + len(piece)) / target.rate)
                    for stream, channels in encoders:
                        samples = piece[:, channels].astype(float if form == "dbl" else np.int32)
                        frame = av.AudioFrame.from_ndarray(
                            samples.reshape(1, -1), form, stream.codec_context.layout
                        )
                        frame.rate, frame.time_base = target.rate, Fraction(1, target.rate)
                        frame.pts = position - lead
                        output.mux(_encoded(stream, frame))
                    position += len(piece)

        write(np.zeros((max(0, shift), source.channels)))
        yield write
        if position <= max(0, -shift):  # An encoder that is given nothing writes nothing.
            write(np.zeros((surplus + 1, source.channels)))
        with _explained(target):
            for stream, _ in encoders:
                output.mux(_encoded(stream, None))
            if copier:
                copier.finish()
                lost += copier.lost
            if muxer in (*MP4_MUXERS, "matroska", "webm", "asf"):
                _set_chapters(output, edit.markers() if muxer == "asf" else edit.chapters())
            output.close()
    if keyed:  # mutagen knows only the tags of iTunes, which have the same place.
        if source.covers:
            lost.append("cover")
    elif not alone:
        lost += tags.write(partial, edit)
