"""What `--trim` and `--shorten-pauses` have cut, in the input's time, and what must follow it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from neuroekf_cli.errors import NeuroEKFError, flag
from neuroekf_cli.io.audio.formats import VIDEO, AudioInfo, Encoding
from neuroekf_cli.scoring.moments import Moment
from neuroekf_cli.scoring.timeline import Span
from neuroekf_cli.stages.chain import Chain
from neuroekf_cli.stages.registry import STEPS
from neuroekf_cli.stages.request import Request


def refuse_in_video(request: Request, source: AudioInfo, target: Encoding) -> None:
    cutting = [name for name in request.steps if STEPS[name].cuts]
    if cutting and source.has_video and target.container in VIDEO:
        raise NeuroEKFError(
            f"{flag(cutting[0])} would put its sound out of step with its picture. "
            f"Add {flag('format', 'wav')} to write the sound alone."
        )


def _restored(seconds: float, cuts: Sequence[Span]) -> float:
    for start, end in cuts:
        seconds += (end - start) * (start <= seconds)
    return seconds


def made_by(chain: Chain, offset: float) -> list[Span]:
    """In order. `offset` is the time of the first frame that the cutting stages were given."""
    cuts: list[Span] = []
    for stage in chain.stages.values():
        cuts = sorted([*cuts, *((_restored(a, cuts), _restored(b, cuts)) for a, b in stage.cuts)])
    return [(offset + start, offset + end) for start, end in cuts]


def _followed_by(moments: Sequence[Moment], cuts: Sequence[Span]) -> list[Moment]:
    """At their times in the output. One that was cut out whole is dropped, unless it is a voice."""

    def moved(seconds: float) -> float:
        return round(seconds - sum(min(seconds, b) - a for a, b in cuts if a < seconds), 3)

    found = (Moment({**m, "start": moved(m["start"]), "end": moved(m["end"])}) for m in moments)
    return [m for m in found if m["voice_like"] or m["end"] > m["start"]]


def described(cuts: Sequence[Span], moments: Sequence[Moment]) -> dict[str, Any]:
    """Both, for a file's JSON record."""
    return {
        "cuts": [[round(edge, 3) for edge in span] for span in cuts],
        "moments": _followed_by(moments, cuts),
    }
