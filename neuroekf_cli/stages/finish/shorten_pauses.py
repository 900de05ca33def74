"""`--shorten-pauses`: takes the middle out of each pause that is longer than asked."""

from __future__ import annotations

from neuroekf_cli.scoring.timeline import Span
from neuroekf_cli.stages.finish.cutting import Cutting
from neuroekf_cli.stages.finish.sounds import Sounds
from neuroekf_cli.stages.protocol import Blueprint, Report
from neuroekf_cli.stages.settings import Pauses


class ShortenPauses(Cutting):
    def __init__(self, blueprint: Blueprint[Pauses]) -> None:
        super().__init__(blueprint)
        self._half = blueprint.settings.seconds / 2

    def _choose(self, sounds: Sounds) -> list[Span]:
        kept = sounds.spans(sounds.everything())
        return list(zip(kept[:-1, 1] + self._half, kept[1:, 0] - self._half, strict=True))

    def report(self) -> Report:
        cut = sum((end - start for start, end in self.cuts), 0.0)
        return {"pauses_shortened": len(self.cuts), "seconds_cut": cut}


create = ShortenPauses
