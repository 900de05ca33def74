"""Reading M4A, video and whatever else libsndfile cannot, through the user's ffmpeg."""

from __future__ import annotations

import json
import re
import shutil
import subprocess
import tempfile
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from neuroekf_cli.errors import NeuroEKFError, warn
from neuroekf_cli.io.audio import layout, pcm
from neuroekf_cli.io.audio.formats import AudioInfo

Probed = dict[str, Any]

# No playlists: a file must not be able to make ffmpeg open other files or the network.
_DEMUXERS = (
    "mov,matroska,avi,aac,asf,mpegts,mpeg,flv,ogg,mp3,flac,wav,w64,caf,aiff,amr,ac3,eac3,wv,ape"
)
_LOSSLESS = ("pcm_", "adpcm_", "alac", "flac", "wavpack", "ape", "truehd", "mlp", "wmalossless")
_INTERRUPTED = 255  # The status with which ffmpeg answers a signal.
_TAGS = ("title", "artist", "album", "comment", "date", "genre", "copyright", "track")
_SAMPLED_PACKETS = 500
_SLACK_SECONDS = 0.3  # Containers count an encoder's delay and padding in different ways.
_LOG_LINE = re.compile(r"(?:\[(\S+) @ [^\]]*\] )*\[(\w+)\] (.+)")
# Time stamps that start again, as in joined files, would have the later audio dropped.
_FORWARD_ONLY = r"asetpts=if(lt(PTS\,PREV_OUTPTS-0.5/TB)\,PREV_OUTPTS+NB_SAMPLES\,PTS)"

# ffmpeg starts its filters anew when the rate or the layout changes, but does not say so.
_MARK = "31415926"
_MARK_EACH_START = rf"asetpts=PTS+0*if(N\,0\,print({_MARK}))"


class Track(NamedTuple):
    info: AudioInfo
    lead: int = 0  # Frames by which the sound begins after the picture.
    seconds: float = 0  # Its length, if the container states one.
    probed: Probed | None = None


class Message(NamedTuple):
    origin: str | None
    level: str
    text: str


def available() -> bool:
    return bool(shutil.which("ffmpeg") and shutil.which("ffprobe"))


def input_arguments(path: Path) -> list[str]:
    return ["-format_whitelist", _DEMUXERS, "-i", f"file:{path.absolute()}"]


def probe(path: Path, *asked: str) -> Probed:
    command = ["ffprobe", "-v", "quiet", "-of", "json", *input_arguments(path)]
    command += asked or ("-show_streams", "-show_format")
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True)
    try:
        return json.loads(done.stdout.decode(errors="replace") or "{}")
    except ValueError:
        raise NeuroEKFError("ffprobe stopped while reading it. Try again.") from None


def streams(probed: Probed, kind: str) -> list[Probed]:
    return [stream for stream in probed.get("streams", ()) if stream.get("codec_type") == kind]


def is_cover(stream: Probed) -> bool:
    return bool(stream.get("disposition", {}).get("attached_pic"))


def has_picture(probed: Probed) -> bool:
    return not all(map(is_cover, streams(probed, "video")))


def origin(probed: Probed) -> float:
    """When the file begins. Matroska counts in an encoder's delay, which the decoder drops."""
    start = float(probed["format"].get("start_time", 0))
    return max(0, start) if "matroska" in probed["format"].get("format_name", "") else start


def clock_keeper(probed: Probed, index: int) -> list[str]:
    """A further output, since ffmpeg sets a transport stream's clock by the streams in use."""
    if probed.get("format", {}).get("format_name") not in ("mpegts", "mpeg"):
        return []
    maps = ["-map", f"{index}:a:0", "-map", f"{index}:v?"]
    return [*maps, "-c", "copy", "-f", "null", "-"] if has_picture(probed) else []


def _subtype(track: Probed) -> str:
    """What holds the track's depth. Compressed tracks state it under one key, PCM under another."""
    if track.get("codec_name", "").startswith("pcm_f"):
        return "FLOAT"
    bits = max(int(track.get(key, 0)) for key in ("bits_per_raw_sample", "bits_per_sample"))
    return "PCM_32" if bits > 24 else "PCM_24" if bits > 16 else "PCM_16"


def _opening(path: Path) -> tuple[float | None, int | None]:
    """When the first decoded sample sounds, and the bit rate of the first packets."""
    entries = "packet=size,pts_time:frame=best_effort_timestamp_time"
    window = ("-select_streams", "a:0", "-read_intervals", f"%+#{_SAMPLED_PACKETS}")
    items = probe(path, *window, "-show_entries", entries).get("packets_and_frames", ())
    starts = [float(i[key]) for i in items if (key := "best_effort_timestamp_time") in i]
    packets = [item for item in items if "size" in item]
    span = starts[-1] - starts[0] if starts else 0
    bits = 8 * sum(int(packet["size"]) for packet in packets[1:])
    return starts[0] if starts else None, round(bits / span) if span > 0 else None


def _stated_seconds(probed: Probed, track: Probed) -> float:
    container = probed["format"].get("format_name", "").partition(",")[0]
    if ends := re.fullmatch(r"(\d+):(\d+):(\d+\.\d+)", track.get("tags", {}).get("DURATION", "")):
        end = 3600 * int(ends[1]) + 60 * int(ends[2]) + float(ends[3])
        return (end - float(track.get("start_time", 0))) * (container == "matroska")
    alone = container in ("asf", "matroska") and len(probed["streams"]) == 1
    if container == "avi":  # Its duration is guessed from the file's size.
        return float(int(track.get("nb_frames", 0)) * Fraction(track.get("time_base", 0)))
    if container in ("mov", "wv", "ape", "caf") or alone:
        return float(track.get("duration", 0))
    return 0


def describe(name: str, path: Path) -> Track | None:
    """The first audio track, or None if ffmpeg finds none."""
    probed = probe(path)
    tracks = streams(probed, "audio")
    if not tracks and streams(probed, "video"):
        raise NeuroEKFError("this video has no audio track. Export it again with its sound.")
    if not tracks or not tracks[0].get("channels") or not int(tracks[0].get("sample_rate", 0)):
        return None
    if len(tracks) > 1:
        warn(f"{name}: it has {len(tracks)} audio tracks, and only the first is processed.")
    track, whole = tracks[0], probed["format"]
    rate, channels, codec = (
        int(track["sample_rate"]),
        track["channels"],
        track.get("codec_name", ""),
    )
    stored = (track if whole.get("format_name") == "ogg" else whole).get("tags", {})
    found = {key.lower(): value for key, value in stored.items()}
    tags = {key.replace("track", "tracknumber"): found[key] for key in _TAGS if key in found}
    lossy, accompanied = not codec.startswith(_LOSSLESS), has_picture(probed) or len(tracks) > 1
    stated = None if whole.get("format_name") in ("aac", "mpegts") else track.get("bit_rate")
    start, measured = _opening(path) if accompanied or (lossy and not stated) else (None, None)
    late = start - origin(probed) if accompanied and start else 0
    mask = layout.mask_of(layout.from_ffmpeg(track.get("channel_layout", "")), channels)
    info = AudioInfo(
        rate,
        channels,
        "FFMPEG",
        _subtype(track),
        round(float(whole.get("duration", 0)) * rate) or None,
        tags,
        channel_mask=mask if channels > 2 else None,
        codec=codec,
        bitrate=(int(stated) if stated else measured) if lossy else None,
    )
    lead = min(max(0, round(late * rate)), info.frames or 0)
    return Track(info, lead, _stated_seconds(probed, track), probed)


@contextmanager
def running(arguments: list[str], **pipes: Any) -> Iterator[tuple[Any, IO[bytes]]]:
    with tempfile.TemporaryFile() as log:
        command = ["ffmpeg", "-v", "level+info", "-hide_banner", "-nostats", "-nostdin", *arguments]
        process = subprocess.Popen(command, stderr=log, **pipes)
        try:
            yield process, log
        finally:
            process.kill()
            with suppress(OSError):
                process.__exit__(None, None, None)


def messages(log: IO[bytes]) -> Iterator[Message]:
    log.seek(0)
    for line in log:
        if match := _LOG_LINE.match(line[:300].decode(errors="replace").strip()):
            yield Message(*match.groups())


def _complaint(log: IO[bytes], probed: Probed) -> str:
    unrelated = {"null", "NULL", *(stream.get("codec_name") for stream in streams(probed, "video"))}
    for origin, level, text in messages(log):
        telling = level == "warning" and re.search("corrupt|New audio stream|duplicated", text)
        if origin not in unrelated and (level in ("error", "fatal") or telling):
            return text.rstrip(". ")
    return ""


def decode(
    name: str, path: Path, track: Track, quiet: bool = False
) -> Generator[np.ndarray, None, None]:
    """On the container's clock, so that a video stays in sync: gaps are filled with silence."""
    info, probed, frames = track.info, track.probed or {}, 0
    size = pcm.block_frames(info.channels)
    for at in range(0, track.lead, size):
        yield np.zeros((min(size, track.lead - at), info.channels))
    filters = [_MARK_EACH_START, _FORWARD_ONLY, f"aresample={info.rate}:async=1"]
    if mask := info.channel_mask or {1: 4, 2: 3}.get(info.channels):
        filters.append(f"aformat=channel_layouts={mask:#x}")
    arguments = [*input_arguments(path), "-map", "0:a:0", "-af", ",".join(filters)]
    arguments += ["-f", "f32le", "pipe:1", *clock_keeper(probed, 0)]
    with running(arguments, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as (process, log):
        for block in pcm.blocks(process.stdout, "FLOAT", info.channels):
            frames += len(block)
            yield block
        status, seconds = process.wait(), frames / info.rate
        if status < 0 or status == _INTERRUPTED:
            raise NeuroEKFError("ffmpeg was killed while reading it. Try again.")
        complaint = _complaint(log, probed)
        changed = sum(message.text.startswith(_MARK) for message in messages(log)) > 1
    if status:
        raise NeuroEKFError(
            f"only its first {seconds:.2f} s could be read ({complaint or 'ffmpeg stopped'}). "
            "Copy it again from its source."
        )
    if changed:
        warn(
            f"{name}: its rate or its channels change part-way. "
            f"All of it was brought to {info.rate} Hz and {info.channels} channels."
        )
    if seconds < track.seconds - (0.01 if info.codec.startswith("pcm") else _SLACK_SECONDS):
        warn(f"{name}: it is cut off or damaged. {seconds:.2f} of {track.seconds:.2f} s were read.")
    elif complaint and not quiet:
        warn(f"{name}: it is damaged ({complaint}). {seconds:.2f} s could be read, and were kept.")
