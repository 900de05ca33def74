"""The versions of a recording that `evaluate` was given, brought into step for its page."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from neuroekf_cli.dsp.chunks import rechunk
from neuroekf_cli.evaluating import evaluate
from neuroekf_cli.evaluating.page.cut_search import find_cuts
from neuroekf_cli.evaluating.page.removal import Finding, Removal
from neuroekf_cli.evaluating.pairing import Trio
from neuroekf_cli.io.spool import Spool
from neuroekf_cli.review import media
from neuroekf_cli.review.companions import Companions
from neuroekf_cli.review.sentences import counted
from neuroekf_cli.scoring.alignment import Replayable, delay_between, openings, side_by_side
from neuroekf_cli.scoring.moments import MomentFinder
from neuroekf_cli.scoring.timeline import Span

_ORDER = ("noisy", "enhanced", "removed", "clean")
_SEARCH_SECONDS = 20
_LEAST_GAIN_DB = 1.5


def _from(recording: Replayable, frame: int) -> Replayable:
    return recording._replace(blocks=partial(recording.between, frame))


def _aligned(versions: dict[str, Replayable]) -> dict[str, Replayable]:
    """To the enhanced one, by its loudest stretch, since it may open with a long silence."""
    enhanced, rate = versions["enhanced"], versions["enhanced"].rate
    assert rate
    powers = np.array([np.square(second).sum() for second in rechunk(enhanced.blocks(), rate)])
    size = min(len(powers), _SEARCH_SECONDS)
    start = rate * int(np.convolve(powers, np.ones(size), "valid").argmax())
    aligned = {"enhanced": enhanced}
    for role in versions.keys() - {"enhanced"}:
        pair = openings(_from(enhanced, start), _from(versions[role], start))
        aligned[role] = _from(versions[role], delay_between(*pair, rate))
    return aligned


def _level_notes(finding: Finding) -> Iterator[str]:
    for sound, (least, most) in finding.gains_db.items():
        if most - least >= 2 * _LEAST_GAIN_DB:
            change = f"{least:+z.0f} to {most:+z.0f}"
        elif abs(least + most) / 2 >= _LEAST_GAIN_DB:
            change = f"{(least + most) / 2:+.0f}"
        else:
            continue
        yield f"The {sound}'s level was changed by {change} dB. Removed leaves that change out."


def _cut_note(cuts: Sequence[Span]) -> str:
    seconds = sum(end - start for start, end in cuts)
    return (
        f"The enhanced version lacks {seconds:.1f} s, cut out in {counted(len(cuts), 'place')}. "
        "Its player skips them, so the versions stay in step."
    )


def review(companions: Companions, number: int, trio: Trio) -> dict[str, Any]:
    """As a `Recorder` gives it, with `moments` and `notes` besides."""
    given = {role: evaluate.recording(source) for role, source in trio.versions.items()}
    highest = max(version.rate or 0 for version in given.values())
    versions = {role: media.playable(each, highest) for role, each in given.items()}
    enhanced, cuts, notes = versions["enhanced"], [], []
    if whole := versions.get("noisy") or versions.get("clean"):
        cuts = find_cuts(whole, enhanced, companions.folder)
    if cuts:
        notes.append(_cut_note(cuts))
    versions = _aligned(versions | {"enhanced": media.uncut(enhanced, cuts)})
    original = versions.get("noisy", versions["enhanced"])
    assert original.rate
    scene, moments = media.scene_of(original), None
    if "noisy" in versions:
        spool = Spool(original.channels, companions.folder)
        removal = Removal(original, versions["enhanced"], scene, cuts)
        finding = removal.subtract(lambda block: spool.extend([block]))
        if finding.doubt:
            notes.append(f"What was removed cannot be told, so it has no player: {finding.doubt}.")
        else:
            versions["removed"] = original._replace(blocks=spool.__iter__)
            finder = MomentFinder(original.rate, scene)
            for before, removed in side_by_side(original.blocks(), spool, original.channels):
                finder.add(before, before - removed)
            moments = finder.moments()
            notes += _level_notes(finding)
    versions["enhanced"] = enhanced  # It is played as it is, with its cuts.
    ordered = {role: versions[role] for role in _ORDER if role in versions}
    described = scene.describe(len(scene) * scene.step_seconds)
    stored = media.store(companions, number, ordered, described, cuts)
    found = {"scene": described, "moments": moments, "notes": notes}
    return {**stored, "offset": 0.0, "cuts": cuts, **found}
