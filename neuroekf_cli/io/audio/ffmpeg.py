"""M4A, video and whatever else libsndfile cannot handle, through the user's ffmpeg."""

from __future__ import annotations

import json
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from neuroekf_cli.errors import NeuroEKFError, warn
from neuroekf_cli.io.audio.formats import FFMPEG_MUXERS, AudioInfo, Encoding, extension

# No playlists: a file must not be able to make ffmpeg open other files or the network.
_DEMUXERS = "mov,matroska,avi,aac,asf,mpegts,mpeg,flv,ogg,mp3,flac,wav,w64,caf,aiff,amr,ac3,wv,ape"
_VIDEO_KINDS = ("mp4", "m4v", "3gp", "mov", "mkv", "webm", "avi", "mts")
_PCM_KINDS = ("s16", "s24", "s32", "f32", "f64")
_KEPT_CODECS = (
    "alac",
    "flac",
    *(f"pcm_{kind}{end}" for kind in _PCM_KINDS for end in ("le", "be")),
)
_INTERRUPTED = 255  # The status with which ffmpeg answers a signal.
_TAGS = ("title", "artist", "album", "comment", "date", "genre", "copyright")


def available() -> bool:
    return bool(shutil.which("ffmpeg") and shutil.which("ffprobe"))


def _input(path: Path) -> list[str]:
    return ["-format_whitelist", _DEMUXERS, "-i", f"file:{path.absolute()}"]


def _probe(path: Path) -> dict[str, Any]:
    command = ["ffprobe", "-v", "quiet", "-of", "json", "-show_streams", "-show_format"]
    done = subprocess.run([*command, *_input(path)], stdin=subprocess.DEVNULL, capture_output=True)
    return json.loads(done.stdout.decode(errors="replace") or "{}")


def _streams(probed: dict[str, Any], kind: str) -> list[dict[str, Any]]:
    return [stream for stream in probed.get("streams", ()) if stream.get("codec_type") == kind]


def _subtype(track: dict[str, Any]) -> str:
    """What holds the track's depth. Compressed tracks state it under one key, PCM under another."""
    if track.get("codec_name", "").startswith("pcm_f"):
        return "FLOAT"
    bits = max(int(track.get(key, 0)) for key in ("bits_per_raw_sample", "bits_per_sample"))
    return "PCM_32" if bits > 24 else "PCM_24" if bits > 16 else "PCM_16"


def describe(path: Path) -> AudioInfo | None:
    """The first audio track, or None if ffmpeg finds none."""
    probed = _probe(path)
    tracks = _streams(probed, "audio")
    if not tracks and _streams(probed, "video"):
        raise NeuroEKFError("this video has no audio track. Export it again with its sound.")
    if not tracks or not tracks[0].get("channels") or not int(tracks[0].get("sample_rate", 0)):
        return None
    if len(tracks) > 1:
        warn(f"{path}: it has {len(tracks)} audio tracks, and only the first is processed.")
    track, whole = tracks[0], probed.get("format", {})
    rate, seconds = int(track["sample_rate"]), float(whole.get("duration", 0))
    found = {key.lower(): value for key, value in whole.get("tags", {}).items()}
    tags = {key: found[key] for key in _TAGS if key in found}
    frames = round(seconds * rate) or None
    return AudioInfo(rate, track["channels"], "FFMPEG", _subtype(track), frames, tags, path=path)


@contextmanager
def _running(arguments: list[str], **pipes: Any) -> Iterator[tuple[Any, IO[bytes]]]:
    with tempfile.TemporaryFile() as log:
        command = ["ffmpeg", "-v", "error", "-nostdin", *arguments]
        process = subprocess.Popen(command, stderr=log, **pipes)
        try:
            yield process, log
        finally:
            process.kill()
            with suppress(OSError):
                process.__exit__(None, None, None)


def _first_line(log: IO[bytes]) -> str:
    log.seek(0)
    return log.readline(300).decode(errors="replace").strip()


@contextmanager
def decoding(path: Path) -> Iterator[IO[bytes]]:
    """The first audio track as f32le, on the container's clock so that video stays in sync."""
    timing = ["-af", "aresample=async=1:first_pts=0"]
    arguments = [*_input(path), "-map", "0:a:0", *timing, "-f", "f32le", "pipe:1"]
    with _running(arguments, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as (process, log):
        yield process.stdout
        if process.stdout.read(1):  # The caller wanted only the start.
            return
        if process.wait() < 0 or process.returncode == _INTERRUPTED:
            raise NeuroEKFError(f"{path}: ffmpeg was killed while reading it. Try again.")
        if complaint := _first_line(log):
            warn(f"{path}: it is damaged ({complaint}). What could be read was kept.")


def _from_source(source: AudioInfo, kind: str, whole: bool) -> tuple[list[str], dict[str, Any]]:
    """Arguments that carry over all but the first audio track, and that track's description."""
    if source.container != "FFMPEG" or source.path is None:
        return [a for tag in source.tags.items() for a in ("-metadata", "=".join(tag))], {}
    probed, same_kind = _probe(source.path), extension(source.path) == kind
    track = _streams(probed, "audio")[0]
    arguments = _input(source.path)
    if whole and (same_kind or kind in _VIDEO_KINDS):
        arguments += ["-map", "1:v?", "-map", "0:a", "-map", "1:a", "-map", "-1:a:0"]
        arguments += ["-map", "1:s?", "-map", "1:t?"] if same_kind else []
    else:
        arguments += ["-map", "0:a", "-map_chapters", "-1"]
    arguments += ["-c", "copy", "-map_metadata", "1", "-map_metadata:s:a:0", "1:s:a:0"]
    return arguments, track if same_kind else {}


@contextmanager
def encoding(
    partial: Path, source: AudioInfo, target: Encoding, whole: bool
) -> Iterator[IO[bytes]]:
    """A pipe that takes f32le. A video's picture is copied if the audio is `whole`."""
    if not available():
        raise NeuroEKFError(f"writing {target.container} needs ffmpeg. Install it, or write WAV.")
    muxer, codec = FFMPEG_MUXERS[target.container]
    carried, track = _from_source(source, target.container, whole)
    codec = track["codec_name"] if track.get("codec_name") in _KEPT_CODECS else codec
    raw = ["-f", "f32le", "-ar", str(target.rate), "-ac", str(source.channels), "-i", "pipe:0"]
    arguments = [*raw, *carried, "-c:a:0", codec]
    if codec not in _KEPT_CODECS:
        generous = min(96000, 4 * target.rate) * source.channels
        arguments += ["-b:a:0", str(max(generous, int(track.get("bit_rate", 0))))]
    elif codec in ("alac", "flac") and source.subtype == "PCM_16":
        arguments += ["-sample_fmt:a:0", "s16p" if codec == "alac" else "s16"]
    arguments += ["-fflags", "+bitexact", "-f", muxer, "-y", f"file:{partial.absolute()}"]
    with _running(arguments, stdin=subprocess.PIPE) as (process, log):
        fed = False
        with suppress(BrokenPipeError):
            yield process.stdin
            process.stdin.close()
            fed = True
        complaint = "" if process.wait() == 0 and fed else _first_line(log) or "it stopped early"
        if complaint or "No space left" in _first_line(log):  # Old versions exit with 0 then.
            raise NeuroEKFError(
                f"ffmpeg could not write {target.container} ({complaint or 'the disk is full'}). "
                "Check the free space, or add --format wav."
            )
