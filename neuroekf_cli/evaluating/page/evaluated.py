"""The page of `evaluate --report`, from its result and the files that it scored."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from neuroekf_cli.batch import progress
from neuroekf_cli.errors import warnings_to
from neuroekf_cli.evaluating.page import comparison, scores
from neuroekf_cli.evaluating.page.scores import Row, Scores
from neuroekf_cli.evaluating.pairing import Trio
from neuroekf_cli.evaluating.rules import Rule
from neuroekf_cli.review import page
from neuroekf_cli.review.companions import Companions
from neuroekf_cli.review.media import MOST_PLAYERS
from neuroekf_cli.review.player import Entry
from neuroekf_cli.review.sentences import counted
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
    key, _, bound = Rule.of(rule)
    if (value := figures[key]) is None:
        return f"{key} could not be had"
    shown = scores.as_ruled(key).show(value)
    return f"{key} is {f'{value:.6g}' if abs(float(shown) - bound) < 1e-9 else shown}"


def _quality(result: Scores) -> str:
    mean, many = result["mean"], len(result["files"]) > 1
    keys = [key for key in _TELLING if mean.get(key) is not None]
    if not keys:
        scored = any(value is not None for value in mean.values())
        return "No score of quality could be had." if scored else "Nothing could be scored."

    def shown(key: str, suffix: str = "") -> str:
        figure = SCORES[key].show(mean[key + suffix])
        return f"{figure} dB" if SCORES[key].unit == "dB" else figure

    lead = "on average, " if many else ""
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


def _verdict(result: Scores, rows: Sequence[Row]) -> str:
    files, mean = result["files"], result["mean"]
    missed = [gate["requirement"] for gate in result["requirements"] if not gate["passed"]]
    unread = sum(bool(file["error"]) for file in files)
    doubted = sum(row.lost_voice for row in rows)
    clauses = [f"the requirement {r} is missed (the mean {_figure(r, mean)})" for r in missed]
    if result["requirements"] and not missed:
        whose = " by the mean" if any(row.unmet for row in rows) else ""
        clauses.append(f"every requirement is met{whose}")
    if result["keep"]:
        clauses.append(f"{result['kept']} of {counted(len(files), 'file')} kept")
    if unread:
        clauses.append(f"{counted(unread, 'file')} could not be read")
    if doubted:
        where = f" in {counted(doubted, 'file')}" if len(files) > 1 else ""
        clauses.append(f"something like a voice was removed{where}, so listen to Removed")
    sentences = [_quality(result)]
    if clauses:
        sentences.insert(0, page.sentence("; ".join(clauses)))
    worse = any(scores.merit(mean, key) < 0 for key in _TELLING)
    return page.verdict(sentences, bool(missed or unread or doubted or worse or not result["kept"]))


def _notes(result: Scores, audible: int) -> str:
    many, gains = len(result["files"]) > 1, any(key.endswith("_gain") for key in result["mean"])
    notes = []
    if gains:
        notes.append("Small figures are the change from the original.")
    if many:
        notes.append("Choose a heading to sort.")
    if audible > MOST_PLAYERS:
        notes.append(f"{MOST_PLAYERS} files have players, first those that miss a rule.")
        if gains:
            notes.append("Only they were searched for a lost voice.")
    if many and gains:
        notes.append('<button id="by-gain" aria-pressed="false">Sort by the change</button>')
    return f'<p class="aside">{" ".join(notes)}</p>'


def _rows(result: Scores) -> list[Row]:
    """In the order of their ranks."""
    gates = [Rule.of(gate["requirement"]) for gate in result["requirements"]]
    rows = []
    for number, file in enumerate(result["files"], 1):
        unmet = [] if file["error"] else [str(gate) for gate in gates if not gate.holds(file)]
        rows.append(Row(number, file, unmet))
    return sorted(rows, key=lambda row: row.rank)


def _entry(companions: Companions, row: Row, trio: Trio) -> Entry:
    number, file = row.number, row.file
    review = comparison.review(companions, number, trio)
    reasons = [f"Dropped by {rule}: {_figure(rule, file)}." for rule in file["missed"]]
    reasons += [f"It misses the required {rule}: {_figure(rule, file)}." for rule in row.unmet]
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
    rows, companions, entries = _rows(result), Companions(path), {}
    audible = [
        row
        for row in rows
        if not row.file["error"]
        and not any(source.is_text for source in trios[row.number - 1].versions.values())
    ]
    played = audible[:MOST_PLAYERS]
    # Scoring has given the warnings.
    with progress.bar(len(played), "player", show) as advance, warnings_to(lambda _: None):
        for row in played:
            entries[row.number] = _entry(companions, row, trios[row.number - 1])
            advance(1)
    doubted = {
        number
        for number, entry in entries.items()
        if any(moment["voice_like"] for moment in entry.moments or ())
    }
    rows = [row._replace(lost_voice=row.number in doubted) for row in rows]
    rows.sort(key=lambda row: row.rank)
    top = (
        _verdict(result, rows),
        scores.table(result, rows, entries),
        _notes(result, len(audible)),
        page.alerts(file["error"] for file in result["files"] if file["error"]),
        scores.meanings(result),
    )
    page.write(path, "".join(top), [entries[row.number] for row in rows if row.number in entries])
