"""Train the scene's classifier on a gathered corpus.

Usage: python -m neuroekf_cli.jobs.train_scene DIR OUT.npz
"""

from __future__ import annotations

from pathlib import Path

import click

from neuroekf_cli.jobs.training_data import Recordings
from neuroekf_cli.training.scene_mixer import SceneMixer
from neuroekf_cli.training.scene_trainer import train


def _mixer(folder: Path, cache: Path, sounds: int) -> SceneMixer:
    corpus = Recordings.under(folder).corpus(cache, show=True)
    music = Recordings({"noise": [folder / "music"]}).corpus(cache, show=True).noise
    return SceneMixer(corpus, music, sounds, seed=0)


@click.command()
@click.argument("folder", type=Path)
@click.argument("out", type=Path)
@click.option("--cache", type=Path, default="cache", help="Where the decoded audio is kept.")
@click.option("--steps", default=4000)
def main(folder: Path, out: Path, cache: Path, steps: int) -> None:
    mixers = _mixer(folder / "training", cache, 4000), _mixer(folder / "validation", cache, 300)
    train(*mixers, steps, click.echo).save(out)


if __name__ == "__main__":
    main()
