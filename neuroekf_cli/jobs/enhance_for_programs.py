"""The public `enhance_file`."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from neuroekf_cli import limits
from neuroekf_cli.api.enhance import checked_options
from neuroekf_cli.api.messages import for_programs
from neuroekf_cli.errors import NeuroEKFError, SettingError, describe
from neuroekf_cli.io import atomic
from neuroekf_cli.io.audio.bitrate import parse as parse_bitrate
from neuroekf_cli.io.audio.formats import EXTENSIONS, PIPE
from neuroekf_cli.jobs import enhance, plan

Name = str | os.PathLike[str]


def _span(name: str, given: Any) -> enhance.Span | None:
    try:
        start, end = map(float, given)
        if 0 <= start < end < 1e9:
            return start, end
    except (TypeError, ValueError):
        pass
    raise SettingError(f"{name} must be (start, end) in seconds, and end after it starts.")


@for_programs
def enhance_file(
    input: Name,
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
    jobs: int = 1,
    **options: Any,
) -> dict[str, Any]:
    """`neuroekf enhance` on one file, in flat memory and with its tags. Returns its JSON record.

    `noise` is a file of noise alone, or a stretch of the input. `options` are those of `Stream`.
    """
    source, kind = Path(input), format and format.lower()
    extras = [None if name is None else Path(name) for name in (removed, plot)]
    if source.is_dir() or PIPE in (source, output and Path(output), *extras):
        raise SettingError("enhance_file takes one file, not a folder or a pipe.")
    if kind and kind not in EXTENSIONS:
        raise SettingError(f"format must be one of: {', '.join(EXTENSIONS)}.")
    if output_rate is not None and output_rate not in range(limits.MIN_RATE, limits.MAX_RATE + 1):
        raise SettingError(f"output_rate must be from {limits.MIN_RATE} to {limits.MAX_RATE} Hz.")
    if jobs not in range(1, limits.MAX_JOBS + 1):
        raise SettingError(f"jobs must be from 1 to {limits.MAX_JOBS}.")
    chosen = checked_options(has_noise=noise is not None, **options)
    noise_file = Path(noise) if isinstance(noise, str | os.PathLike) else None
    model_file = Path(chosen.own_model.name) if chosen.own_model else None
    try:
        place = None if output is None else os.fspath(output)
        (task,) = plan.plan([source], [], place, kind, "preview" if preview else "enhanced")
        atomic.check_outputs([task.output, *extras], [source, noise_file, model_file], overwrite)
        job = enhance.Job(
            chosen,
            noise=enhance.read_noise(noise_file) if noise_file else None,
            noise_span=None if noise is None or noise_file else _span("noise", noise),
            preview=None if preview is None else _span("preview", preview),
            subtype=subtype and subtype.upper(),
            output_rate=output_rate and int(output_rate),
            removed=plan.named_output(source, extras[0], None) if extras[0] else None,
            plot=extras[1],
            bitrate=None if bitrate is None else parse_bitrate(str(bitrate)),
        )
        done = enhance.enhance_file(task, job, int(jobs))
    except OSError as error:
        raise NeuroEKFError(describe(error)) from error
    return {"input": str(task.input), "output": str(task.output), **done}
