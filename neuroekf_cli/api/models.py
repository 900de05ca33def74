"""`identify`, and the models that it makes."""

from __future__ import annotations

import copy
import os
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from neuroekf_cli.api.arrays import as_frames, as_rate
from neuroekf_cli.errors import for_programs
from neuroekf_cli.io import model_file


class Model:
    """What `identify` returns. `report` is what `neuroekf identify --json` prints."""

    def __init__(self, _file: model_file.ModelFile, _report: dict[str, Any]) -> None:
        self._file, self.report = _file, _report

    @classmethod
    @for_programs
    def load(cls, path: str | os.PathLike[str]) -> Model:
        """Any model file. Its `report` is the file's header: the structure, the rate and so on."""
        file = model_file.load(Path(path))
        return cls(file, copy.deepcopy(file.header))

    @for_programs
    def save(self, path: str | os.PathLike[str]) -> None:
        self._file.save(Path(path))


def file_of(model: Model | str | os.PathLike[str] | None) -> model_file.ModelFile | None:
    if isinstance(model, Model):
        return model._file
    return None if model is None else model_file.load(Path(model))


@for_programs
def identify(
    samples: ArrayLike, rate: int | None = None, *, input: ArrayLike | None = None, **options: Any
) -> Model:
    """Fit a model. Each channel is a record of the same system.

    For one record, `input` has a column for each input. For several, a column for each record.
    `options` are the flags of `neuroekf identify`, with underscores: `structure`, `order`, `na`, …
    """
    from neuroekf_cli.textbook.identification import procedure as identification
    from neuroekf_cli.textbook.identification.structures import ModelChoice

    outputs = as_frames(samples, "samples").T
    inputs: Any = [None] * len(outputs)
    if input is not None and len(outputs) > 1:
        inputs = as_frames(input, "input", len(outputs)).T[..., None]
    elif input is not None:
        inputs = [as_frames(input, "input")]
    names = [] if input is None else [f"column {i + 1}" for i in range(inputs[0].shape[1])]
    records = list(zip(outputs, inputs, strict=True))
    found = identification.identify(
        ModelChoice(**options), records, None if rate is None else as_rate(rate), names
    )
    return Model(found.model, found.report)
