"""PESQ in a process of its own, so that a crash in its C code costs one score and no more."""

from __future__ import annotations

import atexit
import os
import pickle
import signal
import subprocess
import sys
import threading
from contextlib import suppress

import numpy as np


class _Server:
    """Started on first use. Not `multiprocessing`, which would import a caller's script again."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._child: subprocess.Popen[bytes] | None = None

    def stop(self) -> None:
        child, self._child = self._child, None
        if child:
            child.kill()
            with suppress(OSError):
                child.communicate()

    def ask(self, options: tuple[object, ...]) -> float | str:
        with self._lock:
            try:
                self._child = child = self._child or subprocess.Popen(
                    [sys.executable, "-P", __file__],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
                )
                assert child.stdin and child.stdout
                pickle.dump(options, child.stdin)
                child.stdin.flush()
                return pickle.load(child.stdout)
            except BaseException as error:
                self.stop()  # After Ctrl-C too, or its answer would go to the next question.
                if isinstance(error, OSError | EOFError | pickle.PickleError):
                    return "the PESQ code crashed on it"
                raise


_servers: dict[int, _Server] = {}  # By process, since a fork must not share its parent's pipes.


@atexit.register
def stop() -> None:
    if server := _servers.get(os.getpid()):
        server.stop()


def pesq(rate: int, clean: np.ndarray, other: np.ndarray, mode: str) -> float | str:
    """The score, or why there is none."""
    return _servers.setdefault(os.getpid(), _Server()).ask((rate, clean, other, mode))


def _serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # The C code prints.
    import pesq as library

    while True:  # Until the parent closes the pipe, which raises EOFError.
        answer: float | str
        try:
            answer = float(library.pesq(*pickle.load(sys.stdin.buffer)))
        except library.BufferTooShortError:
            answer = "PESQ needs a quarter of a second"
        except (library.PesqError, ValueError):
            answer = "PESQ finds no utterance in it"
        pickle.dump(answer, answers)
        answers.flush()


if __name__ == "__main__":
    _serve()
