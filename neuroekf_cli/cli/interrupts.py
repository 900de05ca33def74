"""Ctrl-C, a polite kill and a closed terminal all end a command by `KeyboardInterrupt`."""

from __future__ import annotations

import _thread
import os
import signal
from types import FrameType


def _is_changing_a_lock(frame: FrameType) -> bool:
    module, function = frame.f_globals.get("__name__"), frame.f_code.co_name
    locking = module in ("threading", "concurrent.futures._base")
    return locking and function in ("__enter__", "__exit__")


def _interrupt(_: int, frame: FrameType | None) -> None:
    if not (frame and _is_changing_a_lock(frame)):
        raise KeyboardInterrupt
    # Raised here, it would leave the lock held, and a pool would then never shut down.
    _thread.start_new_thread(_thread.interrupt_main, (signal.SIGTERM,))


def _hang_up(number: int, frame: FrameType | None) -> None:
    """A closing terminal and its shell both send this. The second would cut the clean-up short."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    _interrupt(number, frame)


def install() -> None:
    signal.signal(signal.SIGTERM, _interrupt)
    if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:  # As in a script's background job.
        signal.signal(signal.SIGINT, _interrupt)
    if os.name != "nt" and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # As under nohup.
        signal.signal(signal.SIGHUP, _hang_up)
