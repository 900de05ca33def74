"""All of the `evaluate` command's work: pairing, scoring, and the files that it writes."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from neuroekf_cli.evaluating import evaluate, pairing, score_files
from neuroekf_cli.evaluating.page import evaluated
from neuroekf_cli.io import atomic, signals
from neuroekf_cli.io.series import Selection
from neuroekf_cli.review import companions


class Outputs(NamedTuple):
    report: Path | None = None
    plot: Path | None = None
    listing: Path | None = None
    table: Path | None = None


def evaluate_files(
    enhanced: Selection,
    clean: Selection | None,
    noisy: Selection | None,
    outputs: Outputs,
    *,
    require: Sequence[str],
    keep: Sequence[str],
    jobs: int | None,
    with_dnsmos: bool,
    overwrite: bool,
    show: bool,
) -> dict[str, Any]:
    trios = pairing.match(enhanced, clean, noisy)
    inputs = [source.path for trio in trios for source in trio.versions.values()]
    signals.check_outputs(outputs, inputs, overwrite)
    with companions.reserved(outputs.report, inputs, overwrite):
        sorting = bool(keep or outputs.listing or outputs.table)
        result = evaluate.evaluate(
            trios, require, keep, jobs=jobs, with_dnsmos=with_dnsmos, sorting=sorting, show=show
        )
        if outputs.listing:
            score_files.write_list(outputs.listing, result["files"])
        if outputs.table:
            score_files.write_csv(outputs.table, result["files"], list(result["mean"]))
        if outputs.plot and not all(file["error"] for file in result["files"]):
            atomic.write_bytes(outputs.plot, evaluate.figure(trios, result))
        if outputs.report:
            evaluated.write(outputs.report, trios, result, show)
    return result
