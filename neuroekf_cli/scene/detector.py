"""Runs the detector, which tells words, a person's other sounds, music and the rest apart."""

from __future__ import annotations

from functools import cache

import numpy as np

from neuroekf_cli.networks.graph import Graph
from neuroekf_cli.networks.shipped import shipped_model
from neuroekf_cli.scene.bands import FRAMES_PER_STEP, relative_levels

# For each step, in the order of the network's outputs.
FINDINGS = np.dtype(
    [
        ("words", "f8"),  # The chance that anyone is heard to speak or whisper.
        ("wordless", "f8"),  # That someone laughs, sings or cries out.
        ("turn", "f8"),  # That either is part of the conversation, and no talk behind it.
        ("music", "f8"),
        ("words_power", "f8"),  # These four add up to the step's K-weighted mean square.
        ("wordless_power", "f8"),
        ("music_power", "f8"),
        ("noise_power", "f8"),
    ]
)
FRONT_CONTEXT = 4  # Steps on each side that the front's convolutions reach.


@cache
def _graph(part: str) -> Graph:
    return Graph(f"detector-{part}", shipped_model("detector.npz"))


def sounds(features: np.ndarray) -> np.ndarray:
    """What each step sounds like, from an even number of frames."""
    return _graph("front").runner()(features)[0]


def findings(sounds: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """What each step in view is. `powers` is (steps, FRAMES_PER_STEP)."""
    rows = np.hstack([sounds, relative_levels(powers, powers.mean())], dtype=np.float32)
    outputs = _graph("context").runner()(rows)[0]
    logits, log_shares = np.hsplit(outputs.astype(float), 2)
    power = powers.sum(1, keepdims=True) / FRAMES_PER_STEP
    chances = (0.5 + 0.5 * np.tanh(logits / 2)) * (power > 0)
    return np.hstack([chances, np.exp(log_shares) * power]).view(FINDINGS)[:, 0]
