"""A denoised microphone that a call can select, on PulseAudio or PipeWire. Ctrl-C removes it.

parec records the real microphone, a `Stream` denoises it, and pacat plays that into a null sink,
whose monitor is offered as the new microphone.
"""

from __future__ import annotations

import fcntl
import gc
import os
import shutil
import signal
import struct
import subprocess
import termios
from contextlib import ExitStack, suppress
from typing import IO

import click
import numpy as np

import neuroekf_cli as neuroekf
from neuroekf_cli.stages.registry import LIVE_METHOD, METHODS, PROMPT_MS

RATE, NAME, SINK = 48000, "neuroekf", "neuroekf_feed"
SAMPLE_BYTES = 4
BUFFER_MS = 20  # In the player. With less, a busy machine leaves gaps.
MOST_BACKLOG = RATE * SAMPLE_BYTES * 40 // 1000
PROMPT_METHODS = [name for name, method in METHODS.items() if method.delay_ms < PROMPT_MS]


def pactl(*arguments: str) -> str:
    environment = os.environ | {"LC_ALL": "C"}
    done = subprocess.run(["pactl", *arguments], capture_output=True, text=True, env=environment)
    if done.returncode:
        cause = " ".join(done.stderr.split())
        raise click.ClickException(f"pactl {arguments[0]}: {cause}. Is the sound server running?")
    return done.stdout.strip()


def sources() -> list[str]:
    return [line.split("\t")[1] for line in pactl("list", "short", "sources").splitlines()]


def real_microphone(given: str | None) -> str:
    known = sources()
    if NAME in known or f"{SINK}.monitor" in known:
        raise click.ClickException(
            "The microphone exists already. Stop the other run, or add --remove if that was killed."
        )
    source = given or pactl("info").partition("Default Source: ")[2].partition("\n")[0]
    if source not in known:
        raise click.ClickException(
            f"There is no source '{source}'. Use one of: {', '.join(known)}."
        )
    return source


def remove_devices() -> None:
    marks = {f"source_name={NAME}", f"sink_name={SINK}"}
    for line in reversed(pactl("list", "short", "modules").splitlines()):
        if marks & set(line.split()):
            pactl("unload-module", line.split()[0])


def add_devices() -> None:
    # Without norewinds, PulseAudio's null sink starts out 2 s ahead.
    sink = [f"sink_name={SINK}", f"rate={RATE}", "channels=1", "format=float32le", "norewinds=1"]
    pactl("load-module", "module-null-sink", *sink, f"sink_properties=device.description={SINK}")
    source = [f"source_name={NAME}", f"master={SINK}.monitor"]
    description = f"source_properties=device.description={NAME}"
    pactl("load-module", "module-remap-source", *source, description)


def start(stack: ExitStack, program: str, device: str, buffer_ms: int) -> IO[bytes]:
    """The pipe from parec, or to pacat. Ctrl-C goes to this script alone, which ends them."""
    command = [program, f"--device={device}", f"--latency-msec={buffer_ms}", "--raw"]
    command += [f"--rate={RATE}", "--channels=1", "--format=float32le", f"--client-name={NAME}"]
    ends = (subprocess.DEVNULL, subprocess.PIPE)
    stdin, stdout = ends if program == "parec" else reversed(ends)
    process = stack.enter_context(
        subprocess.Popen(command, 0, stdin=stdin, stdout=stdout, start_new_session=True)
    )
    stack.callback(process.kill)
    pipe = process.stdout or process.stdin
    assert pipe
    return pipe


def backlog(pipe: IO[bytes]) -> int:
    return struct.unpack("i", fcntl.ioctl(pipe, termios.FIONREAD, bytes(4)))[0]


def relay(stream: neuroekf.Stream, recorded: IO[bytes], played: IO[bytes]) -> None:
    """A stall, or a microphone whose clock runs fast, costs some audio and no lasting delay."""
    rest = b""
    while data := recorded.read(1 << 16):
        data = rest + data
        samples = np.frombuffer(data, "<f4", len(data) // SAMPLE_BYTES)
        rest = data[samples.nbytes :]
        ready = stream.process(np.nan_to_num(samples, posinf=0, neginf=0)).astype("<f4").tobytes()
        if ready and backlog(played) < MOST_BACKLOG // 2:
            played.write(ready[-MOST_BACKLOG:])


@click.command(help=__doc__)
@click.option("--source", help="The real microphone, from `pactl list short sources`.")
@click.option("--method", type=click.Choice(PROMPT_METHODS), help=f"[default: {LIVE_METHOD}]")
@click.option("--model", type=click.Path(), help="A model for that method.")
@click.option("--max-reduction", type=float, metavar="DB", help="As for `neuroekf enhance`.")
@click.option("--remove", is_flag=True, help="Only clear away what a killed run left.")
def main(
    source: str | None,
    method: str | None,
    model: str | None,
    max_reduction: float | None,
    remove: bool,
) -> None:
    if not all(map(shutil.which, ("pactl", "parec", "pacat"))):
        raise click.ClickException("This needs pactl, parec and pacat. Install pulseaudio-utils.")
    if remove:
        return remove_devices()
    source = real_microphone(source)
    try:
        stream = neuroekf.Stream(
            RATE, method=method or LIVE_METHOD, model=model, max_reduction=max_reduction
        )
    except neuroekf.NeuroEKFError as error:
        raise click.ClickException(str(error)) from None
    gc.freeze()
    endings = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    for ending in endings:
        signal.signal(ending, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        stack.callback(remove_devices)
        try:
            add_devices()
            played = start(stack, "pacat", SINK, BUFFER_MS)
            recorded = start(stack, "parec", source, 5)
            click.echo(f'Choose the microphone "{NAME}" in your call. Ctrl-C removes it.')
            with suppress(BrokenPipeError):
                relay(stream, recorded, played)
            raise click.ClickException("The microphone or the sound server went away.")
        finally:
            for ending in endings:  # A second Ctrl-C must not stop the cleaning up.
                signal.signal(ending, signal.SIG_IGN)
    return None


if __name__ == "__main__":
    main()
