"""What a compressed recording or a video holds, and whether all of it could be read."""

from __future__ import annotations

import io
import re
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import partial
from itertools import count, islice, pairwise, takewhile
from pathlib import Path
from typing import IO, Any

import av
import numpy as np
import soundfile as sf
from av.container import InputContainer
from av.stream import Disposition

from neuroekf_cli.errors import NeuroEKFError, flag, warn
from neuroekf_cli.io.audio import covers, demuxing, formats, framing, id3, layout, parts, pcm, tags
from neuroekf_cli.io.audio.decoding import Decoder
from neuroekf_cli.io.audio.formats import AudioInfo, Chapter, Picture
from neuroekf_cli.io.audio.wav_metadata import INFO_NAMES

Log = list[tuple[int, str, str]]
_LOSSLESS = ("pcm_", "adpcm_", "alac", "flac", "wavpack", "ape", "truehd", "mlp", "wmalossless")
# FFmpeg takes NMS ADPCM in a WAV for AMR, and distorts G.721 and G.723.
_MISREAD = ("amr_nb", "adpcm_g726", "adpcm_g726le")
_SAMPLED_PACKETS = 5000
_SLACK_SECONDS = 0.3  # Containers count an encoder's delay and padding in different ways.


def _open(stack: ExitStack, path: Path, span: range | None) -> tuple[InputContainer, Log]:
    try:
        with av.logging.Capture() as log:
            return stack.enter_context(demuxing.open_file(path, span)), log
    except av.FFmpegError:
        if any("moov atom not found" in text for _, _, text in log):
            raise NeuroEKFError(
                "it has no readable audio track. If the recording or its copy broke off, the "
                "index at its end is missing. Copy it again from its source."
            ) from None
        raise NeuroEKFError(
            "it is not audio in a known format. Convert it to WAV or FLAC."
        ) from None


def spans(path: Path, stored: IO[bytes]) -> list[range]:
    """The bytes of each recording that the file was joined from."""
    with ExitStack() as stack:
        file, log = _open(stack, path, None)
        if any("duplicated MOOV" in text for _, _, text in log):
            starts = [at - 4 for at in parts.recurring(stored, rb"ftyp(?<=\0\0\0.ftyp)")]
            return parts.split(stored, starts)
        opening = framing.OPENINGS.get(kind := demuxing.kind(file))
    starts = parts.recurring(stored, opening) if opening else []
    if kind == "ogg" and starts:
        starts = framing.ogg_links(stored, starts)
    if kind == "mp3" and starts:  # A tag before a length header belongs with it.
        tagged = parts.recurring(stored, rb"ID3[\x02-\x04]\0\0")
        pairs = pairwise([0, *starts])
        starts = [max((at for at in tagged if old < at < new), default=new) for old, new in pairs]
    return parts.split(stored, starts)


def _choose(name: str, file: InputContainer, asked: Sequence[int]) -> list[int]:
    tracks = dict(enumerate(file.streams.audio, 1))
    usable = [
        n
        for n, s in tracks.items()
        if s.codec_context and s.codec_context.channels and s.codec_context.rate
    ]
    if not tracks and demuxing.has_video(file):
        raise NeuroEKFError("this video has no audio track. Export it again with its sound.")
    if not usable:
        raise NeuroEKFError("it has no readable audio track. Convert it to WAV or FLAC.")

    def described(number: int) -> str:
        track = tracks[number]
        form = (
            [demuxing.codec(track), track.codec_context.layout.name]
            if number in usable
            else ["unreadable"]
        )
        words = (*form, track.language or "und", *track.metadata.get("title", "").splitlines())
        return f"{number} ({', '.join(word for word in words if word != 'und')})"

    listing = ", ".join(map(described, tracks))
    if wrong := [number for number in asked if number not in usable]:
        raise NeuroEKFError(
            f"it has no readable track {wrong[0]}. Choose {flag('track')} from {listing}."
        )
    default = max(usable, key=lambda n: bool(tracks[n].disposition & Disposition.default))
    if not asked and len(usable) > 1:
        warn(
            f"{name}: it has {len(tracks)} audio tracks, and only track {default} is processed. "
            f"{flag('track')} chooses from {listing}."
        )
    return list(dict.fromkeys(asked)) or [default]


def _stated_seconds(file: InputContainer, stream: Any) -> float:
    """The track's length, where that is more than a guess from what is there."""
    kind, alone = demuxing.kind(file), len(file.streams) == 1
    if kind == "avi":
        return float(stream.frames * stream.time_base)
    if ends := re.fullmatch(r"(\d+):(\d+):(\d+\.\d+)", stream.metadata.get("DURATION", "")):
        end = 3600 * int(ends[1]) + 60 * int(ends[2]) + float(ends[3])
        return (end - float((stream.start_time or 0) * stream.time_base)) * (kind == "matroska")
    if kind in ("asf", "matroska"):
        return alone * ((file.duration or 0) - max(0, file.start_time or 0)) / av.time_base
    counted = kind in ("mov", "wv", "ape", "caf", "aiff", "au", "w64", "flac", "mp3")
    return float((stream.duration or 0) * stream.time_base) * counted


def _measured(file: InputContainer, stream: Any, limit: int | None) -> tuple[float, int | None]:
    """The seconds and the bit rate of the first packets."""
    ticks = size = 0
    with suppress(av.FFmpegError):  # The decoder will meet it too, and tell.
        for packet in islice(demuxing.packets(file, [stream]), limit):
            ticks, size = ticks + (packet.duration or 0), size + packet.size
    seconds = float(ticks * stream.time_base)
    return seconds, round(8 * size / seconds) if seconds > 0 else None


def _chapter(found: Any) -> Chapter:
    start, end = (max(0, float(found[key] * (found["time_base"] or 0))) for key in ("start", "end"))
    return Chapter(start, max(start, end), demuxing.printable(found["metadata"].get("title", "")))


def _picture(file: InputContainer) -> Picture | None:
    for stream in demuxing.pictures(file):
        codec = stream.codec_context
        size = (codec.width, codec.height) if codec else (0, 0)
        time_code = stream.metadata.get("timecode") or file.metadata.get("timecode")
        return Picture(demuxing.frame_rate(stream), size, time_code)
    return None


def _describe(file: InputContainer, number: int, guessed: bool) -> AudioInfo:
    """This uses up the file's packets."""
    stream, kind = file.streams.audio[number - 1], demuxing.kind(file)
    codec, rate, header = (
        demuxing.codec(stream),
        stream.codec_context.rate,
        stream.codec_context.extradata,
    )
    if codec == "opus" and header:  # It decodes at 48 kHz, and notes the recording's own rate.
        rate = formats.nearest_rate(codec, int.from_bytes(header[12:16], "little") or rate)
    bits = (
        24
        if codec.startswith(_LOSSLESS)
        and stream.codec_context.format
        and stream.codec_context.format.bits > 16
        else 16
    )
    subtype = f"ALAC_{bits}" if (kind, codec) == ("caf", "alac") else f"PCM_{bits}"
    found = (stream if kind == "ogg" else file).metadata
    found = {key.lower(): text for key, text in found.items()}
    pictures = covers.read(file)
    seconds, bitrate = (file.duration or 0) / av.time_base, None
    if guessed and codec.startswith("adpcm_"):
        seconds = _measured(file, stream, None)[0]
    elif not codec.startswith(_LOSSLESS):
        bitrate = None if guessed or kind == "mpegts" else stream.codec_context.bit_rate
        if not bitrate:
            counted, bitrate = _measured(file, stream, None if guessed else _SAMPLED_PACKETS)
            seconds = counted if guessed else seconds
    nameless = found.get(tags.CHANNEL_MASK.lower()) == "0x0"
    nameless |= codec == "aac" and stream.codec_context.layout.name in layout.EQUAL_IN_AAC.values()
    return AudioInfo(
        rate,
        stream.codec_context.channels,
        "FFMPEG" if demuxing.has_video(file) else formats.CONTAINERS.get(kind, "FFMPEG"),
        formats.SUBTYPES.get(codec, subtype),
        max(0, round(seconds * rate)) or None,
        {key: demuxing.printable(found[key]) for key in INFO_NAMES if found.get(key)},
        channel_mask=None if nameless else layout.mask_of(demuxing.names(stream.codec_context)),
        codec=codec,
        bitrate=bitrate,
        chapters=tuple(map(_chapter, file.chapters())),
        covers=pictures,
        picture=_picture(file),
        tracks=(number,),
        track_channels=(stream.codec_context.channels,),
    )


def _fault(kind: str, path: Path, span: range, decoder: Decoder, stated: float) -> str:
    seconds = (decoder.frames - decoder.lead) / decoder.info.rate
    linear = decoder.info.codec.startswith("pcm")
    slack = 0.01 if linear or kind == "flac" else _SLACK_SECONDS
    with path.open("rb") as file:
        if framing.hides_audio(kind, file, span[decoder.reach :]):
            raise NeuroEKFError(
                f"its header covers only the first {seconds:.2f} s of its audio. "
                "Export it again, or import it into an editor as raw audio."
            )
        if seconds < stated - slack:
            return f"it is cut off or damaged. {seconds:.2f} of {stated:.2f} s were read."
        if framing.is_cut_off(kind, file, span):
            return f"it is cut off. The first {seconds:.2f} s were read."
    if kind in ("mp3", "flac") and 0 < stated < seconds - slack:
        return f"its header covers only {stated:.2f} s of its audio. {seconds:.2f} s were read."
    # A WAV's header was checked before. libsndfile counts an AIFF's pad byte as part of a frame.
    if decoder.complaint and kind != "wav" and not (kind == "aiff" and linear):
        return f"it is damaged ({decoder.complaint}). {seconds:.2f} s could be read."
    return ""


def _by_libsndfile(stack: ExitStack, path: Path, span: range) -> Iterator[np.ndarray]:
    with path.open("rb") as stored:
        stored.seek(span.start)
        file = stack.enter_context(sf.SoundFile(io.BytesIO(stored.read(len(span)))))
    read = partial(file.read, pcm.block_frames(file.channels), always_2d=True)
    return takewhile(len, (read() for _ in count()))


def _open_track(stack: ExitStack, name: str, path: Path, span: range, number: int) -> parts.Opened:
    with ExitStack() as briefly:
        file, log = _open(briefly, path, span)
        guessed = any("Estimating duration" in text for _, _, text in log)
        kind, codec = demuxing.kind(file), demuxing.codec(file.streams.audio[number - 1])
        # Writers disagree on what these count when the audio is compressed.
        guessed |= kind in ("aiff", "w64") and not codec.startswith("pcm")
        info = _describe(file, number, guessed)
    if kind in ("mp3", "aac", "aiff"):
        info = replace(info, tags=info.tags | id3.comment(replace(info, path=path)))
    if kind in ("wav", "au") and codec in _MISREAD:
        with suppress(sf.SoundFileError):
            return replace(info, frames=None, bitrate=None), _by_libsndfile(stack, path, span)
    if info.container == "AIFF" and not info.chapters:
        info = replace(info, chapters=tags.aiff_markers(path, info.rate))
    if (info.container, info.codec) == ("OGG", "vorbis") and info.channels <= 2:
        with path.open("rb") as stored, suppress(sf.SoundFileError):
            if framing.is_single_page(stored, span):
                return info, _by_libsndfile(stack, path, span)

    def blocks() -> Generator[np.ndarray, None, None]:
        with ExitStack() as own:
            file, log = _open(own, path, span)
            stream, kind = file.streams.audio[number - 1], demuxing.kind(file)
            decoder, stated = Decoder(file, stream, info), _stated_seconds(file, stream)
            if kind in ("matroska", "ogg", "mpegts", "asf"):  # Opening these reads ahead.
                decoder.note(line for line in log if line[1] == file.format.name)
            synced = info.has_video or len(file.streams.audio) > 1
            yield from decoder.blocks(float(demuxing.origin(file)) if synced else None)
        if decoder.changed:
            parts.warn_of_change(name, info)
        if fault := _fault(kind, path, span, decoder, 0 if guessed else stated):
            warn(f"{name}: {fault}")

    return info, stack.enter_context(closing(blocks()))


def open_part(
    stack: ExitStack, name: str, path: Path, span: range, tracks: Sequence[int]
) -> parts.Opened:
    with ExitStack() as briefly:
        numbers = _choose(name, _open(briefly, path, span)[0], tracks)
    return parts.side_by_side([_open_track(stack, name, path, span, n) for n in numbers])
