"""Train the network of `--extend` on a gathered corpus.

Usage: python -m neuroekf_cli.training.train_extender DIR extender.npz
"""

from __future__ import annotations

from pathlib import Path

import click
import torch

from neuroekf_cli.training.extension import pairs, trainer
from neuroekf_cli.training.extension.network import Extender
from neuroekf_cli.training.training_data import Recordings


def rendered(folder: Path, cache: Path, count: int) -> pairs.Pairs:
    roles = {role: [folder / role] for role in ("speech", "noise", "rooms")}
    return pairs.rendered(Recordings(roles).corpus(cache, show=True), count, seed=0)


@click.command()
@click.argument("folder", type=Path)
@click.argument("out", type=Path)
@click.option("--cache", type=Path, default="cache", help="Where the decoded audio is kept.")
@click.option("--steps", default=8000)
@click.option("--pairs", "count", default=7000, help="Clips of 4 s, at 250 kB of memory each.")
def main(folder: Path, out: Path, cache: Path, steps: int, count: int) -> None:
    training = rendered(folder / "training", cache, count)
    validation = rendered(folder / "validation", cache, 150)
    torch.manual_seed(0)
    trainer.train(Extender(), training, validation, steps, click.echo).save(out)


if __name__ == "__main__":
    main()
