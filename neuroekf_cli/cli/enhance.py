from __future__ import annotations

import re
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from neuroekf_cli import limits
from neuroekf_cli.cli import options, output
from neuroekf_cli.cli.options import PATH
from neuroekf_cli.cli.summary import summary
from neuroekf_cli.io.audio.formats import EXTENSIONS
from neuroekf_cli.stages.registry import (
    DEFAULT_METHOD,
    METHODS,
    MUSIC,
    PRESETS,
    STEPS,
    preset_subtype,
)

if TYPE_CHECKING:
    from neuroekf_cli.batch.plan import Route
    from neuroekf_cli.enhancing.file_options import FileOptions

_RATE = click.IntRange(limits.MIN_RATE, limits.MAX_RATE)
_OF_THE_SOUND = (
    *("settings", "max_reduction", "lag", "noise_var", "separate_channels"),
    *("music", "spare", "isolate", "preset", "mono", "mixdown", "debleed", "align"),
)
_OF_THE_FILES = (
    "preview",
    "removed",
    "plot",
    "report",
    "subtype",
    "output_rate",
    "bitrate",
    "track",
    "edit_list",
    "intro",
    "outro",
)
_OF_THE_BATCH = ("jobs", "scheduler", "overwrite", "skip_existing", "update", "log")


def _settings(_: click.Context, __: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    if not all("=" in pair for pair in pairs):
        raise click.BadParameter("write KEY=VALUE. `neuroekf methods` lists the keys.")
    return {key.strip(): value.strip() for key, _, value in (pair.partition("=") for pair in pairs)}


def _spans(context: click.Context, flag: click.Parameter, texts: tuple[str, ...]) -> list[Any]:
    return [options.span(context, flag, text) for text in texts]


class _Command(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Click would take the file's name after a bare `--dereverb` for its number."""
        usual = {s.flag: s.value.default for s in STEPS.values() if s.bare and s.value}
        end = args.index("--") if "--" in args else len(args)
        for at, (word, following) in enumerate(zip(args[:end], [*args[1:], ""], strict=False)):
            if word in usual and not re.fullmatch(r"[-+]?([\d.]+(e[-+]?\d+)?|inf|nan)", following):
                args[at] = f"{word}={usual[word]}"
        return super().parse_args(ctx, args)


def _step_flags(function: Any) -> Any:
    """--NAME for each stage in the registry, and --no-NAME to take it out of a preset."""
    for step in reversed(STEPS.values()):
        off = f"--no{step.flag[1:]}"
        if step.value is None:
            flags = [click.option(f"{step.flag}/{off}", default=None, help=step.summary)]
        else:
            unit = step.value.attribute.upper()
            unit = f"[{unit}]" if step.bare else unit
            flags = [
                click.option(off, is_flag=True, help="Take it out of a preset."),
                click.option(step.flag, type=float, metavar=unit, help=step.summary),
            ]
        for flag in flags:
            function = flag(function)
    return function


def _file_options(
    routes: list[Route], clip_folder: Path | None, given: dict[str, Any]
) -> FileOptions:
    from neuroekf_cli.enhancing.file_options import FileOptions
    from neuroekf_cli.io import model_file
    from neuroekf_cli.io.audio import pcm
    from neuroekf_cli.io.audio.formats import PIPE
    from neuroekf_cli.io.audio.reader import RawFormat
    from neuroekf_cli.stages.options import Options

    noise, extras = given["noise"], given["removed"] or given["plot"] or given["edit_list"]
    span = options.parse_span(noise) if noise and not Path(noise).exists() else None
    if given["scheduler"] and (PIPE in routes[0][:2] or extras):
        raise click.UsageError(
            "--scheduler works on files only, without --removed, --plot or --edit-list."
        )
    if len(routes) > 1 and extras:
        raise click.UsageError("--removed, --plot and --edit-list take a single input.")
    if given["log"] == PIPE:
        raise click.UsageError("Only the enhanced audio can go to a pipe. Name a file.")
    if bool(given["raw"]) != bool(given["rate"]) or (given["channels"] and not given["raw"]):
        raise click.UsageError(
            "Headerless audio needs both --raw and --rate. Other audio needs neither."
        )
    raw = given["raw"] and RawFormat(
        pcm.RAW_SUBTYPES[given["raw"]], given["rate"], given["channels"] or 1
    )
    asked: dict[str, Any] = {key: given[key] for key in _OF_THE_SOUND}
    asked |= {name: False if given.get(f"no_{name}") else given[name] for name in STEPS}
    checked = Options.checked(
        given["method"],
        model_file.load(given["model"]) if given["model"] else None,
        has_noise=bool(noise),
        **asked,
    )
    return FileOptions.checked(
        checked,
        routes[0],
        noise=span or (Path(noise) if noise else None),
        raw=raw,
        clip_folder=clip_folder,
        **{key: given[key] for key in _OF_THE_FILES},
    )


@click.command("enhance", cls=_Command)
@click.argument("inputs", nargs=-1, type=PATH)
@click.option(
    "-o",
    "--output",
    "out",
    type=click.Path(readable=False),
    help="A file, a folder, or - for a pipe.  [default: NAME.enhanced.EXT]",
)
@click.option(
    "--preset",
    type=click.Choice(list(PRESETS)),
    help="A set of stages, which other flags override. See `neuroekf methods`.",
)
@click.option(
    "--isolate/--no-isolate",
    default=None,
    help="Keep only those who take turns, and take out talk that runs on behind them.",
)
@click.option(
    "--music",
    type=click.Choice(MUSIC),
    help="auto keeps an intro, a song and its bed, and removes music behind the talk.  "
    "[default: auto with the default method, else remove]",
)
@click.option(
    "--spare",
    multiple=True,
    callback=_spans,
    metavar="START-END",
    help="Leave this stretch untouched. It can be given several times.",
)
@click.option(
    "--mixdown",
    is_flag=True,
    help="The inputs are the tracks of one recording: take out their bleed, and mix them.",
)
@click.option("--debleed", is_flag=True, help="As --mixdown, but write each track by itself.")
@click.option(
    "--align",
    is_flag=True,
    help="Line up tracks from separate recorders, by their bleed or their time code.",
)
@click.option(
    "--track",
    type=click.IntRange(1),
    multiple=True,
    metavar="N",
    help="A video's audio track, from 1. It can be given several times.  [default: as marked]",
)
@click.option("--mono/--no-mono", default=None, help="Write one channel.")
@_step_flags
@click.option("--intro", type=PATH, help="Music to put before the talk, and under its first words.")
@click.option("--outro", type=PATH, help="Music to put after the talk, and under its last words.")
@click.option(
    "--method",
    type=click.Choice(list(METHODS)),
    metavar="M",
    help=f"See `neuroekf methods`.  [default: {DEFAULT_METHOD}]",
)
@click.option("--model", type=PATH, help="A model from identify or train. It picks its method.")
@click.option(
    "--max-reduction",
    type=float,
    metavar="DB",
    help="Turn nothing down by more than this. 0 turns denoising off.  "
    f"[default: up to {METHODS[DEFAULT_METHOD].max_reduction:g}, as the noise needs; "
    "see `neuroekf methods`]",
)
@click.option(
    "--noise", metavar="FILE|START-END", help="Noise alone: a file, or a stretch of the input."
)
@click.option(
    "--noise-var",
    type=float,
    metavar="R",
    help="The variance of white noise, with full scale at 1.",
)
@click.option("--lag", type=float, metavar="MS", help="How far the Kalman smoother looks ahead.")
@click.option(
    "--set",
    "settings",
    multiple=True,
    callback=_settings,
    metavar="KEY=VALUE",
    help="A setting of the method.",
)
@click.option(
    "--preview",
    callback=options.span,
    metavar="START-END",
    help="Do this stretch only, to NAME.preview.EXT.",
)
@click.option("--report", type=PATH, metavar="HTML", help="Write a page for listening and review.")
@click.option(
    "--edit-list",
    type=PATH,
    help="Write the cuts, clips and moments for an editor: .txt (Audacity), .otio, .edl or .xml.",
)
@click.option("--removed", type=PATH, help="Also write what was taken away.")
@click.option(
    "--separate-channels", is_flag=True, help="Each channel is another speaker's microphone."
)
@click.option(
    "--format",
    "kind",
    type=click.Choice(EXTENSIONS, case_sensitive=False),
    metavar="F",
    help="wav, flac, mp3, opus, m4a, ...  [default: the input's]",
)
@click.option("--subtype", metavar="S", help="PCM_16, PCM_24, FLOAT, ...  [default: the input's]")
@click.option(
    "--bitrate",
    metavar="KBPS",
    help="Of a lossy output, as 128k.  [default: the input's, or more if that is low]",
)
@click.option("--output-rate", type=_RATE, metavar="HZ", help="Resample the output.")
@click.option(
    "--files-from", type=PATH, metavar="LIST", help="Read the inputs from a file, one to a line."
)
@click.option(
    "--jobs",
    type=click.IntRange(1, limits.MAX_JOBS),
    metavar="N",
    help="Cores to use.  [default: all]",
)
@click.option(
    "--scheduler", metavar="ADDRESS", help="Run on this Dask cluster, over a shared file system."
)
@click.option("--skip-existing", is_flag=True, help="Resume: leave out inputs whose output exists.")
@click.option(
    "--update", is_flag=True, help="As --skip-existing, but replace outputs older than their input."
)
@click.option("--log", type=PATH, metavar="FILE.jsonl", help="Add a line for each file as it ends.")
@click.option(
    "--raw", type=click.Choice(["s16le", "f32le"]), help="Input and output are headerless."
)
@click.option("--rate", type=_RATE, metavar="HZ", help="The rate of --raw audio.")
@click.option(
    "--channels",
    type=click.IntRange(1, limits.MAX_CHANNELS),
    metavar="N",
    help="The channels of --raw audio.",
)
@options.common(plot="waveforms and spectrograms, before and after")
def command(
    inputs: tuple[Path, ...], out: str | None, as_json: bool, quiet: bool, **given: Any
) -> int:
    """Denoise files, folders, or - (a pipe).

    \b
      neuroekf enhance interview.wav
      neuroekf enhance archive/ -o clean/ --skip-existing
      neuroekf enhance lectures/ -o clips/ --preset dataset --split 15
      neuroekf enhance host.wav guest.wav --mixdown --preset podcast -o episode.mp3
      ffmpeg -i talk.mp4 -f wav - | neuroekf enhance - -o talk.flac
    """
    from neuroekf_cli.batch import plan
    from neuroekf_cli.enhancing import batch

    listed = plan.read_list(given["files_from"]) if given["files_from"] else []
    if not inputs and not listed:
        raise click.UsageError("Name a file, a folder, or a --files-from list that is not empty.")
    mark = "preview" if given["preview"] else "enhanced"
    kind, splits = given["kind"], given["split"] is not None and not given["no_split"]
    if splits:
        out, kind = plan.clip_folder(out), kind or "wav"
    names = (inputs, listed, out, kind, mark, bool(preset_subtype(given["preset"])))
    if given["mixdown"] or given["debleed"] or given["align"]:
        routes = [plan.plan_tracks(*names, mixed=given["mixdown"])]
    else:
        routes = plan.plan(*names)
    if splits:
        routes = list(map(plan.in_clips, routes))
    file_options = _file_options(routes, Path(out) if splits and out else None, given)
    protected = (
        given["model"],
        given["files_from"],
        given["intro"],
        given["outro"],
        Path(given["noise"]) if file_options.sound.noise else None,
    )
    how = {key: given[key] for key in _OF_THE_BATCH}
    records = batch.run(
        routes, file_options, batch.BatchPolicy(**how, protected=protected, show=not quiet)
    )
    counts = Counter(record["status"] for record in records)
    for record in records:
        if record["error"]:
            output.say(f"Error: {record['error']}")
    result: dict[str, Any] = file_options.sound.describe() | {
        "files": records,
        **{k: counts[k] for k in ("ok", "skipped", "failed")},
    }
    result["settings"] |= {
        key: given[key] for key in ("noise", "preview", "subtype", "output_rate")
    }
    result["settings"] |= {
        "format": given["kind"],
        "bitrate": file_options.bitrate,
        "track": file_options.tracks,
    }
    output.finish(
        result, summary(records, counts), as_json, quiet, piped=str(routes[0].output) == "-"
    )
    return int(counts["failed"] > 0)
