"""What a guide's model file says of itself, and the architectures that this program runs."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

from neuroekf_cli.errors import NeuroEKFError
from neuroekf_cli.io.model_file import ModelFile

BINS = 256  # Each of these, up to 8 kHz, is a band of its own.
TREBLE_BANDS, TREBLE_WIDTH = 64, 8  # From there to 24 kHz, and the bins in each.
BANDS = BINS + TREBLE_BANDS
WINDOW = 256  # Frames that a guide which looks ahead sees at once.
COMPRESSION = 0.3  # The filter works on magnitude to this power.
_WITHOUT_ISOLATION = {
    "guide-3": "guide-2",
    "live-2": "live-1",
    "guide-4": "guide-4-plain",
    "live-3": "live-3-plain",
}


@dataclass(frozen=True)
class Spec:
    architecture: str  # Names the graph in `graphs/`, and the class in `training/`.
    bands: tuple[tuple[int, int], ...]  # Runs of (bands, bins in each), from 0 Hz up.
    frame_ms: int
    look_ahead_frames: int
    outputs: tuple[str, ...]

    @property
    def isolates(self) -> bool:
        """Told the main voice's level, it keeps only the near talkers."""
        return self.architecture in _WITHOUT_ISOLATION

    @property
    def conditioned(self) -> bool:
        """It is told where the detector found words, and a person's other sounds."""
        return self.architecture in ("guide-4", "live-3")

    @property
    def plain(self) -> str:
        """The graph that gives the same results when no level is told."""
        return _WITHOUT_ISOLATION.get(self.architecture, self.architecture)

    @cached_property
    def band_count(self) -> int:
        return sum(count for count, _ in self.bands)

    @property
    def causal(self) -> bool:
        return self.look_ahead_frames == 0

    @property
    def removes_faint_noise(self) -> bool:
        """The first guide was taught to leave it, and keeps the results it was released with."""
        return self.architecture != "guide-1"

    @property
    def structure(self) -> str:
        """In a model file's header, it picks the method."""
        return "live-guide" if self.causal else "guide"

    def header(self) -> dict[str, Any]:
        """As JSON gives it back."""
        lists = {"bands": [list(run) for run in self.bands], "outputs": list(self.outputs)}
        return asdict(self) | lists


_LOW, _TREBLE = (BINS, 1), (TREBLE_BANDS, TREBLE_WIDTH)
GUIDE_1 = Spec("guide-1", (_LOW,), 32, WINDOW - 1, ("mask", "q", "r"))
GUIDE_2 = Spec("guide-2", (_LOW, _TREBLE), 32, WINDOW - 1, ("mask", "q", "r", "dry"))
LIVE_1 = Spec("live-1", (_LOW, _TREBLE), 32, 0, ("mask", "q", "r"))
GUIDE_3, LIVE_2 = replace(GUIDE_2, architecture="guide-3"), replace(LIVE_1, architecture="live-2")
GUIDE_4, LIVE_3 = replace(GUIDE_2, architecture="guide-4"), replace(LIVE_1, architecture="live-3")
SPECS = {
    spec.architecture: spec for spec in (GUIDE_1, GUIDE_2, GUIDE_3, GUIDE_4, LIVE_1, LIVE_2, LIVE_3)
}


def spec_of(model: ModelFile) -> Spec:
    stated = model.header.get("spec", GUIDE_1.header())  # Format 1 knew only that one.
    name = stated.get("architecture") if isinstance(stated, dict) else None
    if not isinstance(name, str):
        raise model.damaged("its spec names no architecture")
    if name not in SPECS:
        raise NeuroEKFError(
            f"{model.name}: its architecture {name[:40]!r} is unknown to this program, which has "
            f"{', '.join(SPECS)}. Upgrade neuroekf."
        )
    if stated != SPECS[name].header() or model.structure != SPECS[name].structure:
        raise model.damaged(f"its spec is not that of {name}")
    return SPECS[name]


def is_gated(model: ModelFile) -> bool:
    """Whether a causal guide runs behind the live gate. One that does not say so runs without."""
    return model.header.get("gated") is True
