"""`evaluate --report`: one HTML page that needs no other file and no network."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import soundfile as sf

from neuroekf_cli.dsp.chunks import rechunk
from neuroekf_cli.dsp.resample import resample
from neuroekf_cli.errors import warnings_to
from neuroekf_cli.io import atomic
from neuroekf_cli.io.series import Source
from neuroekf_cli.jobs import evaluate, signals
from neuroekf_cli.jobs.evaluate import Trio
from neuroekf_cli.plots import speech

PLAYER_SECONDS, MOST_PLAYERS = 30, 50


def _embedded(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def _excerpt(source: Source) -> bytes:
    """FLAC, since a lossy codec would add artefacts of its own to the comparison."""
    with warnings_to(lambda _: None), signals.stream(source) as signal:
        rate = signal.rate or 0
        samples = next(rechunk((block[:, :2] for block in signal.blocks), PLAYER_SECONDS * rate))
    buffer, own_rate = io.BytesIO(), min(rate, 48000)
    sf.write(
        buffer, np.clip(resample(samples, rate, own_rate), -1, 1), own_rate, "PCM_16", format="FLAC"
    )
    return buffer.getvalue()


def _row(label: str, scores: dict[str, Any], keys: Sequence[str]) -> str:
    cells = "".join(
        "<td>–</td>"
        if scores[key] is None
        else f'<td data-value="{scores[key]}">{scores[key]:.3f}</td>'
        for key in keys
    )
    return f'<tr><th scope="row">{label}</th>{cells}</tr>'


def _section(index: int, trio: Trio) -> str:
    name, versions = html.escape(trio.name), trio.versions
    players = "".join(
        f'<audio data-version="{role}" controls {"hidden" * (role != "enhanced")} '
        f'src="{_embedded("audio/flac", _excerpt(source))}"></audio>'
        for role, source in versions.items()
    )
    buttons = "".join(
        f'<button data-version="{role}" aria-pressed="{str(role == "enhanced").lower()}">'
        f"{role}</button>"
        for role in versions
    )
    pictures = {role: evaluate.picture(source) for role, source in versions.items()}
    image = _embedded("image/jpeg", speech.recordings(pictures, waveforms=False, kind="jpeg"))
    return (
        f'<section id="file-{index}"><h2>{name}</h2><div class="player">{buttons}{players}</div>'
        f'<img alt="Spectrograms of {name}" src="{image}"></section>'
    )


def write(path: Path, trios: Sequence[Trio], result: dict[str, Any]) -> None:
    files, mean = result["files"], result["mean"]
    keys = [key for key, value in mean.items() if value is not None and not key.endswith("_noisy")]
    audible = [not any(s.is_text for s in trio.versions.values()) for trio in trios]
    played = [i for i, file in enumerate(files) if audible[i] and not file["error"]][:MOST_PLAYERS]
    rows = []
    for i, file in enumerate(files):
        name = html.escape(file["name"])
        rows.append(_row(f'<a href="#file-{i}">{name}</a>' if i in played else name, file, keys))
    head = "".join(f'<th scope="col"><button>{key}</button></th>' for key in ("file", *keys))
    opening, closing = (
        resources.files(__package__)
        .joinpath("report.html")
        .read_text("utf-8")
        .split("<!-- content -->")
    )
    with (
        atomic.writing(path) as partial,
        partial.open("w", encoding="utf-8", errors="replace") as page,
    ):
        page.write(
            f'{opening}<div class="scores"><table><thead><tr>{head}</tr></thead>'
            f"<tbody>{''.join(rows)}</tbody>"
            f"<tfoot>{_row('mean', mean, keys)}</tfoot></table></div>"
            f"<p>Click a heading to sort. The players hold the first {PLAYER_SECONDS} s of up to "
            f"{MOST_PLAYERS} files. Scores and spectrograms cover each whole file.</p>"
        )
        for i in played:
            page.write(_section(i, trios[i]))
        page.write(closing)
