"""Audio kept on disk, for work that must go through it more than once."""

from __future__ import annotations

import os
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from itertools import count
from pathlib import Path

import numpy as np

from neuroekf_cli.errors import NeuroEKFError, remedy

_BLOCK_SAMPLES = 1 << 16


class Spool:
    """Single precision, in a file without a name, so that not even a kill leaves it behind."""

    def __init__(self, channels: int, folder: Path | None = None) -> None:
        self._channels, self._folder = channels, folder or Path(tempfile.gettempdir())
        self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def extend(self, blocks: Iterable[np.ndarray]) -> Spool:
        for block in blocks:
            rest = memoryview(block.astype(np.float32).tobytes())
            try:
                while rest:
                    rest = rest[self._file.write(rest) :]
            except OSError as error:
                raise NeuroEKFError(
                    f"{self._folder}: cannot store the audio there to measure it "
                    f"({error.strerror}). It takes 4 bytes a sample. {remedy(error)}"
                ) from error
        return self

    @property
    def frames(self) -> int:
        return os.fstat(self._file.fileno()).st_size // (4 * self._channels)

    def read(self, start: int, end: int) -> np.ndarray:
        """These frames, with silence for those before the first and past the last."""
        samples, first = np.zeros((end - start, self._channels)), max(0, start)
        self._file.seek(4 * self._channels * first)
        data = self._file.read(4 * self._channels * max(0, end - first))
        stored = np.frombuffer(data, np.float32).reshape(-1, self._channels)
        samples[first - start :][: len(stored)] = stored
        return samples

    def __iter__(self) -> Iterator[np.ndarray]:
        """From the start. Several readers may be under way at once."""
        size = 4 * self._channels * max(1, _BLOCK_SAMPLES // self._channels)
        for position in count(0, size):
            self._file.seek(position)
            if not (data := self._file.read(size)):
                return
            yield np.frombuffer(data, np.float32).reshape(-1, self._channels).astype(float)
