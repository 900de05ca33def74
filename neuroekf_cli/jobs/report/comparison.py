"""The versions of a recording that `evaluate` was given, brought into step for its page."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from neuroekf_cli.dsp.chunks import rechunk
from neuroekf_cli.io.spool import Spool
from neuroekf_cli.jobs import evaluate
from neuroekf_cli.jobs.pairing import Trio
from neuroekf_cli.jobs.report import media
from neuroekf_cli.jobs.report.companions import Companions
from neuroekf_cli.jobs.report.removal import Removal
from neuroekf_cli.scoring.alignment import Recording, delay_between, openings, side_by_side
from neuroekf_cli.scoring.moments import MomentFinder

_ORDER = ("noisy", "enhanced", "removed", "clean")
_SEARCH_SECONDS = 20
_LEAST_GAIN_DB = 1.5


def _from(recording: Recording, frame: int) -> Recording:
    return recording._replace(blocks=partial(recording.between, frame))


def _aligned(versions: dict[str, Recording]) -> dict[str, Recording]:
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


def _gain_note(least: float, most: float) -> list[str]:
    steady = most - least < 2 * _LEAST_GAIN_DB
    if steady and abs(least + most) / 2 < _LEAST_GAIN_DB:
        return []
    change = f"{(least + most) / 2:+.0f}" if steady else f"{least:+z.0f} to {most:+z.0f}"
    return [f"The voice's level was changed by {change} dB. Removed leaves that change out."]


def review(companions: Companions, number: int, trio: Trio) -> dict[str, Any]:
    """As a `Recorder` gives it, with `moments` and `notes` besides."""
    given = {role: evaluate.recording(source) for role, source in trio.versions.items()}
    highest = max(version.rate or 0 for version in given.values())
    versions = _aligned({role: media.playable(each, highest) for role, each in given.items()})
    original = versions.get("noisy", versions["enhanced"])
    assert original.rate
    scene, moments, notes = media.scene_of(original), None, []
    if "noisy" in versions:
        spool = Spool(original.channels, companions.folder)
        removal = Removal(original, versions["enhanced"], scene)
        doubt, gains_db = removal.subtract(lambda block: spool.extend([block]))
        if doubt:
            notes = [f"What was removed cannot be told, so it has no player: {doubt}."]
        else:
            versions["removed"] = original._replace(blocks=spool.__iter__)
            finder = MomentFinder(original.rate, scene)
            for before, removed in side_by_side(original.blocks(), spool, original.channels):
                finder.add(before, before - removed)
            moments, notes = finder.moments(), _gain_note(*gains_db)
    ordered = {role: versions[role] for role in _ORDER if role in versions}
    described = scene.describe(len(scene) * scene.step_seconds)
    stored = media.store(companions, number, ordered, described)
    found = {"scene": described, "moments": moments, "notes": notes}
    return {**stored, "offset": 0.0, "cuts": [], **found}
