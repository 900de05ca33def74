"""`--trim`: cuts what comes before the first speech or music, and after the last."""

from __future__ import annotations

from neuroekf_cli.errors import flag, warn
from neuroekf_cli.scoring.timeline import Span
from neuroekf_cli.stages.finish.cutting import Cutting
from neuroekf_cli.stages.finish.sounds import Sounds
from neuroekf_cli.stages.protocol import Report

_MARGIN_SECONDS = 0.2


class Trim(Cutting):
    def _choose(self, sounds: Sounds) -> list[Span]:
        if not len(kept := sounds.spans(sounds.everything())):
            warn(f"it holds no speech or music, so {flag('trim')} has left it whole.")
            return []
        return [(0, kept[0, 0] - _MARGIN_SECONDS), (kept[-1, 1] + _MARGIN_SECONDS, sounds.seconds)]

    def report(self) -> Report:
        return {
            "start_seconds": sum((end for start, end in self.cuts if not start), 0.0),
            "end_seconds": sum((end - start for start, end in self.cuts if start), 0.0),
        }


create = Trim
