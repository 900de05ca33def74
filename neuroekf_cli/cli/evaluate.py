from __future__ import annotations

from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import click

from neuroekf_cli import limits
from neuroekf_cli.cli import options, output
from neuroekf_cli.review.sentences import counted

_DIGITS = {"bandwidth": 0, "clipped_share": 5, "rate": 0, "channels": 0}  # The others get three.


def _table(result: dict[str, Any], keys: list[str]) -> list[str]:
    files, mean = result["files"], result["mean"]
    rows = [["file", *keys], *([file["name"], *(file[key] for key in keys)] for file in files)]
    for label, suffix in (("(mean)", ""), ("(noisy)", "_noisy"), ("(gain)", "_gain")):
        if keys[0] + suffix in mean and (suffix or len(files) > 1):
            rows.append([label, *(mean[key + suffix] for key in keys)])
    for column, key in enumerate(keys, 1):
        for row in rows[1:] if key in _DIGITS else ():
            row[column] = None if row[column] is None else f"{row[column]:z.{_DIGITS[key]}f}"
    return output.table(rows)


def _absences(files: list[dict[str, Any]], keys: list[str]) -> list[str]:
    """A line for each reason why scores are missing. Unreadable files have had a warning."""
    affected: dict[str, dict[str, int]] = defaultdict(Counter)
    for file in (file for file in files if not file["error"]):
        for key in filter(file["reasons"].__contains__, keys):
            affected[file["reasons"][key]][key] += 1
    lines = []
    for reason, counts in affected.items():
        most = max(counts.values())
        some = ""
        if most < len(files):
            some = f" for {counted(most, 'file')}, left out of the mean"
        lines.append(f"No {', '.join(counts)}{some}: {reason}")
    return lines


def _lines(result: dict[str, Any]) -> list[str]:
    from neuroekf_cli.scoring.catalogue import AGAINST_CLEAN, ALONE, LEVELS

    files, mean = result["files"], result["mean"]
    lines: list[str] = []
    for group in (AGAINST_CLEAN, ALONE, LEVELS):
        if keys := [key for key in group if mean.get(key) is not None]:
            if lines:
                lines.append("")
            lines += _table(result, keys)
    for file in files:
        for key, whose in (("delay", ""), ("delay_noisy", "the noisy version of ")):
            if delay := file.get(key):
                way = "late" if delay > 0 else "early"
                lines.append(
                    f"{whose}{file['name']} is {abs(delay)} samples {way}, and was aligned first."
                )
    lines += _absences(files, [key for key in mean if not key.endswith(("_noisy", "_gain"))])
    if result["keep"]:
        missed = Counter(rule for file in files if not file["error"] for rule in file["missed"])
        causes = [f"{count} missed {rule}" for rule, count in missed.items()]
        if failed := sum(bool(file["error"]) for file in files):
            causes.append(f"{failed} could not be read")
        kept = f"Kept {result['kept']} of {counted(len(files), 'file')}"
        lines.append(f"{kept}: {', '.join(causes)}." if causes else f"{kept}.")
    return lines


@click.command("evaluate")
@click.option(
    "--clean", metavar="C", help="The clean file or folder. It adds SNR, STOI, PESQ and more."
)
@click.option("--enhanced", metavar="E", required=True, help="The file or folder to score.")
@click.option(
    "--noisy", metavar="N", help="The file or folder before denoising, for the gain in each score."
)
@click.option(
    "--require", multiple=True, metavar="'KEY>=X'", help="Exit with status 1 if a mean misses this."
)
@click.option(
    "--keep", multiple=True, metavar="'KEY>=X'", help="Keep only the files that meet this."
)
@click.option(
    "--list",
    "listing",
    type=options.PATH,
    metavar="FILE",
    help="Write the paths of the files kept, for enhance --files-from.",
)
@click.option("--csv", "table", type=options.PATH, metavar="FILE", help="Write the table.")
@click.option(
    "--dnsmos/--no-dnsmos", default=True, help="DNSMOS needs the mos extra, and most of the time."
)
@click.option(
    "--jobs",
    type=click.IntRange(1, limits.MAX_JOBS),
    metavar="N",
    help="Cores to use.  [default: all]",
)
@click.option(
    "--report",
    type=options.PATH,
    metavar="HTML",
    help="Write a page for listening and review.",
)
@options.series
@options.common(plot="one file's versions, or many files' scores")
def command(
    clean: str | None,
    enhanced: str,
    noisy: str | None,
    require: tuple[str, ...],
    keep: tuple[str, ...],
    listing: Path | None,
    table: Path | None,
    dnsmos: bool,
    jobs: int | None,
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
      neuroekf evaluate --enhanced archive/ --keep 'dnsmos_ovrl>=3' --list good.txt
    """
    from neuroekf_cli.evaluating.evaluate_files import Outputs, evaluate_files
    from neuroekf_cli.io.series import Selection

    if "-" in (clean, enhanced, noisy):
        raise click.UsageError(
            "evaluate reads its inputs more than once. Give it files, not a pipe."
        )
    piped = [str(path) for path in (listing, table)].count("-")
    if piped > 1 or "-" in (str(report), str(plot)):
        raise click.UsageError("Standard output takes --list or --csv. Name files for the rest.")
    result = evaluate_files(
        Selection.named(enhanced, columns, decimal),
        Selection.named(clean, columns, decimal) if clean else None,
        Selection.named(noisy, columns, decimal) if noisy else None,
        Outputs(report, plot, listing, table),
        require=require,
        keep=keep,
        jobs=jobs,
        with_dnsmos=dnsmos,
        overwrite=overwrite,
        show=not quiet,
    )
    lines = [] if as_json or quiet else _lines(result)
    output.finish(result, lines, as_json, quiet, piped=bool(piped))
    missed = [entry for entry in result["requirements"] if not entry["passed"]]
    for entry in missed:
        output.say(
            f"Error: {entry['requirement']} is missed: the mean is {output.cell(entry['value'])}."
        )
    return int(bool(missed) or any(file["error"] for file in result["files"]))
