from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from neuroekf_cli.cli import options, output
from neuroekf_cli.review.sentences import counted


def _lines(result: dict[str, Any], gate: float | None) -> list[str]:
    steps = counted(result["steps"], "step")
    states = counted(result["states"], "state")
    missing = counted(result["missing"], "missing value")
    gated = f", {counted(result['gated'], 'row')} gated" if gate else ""
    verdict = {True: "white", False: "not white", None: "too few to test"}
    lines = [
        f"{result['output']}: {steps} of {states}, {missing} bridged{gated}",
        f"log-likelihood {output.cell(result['log_likelihood'])}; "
        f"the innovations are {verdict[result['innovations_white']]}",
    ]
    if column := result["time_column"]:
        rates = "; rates are per second" if result["continuous"] else ""
        lines.append(f"the times are column {column}, read as {result['time_format']}{rates}")
    if columns := result["angle_columns"]:
        lines.append(f"filtered as an angle: column {', '.join(columns)}")
    if names := result["state_names"]:
        lines.append(", ".join(f"x{i + 1}: {name}" for i, name in enumerate(names)))
    if result["em_iterations"] is not None:
        lines += [f"{key} = {result[key]}" for key in ("Q", "R")]
    return lines


@click.command("kalman")
@click.argument("measurements", type=click.Path(readable=False))
@click.option(
    "--model",
    required=True,
    metavar="M.toml|NAME",
    help="A file with A, H, Q, R, and perhaps B, x0, P0; or level, velocity or acceleration.",
)
@options.output("CSV with x1, x2, ..., var1, var2, ...; or audio, which gets Hx.")
@click.option(
    "--time", metavar="COLUMN", help="The rows' times.  [default: a column that looks like them]"
)
@click.option(
    "--time-format",
    metavar="FORM",
    help="Where the times are ambiguous: s, ms, us, ns, min, h, days, day-first, month-first, "
    "year-first, or a pattern like %H%M%S.",
)
@click.option("--no-time", is_flag=True, help="Ignore the times: each row is one step.")
@click.option(
    "--angle",
    type=click.Choice(["degrees", "radians"]),
    help="The measurement is an angle, such as a heading that crosses north.",
)
@click.option("--no-angle", is_flag=True, help="A jump of nearly a whole turn is real.")
@click.option("--control", metavar="FILE", help="The input u, a row for each step.")
@click.option(
    "--solver",
    type=click.Choice(["direct", "neural"]),
    default="direct",
    show_default=True,
    help="neural inverts no matrix.",
)
@click.option("--smooth", is_flag=True, help="Use later measurements too (Rauch-Tung-Striebel).")
@click.option(
    "--estimate-noise",
    is_flag=True,
    help="Fit Q and R by maximum likelihood, from the model's if it has them.",
)
@click.option("--diagonal", is_flag=True, help="Keep the estimated Q and R diagonal.")
@click.option(
    "--em-iterations",
    type=click.IntRange(1, 10**6),
    default=500,
    show_default=True,
    help="At most.",
)
@click.option(
    "--gate",
    type=options.Number(0, 1, min_open=True, max_open=True),
    metavar="P",
    help="Treat a measurement outside this chi-squared probability as missing. Try 0.999.",
)
@options.series
@options.common(plot="measurements, estimates, gain and error variance")
def command(
    measurements: str,
    model: str,
    out: Path,
    time: str | None,
    time_format: str | None,
    no_time: bool,
    no_angle: bool,
    control: str | None,
    columns: tuple[str, ...],
    decimal: str | None,
    plot: Path | None,
    overwrite: bool,
    as_json: bool,
    quiet: bool,
    **settings: Any,
) -> None:
    """Run the linear Kalman filter on a series. Empty cells and NaN are bridged.

    \b
      neuroekf kalman gps.csv --time time --model velocity --gate 0.999 -o estimates.csv
      neuroekf kalman track.csv --model motion.toml --smooth -o estimates.csv
    """
    if no_time and (time or time_format):
        raise click.UsageError("--no-time cannot go with --time or --time-format.")
    if no_angle and settings["angle"]:
        raise click.UsageError("--no-angle cannot go with --angle.")
    if no_angle:
        settings["angle"] = False
    from neuroekf_cli.io.series import Selection
    from neuroekf_cli.textbook.kalman import files
    from neuroekf_cli.textbook.kalman.measurements import TimeColumn
    from neuroekf_cli.textbook.kalman.tracking import TrackerSettings

    problem = files.TrackingProblem(
        Selection.named(measurements, columns, decimal),
        model,
        Selection.named(control, (), decimal) if control else None,
        TimeColumn(time, time_format, no_time),
        TrackerSettings(**settings),
    )
    result = files.run(problem, out, plot, overwrite, show=not quiet)
    output.finish(result, _lines(result, settings["gate"]), as_json, quiet, piped=str(out) == "-")
