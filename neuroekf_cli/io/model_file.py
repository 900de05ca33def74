"""Model files: an .npz of float arrays, with a JSON header in the entry `header`."""

from __future__ import annotations

import hashlib
import io
import json
import math
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from neuroekf_cli import limits
from neuroekf_cli.errors import NeuroEKFError
from neuroekf_cli.io import atomic
from neuroekf_cli.io.small_file import read_whole

FORMAT_VERSION = 2  # It added a guide's `spec`. Other models are still written as version 1.
_REMEDY = "Make it again with `neuroekf identify` or `neuroekf train`."


@dataclass(frozen=True, eq=False)
class ModelFile:
    header: dict[str, Any]  # Always has `structure` and `rate` (None for a number series).
    arrays: dict[str, np.ndarray]
    name: str = "the model"
    sha256: str | None = None

    def __eq__(self, other: object) -> bool:
        """A copy sent to a worker equals the last one, so the worker prepares it only once."""
        return isinstance(other, ModelFile) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def _key(self) -> object:
        return self.sha256 or id(self)

    @property
    def structure(self) -> str:
        return self.header["structure"]

    def damaged(self, cause: str) -> NeuroEKFError:
        return NeuroEKFError(f"{self.name}: the model is damaged ({cause}). {_REMEDY}")

    def number(self, key: str, low: float, high: float) -> float:
        value = self.header.get(key)
        if not isinstance(value, int | float) or not low <= value <= high:
            raise self.damaged(f"{key} must be a number from {low:g} to {high:g}")
        return value

    def array(self, key: str, *shape: int | range) -> np.ndarray:
        """The named array, each of whose sizes must be the given one or in the given range."""
        found = self.arrays.get(key)
        allowed = [size if isinstance(size, range) else (size,) for size in shape]
        if found is None or found.ndim != len(shape):
            raise self.damaged(f"{key} is missing or has the wrong shape")
        if any(size not in sizes for size, sizes in zip(found.shape, allowed, strict=True)):
            raise self.damaged(f"{key} has the shape {found.shape}, which is wrong or too large")
        return found

    def to_bytes(self) -> bytes:
        """The same model always gives the same bytes."""
        version = FORMAT_VERSION if "spec" in self.header else 1
        header = json.dumps({"format_version": version, **self.header}, sort_keys=True)
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            for key, array in {"header": np.array(header), **self.arrays}.items():
                with archive.open(zipfile.ZipInfo(f"{key}.npy"), "w") as entry:
                    np.lib.format.write_array(entry, array, allow_pickle=False)
        return buffer.getvalue()

    def save(self, path: Path) -> None:
        atomic.write_bytes(path, self.to_bytes())


def _entries(content: bytes) -> dict[str, np.ndarray]:
    """Like `np.load`, but no size that the file claims is allocated before it is checked."""
    entries = {}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > limits.MAX_MODEL_BYTES:
            raise ValueError("too large when unpacked")
        for member in archive.infolist():
            with archive.open(member) as stream:
                entry = io.BytesIO(stream.read(member.file_size))
            if np.lib.format.read_magic(entry) != (1, 0):
                raise ValueError("unknown array version")
            shape, _, dtype = np.lib.format.read_array_header_1_0(entry)
            if not 0 <= math.prod(shape) * dtype.itemsize <= member.file_size:
                raise ValueError("an array is larger than its entry")
            entry.seek(0)
            key = member.filename.removesuffix(".npy")
            entries[key] = np.lib.format.read_array(entry, allow_pickle=False)
    return entries


def load(path: Path) -> ModelFile:
    content = read_whole(path, limits.MAX_MODEL_BYTES, "model", _REMEDY)
    try:
        arrays = _entries(content)
        header = json.loads(arrays.pop("header").item())
        version = header["format_version"]
        newer = version > FORMAT_VERSION
    except Exception as error:  # zipfile, zlib, NumPy and json each have errors of their own.
        raise NeuroEKFError(f"{path}: this is no model file, or is damaged. {_REMEDY}") from error
    if newer:
        raise NeuroEKFError(
            f"{path}: its format version {version} is newer than this program's "
            f"({FORMAT_VERSION}). Upgrade neuroekf."
        )
    model = ModelFile(header, arrays, str(path), hashlib.sha256(content).hexdigest())
    if version not in (1, FORMAT_VERSION) or not isinstance(header.get("structure"), str):
        raise model.damaged("its header is incomplete")
    if header.setdefault("rate", None) is not None:
        model.number("rate", 1, 1e9)
    for key, array in arrays.items():
        if array.dtype.kind != "f" or not (np.abs(array.astype(float)) <= 1e30).all():
            raise model.damaged(f"{key} holds values that are not finite numbers")
    return model
