from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from neuroekf_cli import limits
from neuroekf_cli.cli import options, output

_FRACTION = options.Number(1e-3, 0.999)


@click.command("wiener")
@click.argument("signal", metavar="INPUT", type=click.Path(readable=False))
@options.output("The filtered signal: audio, .txt or .csv.")
@click.option(
    "--rsx",
    metavar="FILE",
    help="The cross-correlation of the wanted signal with INPUT, from lag 0.",
)
@click.option("--clean", metavar="FILE", help="The wanted signal itself.")
@click.option("--noise", metavar="FILE", help="A sample of the noise.")
@click.option(
    "--taps",
    type=click.IntRange(1, limits.MAX_TAPS),
    metavar="N",
    help="[default: the length of --rsx, or up to 256]",
)
@click.option(
    "--solver",
    "name",
    type=click.Choice(["direct", "constant", "backtracking", "steepest"]),
    default="direct",
    show_default=True,
)
@click.option(
    "--step",
    type=options.POSITIVE,
    metavar="MU",
    help="The constant step, or backtracking's first.",
)
@click.option("--tolerance", type=options.POSITIVE, help="Stop when the cost changes by less.")
@click.option(
    "--start",
    type=options.Number(-1e6, 1e6),
    default=0.01,
    show_default=True,
    help="Each tap's first value.",
)
@click.option(
    "--shrink", type=_FRACTION, default=0.95, show_default=True, help="Backtracking's delta."
)
@click.option(
    "--armijo", type=_FRACTION, default=0.5, show_default=True, help="Backtracking's alpha."
)
@click.option("--max-iterations", type=click.IntRange(1, 10**7), default=100_000, show_default=True)
@click.option("--save-taps", type=options.PATH, metavar="FILE", help="Write the taps as text.")
@options.series
@options.common(plot="the correlations, the taps, the signals and the cost")
def command(
    signal: str,
    out: Path,
    taps: int | None,
    save_taps: Path | None,
    columns: tuple[str, ...],
    decimal: str | None,
    plot: Path | None,
    overwrite: bool,
    as_json: bool,
    quiet: bool,
    **given: Any,
) -> None:
    """Solve the Wiener-Hopf equations, and filter.

    With no statistics given, they are estimated from INPUT.

    \b
      neuroekf wiener x.txt --rsx rsx.txt -o y.txt --solver steepest
    """
    files = {kind: name for kind in ("rsx", "clean", "noise") if (name := given.pop(kind))}
    if len(files) > 1:
        raise click.UsageError("Give only one of --rsx, --clean and --noise.")
    from neuroekf_cli.io.series import Selection
    from neuroekf_cli.textbook.adaptive import wiener_files
    from neuroekf_cli.textbook.adaptive.wiener_hopf import Solver

    kind = next(iter(files), "blind")
    companion = Selection.named(files[kind], (), decimal) if files else None
    problem = wiener_files.WienerProblem(
        Selection.named(signal, columns, decimal), kind, companion, taps, Solver(**given)
    )
    result = wiener_files.run(problem, out, save_taps, plot, overwrite)
    line = f"{out}: {result['taps']} taps by the {result['solver']} solver"
    line += "" if result["iterations"] is None else f", in {result['iterations']} iterations"
    line += "" if result["snr_gain"] is None else f"; SNR gain {result['snr_gain']:.2f} dB"
    output.finish(result, [line], as_json, quiet, piped=str(out) == "-")
