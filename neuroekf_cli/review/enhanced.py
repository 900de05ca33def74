"""The page of `enhance --report`, from the records of its files."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import median
from typing import Any

from neuroekf_cli.review import media, page, sentences
from neuroekf_cli.review.player import Entry
from neuroekf_cli.review.sentences import counted
from neuroekf_cli.scoring.moments import clock

Record = Mapping[str, Any]
_AUDIBLE_DB = 1


def _name(record: Record, side: str = "input") -> str:
    """Of all its tracks."""
    if side == "output" and "clips" in record:
        return sentences.clips(record)
    names = record.get(f"{side}s", [record[side]])
    return ", ".join(f"standard {side}" if name == "-" else name for name in names)


def _scene(record: Record) -> Record:
    return record.get("scene") or (record.get("review") or {}).get("scene") or {}


def _noise_change(record: Record) -> float | None:
    before, after = (_scene(record).get(f"noise_{when}") for when in ("before", "after"))
    return None if before is None or after is None else after - before


def _doubts(record: Record) -> list[float]:
    """In the player's time, if there is one."""
    moments = (record.get("review") or record).get("moments", ())
    return sorted(moment["start"] for moment in moments if moment["voice_like"])


def _cut_seconds(record: Record) -> float:
    return sum(end - start for start, end in record.get("cuts") or ())


def _noise_words(records: Sequence[Record]) -> str:
    changes = [change for change in map(_noise_change, records) if change is not None]
    if not changes:
        return ""
    usual = median(changes)
    way = f"{'fell' if usual < 0 else 'rose'} by {abs(usual):.0f} dB"
    typically = "typically " if len(changes) > 1 else ""
    return f"the noise {typically}{way if abs(usual) >= _AUDIBLE_DB else 'stayed as it was'}"


def _verdict(records: Sequence[Record]) -> str:
    done = [record for record in records if record["status"] == "ok"]
    failed = sum(record["status"] == "failed" for record in records)
    doubted = [record for record in done if _doubts(record)]
    mute = [record for record in done if _scene(record).get("speech_seconds") == 0]
    warned = [record for record in done if record["warnings"]]
    noise = _noise_words(done)
    if len(records) == len(done) == 1:
        first = noise or "the recording was enhanced"
        where = [f"at {', '.join(map(clock, _doubts(done[0])[:3]))}", "in it", "below"]
    else:
        first = f"{len(done)} of {counted(len(records), 'file')} enhanced"
        if failed:
            first += f", {failed} failed"
        if noise:
            first += f", and {noise}"
        where = [f"in {counted(len(some), 'file')}" for some in (doubted, mute, warned)]
    if cut := sum(map(_cut_seconds, done)):
        first += f"; {sentences.duration(cut)} were cut out"
    if doubted:
        second = f"Something like a voice was removed {where[0]}, so listen there."
    elif mute:
        second = f"No speech was found {where[1]}."
    elif warned:
        second = f"No sign of lost speech was found, but see the warnings {where[2]}."
    else:
        second = "No sign of lost speech was found."
    return page.verdict([page.sentence(first), second], bool(failed or doubted or mute or warned))


def _cell(value: float | None, shown: str = "", more: str = "") -> str:
    return "<td>–</td>" if value is None else f'<td data-value="{value}">{shown}{more}</td>'


def _duration(seconds: float | None) -> str:
    return _cell(seconds, clock(round(seconds or 0)))


def _length(record: Record) -> str:
    """The output's, with the change if anything was cut."""
    if not (cut := _cut_seconds(record)):
        return _duration(record.get("seconds"))
    seconds = record["output_seconds"]
    return _cell(seconds, clock(round(seconds)), page.change(f"−{sentences.duration(cut)}", 0))


def _level(after: float | None, before: float | None, lower_is_better: bool) -> str:
    if after is None or before is None:
        return _cell(None)
    change = after - before
    merit = 0
    if lower_is_better and abs(change) >= _AUDIBLE_DB:
        merit = 1 if change < 0 else -1
    return _cell(after, f"{after:z.1f}", page.change(f"{change:+z.1f}", merit))


def _result(record: Record) -> str:
    words = {"ok": "done"}.get(record["status"], record["status"])
    if _doubts(record):
        words = "listen"
    elif record["warnings"] and record["status"] == "ok":
        words = counted(len(record["warnings"]), "warning")
    return f'<td class="verdict" data-value="{int(words in ("done", "skipped"))}">{words}</td>'


def _table(records: Sequence[Record]) -> str:
    normalised = any("loudness" in record.get("stages", {}) for record in records)
    rows = []
    for number, record in enumerate(records, 1):
        scene, loudness = _scene(record), record.get("stages", {}).get("loudness", {})
        cells = [_result(record), _level(scene.get("noise_after"), scene.get("noise_before"), True)]
        if normalised:
            cells.append(_level(loudness.get("lufs_after"), loudness.get("lufs_before"), False))
        cells.append(_length(record))
        cells += [_duration(scene.get(f"{kind}_seconds")) for kind in ("speech", "music")]
        rows.append(page.row(number, _name(record), bool(record.get("review")), "".join(cells)))
    headings = page.heading("Result", attributes='class="verdict"') + page.heading("Noise", "dBFS")
    if normalised:
        headings += page.heading("Loudness", "LUFS")
    return page.table(headings + "".join(map(page.heading, ("Length", "Speech", "Music"))), rows)


def _entry(number: int, record: Record) -> Entry:
    repairs = {
        name.replace("_", " ").capitalize(): report["places"]
        for name, report in record["stages"].items()
        if report.get("places")
    }
    # A track's line begins with its file's name, whose case must stay.
    notes = [f"{line}." for line in sentences.inputs(record)]
    notes += [page.sentence(line.replace("->", "→")) for line in sentences.outcomes(record)]
    notes.append(f"Written to {_name(record, 'output')}.")
    if "removed" not in record["review"]["tracks"]:
        notes.append("Each track has a gain of its own, so there is no one Removed to play.")
    return Entry(
        number,
        _name(record),
        record["review"],
        _scene(record).get("passages", ()),
        record["review"]["moments"],
        repairs,
        notes=notes,
        alerts=record["warnings"],
    )


def write(path: Path, records: Sequence[Record]) -> None:
    """Within `companions.reserved`. A record gets a player if it has a `Recorder`'s `review`."""
    entries = [_entry(n, record) for n, record in enumerate(records, 1) if record.get("review")]
    unplayed = [record for record in records if not record.get("review")]
    lines = (line for record in unplayed for line in (record["error"], *record["warnings"]) if line)
    notes = "Small figures are the change. The noise is measured before any change of level."
    if any(record["status"] == "ok" for record in unplayed):
        notes += f" Only the first {media.MOST_PLAYERS} files have players."
    top = f'{_verdict(records)}{_table(records)}<p class="aside">{notes}</p>{page.alerts(lines)}'
    page.write(path, top, entries)
