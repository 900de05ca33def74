"""Signals from files in, a model file and its report out."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from neuroekf_cli import limits
from neuroekf_cli.dsp import stft
from neuroekf_cli.dsp.resample import resample
from neuroekf_cli.errors import NeuroEKFError, SettingError, about
from neuroekf_cli.estimation.identification import procedure as identification
from neuroekf_cli.estimation.identification.fitting import Record
from neuroekf_cli.estimation.identification.structures import Request
from neuroekf_cli.io import atomic, series
from neuroekf_cli.io.series import Source
from neuroekf_cli.jobs import plan, progress, signals
from neuroekf_cli.plots import curves
from neuroekf_cli.plots.curves import Panel

_ZOOM = 300


def _expanded(sources: Sequence[Source]) -> list[Source]:
    files = []
    for source in sources:
        found = list(plan.audio_files(source.path)) if source.path.is_dir() else [source.path]
        if not found:
            raise NeuroEKFError(f"{source.path}: there is no audio in it. Check the path.")
        files += [source._replace(path=path) for path in found]
    return files


def _input_source(name: str, source: Source) -> Source:
    """`--input` names a file, or a column of the file that holds the output."""
    named = Source.named(name, (), source.decimal)
    is_file = named.path.exists() or named.is_text or named.path.suffix == ".wav"
    return named if is_file else source._replace(columns=(name,))


def _read(source: Source, input_name: str | None) -> tuple[list[Record], int | None]:
    driver = _input_source(input_name, source) if input_name else None
    if driver and driver.path == source.path and not source.columns:  # The output is the other one.
        every, info = series.read_signal(source, 2)
        u = series.read_signal(driver).samples[:, 0]
        if every.shape[1] != 2:
            raise NeuroEKFError(f"{source.path}: say with --column which channel is the output.")
        return [(every[:, int(np.array_equal(every[:, 0], u))], u)], info.rate if info else None
    samples, info = series.read_signal(source)
    inputs = signals.read_companion(driver, info).T if driver else None
    records = [
        (y, None if inputs is None else inputs[i % len(inputs)]) for i, y in enumerate(samples.T)
    ]
    return records, info.rate if info else None


def _records(sources: Sequence[Source], input_name: str | None) -> tuple[list[Record], int | None]:
    """All at the first file's rate."""
    records, rate = _read(sources[0], input_name)
    if (
        len(sources) > 1
        and input_name
        and _input_source(input_name, sources[0]).path != sources[0].path
    ):
        raise SettingError("With several files, --input must name a column of each, not a file.")
    for source in sources[1:]:
        more, own = _read(source, input_name)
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
            panels.append(
                Panel(verdict, {"correlation": test["correlation"]}, "lag", first, band=band)
            )
    if report["training_error"]:
        panels.append(
            Panel("Training error", {"error": report["training_error"]}, "pass", 1, log=True)
        )
    return curves.panels(panels, columns=2)


def identify(
    sources: Sequence[Source],
    input_name: str | None,
    request: Request,
    output: Path | None,
    plot: Path | None,
    overwrite: bool,
    show: bool,
) -> dict[str, Any]:
    sources = _expanded(sources)
    driver = _input_source(input_name, sources[0]).path if input_name else None
    atomic.check_outputs([output, plot], [driver, *(source.path for source in sources)], overwrite)
    records, rate = _records(sources, input_name)
    with about(sources[0].path), progress.bar(None, "pass", show) as advance:
        found = identification.identify(request, records, rate, lambda: advance(1))
    if plot:
        atomic.write_bytes(plot, _figure(found))
    if output:
        found.model.save(output)
    return {
        "inputs": [str(s.path) for s in sources],
        "model": output and str(output),
        **found.report,
    }
