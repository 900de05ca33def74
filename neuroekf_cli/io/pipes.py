"""Standard input and output as byte streams, and closed pipes alike on every system."""

from __future__ import annotations

import errno
import os
import sys
from typing import IO

from neuroekf_cli.errors import NeuroEKFError


def standard_input() -> IO[bytes]:
    if sys.stdin is None:
        raise NeuroEKFError("standard input: it is closed. Pipe something in, or name a file.")
    return sys.stdin.buffer


def standard_output() -> IO[bytes]:
    if sys.stdout is None:
        raise NeuroEKFError("standard output is closed. Pipe it on, or name a file with -o.")
    return sys.stdout.buffer


def is_closed(error: OSError) -> bool:
    """Whether a write to a pipe failed because its reader left. Windows says EINVAL."""
    return error.errno == errno.EPIPE or (os.name == "nt" and error.errno == errno.EINVAL)
