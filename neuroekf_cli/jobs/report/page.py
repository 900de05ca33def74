"""The page's HTML: a table of scores, then a player for each recording."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from importlib import resources
from pathlib import Path
from typing import Any

from neuroekf_cli.errors import warnings_to
from neuroekf_cli.io import atomic
from neuroekf_cli.jobs import progress
from neuroekf_cli.jobs.pairing import Trio
from neuroekf_cli.jobs.report import media
from neuroekf_cli.plots.speech import RANGE_DB
from neuroekf_cli.scoring.catalogue import SCORES
from neuroekf_cli.scoring.moments import Moment, clock

MOST_PLAYERS = 50
_TICK_SECONDS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600)
_MOST_TICKS = 7


def check_companions(path: Path, inputs: Sequence[Path], overwrite: bool) -> None:
    atomic.check_outputs(media.Companions(path).existing(), inputs, overwrite)


def _cell(scores: dict[str, Any], key: str) -> str:
    if scores[key] is None:
        reason = escape(scores.get("reasons", {}).get(key, ""))
        return f'<td title="{reason}">–</td>'
    gain = scores.get(f"{key}_gain")
    change = "" if gain is None else f" <small>{SCORES[key].show(gain, signed=True)}</small>"
    both = f'data-value="{scores[key]}"' + ("" if gain is None else f' data-gain="{gain}"')
    return f"<td {both}>{SCORES[key].show(scores[key])}{change}</td>"


def _verdict(file: dict[str, Any]) -> str:
    words = "unreadable" if file["error"] else "missed " + ", ".join(file["missed"])
    return "kept" if file["kept"] else escape(words)


def _table(result: dict[str, Any], keys: Sequence[str], played: Sequence[int]) -> str:
    files, rows = result["files"], []
    judged = bool(result["keep"]) or result["kept"] < len(files)
    for i, file in enumerate(files):
        name, kept = escape(file["name"]), int(file["kept"])
        label = f'<a href="#file-{i}">{name}</a>' if i in played else name
        verdict = f'<td class="verdict" data-value="{kept}">{_verdict(file)}</td>' * judged
        cells = "".join(_cell(file, key) for key in keys)
        rows.append(f'<tr><th scope="row">{label}</th>{verdict}{cells}</tr>')
    head = '<th scope="col"><button>File</button></th>'
    head += '<th scope="col" class="verdict"><button>Verdict</button></th>' * judged
    head += "".join(
        f'<th scope="col" data-key="{key}" title="{SCORES[key].meaning}">'
        f"<button>{SCORES[key].heading} <small>{SCORES[key].unit}</small></button></th>"
        for key in keys
    )
    count = f'<td class="verdict">{result["kept"]} of {len(files)} kept</td>' * judged
    means = "".join(_cell(result["mean"], key) for key in keys)
    foot = f'<tfoot><tr><th scope="row">Mean</th>{count}{means}</tr></tfoot>' * (len(files) > 1)
    return (
        '<div class="scores" tabindex="0" role="region" aria-label="Scores"><table>'
        f"<thead><tr>{head}</tr></thead><tbody>{''.join(rows)}</tbody>{foot}</table></div>"
    )


def _notes(result: dict[str, Any], keys: Sequence[str], audible: int) -> str:
    files, notes = result["files"], []
    if any(key.endswith("_gain") for key in result["mean"]):
        notes.append("Small figures are the change from the noisy version.")
    if len(files) > 1:
        notes.append("Choose a heading to sort.")
    if len(files) > 1 and any(key.endswith("_gain") for key in result["mean"]):
        notes.append('<label><input type="checkbox" id="by-gain"> Sort by the change.</label>')
    if audible > MOST_PLAYERS:
        notes.append(f"{MOST_PLAYERS} files have players, those not kept first.")
    meanings = "".join(
        f"<dt>{SCORES[key].title} <code>{key}</code></dt><dd>{SCORES[key].meaning}</dd>"
        for key in keys
    )
    absent: dict[str, dict[str, None]] = {}
    for file in files:
        for key in filter(SCORES.__contains__, () if file["error"] else file["reasons"]):
            absent.setdefault(file["reasons"][key], {})[key] = None
    meanings += "".join(
        f"<dt>No <code>{', '.join(which)}</code></dt><dd>{escape(reason)}</dd>"
        for reason, which in absent.items()
    )
    errors = "".join(f'<p class="alert">{escape(f["error"])}</p>' for f in files if f["error"])
    return (
        f"<p>{' '.join(notes)}</p>{errors}"
        f"<details><summary>What the scores mean</summary><dl>{meanings}</dl></details>"
    )


def _share(time: float, seconds: float) -> str:
    return f"{100 * time / seconds:.3f}%"


def _timeline(name: str, review: media.Review) -> str:
    seconds = review.tracks["enhanced"].seconds
    strips = "".join(
        f'<div class="strip" data-version="{role}"><img alt="Spectrogram of the {role} version" '
        f'style="width:{_share(track.seconds, seconds)}" src="{track.image}">'
        f"<b>{role.title()}</b><i>0–{track.rate / 2000:.3g} kHz</i></div>"
        for role, track in review.tracks.items()
    )
    marks = "".join(
        f'<span class="{"voice" * m["voice_like"]}" style="left:{_share(m["start"], seconds)};'
        f'width:{_share(m["end"] - m["start"], seconds)}"></span>'
        for m in review.moments
    )
    hours = 3600 * int(seconds / _MOST_TICKS / 3600 + 1)
    step = next((step for step in _TICK_SECONDS if seconds / step <= _MOST_TICKS), hours)
    ticks = "".join(
        f'<span style="left:{_share(time, seconds)}">{clock(time)}</span>'
        for time in range(0, int(0.92 * seconds) + 1, step)
    )
    return (
        f'<div class="timeline" role="slider" tabindex="0" aria-label="Position in {name}" '
        f'aria-valuemin="0" aria-valuemax="{seconds:.3f}" aria-valuenow="0">'
        f'<div class="marks">{marks}</div>{strips}<div class="playhead"></div></div>'
        f'<div class="ticks" aria-hidden="true">{ticks}</div>'
    )


def _moments(index: int, moments: Sequence[Moment]) -> str:
    items = "".join(
        f'<li><a href="#file-{index}@{m["start"]}" data-time="{m["start"]}">{clock(m["start"])}</a>'
        f" {m['end'] - m['start']:.1f} s at {m['removed_db']:z.0f} dBFS"
        f"{' <strong>like a voice</strong>' * m['voice_like']}</li>"
        for m in moments
    )
    listing = (
        f'<ol class="moments">{items}</ol>' if items else "<p>Nothing audible was removed.</p>"
    )
    return f"<h3>Where the most was removed</h3>{listing}"


def _section(index: int, file: dict[str, Any], review: media.Review) -> str:
    name, tracks = escape(file["name"]), review.tracks
    buttons = "".join(
        f'<button data-version="{role}" aria-pressed="{str(role == "enhanced").lower()}">'
        f"{role.title()}</button>"
        for role in tracks
    )
    players = "".join(
        f'<audio data-version="{role}" data-lead="{track.lead}" preload="none" '
        f'{"hidden " * (role != "enhanced")}src="{escape(track.audio)}"></audio>'
        for role, track in tracks.items()
    )
    notes = list(file["warnings"])
    if review.gain_db:
        notes.append(
            f"The level was changed by {review.gain_db:+.1f} dB. "
            "That was undone to find what was removed."
        )
    return (
        f'<section id="file-{index}" tabindex="-1"><h2>{name}</h2>'
        f'<div class="player"><button class="play">Play</button>'
        f'<span role="group" aria-label="Version">{buttons}</span>'
        f'<span class="time"><time>0:00</time> / {clock(tracks["enhanced"].seconds)}</span>'
        f'{players}</div><p class="alert" role="alert" hidden></p>{_timeline(name, review)}'
        f"{_moments(index, review.moments) if 'removed' in tracks else ''}"
        f"{''.join(f'<p>{escape(note)}</p>' for note in notes)}</section>"
    )


def _asset(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text("utf-8")


def write(path: Path, trios: Sequence[Trio], result: dict[str, Any], show: bool = False) -> None:
    files, companions = result["files"], media.Companions(path)
    keys = [key for key in SCORES if result["mean"].get(key) is not None]
    audible = [
        i
        for i, trio in enumerate(trios)
        if not (files[i]["error"] or any(source.is_text for source in trio.versions.values()))
    ]
    played = sorted(sorted(audible, key=lambda i: files[i]["kept"])[:MOST_PLAYERS])
    frame = _asset("page.html").replace("/* style */", _asset("page.css"))
    frame = frame.replace("/* script */", _asset("page.js")).replace(
        "<!-- range -->", f"{RANGE_DB}"
    )
    opening, middle, closing = frame.split("<!-- content -->")
    with (
        atomic.writing(path) as partial,
        partial.open("w", encoding="utf-8", errors="replace") as page,
        progress.bar(len(played), "player", show) as advance,
        warnings_to(lambda _: None),  # Scoring has warned.
    ):
        page.write(opening + _table(result, keys, played) + _notes(result, keys, len(audible)))
        page.write(middle * bool(played))
        for i in played:
            page.write(_section(i, files[i], media.review(i + 1, trios[i], companions)))
            advance(1)
        page.write(closing)
    companions.remove_stale()
