from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from neuroekf_cli import limits
from neuroekf_cli.cli import options, output
from neuroekf_cli.cli.options import PATH
from neuroekf_cli.io.audio import bitrate
from neuroekf_cli.io.audio.formats import EXTENSIONS
from neuroekf_cli.stages.registry import DEFAULT_METHOD, METHODS, PRESETS, STEPS

if TYPE_CHECKING:
    from neuroekf_cli.jobs.enhance import Job, Task

_RATE = click.IntRange(limits.MIN_RATE, limits.MAX_RATE)


def _settings(_: click.Context, __: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    if not all("=" in pair for pair in pairs):
        raise click.BadParameter("write KEY=VALUE. `neuroekf methods` lists the keys.")
    return {key.strip(): value.strip() for key, _, value in (pair.partition("=") for pair in pairs)}


def _step_flags(function: Any) -> Any:
    """--NAME for each stage in the registry, and --no-NAME to take it out of a preset."""
    for name, step in reversed(STEPS.items()):
        if step.value is None:
            flags = [click.option(f"--{name}/--no-{name}", default=None, help=step.summary)]
        else:
            unit = step.value.attribute.upper()
            flags = [
                click.option(f"--no-{name}", is_flag=True, help="Take it out of a preset."),
                click.option(f"--{name}", type=float, metavar=unit, help=step.summary),
            ]
        for flag in flags:
            function = flag(function)
    return function


def _job(tasks: list[Task], given: dict[str, Any]) -> Job:
    from neuroekf_cli.io import model_file
    from neuroekf_cli.io.audio import pcm
    from neuroekf_cli.io.audio.formats import PIPE
    from neuroekf_cli.io.audio.reader import RawFormat
    from neuroekf_cli.jobs import plan
    from neuroekf_cli.jobs.enhance import Job, read_noise
    from neuroekf_cli.stages.options import Options

    noise, removed, first = given["noise"], given["removed"], tasks[0]
    span = options.parse_span(noise) if noise and not Path(noise).exists() else None
    if span and (first.input == PIPE or first.input.is_fifo()):
        raise click.UsageError("--noise START-END needs a file. On a pipe, give --noise FILE.")
    if given["scheduler"] and (PIPE in first[:2] or removed or given["plot"]):
        raise click.UsageError("--scheduler works on files only, without --removed or --plot.")
    if len(tasks) > 1 and (removed or given["plot"]):
        raise click.UsageError("--removed and --plot take a single input.")
    if PIPE in (removed, given["plot"], given["log"]):
        raise click.UsageError("Only the enhanced audio can go to a pipe. Name a file.")
    if bool(given["raw"]) != bool(given["rate"]) or (given["channels"] and not given["raw"]):
        raise click.UsageError(
            "Headerless audio needs both --raw and --rate. Other audio needs neither."
        )
    raw = given["raw"] and RawFormat(
        pcm.RAW_SUBTYPES[given["raw"]], given["rate"], given["channels"] or 1
    )
    chosen = Options.checked(
        given["method"],
        model_file.load(given["model"]) if given["model"] else None,
        has_noise=bool(noise),
        preset=given["preset"],
        steps={name: False if given.get(f"no_{name}") else given[name] for name in STEPS},
        **{
            key: given[key]
            for key in ("settings", "max_reduction", "lag", "noise_var", "separate_channels")
        },
    )
    return Job(
        chosen,
        noise=read_noise(Path(noise)) if noise and not span else None,
        noise_span=span,
        preview=given["preview"],
        subtype=given["subtype"] and given["subtype"].upper(),
        output_rate=given["output_rate"],
        bitrate=None if given["bitrate"] is None else bitrate.parse(given["bitrate"]),
        raw=raw,
        removed=removed and plan.named_output(first.input, removed, None),
        plot=given["plot"],
    )


def _outcome(name: str, report: dict[str, Any]) -> str:
    try:
        return f"  {STEPS[name].outcome.format(**report)}"
    except TypeError:  # A figure is None, and a warning has said why.
        return f"  {name}: left as it was"


def _summary(records: list[dict[str, Any]], counts: Counter[str]) -> list[str]:
    if len(records) > 1:
        return [f"{counts['ok']} denoised, {counts['skipped']} skipped, {counts['failed']} failed"]
    shown = {"ok": "{input} -> {output}", "skipped": "{output} exists, and was skipped"}
    lines = []
    for record in records:
        if record["status"] in shown and record["output"] != "-":
            lines.append(shown[record["status"]].format(**record))
        lines += [_outcome(*done) for done in record.get("stages", {}).items() if done[0] in STEPS]
    return lines


@click.command("enhance")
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
@_step_flags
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
    "--bitrate", metavar="KBPS", help="Of a lossy output, as 128k.  [default: about the input's]"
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
      ffmpeg -i talk.mp4 -f wav - | neuroekf enhance - -o talk.flac
    """
    from neuroekf_cli.jobs import batch, plan

    listed = plan.read_list(given["files_from"]) if given["files_from"] else []
    if not inputs and not listed:
        raise click.UsageError("Name a file, a folder, or a --files-from list that is not empty.")
    tasks = plan.plan(
        inputs, listed, out, given["kind"], "preview" if given["preview"] else "enhanced"
    )
    job = _job(tasks, given)
    protected = (given["model"], given["files_from"], Path(given["noise"]) if job.noise else None)
    how = {key: given[key] for key in ("jobs", "scheduler", "overwrite", "skip_existing", "log")}
    records = batch.run(tasks, job, batch.Batch(**how, protected=protected, show=not quiet))
    counts = Counter(record["status"] for record in records)
    for record in records:
        if record["error"]:
            output.say(f"Error: {record['error']}")
    result: dict[str, Any] = job.options.describe() | {
        "files": records,
        **{k: counts[k] for k in ("ok", "skipped", "failed")},
    }
    result["settings"] |= {
        key: given[key] for key in ("noise", "preview", "subtype", "output_rate")
    }
    result["settings"] |= {"format": given["kind"], "bitrate": job.bitrate}
    output.finish(
        result, _summary(records, counts), as_json, quiet, piped=str(tasks[0].output) == "-"
    )
    return int(counts["failed"] > 0)
