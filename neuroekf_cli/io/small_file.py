"""Files that are read whole, and so have a limit on their size."""

from __future__ import annotations

from pathlib import Path

from neuroekf_cli.errors import NeuroEKFError


def read_whole(path: Path, most_bytes: int, kind: str, remedy: str) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(most_bytes + 1)
    except OSError as error:
        raise NeuroEKFError(f"{path}: cannot read it ({error.strerror}). Check the path.") from None
    if len(content) > most_bytes:
        raise NeuroEKFError(
            f"{path}: a {kind} file may have at most {most_bytes >> 20} MiB. {remedy}"
        )
    return content
