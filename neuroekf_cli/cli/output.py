"""Results to stdout, messages to stderr."""

from __future__ import annotations

import json
import re
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import click

from neuroekf_cli import __version__
from neuroekf_cli.io.results import RESULT_VERSION

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


def printable(text: str) -> str:
    """A file's name may hold line breaks and terminal escapes."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def say(message: str) -> None:
    if "tqdm" in sys.modules:  # Do not write through a progress bar.
        sys.modules["tqdm"].tqdm.write(printable(message), file=sys.stderr)
    else:
        click.echo(printable(message), err=True)


def cell(value: Any) -> str:
    if value is None:
        return "-"
    return f"{value:.3f}" if isinstance(value, float) else printable(str(value))


def table(rows: Sequence[Sequence[Any]]) -> list[str]:
    """The first column is aligned left, and the others right."""
    cells = [[cell(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in cells
    ]


def finish(
    result: Mapping[str, Any], lines: Sequence[str], as_json: bool, quiet: bool, piped: bool = False
) -> None:
    """Print the JSON document or the lines; to stderr if stdout carries the signal."""
    if as_json:
        document = {"format_version": RESULT_VERSION, "version": __version__, **result}
        click.echo(json.dumps(document, indent=2, allow_nan=False), err=piped)
    elif not quiet:
        for line in lines:
            click.echo(printable(line), err=piped)
