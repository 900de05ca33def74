"""One recording's part of the page: its buttons, timeline, spectrograms and moments."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np

from neuroekf_cli.dsp.runs import marked, runs
from neuroekf_cli.review.companions import Companions
from neuroekf_cli.scoring.moments import Moment, clock

_TICK_SECONDS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600)
_MOST_TICKS = 7
_COLUMNS, _LEAST_COLUMNS = 2000, 8  # Of a lane, and of a mark that must be seen on a phone.
_REPAIR_COLOURS = 4


class Entry(NamedTuple):
    """All its words are plain text."""

    number: int
    name: str
    review: Mapping[str, Any]  # From a `Recorder`, or from `comparison.review`.
    passages: Sequence[Mapping[str, Any]]
    moments: Sequence[Moment] | None  # None where it is not known what was removed.
    repairs: Mapping[str, Sequence[float]]  # The times of each kind.
    notes: Sequence[str]
    alerts: Sequence[str]


class _Lane(NamedTuple):
    label: str
    style: str
    spans: Sequence[Sequence[float]]  # Seconds from the audio's start.


def _lanes(entry: Entry) -> list[_Lane]:
    def spans(items: Sequence[Mapping[str, Any]], key: str, value: object) -> list[list[float]]:
        return [[it["start"] - offset, it["end"] - offset] for it in items if it[key] == value]

    offset, moments = entry.review["offset"], entry.moments or ()
    repairs = (
        _Lane(name, f"repair-{i % _REPAIR_COLOURS}", [[at - offset] * 2 for at in places])
        for i, (name, places) in enumerate(entry.repairs.items())
    )
    lanes = [
        _Lane("Speech", "speech", spans(entry.passages, "kind", "speech")),
        _Lane("Music", "music", spans(entry.passages, "kind", "music")),
        *repairs,
        _Lane("Cut out", "cut", entry.review["cuts"]),
        _Lane("Most removed", "most", spans(moments, "voice_like", False)),
        _Lane("Removed, like a voice", "voice", spans(moments, "voice_like", True)),
    ]
    return [lane for lane in lanes if lane.spans]


def _drawn(lane: _Lane, seconds: float) -> str:
    """One path of bounded size, however many marks an hour holds."""
    starts, ends = np.round(np.array(lane.spans).T * _COLUMNS / seconds).astype(int)
    inside = (ends >= 0) & (starts <= _COLUMNS)
    starts, ends = starts[inside].clip(0, _COLUMNS - _LEAST_COLUMNS), ends[inside]
    least = 1 if lane.style in ("speech", "music", "cut") else _LEAST_COLUMNS
    covered = marked(starts, np.maximum(ends, starts + least), _COLUMNS)
    path = "".join(
        f"M{start} 0H{end}V1H{start}z" for start, end in zip(*runs(covered), strict=True)
    )
    return (
        f'<svg class="lane {lane.style}" viewBox="0 0 {_COLUMNS} 1" preserveAspectRatio="none">'
        f'<title>{escape(lane.label)}</title><path d="{path}"/></svg>'
    )


def _share(time: float, seconds: float) -> str:
    return f"{100 * time / seconds:.3f}%"


def _ticks(seconds: float, offset: float) -> str:
    hours = 3600 * int(seconds / _MOST_TICKS / 3600 + 1)
    step = next((step for step in _TICK_SECONDS if seconds / step <= _MOST_TICKS), hours)
    times = range(step * int(np.ceil(offset / step)), int(offset + 0.88 * seconds) + 1, step)
    ticks = (f'<span style="left:{_share(t - offset, seconds)}">{clock(t)}</span>' for t in times)
    return f'<div class="ticks" aria-hidden="true">{"".join(ticks)}</div>'


def _timeline(entry: Entry, labels: Mapping[str, str], seconds: float, files: Companions) -> str:
    review, lanes = entry.review, _lanes(entry)
    strips = "".join(
        f'<div class="strip" data-version="{role}"><img alt="Spectrogram: {labels[role]}" '
        f'style="width:{_share(track["seconds"], seconds)}" '
        f'src="{files.image_url(track["image"])}">'
        f"<b>{labels[role]}</b><i>0–{review['rate'] / 2000:.3g} kHz</i></div>"
        for role, track in review["tracks"].items()
    )
    legend = "".join(f'<li class="{lane.style}">{escape(lane.label)}</li>' for lane in lanes)
    return (
        f'<ul class="legend" aria-label="The rows of the timeline">{legend}</ul>'
        f'<div class="timeline" role="slider" tabindex="0" '
        f'aria-label="Position in {escape(entry.name)}" '
        f'aria-valuemin="0" aria-valuemax="{seconds:.3f}" aria-valuenow="0">'
        f'{"".join(_drawn(lane, seconds) for lane in lanes)}{strips}<div class="playhead"></div>'
        f"</div>{_ticks(seconds, review['offset'])}"
    )


def _moment(anchor: str, moment: Moment) -> str:
    start = moment["start"]
    words = f"{moment['end'] - start:.1f} s at {moment['removed_db']:z.0f} dBFS"
    if moment["voice_like"]:
        words += " <strong>like a voice</strong>"
    return f'<li><a href="#{anchor}@{start}" data-time="{start}">{clock(start)}</a> {words}</li>'


def _moments(anchor: str, moments: Sequence[Moment]) -> str:
    items = "".join(_moment(anchor, moment) for moment in moments)
    listing = (
        f'<ol class="moments">{items}</ol>' if items else "<p>Nothing audible was removed.</p>"
    )
    return f"<h3>Where the most was removed</h3>{listing}"


def anchor(number: int) -> str:
    return f"file-{number - 1}"


def section(entry: Entry, files: Companions) -> str:
    review, tracks = entry.review, entry.review["tracks"]
    seconds, offset = max(track["seconds"] for track in tracks.values()), review["offset"]
    labels = {"noisy": "Original", "removed": "Removed", "clean": "Clean"}
    labels["enhanced"] = "Enhanced" if "noisy" in tracks else "Recording"
    buttons = "".join(f'<button data-version="{role}">{labels[role]}</button>' for role in tracks)
    urls = files.audio_urls([track["audio"] for track in tracks.values()], seconds)
    players = "".join(
        f'<audio data-version="{role}" data-volume="{track["volume"]:.6g}" '
        f'data-cuts="{json.dumps(review["cuts"] if role == "enhanced" else [])}" '
        f'preload="none" hidden data-source="{escape(url)}"></audio>'
        for (role, track), url in zip(tracks.items(), urls, strict=True)
    )
    lowered = " and ".join(
        f"{labels[role]} by {-20 * np.log10(track['volume']):.1f} dB"
        for role, track in tracks.items()
        if role != "removed" and track["volume"] < 0.99
    )
    match, notes = "", list(entry.notes)
    if lowered:
        match = '<button class="match" aria-pressed="true">Match loudness</button>'
        notes.append(f"To match the voice's loudness, the player turns down {lowered}.")
    return (
        f'<section id="{anchor(entry.number)}" data-offset="{offset}" tabindex="-1">'
        f"<h2>{escape(entry.name)}</h2>"
        + "".join(f'<p class="alert">{escape(alert)}</p>' for alert in entry.alerts)
        + '<div class="player"><button class="play">Play</button>'
        f'<span role="group" aria-label="Version">{buttons}</span>{match}'
        f'<span class="time"><time></time> / {clock(offset + seconds)}</span>{players}</div>'
        f'<p class="alert" role="alert" hidden></p>{_timeline(entry, labels, seconds, files)}'
        f'<ul class="notes">{"".join(f"<li>{escape(note)}</li>" for note in notes)}</ul>'
        f"{'' if entry.moments is None else _moments(anchor(entry.number), entry.moments)}"
        "</section>"
    )
