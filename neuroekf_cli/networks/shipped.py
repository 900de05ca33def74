"""The model files that come with the package."""

from __future__ import annotations

from functools import cache
from pathlib import Path

from neuroekf_cli.io import model_file


@cache
def shipped_model(name: str) -> model_file.ModelFile:
    return model_file.load(Path(__file__).with_name("weights") / name)
