"""The page of `evaluate --report`, from its result and the files that it scored."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from neuroekf_cli.errors import warnings_to
from neuroekf_cli.jobs import progress
from neuroekf_cli.jobs.pairing import Trio
from neuroekf_cli.jobs.report import comparison, page, scores
from neuroekf_cli.jobs.report.companions import Companions
from neuroekf_cli.jobs.report.media import MOST_PLAYERS
from neuroekf_cli.jobs.report.player import Entry
from neuroekf_cli.jobs.report.scores import Scores
from neuroekf_cli.scoring.catalogue import SCORES

# The scores that say most about the whole, in that order, and their names in a sentence.
_TELLING = {
    "pesq_wb": "quality (PESQ)",
    "dnsmos_ovrl": "overall quality (DNSMOS)",
    "stoi": "intelligibility (STOI)",
    "si_sdr": "SI-SDR",
    "estimated_snr": "the estimated SNR",
}


def _figure(rule: str, figures: Scores) -> str:
    """What the rule's score came to, with enough digits to show why it misses."""
    key, bound = re.split("[<>=]=?", rule)
    if (value := figures[key]) is None:
        return f"{key} could not be had"
    shown = scores.as_ruled(key).show(value)
    return f"{key} is {f'{value:.6g}' if abs(float(shown) - float(bound)) < 1e-9 else shown}"


def _quality(result: Scores) -> str:
    mean, many = result["mean"], len(result["files"]) > 1
    keys = [key for key in _TELLING if mean.get(key) is not None]
    if not keys:
        scored = any(value is not None for value in mean.values())
        return "No score of quality could be had." if scored else "Nothing could be scored."

    def shown(key: str, suffix: str = "") -> str:
        return SCORES[key].show(mean[key + suffix]) + " dB" * (SCORES[key].unit == "dB")

    lead = "on average, " * many
    if not (
        merits := {k: scores.merit(mean, k) for k in keys if mean.get(f"{k}_gain") is not None}
    ):
        return page.sentence(lead + " and ".join(f"{_TELLING[k]} is {shown(k)}" for k in keys[:2]))
    better, worse = ([key for key in merits if merits[key] == way] for way in (1, -1))
    if not better and not worse:
        return page.sentence(f"{lead}the enhanced version scores the same as the original")
    words = "better in some ways and worse in others" if better and worse else None
    words = words or f"{'better' if better else 'worse'} than the original"
    figures = " and ".join(
        f"{_TELLING[key]} went from {shown(key, '_noisy')} to {shown(key)}"
        for key in ([better[0], worse[0]] if better and worse else (better + worse)[:2])
    )
    return page.sentence(f"{lead}the enhanced version scores {words}: {figures}")


def _verdict(result: Scores, entries: Sequence[Entry]) -> str:
    files, mean = result["files"], result["mean"]
    missed = [gate["requirement"] for gate in result["requirements"] if not gate["passed"]]
    unread = sum(bool(file["error"]) for file in files)
    doubted = sum(any(m["voice_like"] for m in entry.moments or ()) for entry in entries)
    clauses = [f"the requirement {r} is missed (the mean {_figure(r, mean)})" for r in missed]
    clauses += ["every requirement is met"] * bool(result["requirements"] and not missed)
    if result["keep"]:
        clauses.append(f"{result['kept']} of {page.counted(len(files), 'file')} kept")
    clauses += [f"{page.counted(unread, 'file')} could not be read"] * bool(unread)
    if doubted:
        where = f" in {page.counted(doubted, 'file')}" * (len(files) > 1)
        clauses.append(f"something like a voice was removed{where}, so listen to Removed")
    sentences = [page.sentence("; ".join(clauses))] * bool(clauses) + [_quality(result)]
    worse = any(scores.merit(mean, key) < 0 for key in _TELLING)
    return page.verdict(sentences, bool(missed or unread or doubted or worse or not result["kept"]))


def _notes(result: Scores, audible: int) -> str:
    many, gains = len(result["files"]) > 1, any(key.endswith("_gain") for key in result["mean"])
    notes = ["Small figures are the change from the original."] * gains
    notes += ["Choose a heading to sort."] * many
    notes += [f"{MOST_PLAYERS} files have players, those not kept first."] * (
        audible > MOST_PLAYERS
    )
    notes += ['<button id="by-gain" aria-pressed="false">Sort by the change</button>'] * (
        many and gains
    )
    return f'<p class="aside">{" ".join(notes)}</p>'


def _entry(companions: Companions, number: int, trio: Trio, file: Scores) -> Entry:
    review = comparison.review(companions, number, trio)
    reasons = [f"Dropped by {rule}: {_figure(rule, file)}." for rule in file["missed"]]
    return Entry(
        number,
        file["enhanced"],
        review,
        review["scene"]["passages"],
        review["moments"],
        repairs={},
        notes=review["notes"],
        alerts=[*reasons, *file["warnings"]],
    )


def write(path: Path, trios: Sequence[Trio], result: Scores, show: bool = False) -> None:
    """Within `companions.reserved`."""
    files, companions, entries = result["files"], Companions(path), []
    keys = [key for key in SCORES if result["mean"].get(key) is not None]
    audible = [
        i
        for i, trio in enumerate(trios)
        if not (files[i]["error"] or any(source.is_text for source in trio.versions.values()))
    ]
    played = sorted(sorted(audible, key=lambda i: files[i]["kept"])[:MOST_PLAYERS])
    # Scoring has given the warnings.
    with progress.bar(len(played), "player", show) as advance, warnings_to(lambda _: None):
        for i in played:
            entries.append(_entry(companions, i + 1, trios[i], files[i]))
            advance(1)
    top = (
        _verdict(result, entries),
        scores.table(result, keys, {entry.number for entry in entries}),
        _notes(result, len(audible)),
        page.alerts(file["error"] for file in files if file["error"]),
        scores.meanings(files, keys),
    )
    page.write(path, "".join(top), entries)
