"""What `enhance` says of a run: what it found in the recording, and what each stage did."""

from __future__ import annotations

from collections import Counter
from typing import Any

from neuroekf_cli.review import sentences


def _names(record: dict[str, Any]) -> dict[str, str]:
    """All of them, where the record is of several tracks."""
    names = {key: ", ".join(record.get(f"{key}s", [record[key]])) for key in ("input", "output")}
    return names | {"output": sentences.clips(record)} if "clips" in record else names


def summary(records: list[dict[str, Any]], counts: Counter[str]) -> list[str]:
    if len(records) > 1:
        lines = [f"{counts['ok']} denoised, {counts['skipped']} skipped, {counts['failed']} failed"]
        if any("clips" in record for record in records):
            total = sum(len(record.get("clips", ())) for record in records)
            lines[0] += f"; {sentences.counted(total, 'clip')} written"
        scenes = [(record["input"], record.get("scene")) for record in records]
        return lines + [
            f"  {name}: no speech" for name, s in scenes if s and not s["speech_seconds"]
        ]
    shown = {"ok": "{input} -> {output}", "skipped": "{output} exists, and was skipped"}
    lines = []
    for record in records:
        if record["status"] in shown and record["output"] != "-":
            lines.append(shown[record["status"]].format(**_names(record)))
        details = list(sentences.inputs(record))
        if record.get("scene"):
            details.append(sentences.scene(record["scene"]))
        lines += [f"  {line}" for line in (*details, *sentences.outcomes(record))]
    return lines
