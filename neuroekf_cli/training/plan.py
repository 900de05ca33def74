"""What a training run is to do."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from neuroekf_cli.networks.spec import SPECS, Spec


@dataclass(frozen=True)
class Plan:
    architecture: str
    steps: int | None  # Without them the schedule follows the clock, and no two runs are alike.
    minutes: float
    learning_rate: float
    mask_share: float  # This first part trains the guide as a plain mask, which is faster.
    jobs: int = 1  # Each adds a batch to every step.
    seed: int = 0
    fuse: bool = False
    device: str = "cpu"
    wav2vec: Path | None = None  # Its features join the loss.

    @property
    def spec(self) -> Spec:
        return SPECS[self.architecture]

    @property
    def on_cuda(self) -> bool:
        return self.device.startswith("cuda")

    @property
    def batch(self) -> int:
        """Clips. A causal guide runs at twice the frame rate, so each costs it twice as much."""
        return 4 if self.spec.causal else 8

    def progress(self, steps: int, seconds: float) -> float:
        return min(1.0, steps / self.steps if self.steps else seconds / (60 * self.minutes))
