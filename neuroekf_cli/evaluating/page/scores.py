"""The table of `evaluate --report`. Each score has the key and the unit that rules use."""

from __future__ import annotations

import math
from collections.abc import Container, Iterable, Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

from neuroekf_cli.evaluating.rules import Rule
from neuroekf_cli.review import page
from neuroekf_cli.scoring.catalogue import AGAINST_CLEAN, DNSMOS, SCORES, Score

Scores = Mapping[str, Any]
# 1 where more is better, and −1 where less is. The others, such as loudness, are neither.
_DIRECTION = dict.fromkeys((*AGAINST_CLEAN, *DNSMOS, "estimated_snr"), 1)
_DIRECTION |= dict.fromkeys(("lsd", "clipped_share", "noise_floor"), -1)
_UNSCALED = {100: "0–1", 1e-3: "Hz"}


class Row(NamedTuple):
    number: int  # The file's place in the result, from 1.
    file: Scores
    unmet: Sequence[str]  # The rules of `--require` that its own scores miss.
    lost_voice: bool = False

    @property
    def rank(self) -> int:
        """Those that most need a look have the lowest."""
        if not self.file["kept"]:
            return 0
        return 1 if self.unmet or self.lost_voice else 2


def _column(key: str) -> str:
    return key.removesuffix("_noisy").removesuffix("_gain")


def _columns(rules: Iterable[str]) -> list[str]:
    return [_column(Rule.of(rule).key) for rule in rules]


def columns(result: Scores) -> list[str]:
    """The keys of the scores that could be had. Those that rules name come first."""
    ruled = _columns([*result["keep"], *(gate["requirement"] for gate in result["requirements"])])
    return [key for key in dict.fromkeys([*ruled, *SCORES]) if result["mean"].get(key) is not None]


def as_ruled(key: str) -> Score:
    score = SCORES[_column(key)]
    digits = max(0, score.digits + round(math.log10(score.scale)))
    return score._replace(unit=_UNSCALED.get(score.scale, score.unit), digits=digits, scale=1)


def merit(scores: Scores, key: str) -> int:
    """1 if it is better than the noisy version's, −1 if it is worse, and else 0."""
    gain = round(scores.get(f"{key}_gain") or 0, as_ruled(key).digits)
    if key == "noise_floor":  # Turning everything up or down moves it too.
        beside_voice = gain - (scores.get("speech_level_gain") or 0)
        if gain * beside_voice <= 0 or abs(beside_voice) < 1:
            return 0
    return _DIRECTION.get(key, 0) * ((gain > 0) - (gain < 0))


def _cell(scores: Scores, key: str, missed: bool) -> str:
    if scores[key] is None:
        reason = escape(scores.get("reasons", {}).get(key, ""))
        return f'<td title="{reason}">–</td>'
    score, gain = as_ruled(key), scores.get(f"{key}_gain")
    attributes, content = f'data-value="{scores[key]}"', score.show(scores[key])
    if gain is not None:
        attributes += f' data-gain="{gain}"'
        content += page.change(score.show(gain, signed=True), merit(scores, key))
    if missed:
        attributes += ' class="missed"'
    return f"<td {attributes}>{content}</td>"


def _cells(scores: Scores, keys: Sequence[str], missed_rules: Iterable[str]) -> str:
    missed = _columns(missed_rules)
    return "".join(_cell(scores, key, key in missed) for key in keys)


def _verdict(row: Row, sorting: bool) -> str:
    if row.file["error"]:
        marks = ["unreadable"]
    else:
        marks = [f"missed {rule}" for rule in row.file["missed"]]
    marks += [f"misses the required {rule}" for rule in row.unmet]
    if row.lost_voice:
        marks.append("may have lost a voice")
    lines = [f'<span class="alert">{escape(mark)}</span>' for mark in marks]
    if sorting and row.file["kept"]:
        lines.insert(0, "<span>kept</span>")
    return f'<td class="verdict" data-value="{row.rank}">{" ".join(lines)}</td>'


def table(result: Scores, rows: Sequence[Row], played: Container[int]) -> str:
    keys = columns(result)
    sorting = bool(result["keep"]) or result["kept"] < len(rows)
    judged = sorting or any(row.unmet or row.lost_voice for row in rows)
    lines = []
    for row in rows:
        cells = _cells(row.file, keys, [*row.file["missed"], *row.unmet])
        if judged:
            cells = _verdict(row, sorting) + cells
        lines.append(page.row(row.number, row.file["name"], row.number in played, cells))
    headings = foot = ""
    if judged:
        headings = page.heading("Verdict", attributes='class="verdict"')
        count = f"{result['kept']} of {len(rows)} kept" if sorting else ""
        foot = f'<td class="verdict"><span>{count}</span></td>'
    for key, score in zip(keys, map(as_ruled, keys), strict=True):
        about = f'data-key="{key}" title="{escape(score.meaning)}"'
        headings += page.heading(
            score.heading, f"<code>{key}</code>{score.unit or '&nbsp;'}", about
        )
    if len(rows) == 1:
        return page.table(headings, lines)
    missed = [gate["requirement"] for gate in result["requirements"] if not gate["passed"]]
    foot += _cells(result["mean"], keys, missed)
    return page.table(headings, lines, f'<tfoot><tr><th scope="row">Mean</th>{foot}</tr></tfoot>')


def _meaning(key: str) -> str:
    score = as_ruled(key)
    words = escape(score.meaning)
    if key in _DIRECTION and "better" not in words:
        words += " Higher is better." if _DIRECTION[key] > 0 else " Lower is better."
    return f"<dt>{score.title} <code>{key}</code></dt><dd>{words}</dd>"


def meanings(result: Scores) -> str:
    files, items = result["files"], "".join(map(_meaning, columns(result)))
    absent: dict[str, dict[str, None]] = {}
    for file in files:
        for key in filter(SCORES.__contains__, () if file["error"] else file["reasons"]):
            absent.setdefault(file["reasons"][key], {})[key] = None
    items += "".join(
        f"<dt>No <code>{', '.join(which)}</code></dt><dd>{escape(reason)}</dd>"
        for reason, which in absent.items()
    )
    return f"<details><summary>What the scores mean</summary><dl>{items}</dl></details>"
