"""The public `enhance_file`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from neuroekf_cli import limits
from neuroekf_cli.api.enhance import checked_request
from neuroekf_cli.errors import NeuroEKFError, SettingError, describe, for_programs
from neuroekf_cli.io import atomic
from neuroekf_cli.io.audio.formats import EXTENSIONS, PIPE
from neuroekf_cli.jobs import batch, plan
from neuroekf_cli.jobs.treatment import Treatment
from neuroekf_cli.stages.registry import preset_subtype

Name = str | os.PathLike[str]


@for_programs
def enhance_file(
    input: Name | Sequence[Name],
    output: Name | None = None,
    *,
    overwrite: bool = False,
    noise: Name | tuple[float, float] | None = None,
    preview: tuple[float, float] | None = None,
    removed: Name | None = None,
    plot: Name | None = None,
    format: str | None = None,
    subtype: str | None = None,
    output_rate: int | None = None,
    bitrate: int | str | None = None,
    track: int | Sequence[int] = (),
    jobs: int = 1,
    **options: Any,
) -> dict[str, Any]:
    """`neuroekf enhance` on one file, in flat memory and with its tags. Returns its JSON record.

    `noise` is a file of noise alone, or a stretch of the input. `options` are those of `Stream`.
    With `mixdown`, `debleed` or `align`, `input` may be a list of the tracks of one recording.
    """
    sources = [Path(name) for name in ([input] if isinstance(input, str | os.PathLike) else input)]
    kind = format and format.lower()
    extras = [None if name is None else Path(name) for name in (removed, plot)]
    if (
        not sources
        or any(map(Path.is_dir, sources))
        or PIPE in (*sources, output and Path(output), *extras)
    ):
        raise SettingError("enhance_file takes one file, not a folder or a pipe.")
    if kind and kind not in EXTENSIONS:
        raise SettingError(f"format must be one of: {', '.join(EXTENSIONS)}.")
    if jobs not in range(1, limits.MAX_JOBS + 1):
        raise SettingError(f"jobs must be from 1 to {limits.MAX_JOBS}.")
    chosen = checked_request(has_noise=noise is not None, **options)
    if len(sources) > 1 and not chosen.tracks_flag:
        raise SettingError("enhance_file takes one file. Give mixdown=True to join several.")
    noise_file = Path(noise) if isinstance(noise, str | os.PathLike) else None
    model_file = Path(chosen.own_model.name) if chosen.own_model else None
    try:
        place = None if output is None else os.fspath(output)
        mark = "preview" if preview else "enhanced"
        pcm = bool(preset_subtype(chosen.preset))
        route = plan.plan_tracks(sources, [], place, kind, mark, pcm, chosen.mixdown)
        atomic.check_outputs(
            [*route.outputs, *extras], [*sources, noise_file, model_file], overwrite
        )
        treatment = Treatment.checked(
            chosen,
            route.input,
            noise=Path(noise) if isinstance(noise, str | os.PathLike) else noise,
            preview=preview,
            removed=extras[0],
            plot=extras[1],
            subtype=subtype,
            output_rate=output_rate,
            bitrate=bitrate,
            track=track,
        )
        done = batch.enhance(route, treatment, int(jobs))
    except OSError as error:
        raise NeuroEKFError(describe(error)) from error
    return {"input": str(route.input), "output": str(route.output), **done}
