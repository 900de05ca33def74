from __future__ import annotations

from pathlib import Path

import click

from neuroekf_cli.cli import options, output
from neuroekf_cli.stages.registry import METHODS

# What fits a terminal. The JSON has every score.
_SHOWN_WITH_CLEAN = ("snr", "si_sdr", "stoi", "pesq_wb", "pesq_nb", "treble_snr", "dnsmos_ovrl")
_SHOWN_WITHOUT = ("dnsmos_ovrl", "speech_share", "speech_level", "noise_floor", "estimated_snr")


@click.command("compare")
@click.argument("noisy", type=options.PATH)
@click.option(
    "--clean", type=options.PATH, help="The clean version. Without it, levels are reported."
)
@options.output("The folder for the outputs.  [default: NAME.compare]", required=False)
@click.option(
    "--method", "named", multiple=True, metavar="M[,M...]", help="Run only these.  [default: all]"
)
@options.common(plot="every method's waveform and spectrogram")
def command(
    noisy: Path,
    clean: Path | None,
    out: Path | None,
    named: tuple[str, ...],
    plot: Path | None,
    overwrite: bool,
    as_json: bool,
    quiet: bool,
) -> None:
    """Run several methods on one recording, and tabulate them.

    Speed is in times real time, on one core.

    \b
      neuroekf compare noisy.wav --clean clean.wav -o comparison/
    """
    methods = [name.strip() for names in named for name in names.split(",")] or list(METHODS)
    if unknown := [name for name in methods if name not in METHODS]:
        raise click.UsageError(
            f"There is no method '{unknown[0]}'. Use any of: {', '.join(METHODS)}."
        )
    if "-" in (str(noisy), str(clean)):
        raise click.UsageError(
            "compare reads its inputs more than once. Give it files, not a pipe."
        )
    from neuroekf_cli.evaluating.compare import compare
    from neuroekf_cli.io import atomic

    folder = out or noisy.parent / f"{noisy.stem}.compare"
    atomic.remove_leftovers(filter(None, [plot, *(folder / f"{name}.wav" for name in METHODS)]))
    result = compare(noisy, clean, methods, folder, plot, overwrite, show=not quiet)
    rows = result["methods"]
    shown = ("method", *(_SHOWN_WITH_CLEAN if clean else _SHOWN_WITHOUT))
    keys = [key for key in rows[0] if key in shown and any(r[key] is not None for r in rows)]
    table = [[*(row[key] for key in keys), row["speed"] and f"{row['speed']:.0f}x"] for row in rows]
    output.finish(
        result,
        [*output.table([[*keys, "speed"], *table]), f"The outputs are in {folder}"],
        as_json,
        quiet,
    )
