from __future__ import annotations

from pathlib import Path

import click

from neuroekf_cli.cli import options, output

_DEFAULT_SNR = 10.0


@click.command("mix")
@click.argument("clean", type=options.PATH)
@options.output("The noisy file.")
@click.option(
    "--noise", default="white", show_default=True, metavar="FILE|white|pink", help="What to add."
)
@click.option(
    "--snr",
    type=options.Number(-100, 200),
    metavar="DB",
    help=f"Over the whole file.  [default: {_DEFAULT_SNR:g}]",
)
@click.option(
    "--noise-var",
    type=options.POSITIVE,
    metavar="R",
    help="The noise's variance, in place of --snr.",
)
@options.seed
@options.common(plot=None)
def command(
    clean: Path,
    out: Path,
    noise: str,
    snr: float | None,
    noise_var: float | None,
    seed: int,
    overwrite: bool,
    as_json: bool,
    quiet: bool,
) -> None:
    """Add noise to a clean recording, to make a test file.

    \b
      neuroekf mix clean.wav --noise white --snr 3 -o noisy.wav
    """
    if snr is not None and noise_var is not None:
        raise click.UsageError("Give --snr or --noise-var, not both.")
    from neuroekf_cli.evaluating.mix import mix

    result = mix(
        clean, out, noise, _DEFAULT_SNR if snr is None else snr, noise_var, seed, overwrite
    )
    line = f"{out}: SNR {result['snr']:.2f} dB, noise variance {result['noise_var']:.4g}"
    output.finish(result, [line], as_json, quiet, piped=str(out) == "-")
