"""A denoised microphone that a call can select, on PulseAudio or PipeWire.

parec records the real microphone, a chain denoises it, and pacat plays that into a null sink,
whose monitor is offered as the new microphone.
"""

from __future__ import annotations

import gc
import os
import select
import shutil
import signal
import subprocess
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO

import numpy as np

from neuroekf_cli.errors import NeuroEKFError
from neuroekf_cli.io.audio import pcm
from neuroekf_cli.stages.chain import Chain
from neuroekf_cli.stages.options import Options
from neuroekf_cli.stages.protocol import Format
from neuroekf_cli.stages.runner import live_chain, load_for

RATE, NAME, _SINK = 48000, "neuroekf", "neuroekf_feed"
_MONITOR = ".monitor"  # Both servers so name the source that repeats what a sink plays.
_SAMPLE_BYTES = 4
_PLAYER_MS, _RECORDER_MS = 20, 5  # With less in the player, a busy machine leaves gaps.
_BACKLOG_BYTES = 8192  # The player's pipe holds 43 ms, so no more than that can pile up.
_WHOLE_BYTES = 4096  # A pipe takes so much at once or not at all, and never half a sample.


def _pactl(*arguments: str) -> str:
    if not all(map(shutil.which, ("pactl", "parec", "pacat"))):
        raise NeuroEKFError(
            "The microphone needs Linux, with pactl, parec and pacat. Install pulseaudio-utils."
        )
    done = subprocess.run(
        ["pactl", *arguments],
        capture_output=True,
        errors="replace",
        env=os.environ | {"LC_ALL": "C"},
        start_new_session=True,
    )
    if done.returncode:
        cause = " ".join(done.stderr.split())
        raise NeuroEKFError(f"pactl {arguments[0]}: {cause}. Is the sound server running?")
    return done.stdout.strip()


def _sources() -> list[str]:
    return [line.split("\t")[1] for line in _pactl("list", "short", "sources").splitlines()]


def _real_microphone(given: str | None) -> str:
    known = _sources()
    if NAME in known or f"{_SINK}.monitor" in known:
        raise NeuroEKFError(
            "The microphone exists already. Stop the other run, or add --remove if that was killed."
        )
    source = given or _pactl("info").partition("Default Source: ")[2].partition("\n")[0]
    if not given and source.endswith(_MONITOR):
        real = ", ".join(name for name in known if not name.endswith(_MONITOR))
        way_out = f"Give --source one of: {real}" if real else "Plug a microphone in"
        raise NeuroEKFError(
            f"The default source, {source}, is no microphone, but what the loudspeakers play. "
            f"{way_out}."
        )
    if source not in known:
        way_out = f"Give --source one of: {', '.join(known)}" if known else "Plug a microphone in"
        raise NeuroEKFError(f"There is no source '{source}'. {way_out}.")
    return source


def remove_devices() -> None:
    marks = {f"source_name={NAME}", f"sink_name={_SINK}"}
    for line in reversed(_pactl("list", "short", "modules").splitlines()):
        if marks & set(line.split()):
            _pactl("unload-module", line.split()[0])


@contextmanager
def _devices() -> Iterator[None]:
    # Without norewinds, PulseAudio's null sink starts out 2 s ahead.
    sink = [f"sink_name={_SINK}", f"rate={RATE}", "channels=1", "format=float32le", "norewinds=1"]
    sink.append(f"sink_properties=device.description={_SINK}")
    source = [f"source_name={NAME}", f"master={_SINK}.monitor", "channels=1"]
    source.append(f"source_properties=device.description={NAME}")
    try:
        _pactl("load-module", "module-null-sink", *sink)
        _pactl("load-module", "module-remap-source", *source)
        yield
    finally:  # A second Ctrl-C must not stop the cleaning up.
        endings = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
        handlers = {ending: signal.signal(ending, signal.SIG_IGN) for ending in endings}
        try:
            remove_devices()
        finally:
            for ending, handler in handlers.items():
                signal.signal(ending, handler)


def _start(stack: ExitStack, command: list[str], fed: bool = False) -> IO[bytes]:
    """The pipe from a program, or to one that is `fed`. Ctrl-C comes here alone, and ends it."""
    process = subprocess.Popen(
        command,
        bufsize=0,
        stdin=subprocess.PIPE if fed else subprocess.DEVNULL,
        stdout=subprocess.DEVNULL if fed else subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"LC_ALL": "C"},
        start_new_session=True,
        pipesize=_BACKLOG_BYTES if fed else -1,
    )
    stack.enter_context(process)
    stack.callback(process.kill)
    pipe = process.stdout or process.stdin
    assert pipe
    return pipe


def _stream(device: str, buffer_ms: int) -> list[str]:
    return [
        *(f"--device={device}", f"--latency-msec={buffer_ms}", f"--client-name={NAME}"),
        *("--raw", f"--rate={RATE}", "--channels=1", "--format=float32le"),
        # Else PipeWire moves a stream whose device has gone, and the microphone records itself.
        "--property=node.dont-reconnect=true",
    ]


def _relay(
    chain: Chain, source: str, recorded: IO[bytes], played: IO[bytes], events: IO[bytes]
) -> None:
    """Until a device goes. A stall, or a clock that runs fast, costs audio and no lasting delay."""
    os.set_blocking(played.fileno(), False)
    rest = b""
    while True:
        # PulseAudio moves such a stream whatever it asks for, so its news is watched too.
        if events in select.select([recorded, events], [], [])[0]:
            if not (news := events.read(1 << 16)):
                return
            if b"'remove' on source #" in news and not {source, NAME} <= set(_sources()):
                return
            continue
        if not (data := recorded.read(1 << 16)):
            return
        data = rest + data
        samples = np.frombuffer(data, "<f4", len(data) // _SAMPLE_BYTES)
        rest = data[samples.nbytes :]
        block = np.nan_to_num(samples.astype(float), posinf=0, neginf=0)[:, None]
        pcm.require_finite(denoised := chain.process(block))
        ready = denoised.astype("<f4").tobytes()[-_BACKLOG_BYTES:]
        for at in range(0, len(ready), _WHOLE_BYTES):
            played.write(ready[at : at + _WHOLE_BYTES])  # A full pipe takes nothing.


def serve(options: Options, source: str | None, announce: Callable[[], object]) -> None:
    """Until it is interrupted. `announce` is called once a call can choose the microphone."""
    source = _real_microphone(source)
    load_for(options, Format(RATE, 1))
    chain = live_chain(options, Format(RATE, 1))
    gc.freeze()
    with suppress(KeyboardInterrupt), _devices(), ExitStack() as stack:
        events = _start(stack, ["pactl", "subscribe"])
        played = _start(stack, ["pacat", *_stream(_SINK, _PLAYER_MS)], fed=True)
        recorded = _start(stack, ["parec", *_stream(source, _RECORDER_MS)])
        announce()
        with suppress(BrokenPipeError):
            _relay(chain, source, recorded, played, events)
        raise NeuroEKFError(
            f"{source}: the microphone or the sound server went away. Plug it in, and start again."
        )
