"""Train the two detectors on a gathered corpus.

Usage: python -m neuroekf_cli.training.train_detector DIR OUT

The folder OUT gets `detector.npz` and `detector-live.npz`.
"""

from __future__ import annotations

from pathlib import Path

import click
import torch

from neuroekf_cli.networks.shipped import shipped_model
from neuroekf_cli.training.detector import sounds, trainer
from neuroekf_cli.training.detector.mixer import SceneMixer
from neuroekf_cli.training.detector.network import Detector, LiveDetector
from neuroekf_cli.training.schedule import LEARNING_RATE
from neuroekf_cli.training.training_data import Recordings


def pools(folder: Path, cache: Path, count: int) -> dict[str, sounds.Pool]:
    roles = {role: [folder / role] for role in ("speech", "voices", "rooms")}
    corpus = Recordings(roles | {"noise": [folder / "noise", folder / "pitched"]}).corpus(
        cache, True
    )
    music = Recordings({"noise": [folder / "music"]}).corpus(cache, show=True).noise
    return sounds.rendered(corpus, music, count, seed=0)


@click.command()
@click.argument("folder", type=Path)
@click.argument("out", type=Path)
@click.option("--cache", type=Path, default="cache", help="Where the decoded audio is kept.")
@click.option("--steps", default=8000)
@click.option("--learning-rate", default=LEARNING_RATE)
@click.option("--tune", is_flag=True, help="Go on from the shipped weights.")
def main(
    folder: Path, out: Path, cache: Path, steps: int, learning_rate: float, tune: bool
) -> None:
    mixers = (
        SceneMixer(pools(folder / "training", cache, 7000), seed=0),
        SceneMixer(pools(folder / "validation", cache, 400), seed=1),
    )
    torch.manual_seed(0)
    for name, network, seen in (
        ("detector.npz", Detector(), trainer.seen_whole),
        ("detector-live.npz", LiveDetector(), trainer.seen_live),
    ):
        if tune:
            arrays = shipped_model(name).arrays
            network.load_state_dict({key: torch.tensor(array) for key, array in arrays.items()})
        trainer.train(network, seen, mixers, steps, learning_rate, click.echo).save(out / name)


if __name__ == "__main__":
    main()
