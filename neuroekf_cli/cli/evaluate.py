from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from neuroekf_cli.cli import options, output
from neuroekf_cli.errors import missing_extra


def _lines(result: dict[str, Any], no_pesq: bool) -> list[str]:
    files, mean = result["files"], result["mean"]
    keys = [
        key
        for key in mean
        if not key.endswith(("_noisy", "_gain")) and not (no_pesq and "pesq" in key)
    ]
    rows = [["file", *keys], *([file["name"], *(file[key] for key in keys)] for file in files)]
    for label, suffix in (("(mean)", ""), ("(noisy)", "_noisy"), ("(gain)", "_gain")):
        if keys[0] + suffix in mean and (suffix or len(files) > 1):
            rows.append([label, *(mean[key + suffix] for key in keys)])
    lines = output.table(rows)
    for file in files:
        for key, whose in (("delay", ""), ("delay_noisy", "the noisy version of ")):
            if delay := file.get(key):
                way = "late" if delay > 0 else "early"
                lines.append(
                    f"{whose}{file['name']} is {abs(delay)} samples {way}, and was aligned first."
                )
    unscored = [f"{key} {result['unscored'][key]}" for key in keys if result["unscored"][key]]
    if unscored and len(files) > 1:
        lines.append(
            f"Files that could not be scored, and are not in the mean: {', '.join(unscored)}."
        )
    return lines + [missing_extra("metrics", "PESQ")] * (no_pesq and "pesq_wb" in mean)


@click.command("evaluate")
@click.option(
    "--clean", metavar="C", help="The clean file or folder. Without it, levels are reported."
)
@click.option("--enhanced", metavar="E", required=True, help="The file or folder to score.")
@click.option(
    "--noisy", metavar="N", help="The file or folder before denoising, for the gain in each score."
)
@click.option(
    "--require", multiple=True, metavar="'KEY>=X'", help="Exit with status 1 if a mean misses this."
)
@click.option(
    "--report",
    type=options.PATH,
    metavar="HTML",
    help="Write a page with players and spectrograms.",
)
@options.series
@options.common(plot="one file's versions, or many files' scores")
def command(
    clean: str | None,
    enhanced: str,
    noisy: str | None,
    require: tuple[str, ...],
    report: Path | None,
    columns: tuple[str, ...],
    decimal: str | None,
    plot: Path | None,
    overwrite: bool,
    as_json: bool,
    quiet: bool,
) -> int:
    """Score files, or folders matched by name.

    \b
      neuroekf evaluate --clean clean.wav --enhanced out.wav --noisy noisy.wav
      neuroekf evaluate --clean clean/ --enhanced out/ --require 'si_sdr>=12'
    """
    from neuroekf_cli.io import atomic
    from neuroekf_cli.io.series import Source
    from neuroekf_cli.jobs import evaluate
    from neuroekf_cli.jobs import report as page
    from neuroekf_cli.scoring.metrics import has_pesq

    if "-" in (clean, enhanced, noisy):
        raise click.UsageError(
            "evaluate reads its inputs more than once. Give it files, not a pipe."
        )
    others = (Source.named(name, columns, decimal) if name else None for name in (clean, noisy))
    trios = evaluate.match(Source.named(enhanced, columns, decimal), *others)
    atomic.check_outputs(
        [report, plot], (s.path for t in trios for s in t.versions.values()), overwrite
    )
    result = evaluate.evaluate(trios, require, show=not quiet)
    if plot:
        atomic.write_bytes(plot, evaluate.figure(trios, result))
    if report:
        page.write(report, trios, result)
    output.finish(result, _lines(result, not has_pesq()), as_json, quiet)
    missed = [entry for entry in result["requirements"] if not entry["passed"]]
    for entry in missed:
        output.say(
            f"Error: {entry['requirement']} is missed: the mean is {output.cell(entry['value'])}."
        )
    return int(bool(missed) or any(file["error"] for file in result["files"]))
