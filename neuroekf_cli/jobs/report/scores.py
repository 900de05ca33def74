"""The table of `evaluate --report`. Each score has the key and the unit that rules use."""

from __future__ import annotations

import math
from collections.abc import Container, Mapping, Sequence
from html import escape
from typing import Any

from neuroekf_cli.jobs.report import page
from neuroekf_cli.scoring.catalogue import AGAINST_CLEAN, DNSMOS, SCORES, Score

Scores = Mapping[str, Any]
# 1 where more is better, and −1 where less is. The others, such as loudness, are neither.
_DIRECTION = dict.fromkeys((*AGAINST_CLEAN, *DNSMOS, "estimated_snr"), 1)
_DIRECTION |= dict.fromkeys(("lsd", "clipped_share", "noise_floor"), -1)
_UNSCALED = {100: "0–1", 1e-3: "Hz"}


def as_ruled(key: str) -> Score:
    score = SCORES[key.removesuffix("_noisy").removesuffix("_gain")]
    digits = max(0, score.digits + round(math.log10(score.scale)))
    return score._replace(unit=_UNSCALED.get(score.scale, score.unit), digits=digits, scale=1)


def merit(scores: Scores, key: str) -> int:
    """1 if it is better than the noisy version's, −1 if it is worse, and else 0."""
    gain = round(scores.get(f"{key}_gain") or 0, as_ruled(key).digits)
    if key == "noise_floor":  # Turning everything up or down moves it too.
        beside_voice = gain - (scores.get("speech_level_gain") or 0)
        gain *= gain * beside_voice > 0 and abs(beside_voice) >= 1
    return _DIRECTION.get(key, 0) * ((gain > 0) - (gain < 0))


def _cell(scores: Scores, key: str) -> str:
    if scores[key] is None:
        reason = escape(scores.get("reasons", {}).get(key, ""))
        return f'<td title="{reason}">–</td>'
    score, gain = as_ruled(key), scores.get(f"{key}_gain")
    if gain is None:
        return f'<td data-value="{scores[key]}">{score.show(scores[key])}</td>'
    change = page.change(score.show(gain, signed=True), merit(scores, key))
    return (
        f'<td data-value="{scores[key]}" data-gain="{gain}">{score.show(scores[key])}{change}</td>'
    )


def _verdict(file: Scores) -> str:
    words = "unreadable" if file["error"] else "missed " + ", ".join(file["missed"])
    words = "kept" if file["kept"] else escape(words)
    return f'<td class="verdict" data-value="{int(file["kept"])}">{words}</td>'


def table(result: Scores, keys: Sequence[str], played: Container[int]) -> str:
    files = result["files"]
    judged = bool(result["keep"]) or result["kept"] < len(files)
    rows = [
        page.row(
            number,
            file["name"],
            number in played,
            _verdict(file) * judged + "".join(_cell(file, key) for key in keys),
        )
        for number, file in enumerate(files, 1)
    ]
    headings = page.heading("Verdict", attributes='class="verdict"') * judged
    for key, score in zip(keys, map(as_ruled, keys), strict=True):
        about = f'data-key="{key}" title="{escape(score.meaning)}"'
        headings += page.heading(
            score.heading, f"<code>{key}</code>{score.unit or '&nbsp;'}", about
        )
    count = f'<td class="verdict">{result["kept"]} of {len(files)} kept</td>' * judged
    means = "".join(_cell(result["mean"], key) for key in keys)
    foot = f'<tfoot><tr><th scope="row">Mean</th>{count}{means}</tr></tfoot>' * (len(files) > 1)
    return page.table(headings, rows, foot)


def meanings(files: Sequence[Scores], keys: Sequence[str]) -> str:
    ways = {1: "Higher is better.", -1: "Lower is better."}
    items = "".join(
        f"<dt>{score.title} <code>{key}</code></dt><dd>{escape(score.meaning)} "
        f"{ways.get(_DIRECTION.get(key, 0), '') * ('better' not in score.meaning)}</dd>"
        for key, score in zip(keys, map(as_ruled, keys), strict=True)
    )
    absent: dict[str, dict[str, None]] = {}
    for file in files:
        for key in filter(SCORES.__contains__, () if file["error"] else file["reasons"]):
            absent.setdefault(file["reasons"][key], {})[key] = None
    items += "".join(
        f"<dt>No <code>{', '.join(which)}</code></dt><dd>{escape(reason)}</dd>"
        for reason, which in absent.items()
    )
    return f"<details><summary>What the scores mean</summary><dl>{items}</dl></details>"
