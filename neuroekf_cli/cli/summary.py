"""What `enhance` says of a run: what it found in the recording, and what each stage did."""

from __future__ import annotations

from collections import Counter
from typing import Any

from neuroekf_cli.stages.registry import STEPS


def _duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds < 100 else f"{seconds / 60:.1f} min"


def _scene(scene: dict[str, Any]) -> str:
    speech, music = (
        f"{_duration(seconds)} of {kind}" if (seconds := scene[f"{kind}_seconds"]) else f"no {kind}"
        for kind in ("speech", "music")
    )
    if scene["noise_before"] is None:
        return f"  {speech}, {music}"
    return (
        f"  {speech}, {music}; noise {scene['noise_before']:.0f} -> {scene['noise_after']:.0f} dB"
    )


def _outcome(name: str, report: dict[str, Any]) -> str:
    try:
        return f"  {STEPS[name].outcome.format(**report)}"
    except TypeError:  # A figure is None, and a warning has said why.
        return f"  {name}: left as it was"


def _track(track: dict[str, Any]) -> str:
    name = track["input"] + (f" channel {track['channel']}" if track["channel"] else "")
    facts = [f"{_duration(track['talking_seconds'])} of talk"]
    facts += [f"{_duration(track['music_seconds'])} of music"] * bool(track["music_seconds"])
    facts.append(f"gain {track['gain_db']:+.1f} dB")
    if track["aligned_by"]:
        facts.append(f"starts at {track['offset_seconds']:.3f} s by its {track['aligned_by']}")
    facts += [f"clock {track['drift_ppm']:+.1f} ppm"] * bool(track["drift_ppm"])
    return f"  {name}: {', '.join(facts)}"


def _mono(report: dict[str, Any]) -> list[str]:
    lines = []
    for number, (gain, delay) in enumerate(zip(report["gains"], report["delays_ms"], strict=True)):
        faults = ["dead"] * (gain == 0) + ["inverted"] * (gain < 0)
        faults += [f"{delay:.2f} ms late"] * (delay > 0)
        lines += [f"  mono: channel {number + 1} was {' and '.join(faults)}"] * bool(faults)
    return lines


def _names(record: dict[str, Any]) -> dict[str, str]:
    """All of them, where the record is of several tracks."""
    return {key: ", ".join(record.get(f"{key}s", [record[key]])) for key in ("input", "output")}


def summary(records: list[dict[str, Any]], counts: Counter[str]) -> list[str]:
    if len(records) > 1:
        lines = [f"{counts['ok']} denoised, {counts['skipped']} skipped, {counts['failed']} failed"]
        scenes = [(record["input"], record.get("scene")) for record in records]
        return lines + [
            f"  {name}: no speech" for name, s in scenes if s and not s["speech_seconds"]
        ]
    shown = {"ok": "{input} -> {output}", "skipped": "{output} exists, and was skipped"}
    lines = []
    for record in records:
        if record["status"] in shown and record["output"] != "-":
            lines.append(shown[record["status"]].format(**_names(record)))
        lines += map(_track, record.get("tracks", ()))
        lines += _mono(record["stages"]["mono"]) if "mono" in record.get("stages", ()) else []
        lines += [_scene(record["scene"])] if record.get("scene") else []
        lines += [_outcome(*done) for done in record.get("stages", {}).items() if done[0] in STEPS]
    return lines
