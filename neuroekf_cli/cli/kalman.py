from __future__ import annotations

from pathlib import Path

import click

from neuroekf_cli.cli import options, output


@click.command("kalman")
@click.argument("measurements", type=click.Path(readable=False))
@click.option(
    "--model",
    type=options.PATH,
    required=True,
    metavar="M.toml",
    help="A, H, Q, R, and perhaps B, x0, P0.",
)
@options.output("CSV with x1, x2, ..., var1, var2, ...; or audio, which gets Hx.")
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
    help="Fit Q and R to the data by EM, starting from the model's.",
)
@click.option(
    "--em-iterations",
    type=click.IntRange(1, 10**6),
    default=500,
    show_default=True,
    help="At most.",
)
@options.series
@options.common(plot="measurements, estimates, gain and error variance")
def command(
    measurements: str,
    model: Path,
    out: Path,
    control: str | None,
    solver: str,
    smooth: bool,
    estimate_noise: bool,
    em_iterations: int,
    columns: tuple[str, ...],
    decimal: str | None,
    plot: Path | None,
    overwrite: bool,
    as_json: bool,
    quiet: bool,
) -> None:
    """Run the linear Kalman filter on a series. Empty cells and NaN are bridged.

    \b
      neuroekf kalman track.csv --model motion.toml --smooth -o estimates.csv
    """
    from neuroekf_cli.io.series import Source
    from neuroekf_cli.jobs import kalman

    request = kalman.Request(
        Source.named(measurements, columns, decimal),
        model,
        Source.named(control, (), decimal) if control else None,
        solver == "neural",
        smooth,
        em_iterations if estimate_noise else None,
    )
    result = kalman.run(request, out, plot, overwrite, show=not quiet)
    steps = output.counted(result["steps"], "step")
    states = output.counted(result["states"], "state")
    missing = output.counted(result["missing"], "missing value")
    lines = [f"{result['output']}: {steps} of {states}, {missing} bridged"]
    if estimate_noise:
        lines += [f"{key} = {result[key]}" for key in ("Q", "R")]
    output.finish(result, lines, as_json, quiet, piped=str(out) == "-")
