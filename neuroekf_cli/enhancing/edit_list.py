"""`--edit-list`: a run's cuts, clips and moments, for an editor, in the originals' time."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from neuroekf_cli.dsp.time_map import TimeMap
from neuroekf_cli.errors import SettingError, flag, require_extra
from neuroekf_cli.io import atomic
from neuroekf_cli.io.audio.formats import AudioInfo, extension
from neuroekf_cli.scoring.moments import Moment

if TYPE_CHECKING:
    import opentimelineio as otio

# For each extension, the module that it needs and the adapter's name.
_ADAPTERS = {
    "otio": ("opentimelineio", "otio_json"),
    "edl": ("otio_cmx3600_adapter", "cmx_3600"),
    "xml": ("otio_fcp_adapter", "fcp_xml"),
}
_SOUND_ALONE_RATE = 24  # Frames a second, for the formats that count in nothing finer.


class Original(NamedTuple):
    info: AudioInfo
    start: float  # The seconds of the recording that it fills.
    end: float

    @property
    def path(self) -> Path:
        assert self.info.path
        return Path(os.path.abspath(self.info.path))


class Label(NamedTuple):
    start: float
    end: float
    text: str


@dataclass(frozen=True)
class Edits:
    originals: Sequence[Original]
    time_map: TimeMap
    clip_names: Sequence[str]
    moments: Sequence[Moment]

    def moment_labels(self) -> Iterator[Label]:
        for moment in self.moments:
            what = "something like a voice" if moment["voice_like"] else "noise"
            yield Label(moment["start"], moment["end"], f"{what} removed")


def check(path: Path, sources: Sequence[Path]) -> None:
    kind = extension(path)
    if kind != "txt" and kind not in _ADAPTERS:
        raise SettingError(
            f"{path}: {flag('edit_list')} writes .txt (Audacity's labels), .otio, .edl or .xml. "
            "Choose one of those extensions."
        )
    if kind == "txt":
        return
    require_extra(_ADAPTERS[kind][0], "edit", f"An edit list as .{kind}")
    if any(str(source) == "-" or source.is_fifo() for source in sources):
        raise SettingError(f"{path}: it must refer to a file, and the input is a pipe. Use .txt.")
    if kind == "edl" and len(sources) > 1:
        raise SettingError(f"{path}: an EDL holds one track. Use .otio or .xml.")


def _one_line(text: str) -> str:
    """A file's name may hold anything."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _audacity_labels(edits: Edits) -> str:
    labels = [Label(*cut, "cut") for cut in edits.time_map.cuts]
    clips = zip(edits.time_map.clips, edits.clip_names, strict=True)
    labels += [Label(clip.start, clip.end, _one_line(name)) for clip, name in clips]
    rows = sorted([*labels, *edits.moment_labels()])
    return "".join(f"{start:.6f}\t{end:.6f}\t{text}\n" for start, end, text in rows)


def _frame_rate(originals: Sequence[Original], kind: str) -> float:
    from opentimelineio.opentime import RationalTime

    rate = next((float(o.info.picture.rate) for o in originals if o.info.picture), None)
    if kind == "otio":
        return rate or originals[0].info.rate
    # The others have time codes, which exist only at the standard rates.
    return RationalTime.nearest_smpte_timecode_rate(rate) if rate else _SOUND_ALONE_RATE


def _track(edits: Edits, original: Original, kind: str, rate: float) -> otio.schema.Track:
    from opentimelineio import schema
    from opentimelineio.opentime import RationalTime, TimeRange, from_timecode

    def frames(start: float, count: float) -> Any:
        return TimeRange(RationalTime(start, rate), RationalTime(count, rate))

    def in_the_file(seconds: float) -> int:
        return first + round((seconds - original.start) * rate)

    first, name = 0, _one_line(original.path.name)
    if original.info.picture and original.info.picture.time_code:
        with suppress(ValueError):
            first = round(from_timecode(original.info.picture.time_code, rate).value)
    whole = frames(first, in_the_file(original.end) - first)
    track, filled = schema.Track(name, kind=kind), 0
    for number, (start, end) in enumerate(edits.time_map.kept()):
        start, end = max(start, original.start), min(end, original.end)
        # Both are rounded in the output's time, so that the errors do not add up.
        begins, ends = (round(edits.time_map.to_output(edge) * rate) for edge in (start, end))
        if ends <= begins:
            continue
        if begins > filled:
            track.append(schema.Gap(source_range=frames(0, begins - filled)))
        clip = schema.Clip(
            _one_line(edits.clip_names[number]) if edits.clip_names else name,
            schema.ExternalReference(original.path.as_uri(), whole),
            frames(in_the_file(start), ends - begins),
        )
        for label in edits.moment_labels():
            if start <= label.start < end:
                length = round((min(end, label.end) - label.start) * rate)
                clip.markers.append(
                    schema.Marker(label.text, frames(in_the_file(label.start), length))
                )
        track.append(clip)
        filled = ends
    return track


def _by_opentimelineio(edits: Edits, kind: str) -> str:
    from opentimelineio import adapters, opentime, schema

    rate, first = _frame_rate(edits.originals, kind), edits.originals[0]
    timeline = schema.Timeline(_one_line(first.path.stem))
    # The EDL's adapter writes only a picture's track.
    pictures = [first] if kind == "edl" else [o for o in edits.originals if o.info.picture]
    timeline.tracks.extend(_track(edits, own, schema.TrackKind.Video, rate) for own in pictures)
    if kind != "edl":
        timeline.tracks.extend(
            _track(edits, own, schema.TrackKind.Audio, rate) for own in edits.originals
        )
    timeline.global_start_time = opentime.RationalTime(0, rate)
    if kind != "edl":
        return adapters.write_to_string(timeline, _ADAPTERS[kind][1])
    if not timeline.find_clips():
        return f"TITLE: {timeline.name}\n"
    text = adapters.write_to_string(timeline, _ADAPTERS[kind][1], rate=rate)
    stereo = first.info.channels > 1
    channels = ("AA/V" if stereo else "B") if first.info.picture else ("AA" if stereo else "A")
    return re.sub(r"(?m)^(\d+  .{8}) V    ", rf"\1 {channels:5}", text)


def write(path: Path, edits: Edits) -> None:
    kind = extension(path)
    text = _audacity_labels(edits) if kind == "txt" else _by_opentimelineio(edits, kind)
    atomic.write_bytes(path, text.encode())
