from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

import click

from neuroekf_cli.cli import options, output
from neuroekf_cli.stages.registry import LIVE_METHOD, METHODS, PROMPT_MS

_PROMPT_METHODS = [name for name, method in METHODS.items() if method.delay_ms < PROMPT_MS]


@click.command("microphone")
@click.option(
    "--source",
    metavar="NAME",
    help="The real microphone, from --list. On Linux without --output, it is one from "
    "`pactl list short sources`.  [default: the system's]",
)
@click.option(
    "--output",
    "device",
    metavar="DEVICE",
    help="Play into this device.  [default: on Linux a new microphone, else a virtual cable]",
)
@click.option("--list", "listed", is_flag=True, help="Only name the sound devices.")
@click.option("--level", is_flag=True, help="Bring each talker to one level.")
@click.option("--isolate", is_flag=True, help="Keep only the near talker, and no distant voices.")
@click.option(
    "--method", type=click.Choice(_PROMPT_METHODS), help=f"The denoiser.  [default: {LIVE_METHOD}]"
)
@click.option("--model", type=options.PATH, help="A model for that method.")
@click.option(
    "--max-reduction", type=float, metavar="DB", help="Turn nothing down by more than this."
)
@click.option("--remove", is_flag=True, help="Only clear away what a killed run left.")
def command(
    source: str | None,
    device: str | None,
    listed: bool,
    level: bool,
    isolate: bool,
    method: str | None,
    model: Path | None,
    max_reduction: float | None,
    remove: bool,
) -> None:
    """Offer a denoised microphone to calls.

    \b
      neuroekf microphone
      neuroekf microphone --isolate --source alsa_input.usb-headset
      neuroekf microphone --output "BlackHole 2ch"
    """
    from neuroekf_cli.api.stream import Stream
    from neuroekf_cli.enhancing import devices, microphone
    from neuroekf_cli.io import model_file
    from neuroekf_cli.stages.options import Options

    if listed:
        output.finish({}, list(devices.listing()), as_json=False, quiet=False)
        return
    if remove:
        microphone.remove_devices()
        return
    asked: dict[str, Any] = {"max_reduction": max_reduction, "isolate": isolate, "level": level}
    checked = Options.checked(
        method or LIVE_METHOD, model_file.load(model) if model else None, **asked
    )
    if level and not checked.method.live:
        raise click.UsageError(f"--level without delay needs {LIVE_METHOD}. Leave out --method.")
    if device is None and sys.platform == "linux":
        ready = f'Choose the microphone "{microphone.NAME}" in your call. Ctrl-C removes it.'
        microphone.serve(checked, source, lambda: click.echo(ready))
    else:
        ends = devices.ends(source, device)
        stream = Stream(devices.RATE, method=checked.method.name, model=model, **asked)
        devices.play(stream.delayed, *ends, lambda line: click.echo(output.printable(line)))
