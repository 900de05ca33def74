from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from neuroekf_cli import limits
from neuroekf_cli.cli import options, output
from neuroekf_cli.cli.options import PATH
from neuroekf_cli.review.sentences import counted


@click.command("train", short_help="Adapt the default model to your noise, or train one.")
@click.option(
    "--speech",
    type=PATH,
    multiple=True,
    required=True,
    metavar="DIR",
    help="Clean speech, one speaker to a file.",
)
@click.option(
    "--noise", type=PATH, multiple=True, required=True, metavar="DIR", help="Noise without speech."
)
@click.option(
    "--voices",
    type=PATH,
    multiple=True,
    metavar="DIR",
    help="Laughter, song, whispers and shouts, which are to be kept.",
)
@click.option(
    "--rooms",
    type=PATH,
    multiple=True,
    metavar="DIR",
    help="Impulse responses, besides synthetic ones.",
)
@click.option(
    "--validation",
    type=PATH,
    metavar="DIR",
    help="Holds speech/ and noise/, and may hold voices/ and rooms/.  [default: 1 file in 25]",
)
@options.output("The model file, MODEL.npz.")
@click.option(
    "--start",
    default="shipped",
    show_default=True,
    metavar="shipped|live|scratch|FILE",
    help="The weights to begin with.",
)
@click.option(
    "--architecture",
    metavar="NAME",
    help="Grow the starting model into this one.  [default: its own]",
)
@click.option(
    "--steps",
    type=click.IntRange(1, 10**9),
    metavar="N",
    help="Train for N steps instead of --minutes, so that a seed repeats.",
)
@click.option(
    "--minutes",
    type=options.Number(0, 1e6, min_open=True),
    default=10,
    show_default=True,
    help="How long to train.",
)
@click.option(
    "--learning-rate",
    type=options.Number(0, 1, min_open=True),
    help="[default: 0.0005; from scratch 0.004]",
)
@click.option(
    "--jobs",
    type=click.IntRange(1, limits.MAX_JOBS),
    metavar="N",
    help="Cores to use.  [default: up to 4]",
)
@click.option(
    "--device",
    default="auto",
    show_default=True,
    metavar="auto|cpu|cuda|mps",
    help="Where to train. auto takes a GPU if there is one.",
)
@click.option(
    "--compile", "fuse", is_flag=True, help="Train about 1.4 times as fast. Needs a C++ compiler."
)
@click.option(
    "--cache", type=PATH, metavar="DIR", help="Keep the decoded audio here, for the next run."
)
@click.option(
    "--wav2vec",
    type=PATH,
    metavar="FILE",
    help="wav2vec 2.0's model.safetensors. Its features join the loss, for a cleaner voice.",
)
@options.seed
@options.common(plot="the validation scores")
def command(
    out: Path, plot: Path | None, overwrite: bool, as_json: bool, quiet: bool, **recipe: Any
) -> None:
    """Adapt the default method's model to your noise, or train one anew.

    An interrupted run resumes when the same command is given again.

    \b
      neuroekf train --speech voices/ --noise workshop/ -o workshop.npz
      neuroekf enhance in.wav --model workshop.npz
    """
    from neuroekf_cli.training.train import Recipe, train

    def report(scores: dict[str, Any]) -> None:
        if not quiet:
            output.say(", ".join(f"{key} {output.cell(value)}" for key, value in scores.items()))

    result = train(Recipe(**recipe), out, plot, overwrite, not quiet, report)
    steps = counted(result["steps"], "step")
    output.finish(result, [f"The model is in {out}, after {steps}."], as_json, quiet)
