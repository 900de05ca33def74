"""Make a guide for shipping: a weighted mean of its weights before and after a tuning.

Usage: python -m neuroekf_cli.training.average BEFORE.npz TUNED.npz SHARE OUT.npz
"""

from __future__ import annotations

from pathlib import Path

import click
import torch

from neuroekf_cli.io import model_file
from neuroekf_cli.training.shipping import rounded_weight


@click.command()
@click.argument("before", type=Path)
@click.argument("tuned", type=Path)
@click.argument("share", type=click.FloatRange(0, 1))
@click.argument("out", type=Path)
def main(before: Path, tuned: Path, share: float, out: Path) -> None:
    """SHARE is taken from TUNED. A layer that BEFORE lacks is taken whole."""
    old, new = model_file.load(before), model_file.load(tuned)
    arrays = {}
    for name, weight in new.arrays.items():
        start, end = (torch.tensor(one).float() for one in (old.arrays.get(name, weight), weight))
        arrays[name] = rounded_weight(torch.lerp(start, end, share))
    model_file.ModelFile(new.header, arrays).save(out)


if __name__ == "__main__":
    main()
