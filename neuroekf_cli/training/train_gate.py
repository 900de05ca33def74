"""Train a guide's gate for `--isolate`, on a gathered corpus.

Usage: python -m neuroekf_cli.training.train_gate DIR MODEL.npz OUT.npz

An older model grows into a `guide-4` or `live-3`.
"""

from __future__ import annotations

from pathlib import Path

import click

from neuroekf_cli.io import model_file
from neuroekf_cli.networks.spec import GUIDE_4, LIVE_3, spec_of
from neuroekf_cli.training import near_trainer
from neuroekf_cli.training.mixer import Mixer
from neuroekf_cli.training.plan import Plan
from neuroekf_cli.training.shipping import rounded
from neuroekf_cli.training.trainer import Trainer
from neuroekf_cli.training.training_data import Recordings


@click.command()
@click.argument("folder", type=Path)
@click.argument("start", type=Path)
@click.argument("out", type=Path)
@click.option("--cache", type=Path, default="cache", help="Where the decoded audio is kept.")
def main(folder: Path, start: Path, out: Path, cache: Path) -> None:
    parent = model_file.load(start)
    spec = LIVE_3 if spec_of(parent).causal else GUIDE_4
    model = Trainer(Plan(spec.architecture, 1, 1, 0, 0), parent.arrays).model
    corpus = Recordings.under(folder / "training").corpus(cache, show=True)
    near_trainer.train(model.guide, spec, Mixer(corpus, spec.causal, isolated=1), 800, 1000)
    arrays = rounded(model)
    model_file.ModelFile(parent.header | {"spec": spec.header()}, arrays).save(out)


if __name__ == "__main__":
    main()
