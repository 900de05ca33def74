"""Signals from files in, a model file and its report out."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from neuroekf_cli import limits
from neuroekf_cli.batch import plan, progress
from neuroekf_cli.dsp import stft
from neuroekf_cli.dsp.resample import resample
from neuroekf_cli.errors import NeuroEKFError, SettingError, about
from neuroekf_cli.io import atomic, series, signals
from neuroekf_cli.io.series import Selection
from neuroekf_cli.plots import curves
from neuroekf_cli.plots.curves import Panel
from neuroekf_cli.textbook.identification import procedure as identification
from neuroekf_cli.textbook.identification.fitting import Record
from neuroekf_cli.textbook.identification.structures import ModelChoice

_ZOOM = 300


def _expanded(sources: Sequence[Selection]) -> list[Selection]:
    files = []
    for source in sources:
        found = list(plan.audio_files(source.path)) if source.path.is_dir() else [source.path]
        if not found:
            raise NeuroEKFError(f"{source.path}: there is no audio in it. Check the path.")
        files += [source._replace(path=path) for path in found]
    return files


def _input_source(name: str, source: Selection) -> Selection:
    """`--input` names a file, or a column of the file that holds the output."""
    named = Selection.named(name, (), source.decimal)
    is_file = named.path.exists() or named.is_text or named.path.suffix == ".wav" or name == "-"
    return named if is_file else source._replace(columns=(name,))


def _drivers(names: Sequence[str], source: Selection) -> list[Selection]:
    """One source for each input: `table.csv:a,b` gives two."""
    drivers = []
    for driver in (_input_source(name, source) for name in names):
        drivers += [driver._replace(columns=(column,)) for column in driver.columns] or [driver]
    return drivers


def _read(source: Selection, input_names: Sequence[str]) -> tuple[list[Record], int | None]:
    drivers, parsed = _drivers(input_names, source), series.Parsed()
    own = [driver for driver in drivers if driver.path == source.path and not source.columns]
    samples, info = series.read_signal(source, None if own else 1, parsed=parsed)
    inputs = []
    for driver in drivers:
        u, driver_info = series.read_signal(driver, parsed=parsed)
        inputs.append(resample(u, driver_info.rate, info.rate) if info and driver_info else u)
        with about(driver.name):
            identification.check_length(samples, inputs[-1])
    if own:  # The output is the column that is no input.
        taken = [u[:, 0] for u, driver in zip(inputs, drivers, strict=True) if driver in own]
        samples = samples[:, [not any(np.array_equal(y, u) for u in taken) for y in samples.T]]
        if samples.shape[1] != 1:
            raise NeuroEKFError(f"{source.name}: say with --column which column is the output.")
    records = [
        (y, np.column_stack([u[:, i % u.shape[1]] for u in inputs]) if inputs else None)
        for i, y in enumerate(samples.T)
    ]
    return records, info.rate if info else None


def _records(
    sources: Sequence[Selection], input_names: Sequence[str]
) -> tuple[list[Record], int | None]:
    """All at the first file's rate."""
    if sources[1:] and any(d.path != sources[0].path for d in _drivers(input_names, sources[0])):
        raise SettingError("With several files, --input must name a column of each, not a file.")
    records, rate = _read(sources[0], input_names)
    for source in sources[1:]:
        more, own = _read(source, input_names)
        if (own is None) != (rate is None):
            raise NeuroEKFError(
                f"{source.path}: audio and number series do not mix. Give one kind."
            )
        for y, u in more:
            pair = (None if v is None else resample(v, own or 1, rate or 1) for v in (y, u))
            records.append(tuple(pair))  # type: ignore[arg-type]
        if sum(len(y) for y, _ in records) > limits.MAX_LOADED_SAMPLES:
            raise NeuroEKFError(
                f"{source.path}: the files pass {limits.MAX_LOADED_SAMPLES:,} samples. Give fewer."
            )
    return records, rate


def _figure(found: identification.Identified) -> bytes:
    target, report = found.target, found.report
    both = {"target": target, "model": target - found.residual}
    at = max(0, min(int(np.abs(target).argmax()) - _ZOOM // 2, len(target) - _ZOOM))
    hop = min(128, max(2, len(target) // 8))
    versions = {"signal": target, "residual": found.residual}
    spectra = {name: stft.power_spectra(x, hop, 2).mean(0) for name, x in versions.items()}
    panels = [
        Panel("The model's output against its target", both),
        Panel("Close up", {name: x[at : at + _ZOOM] for name, x in both.items()}, start=at),
        Panel("Residual", {"residual": found.residual}),
        Panel("Power spectra", spectra, "cycles per sample", step=0.5 / hop, log=True),
    ]
    band = 1.96 / report["samples"] ** 0.5
    for name, first in (("whiteness", 1), ("independence", 0)):
        if test := report["tests"][name]:
            verdict = f"{name.capitalize()}: {'passed' if test['passed'] else 'rejected'}"
            count = len(report["input_names"]) if name == "independence" else 1
            rows = np.reshape(test["correlation"], (count, -1))
            lines = {f"input {i + 1}": row for i, row in enumerate(rows)}
            panels.append(Panel(verdict, lines, "lag", first, band=band))
    if report["training_error"]:
        panels.append(
            Panel("Training error", {"error": report["training_error"]}, "pass", 1, log=True)
        )
    return curves.panels(panels, columns=2)


def identify(
    sources: Sequence[Selection],
    input_names: Sequence[str],
    choice: ModelChoice,
    output: Path | None,
    plot: Path | None,
    overwrite: bool,
    show: bool,
) -> dict[str, Any]:
    sources = _expanded(sources)
    drivers = _drivers(input_names, sources[0])
    signals.check_outputs([output, plot], [s.path for s in (*drivers, *sources)], overwrite)
    records, rate = _records(sources, input_names)
    names = [driver.columns[0] if driver.columns else str(driver.path) for driver in drivers]
    with about(sources[0].name), progress.bar(None, "pass", show) as advance:
        found = identification.identify(choice, records, rate, names, lambda: advance(1))
    if plot:
        atomic.write_bytes(plot, _figure(found))
    if output:
        found.model.save(output)
    return {
        "inputs": [str(s.path) for s in sources],
        "model": output and str(output),
        **found.report,
    }
