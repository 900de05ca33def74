"""Several methods on one recording, with their scores and speed."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from neuroekf_cli.batch import progress
from neuroekf_cli.batch.plan import Route
from neuroekf_cli.enhancing.enhance import enhance_recording
from neuroekf_cli.enhancing.file_options import FileOptions
from neuroekf_cli.errors import warnings_to
from neuroekf_cli.evaluating import evaluate
from neuroekf_cli.io import atomic
from neuroekf_cli.io.audio.reader import open_audio
from neuroekf_cli.io.series import Selection
from neuroekf_cli.plots import speech
from neuroekf_cli.stages.options import Options
from neuroekf_cli.stages.protocol import Format
from neuroekf_cli.stages.runner import live_chain


def compare(
    noisy: Path,
    clean: Path | None,
    methods: Sequence[str],
    folder: Path,
    plot: Path | None,
    overwrite: bool,
    show: bool,
) -> dict[str, Any]:
    outputs = {method: folder / f"{method}.wav" for method in methods}
    atomic.check_outputs([*outputs.values(), plot], [noisy, clean], overwrite)
    reference = Selection(clean) if clean else None
    rows = [{"method": "noisy", "output": None, "speed": None}]
    rows[0] |= evaluate.score(evaluate.Trio("noisy", Selection(noisy), reference, None))
    with warnings_to(lambda _: None), progress.bar(len(outputs), "method", show) as advance:
        with open_audio(noisy) as reader:
            rate = reader.info.rate
        for method, output in outputs.items():
            options = Options.checked(method)
            live_chain(options, Format(rate, 1))  # So that compiling is not timed.
            done = enhance_recording(Route(noisy, output, "wav"), FileOptions(options))
            row = {
                "method": method,
                "output": str(output),
                "speed": done["seconds"] / done["elapsed"],
            }
            rows.append(
                row | evaluate.score(evaluate.Trio(method, Selection(output), reference, None))
            )
            advance(1)
    if plot:
        versions = {"noisy": noisy, **outputs, **({"clean": clean} if clean else {})}
        pictures = {name: evaluate.picture(Selection(path)) for name, path in versions.items()}
        atomic.write_bytes(plot, speech.recordings(pictures))
    keys = ["method", "output", "speed", *evaluate.score_keys(bool(clean), False)]
    table = [{key: row[key] for key in keys} for row in rows]
    return {"input": str(noisy), "clean": clean and str(clean), "methods": table}
