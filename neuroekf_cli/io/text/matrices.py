"""The TOML file of a state-space model, and the tables that it names."""

from __future__ import annotations

import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from neuroekf_cli.errors import NeuroEKFError, about
from neuroekf_cli.io import series
from neuroekf_cli.io.small_file import read_whole
from neuroekf_cli.io.text.dialect import decode, tidy


def read(
    path: Path, matrices: Collection[str], decimal: str | None
) -> tuple[dict[str, Any], list[Path]]:
    """Its values, and the files, named relative to it, that some `matrices` came from."""
    content = read_whole(path, 1 << 20, "model", "Is it the right file?")
    with about(path):
        text = tidy(decode(content))
        try:
            values = tomllib.loads(text)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise NeuroEKFError(
                f"it is not valid TOML ({error}). Write lines like A = [[1, 0], [0, 1]]."
            ) from None
        except ValueError:  # Python converts no integer of over 4,300 digits.
            raise NeuroEKFError("a number has thousands of digits. Keep it under 1e100.") from None
        files = {k: path.parent / values[k] for k in matrices if isinstance(values.get(k), str)}
        for key, file in files.items():
            if "\0" in values[key]:
                raise NeuroEKFError(f"{key} names a file with a NUL character. Remove that.")
            values[key] = series.read_table(series.Selection(file, (), decimal), None)
    return values, list(files.values())
