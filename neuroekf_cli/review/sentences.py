"""A recording's JSON record in plain words, for the terminal and for the page.

They name only what happened. This loads without NumPy.
"""

from __future__ import annotations

import string
from collections.abc import Iterator, Mapping
from typing import Any

from neuroekf_cli.stages.registry import STEPS

Record = Mapping[str, Any]


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds < 100 else f"{seconds / 60:.1f} min"


class _Formatter(string.Formatter):
    """`{count:#pause}` gives "1 pause" or "2 pauses", and `{seconds:duration}` a length.

    `{hertz:, above % Hz}` gives that clause, unless the figure is missing.
    """

    def format_field(self, value: Any, format_spec: str) -> str:
        if format_spec == "duration":
            return duration(value)
        if format_spec.startswith(", "):
            return "" if value is None else format_spec.replace("%", f"{value:,.0f}")
        if format_spec.startswith("#"):
            return counted(value, format_spec[1:])
        return str(super().format_field(value, format_spec))


def scene(found: Record) -> str:
    kinds = []
    for kind in ("speech", "music"):
        seconds = found[f"{kind}_seconds"]
        kinds.append(f"{duration(seconds)} of {kind}" if seconds else f"no {kind}")
    line = ", ".join(kinds)
    if found["noise_before"] is None:
        return line
    before, after = round(found["noise_before"]), round(found["noise_after"])
    if before == after:
        return f"{line}; the noise stayed at {before} dB"
    return f"{line}; noise {before} -> {after} dB"


def _track(track: Record) -> str:
    name = track["input"] + (f" channel {track['channel']}" if track["channel"] else "")
    facts = [f"{duration(track['talking_seconds'])} of talk"]
    if track["music_seconds"]:
        facts.append(f"{duration(track['music_seconds'])} of music")
    facts.append(f"gain {track['gain_db']:+z.1f} dB")
    if track["aligned_by"]:
        facts.append(f"starts at {track['offset_seconds']:.3f} s by its {track['aligned_by']}")
    if track["drift_ppm"]:
        facts.append(f"clock {track['drift_ppm']:+.1f} ppm")
    return f"{name}: {', '.join(facts)}"


def _mono(report: Record) -> Iterator[str]:
    for number, (gain, delay) in enumerate(
        zip(report["gains"], report["delays_ms"], strict=True), 1
    ):
        faults = []
        if gain <= 0:
            faults.append("inverted" if gain else "dead")
        if number in report.get("quadrature_channels", ()):
            faults.append("inverted for only one talker")
        if delay > 0:
            faults.append(f"{delay:.2f} ms late")
        if faults:
            yield f"mono: channel {number} was {' and '.join(faults)}"


def inputs(record: Record) -> Iterator[str]:
    """What became of its tracks and channels."""
    yield from map(_track, record.get("tracks", ()))
    if fold := record.get("stages", {}).get("mono"):
        yield from _mono(fold)


def clips(record: Record) -> str:
    """Where they went."""
    count = len(record["clips"])
    if count < 2:
        return record["output"] if count else "no clips"
    return f"{record['output']} and {count - 1:,} more"


def _music(stages: Record) -> Iterator[str]:
    if (ducking := stages.get("ducking")) and ducking["seconds"]:
        length, depth = duration(ducking["seconds"]), ducking["max_cut_db"]
        yield f"music turned down under {length} of talk, by up to {depth:.0f} dB"
    for name in ("intro", "outro"):
        if report := stages.get(name):
            lowered = round(-report["gain_db"])
            yield f"{name} joined" + (
                f", {lowered} dB lower to match the speech" if lowered else ""
            )


def outcomes(record: Record) -> Iterator[str]:
    """What the stages did, and what they were kept from."""
    if seconds := (record.get("scene") or {}).get("music_seconds"):
        yield f"{duration(seconds)} of programme music kept, with all but steady noise under it"
    if seconds := record.get("spared_seconds"):
        yield f"{duration(seconds)} left uncleaned, as --spare asked"
    for name, report in record.get("stages", {}).items():
        if name in STEPS and STEPS[name].happened(report):
            yield _Formatter().format(STEPS[name].outcome, **report)
    yield from _music(record.get("stages", {}))
    if (
        record.get("cuts") or {"intro", "outro"} & record.get("stages", {}).keys()
    ) and "clips" not in record:
        lengths = (duration(record[key]) for key in ("seconds", "output_seconds"))
        yield "length {} -> {}".format(*lengths)
