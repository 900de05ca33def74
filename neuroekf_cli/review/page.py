"""What both commands' pages share: the frame, the verdict and the table's parts."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape
from importlib import resources
from pathlib import Path

from neuroekf_cli.io import atomic
from neuroekf_cli.plots.speech import RANGE_DB
from neuroekf_cli.review import player
from neuroekf_cli.review.companions import Companions


def sentence(words: str) -> str:
    return f"{words[:1].upper()}{words[1:].removesuffix('.')}."


def verdict(sentences: Iterable[str], troubled: bool) -> str:
    style = "summary troubled" if troubled else "summary"
    return f'<p class="{style}">{escape(" ".join(sentences))}</p>'


def change(shown: str, merit: int) -> str:
    """`merit` is 1 for better, −1 for worse, and 0 for neither. Colour alone would not say it."""
    word = {1: "better", -1: "worse"}.get(merit)
    return f' <small class="{word}">{shown} {word}</small>' if word else f" <small>{shown}</small>"


def heading(label: str, detail: str = "", attributes: str = "") -> str:
    return f'<th scope="col" {attributes}><button>{label} <small>{detail}</small></button></th>'


def row(number: int, name: str, played: bool, cells: str) -> str:
    label = f"<span>{escape(name)}</span>"
    if played:
        label = f'<a href="#{player.anchor(number)}">{escape(name)}</a>'
    return f'<tr><th scope="row">{label}</th>{cells}</tr>'


def table(headings: str, rows: Sequence[str], foot: str = "") -> str:
    return (
        '<div class="scores" tabindex="0" role="region" aria-label="Figures"><table>'
        f"<thead><tr>{heading('File')}{headings}</tr></thead>"
        f"<tbody>{''.join(rows)}</tbody>{foot}</table></div>"
    )


def alerts(lines: Iterable[str]) -> str:
    return "".join(f'<p class="alert">{escape(line)}</p>' for line in lines)


def _asset(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text("utf-8")


def write(path: Path, top: str, entries: Sequence[player.Entry]) -> None:
    """`top` is the HTML before the players."""
    companions = Companions(path)
    frame = _asset("page.html").replace("<!-- range -->", f"{RANGE_DB}")
    frame = frame.replace("/* style */", _asset("page.css"))
    opening, keys, closing = frame.replace("/* script */", _asset("page.js")).split(
        "<!-- content -->"
    )
    with atomic.writing(path) as partial:
        with partial.open("w", encoding="utf-8", errors="replace") as page:
            page.write(opening + top)
            if entries:
                page.write(keys)
            page.writelines(player.section(entry, companions) for entry in entries)
            page.write(closing)
        companions.publish()
