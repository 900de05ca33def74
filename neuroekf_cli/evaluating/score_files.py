"""`evaluate --list` and `--csv`."""

from __future__ import annotations

import csv
import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from neuroekf_cli.io import atomic
from neuroekf_cli.io.audio.formats import PIPE


def _write(path: Path, content: bytes) -> None:
    if path == PIPE:
        sys.stdout.buffer.write(content)
        sys.stdout.flush()
    else:
        atomic.write_bytes(path, content)


def write_list(path: Path, files: Sequence[dict[str, Any]]) -> None:
    """As `--files-from` reads it: a path to a line, or ended by NUL if a line cannot hold one."""
    names = [file["enhanced"] for file in files if file["kept"]]
    end = b"\n" if all(name.isprintable() for name in names) else b"\0"
    _write(path, b"".join(os.fsencode(name) + end for name in names))


def _path_as_text(path: str) -> str:
    """The same file, in a form that no spreadsheet takes for a formula, a number or a date."""
    if os.path.isabs(path) or (path[0].isalpha() and Path(path).suffix):
        return path
    return os.path.join(os.curdir, path)


def _as_text(text: str) -> str:
    return f"'{text}" if text and not text[0].isalpha() else text


def write_csv(path: Path, files: Sequence[dict[str, Any]], keys: Sequence[str]) -> None:
    table = io.StringIO()
    # All text is quoted, so a semicolon in a name starts no new cell where that is the separator.
    writer = csv.writer(table, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(["file", *keys, "kept", "missed", "error"])
    for file in files:
        verdict = [str(file["kept"]).lower(), " ".join(file["missed"]), file["error"] or ""]
        scores = (file[key] for key in keys)
        writer.writerow([_path_as_text(file["enhanced"]), *scores, *map(_as_text, verdict)])
    text = table.getvalue()
    # Excel reads UTF-8 only after a byte-order mark.
    _write(path, text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace"))
