from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import click

from neuroekf_cli import limits
from neuroekf_cli.cli import options, output


@click.command("lms")
@click.argument("primary", type=click.Path(readable=False))
@click.option(
    "--reference",
    metavar="FILE",
    help="The noise or the loudspeaker's signal.  [default: channel 2]",
)
@options.output("The cleaned signal: audio, .txt or .csv.")
@click.option(
    "--algorithm",
    type=click.Choice(["lms", "nlms", "rls", "kalman"]),
    help="[default: kalman; with --step, nlms]",
)
@click.option(
    "--taps",
    type=click.IntRange(1, limits.MAX_TAPS),
    metavar="N",
    help="The filter's coefficients.",
)
@click.option(
    "--step", type=options.POSITIVE, metavar="MU", help="The factor on e*x, for lms and nlms."
)
@click.option(
    "--delay",
    type=click.IntRange(-limits.MAX_DELAY, limits.MAX_DELAY),
    metavar="N",
    help="Samples by which to delay the reference.  [default: search]",
)
@click.option(
    "--epsilon", type=options.POSITIVE, help="Added to x'x in nlms; 1 over the first P in rls."
)
@click.option("--forgetting", type=options.Number(0.5, 1), help="Lambda, for rls.")
@click.option(
    "--drift",
    type=float,
    metavar="PPM",
    help="How much faster the reference's clock runs.  [default: measure]",
)
@click.option("--removed", type=options.PATH, metavar="FILE", help="Write the noise estimate too.")
@click.option(
    "--save-taps", type=options.PATH, metavar="FILE", help="Write the final taps as text."
)
@options.series
@options.common(plot="the learning curve and the taps")
def command(
    primary: str,
    reference: str | None,
    out: Path,
    algorithm: str | None,
    removed: Path | None,
    save_taps: Path | None,
    columns: tuple[str, ...],
    decimal: str | None,
    plot: Path | None,
    overwrite: bool,
    as_json: bool,
    quiet: bool,
    **given: Any,
) -> None:
    """Cancel the noise or echo that a reference signal explains.

    A mono file with no reference loses its hum and whine.

    \b
      neuroekf lms microphone.wav --reference loudspeaker.wav -o clean.wav
      neuroekf lms d.txt --reference x.txt -o e.txt --algorithm lms --taps 501 --step 1e-3
    """
    from neuroekf_cli.io.series import Selection
    from neuroekf_cli.stages.repair.dehum.cancellers import cancellers_for
    from neuroekf_cli.textbook.adaptive import lms_files
    from neuroekf_cli.textbook.adaptive.canceller import CancellerSettings

    settings = CancellerSettings.chosen(algorithm, **given)
    sources = (
        Selection.named(primary, columns, decimal),
        Selection.named(reference, (), decimal) if reference else None,
    )
    outputs = lms_files.Outputs(out, removed, save_taps, plot)
    cancellers = partial(cancellers_for, settings)
    result = lms_files.run(*sources, cancellers, outputs, overwrite, show=not quiet)
    line = "{output}: {reduction_db:.2f} dB less ({algorithm}, {taps} taps, delay {delay} samples"
    line += ")" if result["drift_ppm"] is None else ", drift {drift_ppm:.1f} ppm)"
    piped = "-" in (str(out), str(removed))
    output.finish(result, [line.format(**result)], as_json, quiet, piped=piped)
