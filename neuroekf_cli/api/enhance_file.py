"""The public `enhance_file`."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import closing, nullcontext
from pathlib import Path
from typing import Any

from neuroekf_cli import limits
from neuroekf_cli.api.open_files import File, Name, is_open_file, stand_ins
from neuroekf_cli.api.options import checked_options
from neuroekf_cli.batch import plan
from neuroekf_cli.batch.plan import Route
from neuroekf_cli.enhancing.clips import ClipList
from neuroekf_cli.enhancing.enhance import enhance_recording
from neuroekf_cli.enhancing.file_options import FileOptions
from neuroekf_cli.enhancing.passes import Fraction
from neuroekf_cli.errors import (
    NeuroEKFError,
    SettingError,
    current_listener,
    describe,
    for_programs,
    warnings_to,
)
from neuroekf_cli.io import atomic
from neuroekf_cli.io.audio.formats import EXTENSIONS, PIPE
from neuroekf_cli.review import companions, enhanced
from neuroekf_cli.stages.registry import preset_subtype


class _Cancelled(BaseException):
    """Carries a callback's exception past the code that explains errors as those of a file."""

    def __init__(self, error: Exception) -> None:
        self.error = error


def _run(
    route: Route, file_options: FileOptions, jobs: int, progress: Callable[[float], object] | None
) -> tuple[dict[str, Any], list[str]]:
    """The record, and the warnings that were given."""
    notes, tell = list[str](), current_listener()

    def note(message: str) -> None:
        notes.append(message)
        tell(message)

    def advance(fraction: float) -> None:
        try:
            if progress:
                progress(fraction)
        except Exception as error:
            raise _Cancelled(error) from None

    with warnings_to(note):
        done = enhance_recording(route, file_options, jobs, Fraction(advance))
    return {"input": str(route.input), "output": str(route.output), **done}, notes


@for_programs
def enhance_file(
    input: File | Sequence[File],
    output: File | None = None,
    *,
    overwrite: bool = False,
    noise: Name | tuple[float, float] | None = None,
    preview: tuple[float, float] | None = None,
    removed: Name | None = None,
    plot: Name | None = None,
    report: Name | None = None,
    edit_list: Name | None = None,
    intro: File | None = None,
    outro: File | None = None,
    format: str | None = None,
    subtype: str | None = None,
    output_rate: int | None = None,
    bitrate: int | str | None = None,
    track: int | Sequence[int] = (),
    jobs: int = 1,
    progress: Callable[[float], object] | None = None,
    **options: Any,
) -> dict[str, Any]:
    """`neuroekf enhance` on one file, in flat memory and with its tags. Returns its JSON record.

    `input` and `output` are paths or open binary files. `noise` is a file of noise alone, or a
    stretch of the input. `options` are those of `Stream`. With `mixdown`, `debleed` or `align`,
    `input` may be a list of the tracks of one recording.

    `progress` is called with the share that is done, from 0 to 1. If it raises an exception, the
    run ends with that exception and leaves no output.
    """
    given: Any = [input] if isinstance(input, str | os.PathLike) or is_open_file(input) else input
    kind = format and format.lower()
    if kind and kind not in EXTENSIONS:
        raise SettingError(f"format must be one of: {', '.join(EXTENSIONS)}.")
    if jobs not in range(1, limits.MAX_JOBS + 1):
        raise SettingError(f"jobs must be from 1 to {limits.MAX_JOBS}.")
    if output is None and any(map(is_open_file, given := list(given))):
        raise SettingError("an open file has no folder to write beside. Give an output.")
    chosen = checked_options(has_noise=noise is not None, **options)
    noise_file = Path(noise) if isinstance(noise, str | os.PathLike) else None
    model_file = Path(chosen.own_model.name) if chosen.own_model else None
    removed, plot, report, edit_list = (
        None if name is None else Path(name) for name in (removed, plot, report, edit_list)
    )
    if edit_list and any(map(is_open_file, given := list(given))):
        raise SettingError("an edit list must refer to a file. Give the input's path.")
    try:
        with stand_ins() as files:
            sources = [files.input(file) for file in given]
            music = [None if file is None else files.input(file) for file in (intro, outro)]
            place = None if output is None else files.output(output)
            if chosen.splits:
                place, kind = (
                    plan.clip_folder(None if is_open_file(output) else place),
                    kind or "wav",
                )
            named = (*sources, place and Path(place), removed, plot)
            if not sources or any(map(Path.is_dir, sources)) or PIPE in named:
                raise SettingError("enhance_file takes one file, not a folder or a pipe.")
            if len(sources) > 1 and not chosen.tracks_flag:
                raise SettingError(
                    "enhance_file takes one file. Give mixdown=True to join several."
                )
            if len(sources) > 1 and is_open_file(output) and not chosen.mixdown:
                raise SettingError("several tracks need a folder as their output, or mixdown=True.")
            mark = "preview" if preview else "enhanced"
            pcm = bool(preset_subtype(chosen.preset))
            route = plan.plan_tracks(sources, [], place, kind, mark, pcm, chosen.mixdown)
            route = plan.in_clips(route) if chosen.splits else route
            inputs = [*sources, *music, noise_file, model_file]
            outputs = [*route.outputs, removed, plot, edit_list]
            atomic.check_outputs(outputs, inputs, overwrite)
            clips = ClipList(Path(place), [route]) if chosen.splits and place else None
            if clips:
                clips.claim(route, atomic.Destinations(inputs), overwrite)
            file_options = FileOptions.checked(
                chosen,
                route,
                noise=Path(noise) if isinstance(noise, str | os.PathLike) else noise,
                preview=preview,
                removed=removed,
                plot=plot,
                report=report,
                subtype=subtype,
                output_rate=output_rate,
                bitrate=bitrate,
                track=track,
                edit_list=edit_list,
                intro=music[0],
                outro=music[1],
            )
            reserved = companions.reserved(report, inputs, overwrite, outputs)
            with reserved, closing(clips) if clips else nullcontext():
                record, notes = _run(route, file_options, int(jobs), progress)
                if clips:
                    clips.add(record, source=files.renamed(record["input"]))
                record = files.renamed(record)
                if report:
                    outcome = {"status": "ok", "error": None, "warnings": files.renamed(notes)}
                    enhanced.write(report, [record | outcome])
            files.deliver()
    except OSError as error:
        raise NeuroEKFError(describe(error)) from error
    except _Cancelled as cancelled:
        raise cancelled.error from None
    record.pop("review", None)
    return record
