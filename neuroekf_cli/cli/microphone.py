from __future__ import annotations

from pathlib import Path

import click

from neuroekf_cli.cli import options
from neuroekf_cli.stages.registry import LIVE_METHOD, METHODS, PROMPT_MS

_PROMPT_METHODS = [name for name, method in METHODS.items() if method.delay_ms < PROMPT_MS]


@click.command("microphone")
@click.option(
    "--source",
    metavar="NAME",
    help="The real microphone, from `pactl list short sources`.  [default: the system's]",
)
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
    isolate: bool,
    method: str | None,
    model: Path | None,
    max_reduction: float | None,
    remove: bool,
) -> None:
    """Offer a denoised microphone to calls, on PulseAudio or PipeWire.

    \b
      neuroekf microphone
      neuroekf microphone --isolate --source alsa_input.usb-headset
    """
    from neuroekf_cli.enhancing import microphone
    from neuroekf_cli.io import model_file
    from neuroekf_cli.stages.options import Options

    if remove:
        microphone.remove_devices()
        return
    checked = Options.checked(
        method or LIVE_METHOD,
        model_file.load(model) if model else None,
        max_reduction=max_reduction,
        isolate=isolate,
    )
    ready = f'Choose the microphone "{microphone.NAME}" in your call. Ctrl-C removes it.'
    microphone.serve(checked, source, lambda: click.echo(ready))
